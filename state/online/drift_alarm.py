"""The drift alarm: it rings when traffic fits the model worse than it used to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from ..model.kinds import Model
from ..tasks import Floats

# One task's evidence is clipped here, in nats, so that no few tasks can ring the alarm.
MOST_SURPRISE = 8.0
# The usual level is measured over blocks of this many tasks, to about 0.03 deviations.
BLOCK_TASKS = 1_000
# The tests look for twice the outliers and two in a thousand more, or for a surprise higher by a fifth of its
# deviation. They ring at this log-likelihood ratio, which chance reaches once in some millions of tasks.
OUTLIER_FACTOR, OUTLIER_RISE, SURPRISE_RISE = 2.0, 0.002, 0.2
EVIDENCE = 16.0
# Events come in bursts that are alike, as on a holiday. So it takes some forty labels that are far out.
EVENTS_EVIDENCE = 200.0
# A new model shifts the scores a little, so until its own level is known only a larger rise counts.
COARSENESS = 4.0
# A block may show fewer outliers, or less variation, than is safe to expect of the next.
LEAST_OUTLIERS, LEAST_VARIANCE = 0.0005, 1.0


@dataclass(frozen=True, eq=False)
class Scores:
    """Sums of two scores of each task: its probability of being an outlier, and its surprise.

    Surprise is the log-likelihood of the background less that of the kinds, so it has no units.
    """

    tasks: float
    sums: Floats  # (2,)
    squares: Floats  # (2,)

    @classmethod
    def of(cls, model: Model, outlier: Floats) -> Scores:
        """From `Posterior.outlier` of tasks that have rows."""
        surprise = _logit(outlier) - _logit(np.array(max(model.outlier_share, 1e-300)))
        scores = np.stack([outlier, np.clip(surprise, -MOST_SURPRISE, MOST_SURPRISE)])
        return cls(float(len(outlier)), scores.sum(axis=1), np.sum(scores**2, axis=1))

    @classmethod
    def of_labels(cls, p_values: Floats) -> Scores:
        """Of events. One hardly moves its task's chance of being an outlier, so its label is scored."""
        surprise = -np.log(np.clip(p_values, np.exp(-MOST_SURPRISE), 1))
        scores = np.stack([surprise > MOST_SURPRISE - 1, surprise])
        return cls(float(len(surprise)), scores.sum(axis=1), np.sum(scores**2, axis=1))

    def as_tuple(self) -> Any:
        return (self.tasks, *self.sums.tolist(), *self.squares.tolist()) if self.tasks else None

    @property
    def means(self) -> Floats:
        return self.sums / self.tasks

    @property
    def surprise_variance(self) -> float:
        return max(float(self.squares[1] / self.tasks - self.means[1] ** 2), LEAST_VARIANCE)

    def plus(self, other: Scores | None, weight: float = 1.0) -> Scores:
        if other is None:
            return self
        sums, squares = self.sums + weight * other.sums, self.squares + weight * other.squares
        return Scores(self.tasks + weight * other.tasks, sums, squares)


def _logit(probability: Floats) -> Floats:
    inside = np.clip(probability, 1e-320, 1 - 1e-16)
    odds: Floats = np.log(inside) - np.log1p(-inside)
    return odds


class Monitor(msgspec.Struct):
    """Page's cumulative sum tests, against the level of the blocks before."""

    usual: Scores | None = None
    block: Scores | None = None
    evidence: Floats = msgspec.field(default_factory=lambda: np.zeros(2))  # that each score has risen
    unsettled: int = 0  # blocks until `usual` is of the model in use
    upset: Scores | None = None  # since the alarm
    relief: float = 0.0  # evidence that the surprise is back from there

    def rings(self, scores: Scores, evidence: float = EVIDENCE) -> bool:
        """Take in the scores of more traffic. Once this is true, later ones go to `calms`."""
        if (usual := self.usual) is not None:
            coarseness = COARSENESS if self.unsettled else 1.0
            (outliers, level), variance = usual.means, usual.surprise_variance
            low = max(outliers, LEAST_OUTLIERS)
            high = OUTLIER_FACTOR * low + coarseness**2 * OUTLIER_RISE
            poisson = scores.sums[0] * np.log(high / low) - scores.tasks * (high - low)
            normal = _evidence(scores, level, level + coarseness * SURPRISE_RISE * variance**0.5, variance)
            self.evidence = np.maximum(self.evidence + np.array([poisson, normal]), 0)
        if self.evidence.max() > evidence:
            self.upset = scores
            return True
        self.block = scores.plus(self.block)
        if self.block.tasks >= BLOCK_TASKS:
            self.usual, self.block = self.block.plus(None if self.unsettled else usual, 0.5), None
            self.unsettled = max(self.unsettled - 1, 0)
        return False

    def unsettle(self) -> None:
        """Say that the model has changed. The block under way is of both models, and the next of the new."""
        self.unsettled = 2

    def calms(self, scores: Scores) -> bool:
        """Take in the scores of traffic after the alarm. True once it is as usual again: that was a burst."""
        if (usual := self.usual) is None or (upset := self.upset) is None:
            return False
        variance = max(usual.surprise_variance, upset.surprise_variance)
        if upset.means[1] - usual.means[1] > SURPRISE_RISE * variance**0.5:
            self.relief = max(self.relief + _evidence(scores, upset.means[1], usual.means[1], variance), 0)
        self.upset = scores.plus(upset)
        return self.relief > EVIDENCE


def _evidence(scores: Scores, old: float, new: float, variance: float) -> float:
    """The log-likelihood ratio of a normal surprise having the mean `new`, not `old`."""
    return float((new - old) * (scores.sums[1] - scores.tasks * (old + new) / 2) / variance)
