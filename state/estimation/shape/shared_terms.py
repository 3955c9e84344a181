"""The terms that all tasks share, fitted to what the kinds leave.

The curve is a penalised spline of each feature, and products of pairs of features. Boosted trees take what
those miss: steps, and interactions of more than a product. Text columns of many levels are crossed random
effects, in memory linear in the rows and the levels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ...inference.effects import dot
from ...model.shape import Bend, Crossed, Curve
from ...model.trees import LEAF, Trees
from ...tasks import Floats, Ints, offsets_of
from ..boosting import boost
from .residuals import Residuals

MOST_ROWS = 30_000
# A spline has at most so many knots, and all together about the second number. Each needs some rows.
MOST_KNOTS, ALL_KNOTS, ROWS_PER_KNOT = 20, 240, 8
# Products are formed among so many features: those that matter most.
MOST_PAIRED = 12
# The curve is level beyond these quantiles of a feature.
RIM = 0.002
# A spline's j-th wave is expected to be j^−SMOOTHNESS times as high as its first.
SMOOTHNESS = 1.5
FOLDS, VARIANCE_STEPS = 5, 8
# The curve is kept if held-out tasks gain by this many standard errors.
LEAST_EVIDENCE = 2.0
# A term is dropped if the data determines less than this share of one of its numbers.
LEAST_FREEDOM = 0.02
# Trees need so many rows and tasks.
LEAST_ROWS, LEAST_TASKS = 600, 30
HELD_OUT_SHARE = 1 / 3
# The held-out tasks also choose the number of trees, so they must gain by more standard errors.
TREE_EVIDENCE = 3.0
LONGEST_STEP = 2.0
# Each tree is offered half of the features and this many more, as it can only combine those.
LEAST_OFFERED = 1.5

# Rounds of solving for the effects and re-estimating their variances.
ROUNDS = 12
# Each solve is by conjugate gradients, from the last one's result.
SOLVER_STEPS, SOLVER_TOLERANCE = 25, 1e-4


@dataclass(frozen=True, eq=False)
class _Term:
    """A spline whose values at the knots are waves·θ, or θ times the product of two straight bends."""

    bends: tuple[Bend, ...]
    waves: Floats | None = None  # (knots, numbers)

    def basis(self, x: Floats) -> Floats:
        first = self.bends[0]
        if self.waves is None:
            return (first(x) * self.bends[1](x))[:, None]
        place = replace(first, values=np.arange(len(first.knots), dtype=float))(x)
        left = np.minimum(place.astype(int), len(first.knots) - 2)
        return np.asarray(self.waves[left] + (place - left)[:, None] * np.diff(self.waves, axis=0)[left])

    def fitted(self, numbers: Floats) -> tuple[Bend, ...]:
        first, *other = self.bends
        values = first.values * numbers if self.waves is None else self.waves @ numbers
        return replace(first, values=values), *other


def fit_curve(residuals: Residuals, importance: Floats, rng: np.random.Generator) -> Curve | None:
    """The curve, if held-out tasks call for one. `importance` ranks the features."""
    order = residuals.tasks.sample(MOST_ROWS, rng, FOLDS)
    folds = [residuals.take(order[fold::FOLDS]) for fold in range(min(FOLDS, len(order)))]
    x = np.concatenate([fold.tasks.x[fold.weights > 0.01 * residuals.weights.mean()] for fold in folds])
    if len(x) < 3 * ROWS_PER_KNOT or not (terms := _terms(x, importance)):
        return None
    columns = [
        np.column_stack([fold.design, *(term.basis(fold.tasks.x) for term in terms), fold.tasks.y])
        for fold in folds
    ]
    moments = np.array([fold.moments(part) for fold, part in zip(folds, columns, strict=True)])
    sizes = [1 if term.waves is None else term.waves.shape[1] for term in terms]
    ridge = _Ridge(residuals.design.shape[1], np.repeat(np.arange(len(terms)), sizes), residuals.known_scale)
    numbers, freedom = ridge.solve(moments.sum(axis=0), len(x))

    gains = []
    for fold, part, own in zip(folds, columns, moments, strict=True):
        others = moments.sum(axis=0) - own
        bent, _ = ridge.solve(others, len(x) * (1 - 1 / len(folds)))
        straight, curved = fold.tasks.y - fold.design @ ridge.line(others), fold.tasks.y - part[:, :-1] @ bent
        by_row = straight * fold.project(straight) - curved * fold.project(curved)
        # A handful of tasks can't give a standard error, so then each row stands alone.
        gains.append(fold.tasks.sums(by_row) if len(order) >= 2 * FOLDS else by_row)
    gain = np.concatenate(gains)
    if gain.sum() <= LEAST_EVIDENCE * gain.std() * np.sqrt(len(gain)):
        return None
    parts = np.split(numbers[ridge.columns :], np.cumsum(sizes)[:-1])
    kept = [terms[term].fitted(parts[term]) for term in np.flatnonzero(freedom > LEAST_FREEDOM)]
    return Curve(tuple(kept)) if kept else None


def _terms(x: Floats, importance: Floats) -> list[_Term]:
    ranked = np.argsort(-importance, kind="stable")[: ALL_KNOTS // 4]
    count = int(np.clip(min(ALL_KNOTS // max(len(ranked), 1), len(x) // ROWS_PER_KNOT), 4, MOST_KNOTS))
    terms, straight = [], []
    for feature in ranked.tolist():
        values = np.sort(x[:: -(-len(x) // 4000), feature])
        values = np.clip(values, *np.quantile(values, [RIM, 1 - RIM], method="nearest"))
        if not values.std() > 1e-12 * np.abs(values).max():
            continue
        ends = values[[0, -1]]
        straight.append(Bend(feature, ends, (ends - values.mean()) / values.std()))
        if len(knots := _knots(values, count)) > 2:
            terms.append(_Term((Bend(feature, knots, knots),), _waves(knots, values)))
    paired = straight[: min(MOST_PAIRED, int(np.sqrt(2 * len(x) / ROWS_PER_KNOT)))]
    return terms + [_Term(pair) for pair in combinations(paired, 2)]


def _knots(values: Floats, count: int) -> Floats:
    """Among the sorted values, half way between evenly spaced ones and quantiles."""
    if len(distinct := np.unique(values)) <= count:
        return distinct
    progress = np.linspace(0, 1, len(values)) + (values - values[0]) / (values[-1] - values[0])
    return np.unique(values[np.minimum(np.searchsorted(progress, np.linspace(0, 2, count)), len(values) - 1)])


def _waves(knots: Floats, values: Floats) -> Floats:
    """(knots, numbers): cosines less their straight parts, so that a kind keeps the average slope."""
    turns = np.arange(1, len(knots))
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, len(knots)), turns)) * turns**-SMOOTHNESS
    at_rows = np.column_stack([np.interp(values, knots, wave) for wave in waves.T])
    standard = (values - values.mean()) / values.std()
    slopes = standard @ at_rows / len(values)
    return np.asarray(waves - at_rows.mean(axis=0) - np.outer((knots - values.mean()) / values.std(), slopes))


@dataclass(frozen=True, eq=False)
class _Ridge:
    """Regression from moments, on a free line and then on terms that each have a prior variance."""

    columns: int  # of the line
    terms: Ints  # (numbers,): the term of each
    known_scale: bool

    def line(self, moments: Floats) -> Floats:
        head = moments[: self.columns, : self.columns]
        return np.linalg.solve(head + np.diag(self._faint(moments)), moments[: self.columns, -1])

    def solve(self, moments: Floats, rows: float) -> tuple[Floats, Floats]:
        """The numbers, and each term's degrees of freedom. The variances are MacKay's (1992)."""
        gram, pull, own = moments[:-1, :-1], moments[:-1, -1], slice(self.columns, None)
        floor = 1 / (np.bincount(self.terms, np.diag(gram)[own]) + 1e-9 * np.trace(gram) + 1e-300)
        variances = 10 * floor
        for _ in range(VARIANCE_STEPS):
            precisions = np.append(self._faint(moments), 1 / variances[self.terms])
            doubt = np.linalg.inv(gram + np.diag(precisions))
            numbers = doubt @ pull
            freedom = np.bincount(self.terms, 1 - (np.diag(doubt) * precisions)[own])
            scale = max((moments[-1, -1] - numbers @ pull) / max(rows - self.columns, 1), 1e-6)
            squares = np.bincount(self.terms, numbers[own] ** 2) / (1 if self.known_scale else scale)
            variances = np.clip(squares / np.maximum(freedom, 1e-9), 1e-3 * floor, 1e9 * floor)
        return numbers, freedom.astype(float)

    def _faint(self, moments: Floats) -> Floats:
        """A prior that settles only what the rows say nothing about."""
        return np.full(self.columns, 1e-7 * np.diag(moments)[: self.columns].max() + 1e-300)


def fit_trees(residuals: Residuals, rng: np.random.Generator) -> Trees | None:
    """Trees for each row's error when it is predicted from its task's other rows, if held-out tasks gain."""
    residuals = residuals.take(residuals.tasks.sample(MOST_ROWS, rng))
    tasks = residuals.tasks
    if len(tasks.y) < LEAST_ROWS or len(tasks) < LEAST_TASKS or not tasks.features:
        return None
    weights = np.maximum(residuals.weights - dot(residuals.pulls, residuals.pulls), 0)
    weights += 1e-6 * weights.mean() + 1e-300
    held_out = tasks.owner < HELD_OUT_SHARE * len(tasks)
    errors, share = residuals.project(tasks.y) / weights, min(LEAST_OFFERED / tasks.features + 0.5, 1)
    guesses, seed = np.zeros(len(tasks.y)), int(rng.integers(2**31))
    trees, guesses[held_out] = boost(tasks.x, errors, weights, held_out, seed, feature_fraction=share)
    pull = residuals.project(guesses)
    agreement = tasks.sums(pull * tasks.y)
    if agreement.sum() <= TREE_EVIDENCE * np.linalg.norm(agreement):
        return None
    step = min(float(agreement.sum() / (pull @ guesses)), LONGEST_STEP)
    return Trees(trees.inputs, np.where(trees.inputs == LEAF, np.float32(step) * trees.values, trees.values))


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
