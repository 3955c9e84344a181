"""The drift alarm: it rings when traffic fits the model worse than it used to."""

from __future__ import annotations

from dataclasses import dataclass

import msgspec
import numpy as np

from taskmix.state.model import Model
from taskmix.state.tasks import Floats

# One task's evidence is clipped here, in nats, so that no few tasks can ring the alarm.
MOST_SURPRISE = 8.0
# The usual level is measured over blocks of this many tasks, to about 0.03 deviations.
BLOCK_TASKS = 1_000
# A cumulative sum ignores a rise of less than SLACK deviations, and rings at LIMIT. For normal scores it
# rings by chance about once in exp(2·SLACK·LIMIT) excursions, and for a rise of 0.3 after 500 tasks.
SLACK = 0.1
LIMIT = 100.0
# In clean traffic the scores hardly vary, and a single odd task would be very many deviations.
LEAST_DEVIATION = np.array([0.1, 1.0])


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

    def plus(self, other: Scores | None, weight: float = 1.0) -> Scores:
        if other is None:
            return self
        return Scores(
            self.tasks + weight * other.tasks,
            self.sums + weight * other.sums,
            self.squares + weight * other.squares,
        )


def _logit(probability: Floats) -> Floats:
    inside = np.clip(probability, 1e-320, 1 - 1e-16)
    odds: Floats = np.log(inside) - np.log1p(-inside)
    return odds


class Monitor(msgspec.Struct):
    """Page's cumulative sum test on each score, against the level of the blocks before."""

    usual: Scores | None = None
    block: Scores | None = None
    excess: Floats = msgspec.field(default_factory=lambda: np.zeros(2))  # in deviations

    def rings(self, scores: Scores) -> bool:
        """Take in the scores of some more traffic."""
        if (usual := self.usual) is not None:
            mean = usual.sums / usual.tasks
            deviation = np.sqrt(np.maximum(usual.squares / usual.tasks - mean**2, LEAST_DEVIATION**2))
            rise = (scores.sums - scores.tasks * mean) / deviation - SLACK * scores.tasks
            self.excess = np.maximum(self.excess + rise, 0)
        self.block = scores.plus(self.block)
        if self.block.tasks >= BLOCK_TASKS:
            self.usual, self.block = self.block.plus(usual, 0.5), None
        return bool(np.any(self.excess > LIMIT))
