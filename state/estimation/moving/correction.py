"""The shared nonlinear part: a model of the filter's next error, if held-out rows gain by it.

It first moves toward what the shared levels alone expect. Boosted trees learn the rest, as many as held-out
rows call for. With few rows such tuning does worse than none, so three fixed models are averaged instead: a
ridge regression and trees on the error, and trees on the step from the last label.
"""

from __future__ import annotations

import numpy as np

from ...cores import on_all_cores
from ...inference.moving.lags import BENT, GAP, LAST, width_of
from ...inference.posterior import reciprocal
from ...model.dynamics import Correction
from ...model.trees import Trees
from ...tasks import Floats, Mask
from ..boosting import boost, grow
from .steps import Steps

LEAST_ROWS, MANY_ROWS, MOST_ROWS = 100, 3_000, 30_000
LEAST_GAIN = 0.01  # with many rows, the held-out squared errors must fall by this share
MANY_SETTINGS = {
    "learning_rate": 0.1,
    "num_leaves": 24,
    "min_data_in_leaf": 40,
    "feature_fraction": 0.5,
    "lambda_l2": 5.0,
    "max_bin": 63,
    "max_depth": 8,
    "bin_construct_sample_cnt": 2_000,  # from all rows, the bins took longer than the trees
}
# The parts that the ridge, the trees on errors and the trees on steps have. The filter alone has the rest.
RIDGE_SHARE, ERROR_SHARE, STEP_SHARE = 0.2, 0.4, 0.3
# The ridge's penalty on standard inputs, in rows' worth.
PENALTY = 200.0
# For the ridge, a row at the start of the times counts e to this power times less than one at their end.
FORGETTING = 2.0
TREES, SETTINGS = 110, {"extra_trees": True, "min_data_in_leaf": 8, "lambda_l2": 5.0}
# One task in so many is held out. With many rows, or fewer tasks than twice that, the latest rows are.
FOLDS, LATEST_SHARE = 3, 0.2
# A pattern stands out by so many standard errors, among standard values that are clipped at so many.
PATTERN, FARTHEST = 4.2, 3.0
SURE = 0.99


def shows_pattern(steps: Steps) -> bool:
    """A score test, far cheaper than trees: whether errors go with an input, its size, or two features.

    What the errors of one time share is left out, since it says nothing of later times. So are errors
    made while a task's kind was in doubt.
    """
    line, rows = steps.line, np.flatnonzero(steps.sound & (steps.run.trace.shares.max(axis=0) > SURE))
    if len(rows) < LEAST_ROWS:
        return False
    inputs = steps.inputs(rows)
    inputs = np.clip((inputs - inputs.mean(axis=0)) * reciprocal(inputs.std(axis=0)), -FARTHEST, FARTHEST)
    errors = steps.errors[rows] / steps.deviations[rows]
    _, times, counts = np.unique(line.at[rows], return_inverse=True, return_counts=True)
    errors -= (np.bincount(times, errors) / (counts + 1))[times]
    errors, x = np.clip(errors - errors.mean(), -FARTHEST, FARTHEST), inputs[:, GAP + 1 :][:, : line.features]
    terms = np.hstack([inputs, np.abs(inputs), np.maximum(inputs, 1), np.minimum(inputs, -1)])
    terms -= terms.mean(axis=0)
    pulls = np.append(errors @ terms, x.T * errors @ x)
    variances = np.append(errors**2 @ terms**2, x.T**2 * errors**2 @ x**2)
    return bool(np.any(pulls**2 > PATTERN**2 * variances + 1e-9))


# With the factor by which it shrinks the held-out errors, and those that it leaves, over their deviations.
Corrected = tuple[Correction | None, float, Floats]


def uncorrected(steps: Steps) -> Corrected:
    return None, 1.0, (steps.errors / steps.deviations)[steps.sound]


def fit_correction(steps: Steps, seed: int, ratios: Floats | None) -> Corrected:
    """`ratios` are positive labels over their predictions. With many rows it learns those, not their logs."""
    line, rows = steps.line, np.flatnonzero(steps.sound)
    rows = rows[np.argsort(line.at[rows], kind="stable")[-MOST_ROWS:]]
    if len(rows) < LEAST_ROWS:
        return uncorrected(steps)
    tasks, places = np.unique(line.owner[rows], return_inverse=True)
    is_large = len(rows) >= MANY_ROWS
    held_out = np.arange(len(rows)) >= (1 - LATEST_SHARE) * len(rows)
    if not is_large and len(tasks) >= 2 * FOLDS:
        held_out = places % FOLDS == 0
    inputs, errors, deviations = steps.inputs(rows), steps.errors[rows], steps.deviations[rows]
    weights = deviations**-2 if line.discrete else 1 / line.noise[rows]
    if is_large and ratios is not None:
        sizes = steps.means[rows] + (inputs[:, -3] if steps.rerun else 0)
        errors, weights = ratios[rows] - 1, weights * np.exp(2 * np.clip(sizes - np.median(sizes), -2, 2))
    is_first = line.previous[rows] < 0
    if is_first.any() and not is_first.all():  # their errors could drown the rest
        weights[is_first] *= min(np.mean(errors[~is_first] ** 2) / np.mean(errors[is_first] ** 2 + 1e-300), 1)
    low, high = np.quantile(inputs[:: len(rows) // 8_000 + 1], [0.001, 0.999], axis=0, method="nearest")
    inputs, weights = np.clip(inputs, low, high), weights / weights.mean()
    first = np.zeros(1 + len(low))
    if steps.rerun:
        first[[0, -1]] = _ridge(inputs[:, -1:], errors, weights, slice(0))
    left = errors - first[0] - inputs @ first[1:]

    def averaged(own: Mask | slice) -> Correction:
        more, trees = _averaged(inputs[own], left[own], weights[own], line.at[rows][own], line.features, seed)
        return Correction(low, high, first + more, trees)

    if is_large:
        boosted, guesses = boost(inputs, left, weights, held_out, seed, **MANY_SETTINGS)
        rest = left[held_out] - guesses
    else:
        rest = errors[held_out] - averaged(~held_out)(inputs[held_out])
    whole, blended, treed = (weights[held_out] @ each**2 for each in (errors[held_out], left[held_out], rest))
    whole *= 1 - LEAST_GAIN * is_large
    if treed < min(blended, whole):
        correction = Correction(low, high, first, (boosted,)) if is_large else averaged(slice(None))
    elif blended < whole:
        correction, rest = Correction(low, high, first, ()), left[held_out]
    else:
        return uncorrected(steps)
    errors, rest = errors[held_out] / deviations[held_out], rest / deviations[held_out]
    if is_large and ratios is not None:
        return correction, 1.0, rest - errors + (steps.errors[rows] / deviations)[held_out]
    before, after = np.quantile(np.abs([errors, rest]), 0.9, axis=1)
    return correction, float(after / before) if before else 1.0, rest


def _averaged(
    inputs: Floats, errors: Floats, weights: Floats, times: Floats, features: int, seed: int
) -> tuple[Floats, tuple[Trees, ...]]:
    recency, lags = np.exp(FORGETTING * (times - times.max()) / (np.ptp(times) or 1)), width_of(features)
    weights = weights / weights.mean()
    line = RIDGE_SHARE * _ridge(inputs, errors, weights * recency / recency.mean(), slice(lags - BENT, lags))
    line[1 + LAST] += STEP_SHARE
    targets = ERROR_SHARE * errors, STEP_SHARE * (errors - inputs[:, LAST])
    return line, tuple(on_all_cores(lambda y: grow(inputs, y, weights, seed, SETTINGS, TREES), targets))


def _ridge(inputs: Floats, errors: Floats, weights: Floats, bent: slice) -> Floats:
    mean, inverse = inputs.mean(axis=0), reciprocal(inputs.std(axis=0))
    # A column that varies only by rounding is left out, as are those that are for the trees.
    inverse[np.ptp(inputs, axis=0) <= 1e-9 * np.abs(mean)] = inverse[bent] = 0
    design = np.column_stack([np.ones(len(inputs)), (inputs - mean) * inverse])
    gram = design.T * weights @ design + PENALTY * np.eye(design.shape[1])
    line: Floats = np.linalg.solve(gram, (weights * errors) @ design) * np.append(1, inverse)
    line[0] -= line[1:] @ mean
    return line
