"""Text columns of many levels as crossed random effects, in memory linear in the rows and the levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...model.shape import Crossed
from ...tasks import Floats, Ints
from .residuals import Residuals

# Rounds of solving for the effects and re-estimating their variances.
ROUNDS = 12
# Each solve is by conjugate gradients, from the last one's result.
SOLVER_STEPS, SOLVER_TOLERANCE = 25, 1e-4


@dataclass(frozen=True, eq=False)
class _Column:
    """A cell is the rows that one task has of one level."""

    codes: Ints  # (rows,): a level, or the number of levels for one that is not known
    cells: Ints  # (rows,)
    in_cell: Floats  # (cells,): the information about the level's effect
    information: Floats  # (levels + 1,): the same from all tasks

    @classmethod
    def of(cls, residuals: Residuals, codes: Ints) -> _Column:
        levels = int(codes.max()) + 1
        codes = np.where(codes < 0, levels, codes).astype(np.int64)
        keys, cells = np.unique(residuals.tasks.owner * (levels + 1) + codes, return_inverse=True)
        shared = sum(np.bincount(cells, pull) ** 2 for pull in residuals.pulls.T)
        in_cell = np.maximum(np.bincount(cells, residuals.weights) - shared, 0)
        information = np.bincount(keys % (levels + 1), in_cell, levels + 1)
        information[-1] = 0
        return cls(codes, cells, in_cell, information.astype(float))

    def sums(self, values: Floats) -> Floats:
        return np.append(np.bincount(self.codes, values, len(self.information))[:-1], 0)


def fit_crossed(residuals: Residuals) -> tuple[tuple[Crossed, ...], Floats]:
    """The columns' effects, and what they add to each row as judged from the other tasks alone.

    The kinds are refitted to the second. A level's own effect has seen the row, and would hide its noise.
    """
    tasks, design = residuals.tasks, residuals.design
    assert tasks.levels is not None
    columns = [_Column.of(residuals, codes) for codes in tasks.levels.T]
    inverse = np.linalg.pinv(residuals.moments(design), rcond=1e-10, hermitian=True)

    def project(values: Floats) -> Floats:
        """The inverse covariance times what a free line leaves of the values."""
        return residuals.project(values - design @ (inverse @ (residuals.project(values) @ design)))

    target, rows = project(tasks.y), np.count_nonzero(residuals.weights > 0.01 * residuals.weights.mean())
    spare = max(int(rows) - design.shape[1], 1)
    unit = 1 / max(float(residuals.weights.mean()), 1e-300)
    variances, effects = np.full(len(columns), 0.3 * unit), [np.zeros_like(c.information) for c in columns]
    for round_ in range(ROUNDS):
        effects = _solve(columns, variances, project, target, effects)
        left = project(tasks.y - _total(columns, effects))
        scale = 1 if residuals.known_scale else max(float(tasks.y @ left) / spare, 1e-9)
        if round_ < ROUNDS - 1:
            freedom = [
                np.sum(c.information / (c.information + 1 / v))
                for c, v in zip(columns, variances, strict=True)
            ]
            squares = np.array([effect @ effect for effect in effects]) / scale
            variances = np.clip(squares / np.maximum(freedom, 1e-9), 1e-6 * unit, 1e6 * unit)

    crossed, from_others = [], np.zeros(len(tasks.y))
    for column, effect, variance in zip(columns, effects, variances, strict=True):
        precision = column.information + 1 / variance
        others = np.maximum(precision[column.codes] - column.in_cell[column.cells], 1 / variance)
        own_pull = np.bincount(column.cells, left)[column.cells] * (column.codes < len(effect) - 1)
        from_others += effect[column.codes] - own_pull / others
        crossed.append(Crossed(effect, scale * np.maximum(1 / precision - np.mean(1 / others), 0)))
    return tuple(crossed), from_others


def _total(columns: list[_Column], effects: list[Floats]) -> Floats:
    return np.asarray(sum(effect[column.codes] for column, effect in zip(columns, effects, strict=True)))


def _solve(
    columns: list[_Column],
    variances: Floats,
    project: Callable[[Floats], Floats],
    target: Floats,
    start: list[Floats],
) -> list[Floats]:
    """Henderson's equations for the effects."""
    from scipy.sparse.linalg import LinearOperator, cg

    sizes = [len(column.information) for column in columns]
    cuts, ridge = np.cumsum(sizes)[:-1], np.repeat(1 / variances, sizes)
    diagonal = np.concatenate([column.information for column in columns]) + ridge

    def by_level(values: Floats) -> Floats:
        return np.concatenate([column.sums(values) for column in columns])

    def times(effects: Floats) -> Floats:
        return by_level(project(_total(columns, np.split(effects, cuts)))) + ridge * effects

    shape = (len(ridge), len(ridge))
    effects, _ = cg(
        LinearOperator(shape, times, dtype=float),
        by_level(target),
        np.concatenate(start),
        rtol=SOLVER_TOLERANCE,
        maxiter=SOLVER_STEPS,
        M=LinearOperator(shape, lambda values: values / diagonal, dtype=float),
    )
    return list(np.split(effects, cuts))
