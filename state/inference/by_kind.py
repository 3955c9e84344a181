"""What each kind expects of a query's label, given its task's rows."""

from __future__ import annotations

import numpy as np

from ..blocks import blocks_of
from ..model.kinds import Model
from ..tasks import Floats, Rows, Tasks
from .effects import Conditioner, dot
from .posterior import Posterior, bounded, design_of, fitted_by_kind, own_loadings, reciprocal

# A kind less probable than this can't move an interval, so its own deviation is not worked out.
NEGLIGIBLE = 1e-4


def by_kind(model: Model, tasks: Tasks, queries: Rows, posterior: Posterior) -> tuple[Floats, Floats, Floats]:
    """A label's mean, scale and degrees of freedom under each kind, and last the background."""
    means = fitted_by_kind(model, queries.x)
    variances = np.empty_like(means)
    variances[:] = 1 / queries.row_precisions
    doubt = _doubt(model, queries.x)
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


def _doubt(model: Model, x: Floats) -> Floats:
    """(kinds, rows): the variance of each kind's fitted regression, along the directions that are stored."""
    if model.uncertainty is None or not model.uncertainty.factor.size:
        return np.zeros((model.kinds, len(x)))
    errors = design_of(model, x) @ model.uncertainty.factor
    return dot(errors, errors)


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
        rows, offsets = queries.locate(block.tasks)
        for part in blocks_of(Rows(np.empty((len(rows), 0)), offsets)):
            kind, member = np.nonzero(posterior.probabilities[block.tasks[part.tasks]].T > NEGLIGIBLE)
            place, numbers = part.tasks[member], rows[part.rows[member]]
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
                given = Conditioner.of(own_loadings(spread, kind, shown), weights)
                loadings = own_loadings(spread, kind, asked)
                variance[cells] = given.variance(loadings)
                through = loadings, given.gain
            if factor.size:  # the product of `through` says how far each answer follows each label
                errors = own_loadings(factor, kind, asked - through[0] @ (through[1] @ shown))
                doubt[cells] = dot(errors, errors)
    return shift, variance
