"""Running sufficient statistics: what a stream says about each kind, in a size that never grows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..blocks import blocks_of
from ..inference.effects import Conditioner
from ..inference.posterior import Posterior, clipped, own_loadings, reciprocal, runs_of
from ..model.densities import trust
from ..model.kinds import Model
from ..tasks import Floats, Ints, Mask, Tasks

# A task adds nothing to a kind that it is less likely than this to be of, which saves most of the work.
NEGLIGIBLE = 1e-3
# Statistics replace the sample's fit only when they hold this many times its rows. Until then the sample
# is the better source, because all of it was classified by the newest model.
ENOUGH = 1.5
# The sample contradicts the statistics when their fit costs it this many times the expected χ². Uncertain
# classification inflates the sample's error, so the margin is wide.
CONTRADICTION = 4.0
# Or when their noise variances differ by this factor, beyond the sample's own error.
NOISE_CONTRADICTION = 1.25


@dataclass(frozen=True, eq=False)
class Statistics:
    """Sums over tasks, each weighted by its probability of being of the kind.

    `moments` is Σ AᵀPA for a task's rows A = [1, x, y] − origin. Without spread P is the identity, so it
    holds Σxxᵀ, Σxy and Σy². With spread P is the inverse of the rows' covariance, in units of the noise,
    and solving the moments is generalised least squares.
    """

    ids: Ints  # (kinds,)
    tasks: Floats  # (kinds,)
    rows: Floats  # (kinds,)
    origin: Floats  # (features + 1,): of x, then of y
    moments: Floats  # (kinds, features + 2, features + 2)
    outliers: float  # tasks of no known kind

    def take(self, kinds: Ints | Mask) -> Statistics:
        counts = self.ids[kinds], self.tasks[kinds], self.rows[kinds]
        return Statistics(*counts, self.origin, self.moments[kinds], self.outliers)

    def scaled(self, factor: float) -> Statistics:
        """The same statistics, with every task counting `factor` times."""
        counts = self.ids, self.tasks * factor, self.rows * factor
        return Statistics(*counts, self.origin, self.moments * factor, self.outliers * factor)

    def about(self, origin: Floats) -> Statistics:
        """The same statistics about another origin."""
        if np.array_equal(origin, self.origin):
            return self
        shift = np.eye(len(origin) + 1)
        shift[0, 1:] = self.origin - origin
        return replace(self, origin=origin, moments=shift.T @ self.moments @ shift)

    def merge(self, other: Statistics) -> Statistics:
        """The sum of both, by kind id, about the origin of `other`."""
        if self.ids.tolist() == other.ids.tolist():
            sums = self.tasks + other.tasks, self.rows + other.rows
            moments = self.about(other.origin).moments + other.moments
            return Statistics(self.ids, *sums, other.origin, moments, self.outliers + other.outliers)
        ids = np.union1d(self.ids, other.ids)
        (tasks, rows), moments = np.zeros((2, len(ids))), np.zeros((len(ids), *self.moments.shape[1:]))
        for part in (self.about(other.origin), other):
            place = np.searchsorted(ids, part.ids)
            tasks[place] += part.tasks
            rows[place] += part.rows
            moments[place] += part.moments
        return Statistics(ids, tasks, rows, other.origin, moments, self.outliers + other.outliers)


def gather(model: Model, tasks: Tasks, posterior: Posterior, shares: Floats | None = None) -> Statistics:
    """The statistics of classified tasks. Each counts as its share of a task, but its rows count whole.

    Moments of raw rows say nothing of a model that has a shape, so then only the tasks are counted.
    """
    parts = list(tasks.parts())
    if len(parts) == 1:
        return _gather(model, tasks, posterior, shares)
    places = np.arange(len(tasks))
    found = (
        _gather(model, part, posterior.take(places[own]), None if shares is None else shares[own])
        for own, part in parts
    )
    return reduce(Statistics.merge, found)


def _gather(model: Model, tasks: Tasks, posterior: Posterior, shares: Floats | None) -> Statistics:
    origin = np.append(model.centre, model.pooled_level)
    membership = posterior.membership
    counted = (tasks.sizes > 0) * (1.0 if shares is None else shares)
    nothing = np.zeros(model.kinds), origin, np.zeros((model.kinds, model.features + 2, model.features + 2))
    counts = Statistics(model.ids, counted @ membership, *nothing, float(counted @ posterior.outlier))
    if model.shape is not None:
        return counts
    columns: Floats = np.empty((len(tasks.y), model.features + 2))
    columns[:, 0], columns[:, 1:-1], columns[:, -1] = 1, tasks.x, tasks.y
    columns -= np.append(0, origin)
    columns = clipped(columns)
    inverse = reciprocal(model.scale**2)
    squares = np.square(columns) @ np.concatenate([[0], inverse, [0]])
    distances = tasks.sums(squares) / np.maximum(tasks.sizes * model.features, 1)

    influence = np.where(membership > NEGLIGIBLE, membership * trust(distances)[:, None], 0)
    by_row = np.repeat(influence.T, tasks.sizes, axis=1)
    weights = posterior.row_weights.x.T
    if not model.plain:
        moments = _generalised_moments(model, tasks, columns, influence * posterior.precision, posterior)
    else:
        moments = np.stack([_moments(columns, weight) for weight in by_row * weights])
    moments = (moments + moments.mT) / 2
    rows = (by_row * (weights > 0)) @ tasks.row_weights
    return replace(counts, rows=rows, moments=moments)


def _moments(columns: Floats, weights: Floats) -> Floats:
    rows = (weights > 0).nonzero()[0]
    values = columns.take(rows, axis=0)
    weighted: Floats = np.einsum("ri,r->ri", values, weights[rows])
    return values.T @ weighted


def _generalised_moments(
    model: Model, tasks: Tasks, columns: Floats, influence: Floats, posterior: Posterior
) -> Floats:
    side = columns.shape[1]
    moments = np.zeros((model.kinds, side, side))
    for number, block in enumerate(blocks_of(tasks)):
        kinds, members = np.nonzero(influence[block.tasks].T > 0)
        rows = block.rows[members]
        values = columns.take(rows, axis=0)
        weights = posterior.row_weights.x[rows, kinds[:, None]] * block.real[members]
        shares = influence[block.tasks[members], kinds, None, None]
        projected: Floats
        if gram := posterior.grams.get((tasks, number)):
            values = projected = (gram.whitening((kinds, members), weights) * np.sqrt(shares)) @ values
        else:
            loadings = own_loadings(model.relative_spread, kinds, values[..., :-1])
            projected = Conditioner(loadings, weights).project(values)
            projected *= shares
        for kind, run in runs_of(kinds):
            moments[kind] += values[run].reshape(-1, side).T @ projected[run].reshape(-1, side)
    return moments


def sharpen(model: Model, statistics: Statistics, sample: Statistics) -> tuple[Model, Mask]:
    """Improve a model with statistics of more tasks than the sample that it was fitted to.

    Also returns, for each kind, whether the sample contradicts its statistics, which are then not used.
    """
    statistics = statistics.about(sample.origin)
    lines = np.column_stack([model.levels - model.pooled_level, model.coefficients])
    noise, contradicted = model.noise.copy(), np.zeros(model.kinds, bool)
    surer = np.ones(model.kinds)
    _, kinds, places = np.intersect1d(model.ids, statistics.ids, return_indices=True)
    for kind, place in zip(kinds, places, strict=True):
        rows, few = statistics.rows[place], sample.rows[kind]
        if rows < ENOUGH * few or few < 2 * lines.shape[1]:
            continue
        line = _solve(statistics.moments[place], lines[kind])
        variance = _misfit(statistics.moments[place], line) / (rows - len(line))
        own = _misfit(sample.moments[kind], lines[kind])
        cost = (_misfit(sample.moments[kind], line) - own) / model.noise[kind] ** 2
        ratio = max(variance, 1e-300) / max(own / (few - len(line)), 1e-300)
        contradicted[kind] = not (
            cost < CONTRADICTION * (len(line) + 3 * np.sqrt(2 * len(line)))
            and abs(np.log(ratio)) < np.log(NOISE_CONTRADICTION) + 4 * np.sqrt(2 / few)
        )
        if not contradicted[kind]:
            lines[kind] = line
            noise[kind] *= np.sqrt(ratio)
            surer[kind] = np.sqrt(ratio * few / rows)
    sharper = replace(
        model,
        coefficients=lines[:, 1:],
        intercepts=lines[:, 0] + model.pooled_level - lines[:, 1:] @ model.centre,
        noise=noise,
        spread=model.spread * (noise / model.noise)[:, None, None],
        uncertainty=model.uncertainty and model.uncertainty.scaled(surer),
    )
    return sharper, contradicted


def _solve(moments: Floats, start: Floats) -> Floats:
    """Least squares from moments. Directions that they say nothing about keep their value in `start`."""
    gram, size = moments[:-1, :-1], np.sqrt(np.maximum(np.diag(moments)[:-1], 0))
    unit = reciprocal(size)
    inverse = np.linalg.pinv(gram * np.outer(unit, unit), rcond=1e-9, hermitian=True)
    line: Floats = start + unit * (inverse @ (unit * (moments[:-1, -1] - gram @ start)))
    return line


def _misfit(moments: Floats, line: Floats) -> float:
    """The sum of squared residuals about a line."""
    contrast = np.append(-line, 1)
    return max(float(contrast @ moments @ contrast), 0.0)
