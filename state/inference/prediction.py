"""Answers to tasks: the Bayes or MAP prediction of Algorithm 1's last step, with intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..blocks import blocks_of
from ..model.kinds import Model
from ..options import PredictOptions
from ..tasks import Floats, Rows, Tasks
from .effects import Conditioner, dot
from .intervals import mixture_interval, widening
from .own_rows import fit_solo
from .posterior import Posterior, classify, design_of, fitted_by_kind, own_loadings

# Below this probability of no known kind, the pooled regression stands in for the task's own, which costs
# ten times the rest of the answer and would barely move it.
SOLO_FROM = 0.1
# A kind less probable than this can't move an interval, so its own deviation is not worked out.
NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Answers:
    posterior: Posterior | None  # None without a model
    coefficients: Floats  # (tasks, features)
    intercepts: Floats  # (tasks,)
    prediction: Floats  # (query rows,)
    lower: Floats  # (query rows,)
    upper: Floats  # (query rows,)


@dataclass(frozen=True, eq=False)
class Forecast:
    """Each query's label as a mixture of normal distributions: one for each kind, and last the background."""

    posterior: Posterior | None  # None without a model
    coefficients: Floats  # (tasks, features)
    intercepts: Floats  # (tasks,)
    weights: Floats  # (components, query rows)
    means: Floats  # (components, query rows)
    deviations: Floats  # (components, query rows)


def predict(model: Model | None, tasks: Tasks, queries: Rows, options: PredictOptions) -> Answers:
    """Answer each task's queries. Without a model, a task is answered from its own rows."""
    found = forecast(model, tasks, queries, options)
    bounds = mixture_interval(found.weights, found.means, found.deviations, options.interval)
    prediction = np.einsum("kr,kr->r", found.weights, found.means)
    return Answers(found.posterior, found.coefficients, found.intercepts, prediction, *bounds)


def forecast(model: Model | None, tasks: Tasks, queries: Rows, options: PredictOptions) -> Forecast:
    if model is None:
        solo = fit_solo(None, tasks, queries, options.interval)
        mixture = np.ones((1, len(solo.means))), solo.means[None], solo.deviations[None]
        return Forecast(None, solo.coefficients, solo.intercepts, *mixture)

    posterior = classify(model, tasks)
    shares = _shares(posterior, options.estimator)
    means, deviations = _by_kind(model, tasks, queries, posterior, options.interval)
    coefficients, levels = _mean_regression(model, posterior, shares)
    intercepts = levels - coefficients @ model.centre

    if len(strange := np.flatnonzero(shares[-1] > SOLO_FROM)):
        solo = fit_solo(model, tasks.take(strange), queries.take(strange), options.interval)
        rows, _ = queries.locate(strange)
        means[-1, rows], deviations[-1, rows] = solo.means, solo.deviations
        coefficients[strange] += shares[-1, strange, None] * (
            solo.coefficients - model.background.coefficients
        )
        intercepts[strange] += shares[-1, strange] * (solo.intercepts - model.background.intercept)

    weights = np.repeat(shares, queries.sizes, axis=1)
    return Forecast(posterior, coefficients, intercepts, weights, means, deviations)


def _shares(posterior: Posterior, estimator: str) -> Floats:
    """(kinds + 1, tasks): the part that each kind, and last the background, has in a task's answer."""
    shares = np.vstack([posterior.probabilities.T * (1 - posterior.outlier), posterior.outlier])
    if estimator == "map":
        return np.eye(len(shares))[:, shares.argmax(axis=0)]
    return shares


def _mean_regression(model: Model, posterior: Posterior, shares: Floats) -> tuple[Floats, Floats]:
    """Each task's coefficients and its level at the centre."""
    coefficients = shares.T @ np.vstack([model.coefficients, model.background.coefficients])
    levels = np.append(model.levels, model.pooled_level) @ shares
    if model.rank:
        counted = shares[:-1].T * (posterior.probabilities > NEGLIGIBLE)
        own = np.tensordot(posterior.deviations * counted[..., None], model.spread, ([1, 2], [0, 2]))
        coefficients += own[:, 1:]
        levels += own[:, 0]
    return coefficients, levels


def _by_kind(
    model: Model, tasks: Tasks, queries: Rows, posterior: Posterior, level: float
) -> tuple[Floats, Floats]:
    """(kinds + 1, query rows): a label's mean and deviation under each kind, and last the background."""
    means = fitted_by_kind(model, queries.x)
    variances = np.empty_like(means)
    variances[:] = 1 / queries.row_precisions
    if model.rank:
        shift, variance = _own_deviation(model, tasks, queries, posterior)
        means[:-1] += model.noise[:, None] * shift
        variances[:-1] += variance
    deviations = np.sqrt(variances) * np.append(model.noise, model.background.noise)[:, None]
    if model.tail is not None:
        # A label is Student-t here. The normal distribution with the same interval stands in for it.
        rows, which = np.unique(tasks.sums(tasks.row_weights), return_inverse=True)
        width = widening(model.tail + rows, level)[which] / np.sqrt(posterior.precision.T)
        deviations[:-1] *= np.repeat(width, queries.sizes, axis=1)
    return means, deviations


def _own_deviation(model: Model, tasks: Tasks, queries: Rows, posterior: Posterior) -> tuple[Floats, Floats]:
    """(kinds, query rows): the mean and variance that a task's deviation adds, in units of the noise."""
    shift, variance = np.zeros((2, model.kinds, len(queries.x)))
    # A negligible kind keeps the variance that it has at a typical row.
    variance[:] = (model.relative_spread**2).sum(axis=2) @ np.append(1, model.scale**2)[:, None]
    shown, questions = design_of(model, tasks.x), design_of(model, queries.x)
    if len(rows := queries.locate(tasks.sizes == 0)[0]):
        prior = questions[rows] @ model.relative_spread
        variance[:, rows] = dot(prior, prior)
    for block in blocks_of(tasks):
        rows, offsets = queries.locate(block.tasks)
        for part in blocks_of(Rows(np.empty((len(rows), 0)), offsets)):
            kind, member = np.nonzero(posterior.probabilities[block.tasks[part.tasks]].T > NEGLIGIBLE)
            place, numbers = part.tasks[member], rows[part.rows[member]]
            known = block.rows[place]
            loadings = own_loadings(model, kind, shown.take(known, axis=0))
            asked = own_loadings(model, kind, questions.take(numbers, axis=0))
            given = Conditioner.of(
                loadings, posterior.row_weights.x[known, kind[:, None]] * block.real[place]
            )
            shift[kind[:, None], numbers] = dot(asked, posterior.deviations[block.tasks[place], kind, None])
            variance[kind[:, None], numbers] = given.variance(asked)
    return shift, variance
