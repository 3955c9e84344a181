"""What curves and the correction add to the features' coefficients, measured on the predictions."""

from dataclasses import replace

import numpy as np

from ..features.encoding import TextColumn
from ..inference.explaining import linked
from ..inference.moving.timeline import in_time
from ..inference.prediction import predict
from ..model.kinds import Model
from ..options import PredictOptions
from ..tasks import Floats, Rows, Tasks, offsets_of

QUERIES, MOST_VALUES = 40_000, 2**23
LEAST_ROWS, ROWS_A_TASK = 10, 8  # that are asked about
LATEST_ROWS = 50  # each task's latest row is asked about, or more until there are so many
PRIOR_ROWS = 5.0  # by which a kind leans toward all kinds


def with_effects(model: Model, tasks: Tasks, queries: int = QUERIES) -> Model:
    """Tasks' latest rows are predicted with pairs of each feature's values, about so many times in all."""
    added: dict[int, tuple[float, ...]] = {}
    if model.is_curved and model.features and len(tasks.y) > 1:
        count = max(min(queries, MOST_VALUES // model.features) // (2 * model.features), LEAST_ROWS)
        with np.errstate(all="ignore"):
            slopes = _added_slopes(model, replace(tasks, shared=None, ids=None), count)
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        added = dict(zip(model.ids.tolist(), map(tuple, slopes.tolist()), strict=True))
    return replace(model, training=replace(model.training, added_slopes=added))


def _added_slopes(model: Model, tasks: Tasks, count: int) -> Floats:
    rng, d = np.random.default_rng(0), model.features
    values = tasks.x[rng.integers(len(tasks.y), size=(count, d, 2)), np.arange(d)[:, None]]
    tasks = tasks.take(rng.permutation(np.flatnonzero(tasks.sizes))[: count // ROWS_A_TASK + 1])
    order = np.arange(len(tasks.y)) if tasks.times is None else in_time(tasks.times, tasks.owner)
    latest = order[tasks.offsets[1:][tasks.owner] - np.arange(len(order)) <= -(-LATEST_ROWS // len(tasks))]
    rows = np.sort(np.resize(latest, count))
    pairs = _pairs(model, tasks.x[rows], values)
    sizes = 2 * d * np.bincount(tasks.owner[rows], minlength=len(tasks))
    own = tasks.regrouped(rows.repeat(2 * d), offsets_of(sizes))
    times = None if own.times is None else np.nextafter(own.times, -np.inf)  # before the row's own label
    asked = Rows(pairs.reshape(-1, d), own.offsets, times=times, calendar=own.calendar)
    asked = replace(asked, baselines=own.baselines, levels=own.levels)
    answers = predict(model, tasks, asked, PredictOptions())
    assert answers.posterior is not None
    shares = answers.posterior.probabilities[tasks.owner[rows]]
    steps = np.diff(pairs[:, np.arange(d), :, np.arange(d)], axis=2)[..., 0].T
    changes = np.diff(linked(model, answers.prediction).reshape(count, d, 2))[..., 0]
    left = changes - steps * (shares @ model.coefficients)
    weights = shares * (1 - answers.posterior.outlier[tasks.owner[rows], None]) + PRIOR_ROWS / count
    return np.asarray(weights.T @ (steps * left) / (weights.T @ steps**2))


def _pairs(model: Model, x: Floats, values: Floats) -> Floats:
    """(rows, features, 2, features): with two of a feature's values, or a text's first level and this."""
    d = model.features
    pairs = np.tile(x[:, None, None], (1, d, 2, 1))
    pairs[:, np.arange(d), :, np.arange(d)] = values.swapaxes(0, 1)
    for column, own in model.encoding.places if model.encoding else ():
        if isinstance(column, TextColumn):
            pairs[:, own, 0, own], pairs[:, own, 1, own] = 0, np.eye(len(column.feature_names))
    return pairs
