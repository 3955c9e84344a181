"""Heavy tasks as sufficient statistics in a subspace, and the moves that improve a partition of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...tasks import Floats, Ints, Tasks
from .regression import SMALLEST_RADIUS, most_likely

RIDGE = 1.0  # times the residual variance: a unit normal prior on coefficients, as y has scale 1
MOST_SWEEPS = 10  # of reassignment; clear clusters settle in two or three
MISFIT = 3.0  # a task whose mean squared residual is this many times its cluster's median is not like it
LEVERAGE = 4.0  # a task's weight falls once its mean ‖x‖² is this many times the median


@dataclass(frozen=True, eq=False)
class Projected:
    """Each task's Σ zzᵀ over its rows z = [Uᵀx, 1, y]. A `line` is coefficients and then the intercept."""

    grams: Floats  # (tasks, dimensions + 2, dimensions + 2)

    @classmethod
    def of(cls, tasks: Tasks, basis: Floats) -> Projected:
        padded = np.zeros((len(tasks), tasks.sizes.max(), basis.shape[1] + 2))
        place = np.arange(len(tasks.y)) - tasks.offsets[tasks.owner]
        padded[tasks.owner, place] = np.column_stack([tasks.x @ basis, np.ones(len(tasks.y)), tasks.y])
        return cls(padded.mT @ padded)

    def __len__(self) -> int:
        return len(self.grams)

    @cached_property
    def sizes(self) -> Ints:
        return np.rint(self.grams[:, -2, -2]).astype(int)

    @cached_property
    def trust(self) -> Floats:
        """Below 1 for tasks of far-out x, which would otherwise decide any regression that they join."""
        spread = np.einsum("nii->n", self.grams[:, :-1, :-1]) / self.sizes
        return np.asarray(np.minimum(LEVERAGE * np.median(spread) / spread, 1) ** 2)

    def totals(self, labels: Ints, weights: Floats) -> Floats:
        """The weighted sum of the Gram matrices in each cluster."""
        members = (labels == np.arange(labels.max() + 1)[:, None]) * weights
        return np.tensordot(members, self.grams, 1)

    def errors(self, lines: Floats) -> Floats:
        """Each task's sum of squared residuals about each line: (tasks, lines)."""
        full = np.column_stack([lines, -np.ones(len(lines))])
        return np.maximum(np.tensordot(self.grams, full[:, :, None] * full[:, None], ((1, 2), (1, 2))), 0)

    def fit(self, labels: Ints) -> tuple[Floats, Floats]:
        """Each cluster's line and radius, with less weight on the members that fit it worst."""
        weights = self.trust
        for _ in range(2):
            lines = regress(self.totals(labels, weights))[0]
            own = self.errors(lines)[np.arange(len(self)), labels] / self.sizes + SMALLEST_RADIUS**2
            typical = np.array([np.median(own[labels == cluster]) for cluster in range(len(lines))])
            weights = self.trust * np.minimum(MISFIT * typical[labels] / own, 1) ** 2
        lines, variances = regress(self.totals(labels, weights))
        return lines, np.sqrt(variances)

    def gradients(self, line: Floats) -> Floats:
        """Σ r·[Uᵀx, 1] / √t for each task: the paper's β̂ about the line, scaled to the radius."""
        sums = self.grams[:, :-1] @ np.append(-line, 1)
        return np.asarray(sums / np.sqrt(self.sizes[:, None]))


def regress(grams: Floats) -> tuple[Floats, Floats]:
    """The ridge regression of each Gram matrix, and its residual variance."""
    xx, xy, yy, rows = grams[:, :-1, :-1], grams[:, :-1, -1], grams[:, -1, -1], grams[:, -2, -2]
    identity = np.eye(xx.shape[1])
    floor = 1e-12 * np.einsum("nii->n", xx) + SMALLEST_RADIUS**2  # keeps singular matrices solvable
    variances = np.minimum(yy / rows, 1)
    for _ in range(2):  # the second pass shrinks by the noise that the first one found
        ridge = RIDGE * np.minimum(variances, 1) + floor
        lines = np.linalg.solve(xx + ridge[:, None, None] * identity, xy[..., None])[..., 0]
        errors = yy - np.sum(lines * (xy + ridge[:, None] * lines), axis=1)
        variances = np.maximum(errors / np.maximum(rows - len(identity), rows / 4), SMALLEST_RADIUS**2)
    return lines, variances


def renumber(labels: Ints) -> Ints:
    """The same clusters, numbered from 0 without gaps. -1 stays."""
    return np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))


def reassign(tasks: Projected, labels: Ints) -> Ints:
    """Move each task to its most likely cluster and refit, until nothing moves. -1 stays."""
    for _ in range(MOST_SWEEPS):
        labels = renumber(labels)
        lines, radii = tasks.fit(labels)
        best = most_likely(tasks.errors(lines), tasks.sizes, radii, np.bincount(labels[labels >= 0]))
        if np.array_equal(best[labels >= 0], labels[labels >= 0]):
            break
        labels = np.where(labels < 0, -1, best)
    return renumber(labels)


def costs(tasks: Projected, totals: Floats, counts: Ints) -> Floats:
    """Each cluster's part of the partition's BIC, labels included. Lower is better."""
    fit = totals[:, -2, -2] * np.log(regress(totals)[1])
    parameters = totals.shape[1] * (np.log(len(tasks)) - 1)  # the unbiased variance has charged 1 for each
    return np.asarray(fit - 2 * counts * np.log(counts) + parameters)


def merge(tasks: Projected, labels: Ints, fewest: int) -> Ints:
    """Join the best pair of clusters for as long as that lowers the BIC, down to `fewest` clusters."""
    totals, counts = tasks.totals(labels, tasks.trust), np.bincount(labels[labels >= 0])
    alone = costs(tasks, totals, counts)
    gains = np.full((len(counts), len(counts)), -np.inf)

    def compare(one: int, others: Ints) -> None:
        joined = costs(tasks, totals[one] + totals[others], counts[one] + counts[others])
        gains[one, others] = gains[others, one] = alone[one] + alone[others] - joined

    for cluster in range(1, len(counts)):
        compare(cluster, np.arange(cluster))
    while np.count_nonzero(counts) > fewest and gains.max() > 0:
        one, other = divmod(int(gains.argmax()), len(counts))
        labels = np.where(labels == other, one, labels)
        totals[one] += totals[other]
        alone[one] += alone[other] - gains[one, other]
        counts[one], counts[other] = counts[one] + counts[other], 0
        gains[other] = gains[:, other] = -np.inf
        compare(one, np.setdiff1d(np.flatnonzero(counts), [one]))
    return renumber(labels)
