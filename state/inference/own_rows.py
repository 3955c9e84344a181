"""A regression from a task's own rows, for when no kind fits it or no model exists yet.

It is ridge regression, averaged over penalties by their marginal likelihood, with the noise level unknown.
"""

from dataclasses import dataclass

import numpy as np

from ..blocks import blocks_of
from ..model.densities import BACKGROUND_TAIL, normalise
from ..model.kinds import Model
from ..tasks import Floats, Ints, Rows, Tasks
from .effects import dot
from .posterior import bounded, reciprocal

# The ratios of signal to noise variance that are averaged over, and a prior that favours the modest ones.
SIGNAL = 10.0 ** np.arange(-1, 9)
SIGNAL_LOG_PRIOR = -0.25 * np.abs(np.log(SIGNAL))
# With no model to give units, two rows that lie close would yield a wild slope. Their mean is safer.
LEAST_SLOPE_ROWS = 2.5


@dataclass(frozen=True, eq=False)
class Solo:
    coefficients: Floats  # (tasks, features)
    intercepts: Floats  # (tasks,)
    means: Floats  # (query rows,)
    scales: Floats  # (query rows,): of a Student's t...
    freedom: Floats  # (tasks,): ...with these degrees of freedom


@dataclass(frozen=True, eq=False)
class _Prior:
    """For each task: where its regression is expected to lie, and the units of its features and labels."""

    centre: Floats  # (tasks, features)
    inverse_scale: Floats  # (tasks, features)
    coefficients: Floats  # (features,)
    level: Floats  # (tasks,)
    noise: Floats  # (tasks,)
    spent_rows: float  # rows' worth of evidence used up in making this prior

    def at(self, batch: Rows) -> tuple[Floats, Floats]:
        """The rows' design, in which all features together have the variance of one, and expected labels."""
        x = bounded(batch.x, self.centre[batch.owner])
        scaled = bounded(x * self.inverse_scale[batch.owner] / np.sqrt(max(batch.features, 1)), 0.0)
        return np.column_stack([np.ones(len(x)), scaled]), self.level[batch.owner] + x @ self.coefficients


def fit_solo(model: Model | None, tasks: Tasks, queries: Rows) -> Solo:
    prior = _from_own_rows(tasks) if model is None else _from_background(model, len(tasks))
    (design, fitted), (asked, expected) = prior.at(tasks), prior.at(queries)
    residuals = (bounded(tasks.y, 0.0) - fitted) / prior.noise[tasks.owner]
    rows = np.maximum(tasks.sums(tasks.row_weights) - prior.spent_rows, 0)

    shift, misfit = np.zeros((len(tasks), design.shape[1])), np.zeros(len(tasks))
    variance = np.zeros(len(asked))
    # The prior expects as much noise as the pool has. Each row beyond the columns speaks for the task's own
    # noise and weakens that tenfold, so an exact line is answered exactly.
    doubt = BACKGROUND_TAIL * 0.1 ** np.clip(rows + prior.spent_rows - design.shape[1], 0, 8)
    for block in blocks_of(tasks):
        root = np.sqrt((tasks.row_weights * tasks.row_precisions)[block.rows] * block.real)
        own, evened = block.tasks, design[block.rows] * root[..., None]
        ridge = _Ridge(evened, residuals[block.rows] * root, rows[own], doubt[own])
        shift[own], misfit[own] = ridge.shift, ridge.misfit
        for part in blocks_of(queries, among=own):
            variance[part.rows] = ridge.variance(part.tasks, asked[part.rows])

    freedom = BACKGROUND_TAIL + rows
    noise = prior.noise * np.sqrt((misfit + doubt) / freedom)
    shift *= prior.noise[:, None]
    slopes = prior.coefficients + shift[:, 1:] * prior.inverse_scale / np.sqrt(max(tasks.features, 1))
    means = expected + dot(asked, shift[queries.owner])
    scales = noise[queries.owner] * np.sqrt(variance + 1 / queries.row_precisions)
    return Solo(slopes, prior.level + shift[:, 0] - dot(slopes, prior.centre), means, scales, freedom + 1)


def _from_background(model: Model, count: int) -> _Prior:
    centre, inverse = (np.tile(each, (count, 1)) for each in (model.centre, reciprocal(model.scale)))
    level, noise = np.full(count, model.pooled_level), np.full(count, model.background.noise)
    return _Prior(centre, inverse, model.background.coefficients, level, noise, spent_rows=0)


def _from_own_rows(tasks: Tasks) -> _Prior:
    """With no model, a task's own means and deviations set the units."""
    values, weights = bounded(np.column_stack([tasks.y, tasks.x]), 0.0), tasks.row_weights[:, None]
    rows = np.maximum(tasks.sums(weights), 1)
    mean = tasks.sums(weights * values) / rows
    scale = np.sqrt(tasks.sums(weights * (values - mean[tasks.owner]) ** 2) / rows)
    scale[scale <= 1e-12 * np.abs(mean) + 1e-60] = 0
    scale[rows[:, 0] < LEAST_SLOPE_ROWS, 1:] = 0
    noise = np.where(scale[:, 0] > 0, scale[:, 0], np.maximum(np.abs(mean[:, 0]), 1))
    slopes = np.zeros(tasks.features)
    return _Prior(mean[:, 1:], reciprocal(scale[:, 1:]), slopes, mean[:, 0], noise, spent_rows=1)


class _Ridge:
    """The posterior of a block of tasks' regressions. Variances are over the noise's."""

    def __init__(self, design: Floats, residuals: Floats, rows: Floats, doubt: Floats) -> None:
        left, singular, self.directions = np.linalg.svd(design, full_matrices=False)
        along = (residuals[:, None] @ left)[:, 0]
        across = residuals - (left @ along[..., None])[..., 0]
        kept = 1 / (1 + SIGNAL[:, None, None] * singular**2)  # (signals, tasks, directions)
        misfit = dot(kept, along**2) + dot(across, across)
        evidence = 0.5 * np.log(kept).sum(axis=-1) - (BACKGROUND_TAIL + rows) / 2 * np.log(doubt + misfit)
        odds, _ = normalise(evidence + SIGNAL_LOG_PRIOR[:, None])
        seen = np.einsum("st,s,stm->tm", odds, SIGNAL, kept)
        self.shift = ((seen * singular * along)[:, None] @ self.directions)[:, 0]  # (tasks, columns)
        self.misfit = (odds * misfit).sum(axis=0)  # (tasks,): the penalised sum of squares
        # The variance along any direction that the rows don't span, and along those that they do.
        self.unseen = np.exp(np.log(SIGNAL) @ odds)
        self.seen = np.where(singular > 1e-9 * singular[:, :1], seen, self.unseen[:, None])

    def variance(self, tasks: Ints, asked: Floats) -> Floats:
        """(tasks, queries): of these tasks' regressions, at their queries."""
        along = (asked @ self.directions[tasks].mT) ** 2
        across = np.maximum(dot(asked, asked) - along.sum(axis=-1), 0)
        return np.asarray(dot(along, self.seen[tasks, None]) + across * self.unseen[tasks, None])
