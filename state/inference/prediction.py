"""Answers to tasks: the Bayes or MAP prediction of Algorithm 1's last step, with intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import stdtr

from ..model.family import EDGE, LABELS
from ..model.kinds import Model
from ..model.shape import Shape
from ..options import PredictOptions
from ..tasks import Floats, Ints, Rows, Tasks
from . import labels
from .by_kind import NEGLIGIBLE, by_kind
from .discrete import STRANGE_SPREAD, believe, expect
from .intervals import mixture_interval, widening
from .moving.answers import expect_moving
from .moving.following import Followed
from .own_rows import fit_solo
from .posterior import (
    Posterior,
    classify,
    clipped,
    fitted_by_kind,
    of_all_rows,
    of_beliefs,
    of_followed,
    priors_of,
)
from .shaping import straightened, usable_rows, with_lasting_labels

# Below this probability of no known kind, the pooled regression stands in for the task's own, which costs
# ten times the rest of the answer and would barely move it.
SOLO_FROM = 0.1
# The tail of a component that weighs less is left out of a p-value.
UNCOUNTED = 1e-12


@dataclass(frozen=True, eq=False)
class Answers:
    posterior: Posterior | None  # None without a model
    coefficients: Floats  # (tasks, features)
    intercepts: Floats  # (tasks,)
    prediction: Floats  # (query rows,)
    lower: Floats  # (query rows,)
    upper: Floats  # (query rows,)
    p_value: Floats | None = None  # (query rows,), if they have labels: the chance of one at least as far out


@dataclass(frozen=True, eq=False)
class Forecast:
    """Each query's label as a mixture of Student's t: one for each kind, and last the background."""

    posterior: Posterior | None  # None without a model
    coefficients: Floats  # (tasks, features)
    intercepts: Floats  # (tasks,)
    weights: Floats  # (components, query rows)
    means: Floats  # (components, query rows)
    scales: Floats  # (components, query rows)
    freedom: Floats  # (components, tasks): infinite for a normal distribution
    sizes: Ints  # (tasks,): how many queries each has
    level: float  # of the interval

    @cached_property
    def deviations(self) -> Floats:
        """(components, query rows): of the normal distributions that have the same intervals."""
        if not (finite := np.isfinite(self.freedom)).any():
            return self.scales
        values, which = np.unique(self.freedom[finite], return_inverse=True)
        widths = np.ones_like(self.freedom)
        widths[finite] = widening(values, self.level)[which]
        return self.scales * np.repeat(widths, self.sizes, axis=1)

    def p_value(self, labels: Floats) -> Floats:
        """Twice the mass on the nearer side of each label."""
        distances = (clipped(labels) - self.means) / self.scales
        beyond, counted = np.zeros_like(distances), self.weights > UNCOUNTED
        beyond[counted] = stdtr(
            np.repeat(self.freedom, self.sizes, axis=1)[counted], -np.abs(distances[counted])
        )
        below = np.einsum("kr,kr->r", self.weights, np.where(distances < 0, beyond, 1 - beyond))
        above = np.einsum("kr,kr->r", self.weights, np.where(distances < 0, 1 - beyond, beyond))
        chance: Floats = np.minimum(2 * np.minimum(below, above), 1)
        return chance


def predict(model: Model | None, tasks: Tasks, queries: Rows, options: PredictOptions) -> Answers:
    """Answer each task's queries. Without a model, a task is answered from its own rows."""
    if model and model.shape and model.dynamics:
        tasks, queries = with_lasting_labels(model.shape, tasks, queries)
    shape = model.shape if model else None
    return answers_of(forecast(model, tasks, queries, options), shape, labels.tops_of(shape, tasks), queries)


def answers_of(found: Forecast, shape: Shape | None, tops: Floats, queries: Rows) -> Answers:
    """The labels' means, intervals and tail probabilities."""
    answers = partial(Answers, found.posterior, found.coefficients, found.intercepts)
    if shape is not None and shape.family.name != "gaussian":
        return answers(*labels.answer(shape, found, tops, queries))
    bounds = mixture_interval(found.weights, found.means, found.deviations, found.level)
    prediction = np.einsum("kr,kr->r", found.weights, found.means)
    p_value = found.p_value(queries.y) if isinstance(queries, Tasks) else None
    if shape is None or (floor := shape.family.floor) is None:
        return answers(prediction, *bounds, p_value)
    if isinstance(queries, Tasks) and p_value is not None:
        p_value[(queries.y == floor) & (prediction < floor)] = 1
    prediction, lower, upper = np.maximum([prediction, *bounds], floor)
    return answers(prediction, lower, upper, p_value)


def pooled_regression(model: Model, rows: Rows) -> tuple[Floats, Floats]:
    """What it predicts in the target's units, and roughly the deviation of its errors at each row."""
    fitted, deviation = fitted_by_kind(model, rows.x)[-1], np.full(len(rows.x), model.background.noise)
    if (shape := model.shape) is None:
        return fitted, deviation
    mean = shape.family.inverse_link(fitted + shape.shift(rows))
    if shape.family.name in ("count", "positive"):
        return mean, deviation * mean + shape.family.discrete * np.sqrt(mean)
    return mean, deviation


def within_range(answers: Answers, family: str | None) -> Answers:
    """Answers that were given without a model, kept to what a named family's labels can be."""
    if family not in LABELS:
        return answers
    low, high = EDGE * (family == "positive"), 1 if family == "binary" else np.inf
    prediction, lower, upper = np.clip([answers.prediction, answers.lower, answers.upper], low, high)
    return replace(answers, prediction=prediction, lower=lower, upper=upper)


def forecast(model: Model | None, tasks: Tasks, queries: Rows, options: PredictOptions) -> Forecast:
    if model is None:
        solo = fit_solo(None, tasks, queries)
        mixture = np.ones((1, len(solo.means))), solo.means[None], solo.scales[None], solo.freedom[None]
        return Forecast(None, solo.coefficients, solo.intercepts, *mixture, queries.sizes, options.interval)
    if model.shape is not None:
        return _shaped(model, model.shape, tasks, queries, options)
    if model.dynamics:
        return _moving(model, tasks, queries, options)

    posterior = classify(model, tasks)
    posterior, shares = _with_unlabelled(model, tasks, queries, posterior, options.estimator)
    means, scales, freedom = by_kind(model, tasks, queries, posterior)
    coefficients, levels = _mean_regression(model, posterior, shares)
    intercepts = levels - coefficients @ model.centre

    if len(strange := np.flatnonzero((shares[-1] > SOLO_FROM) & (tasks.sizes > 0))):
        solo = fit_solo(model, tasks.take(strange), queries.take(strange))
        rows, _ = queries.locate(strange)
        means[-1, rows], scales[-1, rows], freedom[-1, strange] = solo.means, solo.scales, solo.freedom
        coefficients[strange] += shares[-1, strange, None] * (
            solo.coefficients - model.background.coefficients
        )
        intercepts[strange] += shares[-1, strange] * (solo.intercepts - model.background.intercept)

    if model.calibration:
        shifts = model.calibration.shift(tasks.sums(tasks.row_weights)) * noise_levels(model, posterior)
        means += np.repeat(shifts, queries.sizes)
        intercepts += shifts

    mixture = np.repeat(shares, queries.sizes, axis=1), means, scales, freedom
    return Forecast(posterior, coefficients, intercepts, *mixture, queries.sizes, options.interval)


def _shaped(model: Model, shape: Shape, tasks: Tasks, queries: Rows, options: PredictOptions) -> Forecast:
    """Of η. That includes the label's noise, unless the family is discrete."""
    kept = tasks.keep_rows(usable_rows(shape, tasks))
    if shape.family.discrete and model.dynamics:
        found = _moving(model, kept, queries, options)
    elif shape.family.discrete:
        found = _discrete(model, shape, kept, queries, options)
    else:
        rows = straightened(shape, kept, model.usual_noise), straightened(shape, queries, model.usual_noise)
        found = forecast(model.linear, *rows, options)
    assert found.posterior is not None
    return replace(
        found, posterior=of_all_rows(shape, tasks, found.posterior), means=found.means + shape.shift(queries)
    )


def _moving(model: Model, tasks: Tasks, queries: Rows, options: PredictOptions) -> Forecast:
    followed = Followed.asked(model, tasks, queries)
    expected = vars(expect_moving(followed, likeliest=options.estimator == "map"))
    return Forecast(of_followed(followed, tasks), **expected, sizes=queries.sizes, level=options.interval)


def _discrete(model: Model, shape: Shape, tasks: Tasks, queries: Rows, options: PredictOptions) -> Forecast:
    beliefs = believe(model, shape, tasks)
    posterior = of_beliefs(model, tasks, beliefs)
    # Until its rows say so, a task of no kind could be anything, which would swamp the mean of a count.
    strange = posterior.outlier * (posterior.outlier > 0.5) * (tasks.sizes > 0)
    shares = _shares(replace(posterior, outlier=strange), options.estimator)
    coefficients, levels = _mean_regression(model, posterior, shares)
    coefficients -= shares[-1, :, None] * model.background.coefficients
    levels += shares[-1] * STRANGE_SPREAD * beliefs[-1].deviation[:, 0]
    means, variances = expect(model, shape, beliefs, queries)
    mixture = np.repeat(shares, queries.sizes, axis=1), means, np.sqrt(variances + shape.doubt(queries))
    regression = coefficients, levels - coefficients @ model.centre
    return Forecast(
        posterior, *regression, *mixture, np.full(shares.shape, np.inf), queries.sizes, options.interval
    )


def _with_unlabelled(
    model: Model, tasks: Tasks, queries: Rows, posterior: Posterior, estimator: str
) -> tuple[Posterior, Floats]:
    """The posterior and its shares, where a task without labels goes by the features of its queries."""
    cold, background = tasks.sizes == 0, posterior.outlier
    if model.gate and cold.any():
        probabilities = posterior.probabilities.copy()
        probabilities[cold] = priors_of(model, queries.take(cold)).T
        posterior = replace(posterior, probabilities=probabilities)
    if model.calibration:
        background = np.where(cold, np.maximum(background, model.calibration.pooled_share), background)
    return posterior, _shares(replace(posterior, outlier=background), estimator)


def noise_levels(model: Model, posterior: Posterior) -> Floats:
    """(tasks,): the deviation that each task's noise is expected to have."""
    levels: Floats = posterior.probabilities / np.sqrt(posterior.precision) @ model.noise
    return levels * (1 - posterior.outlier)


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
