"""Text columns of many levels as crossed random effects, in memory linear in the rows and the levels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...model.shape import Crossed
from ...tasks import Floats, Ints, offsets_of
from .residuals import Residuals

# Rounds of solving for the effects and re-estimating their variances.
ROUNDS = 12
# Each solve is by conjugate gradients, from the last one's result.
SOLVER_STEPS, SOLVER_TOLERANCE = 25, 1e-4


class _Levels:
    """The levels of all columns, numbered in a row. Each column's last stands for any that is not known."""

    def __init__(self, residuals: Residuals, codes: Ints) -> None:
        sizes = codes.max(axis=0).astype(np.int64) + 2
        self.offsets, self.columns = offsets_of(sizes), np.repeat(np.arange(len(sizes)), sizes)
        self.places, self.known = self.offsets[:-1] + codes % sizes, codes >= 0  # (rows, columns)
        # A cell is the rows that one task has of one level.
        count, owner = len(self.columns), residuals.tasks.owner
        keys, self.cells = np.unique(owner[:, None] * count + self.places, return_inverse=True)
        shared = sum(self.sums(pull, self.cells) ** 2 for pull in residuals.pulls.T)
        # The information about a level's effect, in each cell and from all tasks.
        self.in_cell = np.maximum(self.sums(residuals.weights, self.cells) - shared, 0)
        self.information = np.bincount(keys % count, self.in_cell, count)

    def sums(self, values: Floats, groups: Ints, count: int = 0) -> Floats:
        """Of the rows' values, by `places` or by `cells`."""
        return np.bincount(groups.ravel(), (self.known * values[:, None]).ravel(), count).astype(float)

    def total(self, effects: Floats) -> Floats:
        return np.asarray(effects[self.places].sum(axis=1))

    def solve(self, ridge: Floats, project: Callable[[Floats], Floats], y: Floats, start: Floats) -> Floats:
        """Henderson's equations for the effects."""
        from scipy.sparse.linalg import LinearOperator, cg

        def pull(values: Floats) -> Floats:
            return self.sums(project(values), self.places, len(ridge))

        shape, diagonal = (len(ridge), len(ridge)), self.information + ridge
        times = LinearOperator(shape, lambda values: pull(self.total(values)) + ridge * values, dtype=float)
        guess = LinearOperator(shape, lambda values: values / diagonal, dtype=float)
        return np.asarray(cg(times, pull(y), start, rtol=SOLVER_TOLERANCE, maxiter=SOLVER_STEPS, M=guess)[0])


def fit_crossed(residuals: Residuals) -> tuple[tuple[Crossed, ...], Floats]:
    """The columns' effects, and what they add to each row as judged from the other tasks alone.

    The kinds are refitted to the second. A level's own effect has seen the row, and would hide its noise.
    """
    tasks, design = residuals.tasks, residuals.design
    assert tasks.levels is not None
    levels = _Levels(residuals, tasks.levels)
    inverse = np.linalg.pinv(residuals.moments(design), rcond=1e-10, hermitian=True)

    def project(values: Floats) -> Floats:
        """The inverse covariance times what a free line leaves of the values."""
        return residuals.project(values - design @ (inverse @ (residuals.project(values) @ design)))

    rows = np.count_nonzero(residuals.weights > 0.01 * residuals.weights.mean())
    spare, unit = max(int(rows) - design.shape[1], 1), 1 / max(float(residuals.weights.mean()), 1e-300)
    variances: Floats = np.full(tasks.levels.shape[1], 0.3 * unit)
    effects: Floats = np.zeros(len(levels.columns))
    for _ in range(ROUNDS):
        ridge = 1 / variances[levels.columns]
        effects, precision = levels.solve(ridge, project, tasks.y, effects), levels.information + ridge
        left = project(tasks.y - levels.total(effects))
        scale = 1 if residuals.known_scale else max(float(tasks.y @ left) / spare, 1e-9)
        freedom = np.maximum(np.bincount(levels.columns, levels.information / precision), 1e-9)
        squares = np.bincount(levels.columns, effects**2) / scale
        variances = np.clip(squares / freedom, 1e-6 * unit, 1e6 * unit)

    others = np.maximum(precision[levels.places] - levels.in_cell[levels.cells], ridge[levels.places])
    own = np.sum(levels.sums(left, levels.cells)[levels.cells] / others, axis=1)
    doubts = scale * np.maximum(1 / precision - np.mean(1 / others, axis=0)[levels.columns], 0)
    by_column = (np.split(values, levels.offsets[1:-1]) for values in (effects, doubts))
    return tuple(map(Crossed, *by_column)), levels.total(effects) - own
