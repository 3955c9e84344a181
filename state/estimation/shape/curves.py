"""The shared curve: a penalised spline of each feature, and products of pairs of features.

Boosted trees take what those miss: steps, and interactions of more than a product.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ...inference.effects import dot
from ...model.shape import Bend, Curve
from ...model.trees import LEAF, Trees
from ...tasks import Floats, Ints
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
    boosted = boost(tasks.x, errors, weights, held_out, int(rng.integers(2**31)), feature_fraction=share)
    guesses = np.zeros(len(tasks.y))
    guesses[held_out] = boosted.held_out
    pull = residuals.project(guesses)
    agreement = tasks.sums(pull * tasks.y)
    if agreement.sum() <= TREE_EVIDENCE * np.linalg.norm(agreement):
        return None
    step, trees = min(float(agreement.sum() / (pull @ guesses)), LONGEST_STEP), boosted.trees
    return Trees(trees.inputs, np.where(trees.inputs == LEAF, np.float32(step) * trees.values, trees.values))
