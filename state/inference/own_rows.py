"""A regression from a task's own rows, for when no kind fits it or no model exists yet.

It is ridge regression, averaged over penalties by their marginal likelihood, with the noise level unknown.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..blocks import Block, blocks_of
from ..model.densities import BACKGROUND_TAIL, normalise
from ..model.kinds import Model
from ..tasks import Floats, Rows, Tasks
from .effects import dot
from .posterior import bounded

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


def fit_solo(model: Model | None, tasks: Tasks, queries: Rows) -> Solo:
    prior = _from_own_rows(tasks) if model is None else _from_background(model, len(tasks))
    design = _design(prior, tasks)
    residuals = (bounded(tasks.y, 0.0) - _expected(prior, tasks)) / prior.noise[tasks.owner]
    rows = np.maximum(tasks.sums(tasks.row_weights) - prior.spent_rows, 0)

    asked = _design(prior, queries)
    shift, misfit = np.zeros((len(tasks), design.shape[1])), np.zeros(len(tasks))
    variance = np.zeros(len(asked))
    # The prior expects as much noise as the pool has. Each row beyond the columns speaks for the task's own
    # noise and weakens that tenfold, so an exact line is answered exactly.
    doubt = BACKGROUND_TAIL * 0.1 ** np.clip(rows + prior.spent_rows - design.shape[1], 0, 8)
    for block in blocks_of(tasks):
        root = np.sqrt((tasks.row_weights * tasks.row_precisions)[block.rows] * block.real)
        ridge = _Ridge.of(
            design[block.rows] * root[..., None],
            residuals[block.rows] * root,
            rows[block.tasks],
            doubt[block.tasks],
        )
        shift[block.tasks], misfit[block.tasks] = ridge.shift, ridge.misfit
        _add_uncertainty(variance, ridge, block, queries, asked)

    freedom = BACKGROUND_TAIL + rows
    noise = prior.noise * np.sqrt((misfit + doubt) / freedom)
    shift *= prior.noise[:, None]
    coefficients = prior.coefficients + shift[:, 1:] * prior.inverse_scale
    return Solo(
        coefficients,
        prior.level + shift[:, 0] - dot(coefficients, prior.centre),
        _expected(prior, queries) + dot(asked, shift[queries.owner]),
        noise[queries.owner] * np.sqrt(variance + 1 / queries.row_precisions),
        freedom + 1,
    )


def _from_background(model: Model, count: int) -> _Prior:
    shape = (count, model.features)
    return _Prior(
        np.broadcast_to(model.centre, shape),
        np.broadcast_to(_inverse(model.scale), shape),
        model.background.coefficients,
        np.full(count, model.pooled_level),
        np.full(count, model.background.noise),
        spent_rows=0,
    )


def _from_own_rows(tasks: Tasks) -> _Prior:
    """With no model, a task's own means and deviations set the units."""
    values, weights = bounded(np.column_stack([tasks.y, tasks.x]), 0.0), tasks.row_weights[:, None]
    rows = np.maximum(tasks.sums(weights), 1)
    mean = tasks.sums(weights * values) / rows
    scale = np.sqrt(tasks.sums(weights * (values - mean[tasks.owner]) ** 2) / rows)
    scale[scale <= 1e-12 * np.abs(mean) + 1e-60] = 0
    scale[rows[:, 0] < LEAST_SLOPE_ROWS, 1:] = 0
    noise = np.where(scale[:, 0] > 0, scale[:, 0], np.maximum(np.abs(mean[:, 0]), 1))
    return _Prior(
        mean[:, 1:], _inverse(scale[:, 1:]), np.zeros(tasks.features), mean[:, 0], noise, spent_rows=1
    )


def _inverse(scale: Floats) -> Floats:
    """Weights that give all features together the variance of one, and none to those that never move."""
    inverse: Floats = np.divide(
        1 / np.sqrt(max(scale.shape[-1], 1)), scale, out=np.zeros_like(scale), where=scale > 0
    )
    return inverse


def _design(prior: _Prior, batch: Rows) -> Floats:
    scaled = bounded(batch.x, prior.centre[batch.owner]) * prior.inverse_scale[batch.owner]
    return np.column_stack([np.ones(len(scaled)), bounded(scaled, 0.0)])


def _expected(prior: _Prior, batch: Rows) -> Floats:
    return prior.level[batch.owner] + bounded(batch.x, prior.centre[batch.owner]) @ prior.coefficients


@dataclass(frozen=True, eq=False)
class _Ridge:
    shift: Floats  # (tasks, columns): the posterior mean
    misfit: Floats  # (tasks,): the penalised sum of squares
    directions: Floats  # (tasks, m, columns): those that the rows span
    seen: Floats  # (tasks, m): the posterior variance along them, over the noise's
    unseen: Floats  # (tasks,): and along any other direction

    @classmethod
    def of(cls, design: Floats, residuals: Floats, rows: Floats, doubt: Floats) -> _Ridge:
        left, singular, directions = np.linalg.svd(design, full_matrices=False)
        along = (residuals[:, None] @ left)[:, 0]
        across = residuals - (left @ along[..., None])[..., 0]
        kept = 1 / (1 + SIGNAL[:, None, None] * singular**2)  # (signals, tasks, m)
        misfit = dot(kept, along**2) + dot(across, across)
        evidence = 0.5 * np.log(kept).sum(axis=-1) - (BACKGROUND_TAIL + rows) / 2 * np.log(doubt + misfit)
        odds, _ = normalise(evidence + SIGNAL_LOG_PRIOR[:, None])
        seen = np.einsum("st,s,stm->tm", odds, SIGNAL, kept)
        shift = ((seen * singular * along)[:, None] @ directions)[:, 0]
        unseen = np.exp(np.log(SIGNAL) @ odds)
        seen = np.where(singular > 1e-9 * singular[:, :1], seen, unseen[:, None])
        return cls(shift, (odds * misfit).sum(axis=0), directions, seen, unseen)


def _add_uncertainty(variance: Floats, ridge: _Ridge, block: Block, queries: Rows, asked: Floats) -> None:
    rows, offsets = queries.locate(block.tasks)
    for part in blocks_of(Rows(asked[rows], offsets)):
        numbers = rows[part.rows]
        along = (asked[numbers] @ ridge.directions[part.tasks].mT) ** 2
        across = np.maximum(dot(asked[numbers], asked[numbers]) - along.sum(axis=-1), 0)
        variance[numbers] = dot(along, ridge.seen[part.tasks, None]) + across * ridge.unseen[part.tasks, None]
