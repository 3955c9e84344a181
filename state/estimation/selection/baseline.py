"""The model that every other must beat: one shrunken regression with a random intercept, fitted by REML."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...tasks import Floats
from ..em.mixture import LEAST_OUTLIERS, Mixture
from ..em.spread import ANY_SPREAD_PRICE
from ..ridge import RATIO_PRIOR, Ridge, ridge
from ..whitening import Whitened
from .few_shot import WORTHWHILE

# The log of the levels' variance over the noise's is sought from here, by steps of these lengths.
FIRST_LOG_RATIO, STEPS = 3.0, 6 / 2.0 ** np.arange(8)


@dataclass(frozen=True, eq=False)
class _Panel:
    """Rows [1, x, y] split into their tasks' means and the rest, which is all that the likelihood needs."""

    data: Whitened
    within: Floats  # (columns + 1, columns + 1)
    means: Floats  # (tasks, columns + 1)
    sizes: Floats  # (tasks,): the sum of the rows' precisions

    @classmethod
    def of(cls, data: Whitened) -> _Panel:
        sizes = data.tasks.sums(data.tasks.row_precisions)
        within, means = np.zeros((data.columns + 1,) * 2), np.empty((len(sizes), data.columns + 1))
        for own, tasks in data.tasks.parts():
            values, precisions = (
                np.column_stack([np.ones(len(tasks.y)), tasks.x, tasks.y]),
                tasks.row_precisions,
            )
            means[own] = tasks.sums(values * precisions[:, None]) / sizes[own, None]
            values -= means[own][tasks.owner]
            values *= np.sqrt(precisions * data.heed[own][tasks.owner])[:, None]
            within += values.T @ values
        return cls(data, within, means, sizes)

    def solve(self, ratio: float) -> tuple[Ridge, float]:
        """The regression and its noise, were the levels to have this variance over the noise's."""
        data = self.data
        between = self.means * np.sqrt(data.heed * self.sizes / (1 + ratio * self.sizes))[:, None]
        moments, rows = self.within + between.T @ between, float(data.heed @ data.tasks.sizes)
        found = ridge(moments, rows, data.variances, data.origin[1:])
        contrast = np.append(-found.line, 1)
        variance = max(contrast @ moments @ contrast, 0) / max(rows - found.used, 1e-3)
        evidence = found.evidence - 0.5 * data.heed @ np.log1p(ratio * self.sizes)
        return replace(found, evidence=evidence), max(float(np.sqrt(variance)), data.least_noise)

    def gain(self, ratio: float) -> float:
        """The share of a label's variance that the levels explain, from the task's other rows."""
        others = ratio * self.sizes * (1 - 1 / self.data.tasks.sizes)
        return float(ratio / (1 + ratio) * np.average(others / (1 + others), weights=self.sizes))


def random_intercept(data: Whitened, varied: bool) -> Mixture:
    """The mixture of that one kind.

    Its tasks have no levels of their own unless they may be `varied`, and the levels are either
    significant or large enough to matter.
    """
    panel = _Panel.of(data)
    solve, best, ratio = cache(panel.solve), FIRST_LOG_RATIO, 0.0
    if varied:
        for step in STEPS:
            nearby = (best - step, best, best + step)
            best = max(nearby, key=lambda log: solve(np.exp(log))[0].evidence - RATIO_PRIOR * abs(log))
        ratio = np.exp(best)
        earned = solve(ratio)[0].evidence - solve(0.0)[0].evidence
        ratio *= earned > ANY_SPREAD_PRICE or panel.gain(ratio) > 2 * WORTHWHILE
    found, noise = solve(ratio)
    spread = np.sqrt(ratio) * np.eye(data.columns)[None, :, : int(ratio > 0)]
    mixture = Mixture(found.line[None], np.array([noise]), np.ones(1), LEAST_OUTLIERS, spread)
    return replace(mixture, covariance=noise**2 * found.covariance[None])
