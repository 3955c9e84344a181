"""Answers to tasks: the Bayes or MAP prediction of Algorithm 1's last step, with intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..blocks import blocks_of
from ..errors import InputError
from ..model.dynamics import Clock
from ..model.family import EDGE, LABELS
from ..model.kinds import Model
from ..model.shape import Shape
from ..options import PredictOptions
from ..tasks import Floats, Ints, Rows, Tasks
from ..wording import named
from . import labels
from .discrete import STRANGE_SPREAD, expect
from .effects import Conditioner, dot
from .moving.answers import DISCRETE_FROM, SOLO_FROM, Expected, add_strangers
from .moving.following import Run, follow
from .moving.plan import stranger_of
from .moving.step import CEILING, FREEDOMS, JUDGED, MEANS, SCALES, WEIGHTS
from .own_rows import fit_solo
from .posterior import (
    Posterior,
    believed,
    bounded,
    classify,
    design_of,
    fitted_by_kind,
    of_all_rows,
    of_run,
    own_loadings,
    reciprocal,
)
from .shaping import straightened, usable_rows
from .totals import totals

_USUAL = PredictOptions()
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
    p_value: Floats | None = None  # (query rows,), if they have labels: the chance of one at least as far out
    quantiles: Floats | None = None  # (masses, query rows), if any were asked for

    @property
    def numbers(self) -> Floats:
        """The prediction, its bounds, and the quantiles."""
        quantiles = () if self.quantiles is None else self.quantiles
        return np.array([self.prediction, self.lower, self.upper, *quantiles])


@dataclass(eq=False)
class Forecast(labels.Mixture):
    posterior: Posterior | None  # None without a model
    coefficients: Floats  # (tasks, features)
    intercepts: Floats  # (tasks,)


def predict(model: Model | None, tasks: Tasks, queries: Rows, options: PredictOptions) -> Answers:
    """Answer each task's queries. Without a model, a task is answered from its own rows."""
    if options.cumulative:
        clock_of(model, named("cumulative"))
        if queries.times is None or tasks.times is None:
            raise InputError(
                f"{named('cumulative')} needs the rows' times: give a table, and not task messages"
            )
    if model and model.dynamics:
        return _moving(model, tasks, queries, options)
    found, shape = forecast(model, tasks, queries, options), (model and model.shape) or Shape()
    ceilings = labels.tops_of(shape, tasks)[queries.owner] + shape.offsets(queries)
    numbers = labels.answer(shape.family, found, ceilings, queries.y if isinstance(queries, Tasks) else None)
    masses = options.masses.values()
    quantiles = labels.quantiles(shape.family, found, ceilings, masses) if masses else None
    return Answers(found.posterior, found.coefficients, found.intercepts, *numbers, quantiles)


def clock_of(model: Model | None, purpose: str) -> Clock:
    if not (model and model.dynamics):
        raise InputError(f"{purpose} needs a model that knows of time: fit it with {named('time')}")
    return model.dynamics.clock


def mixture_of(model: Model | None, found: Expected, options: PredictOptions) -> labels.Mixture:
    parts, tails = found.by_kind, model.dynamics.tails if model and model.dynamics else (1.0, 1.0)
    components = _chosen(parts[WEIGHTS], options.estimator), parts[MEANS], parts[SCALES], parts[FREEDOMS]
    return labels.Mixture(*components, options.interval, tails=tails)


def _moving(model: Model, tasks: Tasks, queries: Rows, options: PredictOptions) -> Answers:
    run, stranger, asked = follow(model, tasks, queries), stranger_of(model), len(queries.x)
    owner = np.append(queries.owner, np.arange(len(tasks)))
    lines = np.zeros((model.kinds + 1, len(tasks), 1 + model.features))
    lines[:-1] = _lines(model, run)

    def as_strangers(answers: Ints) -> Expected:
        own = np.unique(owner[answers])
        strange = follow(stranger, tasks.take(own), queries.take(own))
        lines[-1, own] = _lines(stranger, strange)[0]
        places = np.searchsorted(np.append(queries.locate(own)[0], asked + own), answers)
        return Expected(*(each[..., places] for each in strange.found))

    add_strangers(model, run.found, as_strangers)
    line = np.einsum("kt,ktf->tf", _chosen(run.found.by_kind[WEIGHTS, :, asked:], options.estimator), lines)
    found = Expected(*(each[..., :asked] for each in run.found))
    y = found.by_answer[JUDGED] if isinstance(queries, Tasks) else None
    mixture, ceilings = mixture_of(model, found, options), found.by_answer[CEILING]
    masses = options.masses.values()
    mean, lower, upper, p_value = labels.answer(model.family, mixture, ceilings, y)
    quantiles = labels.quantiles(model.family, mixture, ceilings, masses) if masses else np.empty((0, asked))
    if options.cumulative and asked:
        beyond, numbers = (1 - options.interval) / 2, np.array([mean, lower, upper, *quantiles])
        numbers = totals(model, tasks, queries, mixture, numbers, [beyond, 1 - beyond, *masses])
        mean, quantiles = numbers[0], numbers[3:]
        lower, upper = np.minimum(mean, numbers[1]), np.maximum(mean, numbers[2])
    posterior, slopes = of_run(run, tasks), line[:, 1:]
    regression = slopes, line[:, 0] - slopes @ model.centre
    return Answers(posterior, *regression, mean, lower, upper, p_value, quantiles if masses else None)


def _lines(model: Model, run: Run) -> Floats:
    """(kinds, tasks, 1 + features): a task's level at the centre and its coefficients, under each kind."""
    lines: Floats = run.constants @ model.spread.mT
    lines += np.column_stack([model.levels, model.coefficients])[:, None]
    lines[..., 0] += run.levels
    return lines


def pooled_regression(model: Model, rows: Rows) -> tuple[Floats, Floats]:
    """What it predicts in the target's units, and roughly the deviation of its errors at each row."""
    shift = model.shape.shift(rows) if model.shape else 0
    return pooled_labels(model, fitted_by_kind(model, rows.x)[-1] + shift)


def pooled_labels(model: Model, eta: Floats) -> tuple[Floats, Floats]:
    """The same from its η."""
    mean, deviation = model.family.inverse_link(eta), np.full(len(eta), model.background.noise)
    if model.family.name in ("count", "positive"):
        return mean, deviation * mean + model.family.discrete * np.sqrt(mean)
    return mean, deviation


def possible_means(values: Floats, family: str | None) -> Floats:
    """Answers that were given without a model, kept to what a named family's labels can be."""
    if family not in LABELS:
        return values
    return np.asarray(np.clip(values, EDGE * (family == "positive"), 1 if family == "binary" else np.inf))


def forecast(model: Model | None, tasks: Tasks, queries: Rows, options: PredictOptions = _USUAL) -> Forecast:
    """For a model without dynamics."""
    if model is None:
        solo = fit_solo(None, tasks, queries)
        means = solo.means[None]
        mixture = np.ones_like(means), means, solo.scales[None], solo.freedom[None, queries.owner]
        return Forecast(*mixture, options.interval, None, solo.coefficients, solo.intercepts)
    if model.shape is not None:
        return _shaped(model, model.shape, tasks, queries, options)

    posterior, cold = classify(model, tasks), tasks.sizes == 0
    if model.gate and cold.any():  # a task without labels goes by the features of its queries
        posterior.probabilities[cold] = model.gate.priors(model.weights, queries.take(cold)).T
    pooled = cold * (model.calibration.pooled_share if model.calibration else 0)
    shares = _shares(posterior, np.maximum(posterior.outlier, pooled), options.estimator)
    means, scales, freedom = by_kind(model, tasks, queries, posterior)
    coefficients, levels = _mean_regression(model, posterior, shares)
    intercepts = levels - coefficients @ model.centre

    if len(strange := np.flatnonzero((shares[-1] > SOLO_FROM) & (tasks.sizes > 0))):
        solo = fit_solo(model, tasks.take(strange), queries.take(strange))
        rows, _ = queries.locate(strange)
        means[-1, rows], scales[-1, rows], freedom[-1, strange] = solo.means, solo.scales, solo.freedom
        beyond = solo.coefficients - model.background.coefficients
        coefficients[strange] += shares[-1, strange, None] * beyond
        intercepts[strange] += shares[-1, strange] * (solo.intercepts - model.background.intercept)

    if model.calibration:
        shifts = model.calibration.shift(tasks.sums(tasks.row_weights)) * noise_levels(model, posterior)
        means += np.repeat(shifts, queries.sizes)
        intercepts += shifts

    shares, freedom = (np.repeat(values, queries.sizes, axis=1) for values in (shares, freedom))
    return Forecast(shares, means, scales, freedom, options.interval, posterior, coefficients, intercepts)


def _shaped(model: Model, shape: Shape, tasks: Tasks, queries: Rows, options: PredictOptions) -> Forecast:
    """Of η. That includes the label's noise, unless the family is discrete."""
    kept = tasks.keep_rows(usable_rows(shape, tasks))
    if shape.family.discrete:
        found = _discrete(model, shape, kept, queries, options)
    else:
        rows = straightened(shape, kept, model.usual_noise), straightened(shape, queries, model.usual_noise)
        found = forecast(model.linear, *rows, options)
    assert found.posterior is not None
    posterior = of_all_rows(shape, tasks, found.posterior)
    return replace(found, posterior=posterior, means=found.means + shape.shift(queries))


def _discrete(model: Model, shape: Shape, tasks: Tasks, queries: Rows, options: PredictOptions) -> Forecast:
    posterior, beliefs = believed(model, shape, tasks)
    # Until its rows say so, a task of no kind could be anything, which would swamp the mean of a count.
    strange = posterior.outlier * (posterior.outlier > DISCRETE_FROM) * (tasks.sizes > 0)
    shares = _shares(posterior, strange, options.estimator)
    coefficients, levels = _mean_regression(model, posterior, shares)
    coefficients -= shares[-1, :, None] * model.background.coefficients
    levels += shares[-1] * STRANGE_SPREAD * beliefs[-1].deviation[:, 0]
    means, variances = expect(model, shape, beliefs, queries)
    mixture = np.repeat(shares, queries.sizes, axis=1), means, np.sqrt(variances + shape.doubt(queries))
    regression = coefficients, levels - coefficients @ model.centre
    return Forecast(*mixture, np.full(means.shape, np.inf), options.interval, posterior, *regression)


def noise_levels(model: Model, posterior: Posterior) -> Floats:
    """(tasks,): the deviation that each task's noise is expected to have."""
    levels: Floats = posterior.probabilities / np.sqrt(posterior.precision) @ model.noise
    return levels * (1 - posterior.outlier)


def _shares(posterior: Posterior, background: Floats, estimator: str) -> Floats:
    """(kinds + 1, tasks): the part that each kind, and last the background, has in a task's answer."""
    return _chosen(np.vstack([posterior.probabilities.T * (1 - background), background]), estimator)


def _chosen(weights: Floats, estimator: str) -> Floats:
    return np.eye(len(weights))[:, weights.argmax(axis=0)] if estimator == "map" else weights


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


def by_kind(model: Model, tasks: Tasks, queries: Rows, posterior: Posterior) -> tuple[Floats, Floats, Floats]:
    """A label's mean, scale and degrees of freedom under each kind, and last the background."""
    means = fitted_by_kind(model, queries.x)
    variances = np.empty_like(means)
    variances[:] = 1 / queries.row_precisions
    # The variance of each kind's fitted regression, first along the directions that are stored.
    doubt: Floats = np.zeros_like(means[:-1])
    if model.uncertainty and model.uncertainty.factor.size:
        errors = design_of(model, queries.x) @ model.uncertainty.factor
        doubt = dot(errors, errors)
    if model.rank:
        shift, variance = _own_deviation(model, tasks, queries, posterior, doubt)
        means[:-1] += model.noise[:, None] * shift
        variances[:-1] += variance
    scales = np.sqrt(variances) * np.append(model.noise, model.background.noise)[:, None]
    freedom = np.full((model.kinds + 1, len(tasks)), np.inf)
    if model.tail is not None:
        freedom[:-1] = model.tail + tasks.sums(tasks.row_weights)
        scales[:-1] /= np.repeat(np.sqrt(posterior.precision.T), queries.sizes, axis=1)
    if model.uncertainty is not None:
        standard = np.square(bounded(queries.x, model.centre)) @ reciprocal(model.scale**2)
        doubt += np.outer(model.uncertainty.rest**2, 1 + standard)
        scales[:-1] = np.sqrt(scales[:-1] ** 2 + doubt)
    return means, scales, freedom


def _own_deviation(
    model: Model, tasks: Tasks, queries: Rows, posterior: Posterior, doubt: Floats
) -> tuple[Floats, Floats]:
    """(kinds, query rows): the mean and variance that a task's deviation adds, in units of the noise.

    The deviation also makes up for part of the error of the kind's regression, so `doubt` is lowered.
    """
    shift, variance = np.zeros((2, model.kinds, len(queries.x)))
    # A negligible kind keeps the variance that it has at a typical row.
    variance[:] = (model.relative_spread**2).sum(axis=2) @ np.append(1, model.scale**2)[:, None]
    spread, questions = model.relative_spread, design_of(model, queries.x)
    factor = model.uncertainty.factor if model.uncertainty else np.empty(0)
    if len(rows := queries.locate(tasks.sizes == 0)[0]):
        prior = questions[rows] @ spread
        variance[:, rows] = dot(prior, prior)
    for number, block in enumerate(blocks_of(tasks)):
        gram = posterior.grams.get((tasks, number))
        design = gram.design if gram else design_of(model, tasks.x[block.rows.ravel()])
        for part in blocks_of(queries, among=block.tasks):
            kind, member = np.nonzero(posterior.probabilities[block.tasks[part.tasks]].T > NEGLIGIBLE)
            place, numbers = part.tasks[member], part.rows[member]
            shown = design.reshape(*block.rows.shape, -1).take(place, axis=0)
            asked, cells = questions.take(numbers, axis=0), (kind[:, None], numbers)
            weights = posterior.row_weights.x[block.rows[place], kind[:, None]] * block.real[place]
            own = own_loadings(spread.mT, kind, posterior.deviations[block.tasks[place], kind, None])
            shift[cells] = dot(asked, own)
            through: tuple[Floats, Floats]
            if gram:
                whitening = gram.whitening((kind, place), weights)
                pulled = own_loadings(gram.scatter, kind, asked)
                white = pulled @ shown.mT @ whitening.mT
                variance[cells] = np.maximum(dot(pulled, asked) - dot(white, white), 0)
                through = white, whitening
            else:
                given = Conditioner(own_loadings(spread, kind, shown), weights)
                loadings = own_loadings(spread, kind, asked)
                variance[cells] = given.variance(loadings)
                through = loadings, given.gain
            if factor.size:  # the product of `through` says how far each answer follows each label
                errors = own_loadings(factor, kind, asked - through[0] @ (through[1] @ shown))
                doubt[cells] = dot(errors, errors)
    return shift, variance
