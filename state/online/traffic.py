"""How the latest tasks of a sample divide among a model's kinds, beside how the earlier ones do."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..inference.posterior import classify
from ..model.kinds import Model
from ..tasks import Floats, Mask, Tasks
from .memory import Sample

# Without an alarm, the recent tasks are the newest tenth of the sample, and enough to measure weights by.
RECENT_SHARE, LEAST_RECENT = 0.1, 500
EM_STEPS = 100
# A kind is absent when it has under a tenth of the recent tasks due to it, of at least so many.
ABSENT_RATIO, LEAST_DUE = 0.1, 20
# It is back when it has a fifth of them again, and at least so many.
PRESENT_RATIO, LEAST_PRESENT = 0.2, 10
# The traffic is foreign when the outliers' share has risen by a half, over at least so many tasks.
FOREIGN_RISE, LEAST_FOREIGN = 0.5, 200
# Recent weights are shrunk toward the earlier ones, as if these were so many more tasks.
PRIOR_TASKS = 10.0


def recent_of(sample: Sample, changed_at: int) -> Mask:
    """The tasks since the alarm, or else the newest, but none from before the world last changed.

    Where it never has, a small sample has no past to set them against, and none are recent.
    """
    count = len(sample.tasks)
    if sample.fresh.any() or (count < 2 * LEAST_RECENT and not changed_at):
        return sample.fresh
    ranks = np.argsort(np.argsort(sample.arrivals, kind="stable"))
    newest = ranks >= count - min(max(LEAST_RECENT, RECENT_SHARE * count), count / 2)
    return newest & (sample.arrivals > changed_at)


@dataclass(frozen=True, eq=False)
class Traffic:
    """Shares by maximum likelihood. The last entry, after the kinds', is the outliers'."""

    earlier: Floats  # (kinds + 1,)
    recent: Floats  # (kinds + 1,)
    recent_tasks: int
    shifted: bool  # whether the two differ by more than chance
    membership: Floats  # (tasks, kinds + 1), by the shares of each task's own time

    @classmethod
    def of(cls, model: Model, tasks: Tasks, recent: Mask) -> Traffic:
        even = np.full(model.kinds, 1 / model.kinds)
        posterior = classify(replace(model, weights=even, outlier_share=1 / (model.kinds + 1)), tasks)
        likelihoods = np.column_stack([posterior.membership, posterior.outlier])
        overall, joint = mixing_shares(likelihoods, np.full(model.kinds + 1, 1 / (model.kinds + 1)))
        start = 0.9 * overall + 0.1 / len(overall)
        (early, first), (late, second) = (
            mixing_shares(likelihoods[part], start) for part in (~recent, recent)
        )
        # Twice the gain is χ² with a degree of freedom for each kind; this is passed once in 100,000.
        shifted = 2 * (first + second - joint) > model.kinds + 4 * np.sqrt(2 * model.kinds) + 14
        membership = likelihoods * np.where(recent[:, None], late, early)
        membership /= membership.sum(axis=1, keepdims=True)
        return cls(early, late, int(recent.sum()), bool(shifted), membership)

    @property
    def foreign(self) -> bool:
        """Whether the model has ceased to explain the stream."""
        return self.recent_tasks >= LEAST_FOREIGN and self.recent[-1] - self.earlier[-1] > FOREIGN_RISE

    @property
    def earlier_weights(self) -> Floats:
        weights: Floats = self.earlier[:-1] / self.earlier[:-1].sum()
        return weights

    @property
    def recent_weights(self) -> Floats:
        counts = self.recent_tasks * self.recent[:-1] + PRIOR_TASKS * self.earlier_weights + 0.5
        weights: Floats = counts / counts.sum()
        return weights

    def absent(self, dormant: Mask) -> Mask:
        """The kinds that recent explained tasks clearly lack, given those that were lacking before."""
        counts = self.recent_tasks * self.recent[:-1]
        due = counts.sum() * self.earlier_weights
        gone = self.shifted & (due >= LEAST_DUE) & (counts < ABSENT_RATIO * due)
        found: Mask = np.where(dormant, counts < np.maximum(LEAST_PRESENT, PRESENT_RATIO * due), gone)
        return found


def mixing_shares(likelihoods: Floats, shares: Floats) -> tuple[Floats, float]:
    """Mixing weights by EM, and the log-likelihood that they reach."""
    if not len(likelihoods):
        return shares, 0.0
    for _ in range(EM_STEPS):
        shares = np.maximum(shares * (1 / (likelihoods @ shares) @ likelihoods) / len(likelihoods), 1e-9)
    return shares, float(np.log(likelihoods @ shares).sum())
