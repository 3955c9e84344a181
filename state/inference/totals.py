"""Each task's running total over its queries, with the correlation that the state gives their errors.

A total has the distribution of its family that has its mean and its variance.
"""

from collections.abc import Sequence
from math import sqrt
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..compiling import Kernel
from ..model.densities import widening
from ..model.dynamics import MOVING
from ..model.kinds import Model
from ..tasks import Floats, Ints, Rows, Tasks
from .labels import Amounts, Mixture
from .moving import kalman
from .moving.following import follow
from .moving.plan import Plan
from .moving.rows import REACH
from .moving.timeline import in_time

TASKS_AT_ONCE = 2000
# No variance of η counts for more than this in that of its exponential, which would then be all tail.
MOST_VARIANCE = 2.0


def totals(
    model: Model, tasks: Tasks, queries: Rows, found: Mixture, numbers: Floats, masses: Sequence[float]
) -> Floats:
    """`numbers` has the rows' own means, and then their quantiles at the `masses`. So has the result."""
    assert queries.times is not None
    order = in_time(queries.times, queries.owner)
    queries, family, means = queries.regrouped(order, queries.offsets), model.family, numbers[0, order]
    doubt = found.variance[order]
    # The variance of each label, and the part of that which comes through η.
    through = doubt if family.name == "gaussian" else means**2 * np.expm1(np.minimum(doubt, MOST_VARIANCE))
    whole = through + (means + (means**2 + through) / family.size) * (family.name == "count")
    if family.name == "binary":
        whole = means * (1 - means)
        through = whole**2 * doubt / (1 + whole * doubt)
    leaders = found.weights[:-1, order].argmax(axis=0)
    for start in range(0, len(tasks), TASKS_AT_ONCE):
        own = np.arange(start, min(start + TASKS_AT_ONCE, len(tasks)))
        rows = queries.locate(own)[0]
        deviations = np.sqrt(through[rows])
        whole[rows] += 2 * _covariances(model, tasks.take(own), queries.take(own), leaders[rows], deviations)

    mean, variance, steps = (_running(queries, each) for each in (means, whole, np.ones(len(means))))
    freedom, chances = found.freedom[leaders, order], np.array(masses)[:, None]
    variance = np.maximum(variance, 1e-300)
    standard = stdtrit(freedom, chances) / widening(freedom, found.level)
    if family.name == "count":
        from scipy.stats import nbinom

        size = np.clip(mean**2 / np.maximum(variance - mean, 1e-300), 1e-6, 1e9)
        quantiles = nbinom.ppf(chances, size, np.maximum(size / (size + mean), 1e-15))
    elif family.sparse:
        quantiles = np.array(list(map(Amounts(mean, variance).quantile, masses)))
    elif family.name == "positive":
        spread = np.log1p(variance / mean / mean)
        quantiles = mean * np.exp(np.minimum(standard * np.sqrt(spread) - spread / 2, 100))
    else:
        quantiles = mean + standard * np.sqrt(variance)
        if family.name == "binary":
            quantiles = np.clip(np.round(quantiles), 0, steps)
        elif family.floor is not None:
            quantiles = np.maximum(quantiles, family.floor * steps)
    result = numbers.copy()
    result[:, order[steps > 1]] = np.vstack([mean, quantiles])[:, steps > 1]
    return result


def _running(rows: Rows, values: Floats) -> Floats:
    """Task by task, so that a large one leaves the next exact."""
    return np.concatenate([np.cumsum(own) for own in np.split(values, rows.offsets[1:-1])])


def _covariances(model: Model, tasks: Tasks, queries: Rows, kinds: Ints, deviations: Floats) -> Floats:
    """Of each query with the sum of those before it, if they have these deviations."""
    assert model.dynamics and tasks.times is not None and queries.times is not None
    run = follow(model, tasks, Rows.none(len(tasks), tasks.features), keeps_beliefs=True)
    plan = Plan.of(model)
    centred = np.clip(queries.x - model.centre, -plan.features[REACH], plan.features[REACH])
    design = np.column_stack([np.ones(len(centred)), centred, model.dynamics.clock.waves(queries.times)])
    loadings = np.empty((len(design), plan.wear.shape[1]))
    for kind in range(model.kinds):
        loadings[kinds == kind] = design[kinds == kind] @ plan.loadings[kind, : loadings.shape[1]].T
    last = np.where(tasks.sizes > 0, -np.inf, np.inf)
    np.maximum.at(last, tasks.owner, tasks.times)
    before, asked = np.roll(queries.times, 1), queries.sizes > 0
    before[queries.offsets[:-1][asked]] = last[asked]
    rows = np.column_stack([np.maximum(queries.times - before, 0), deviations, kinds])
    result, scratch = np.empty(len(rows)), np.zeros((4, run.beliefs.shape[-1] + MOVING))
    _covary(len(tasks), plan, queries.offsets.astype(np.int64), rows, loadings, run.beliefs, scratch, result)
    return result


@Kernel
def _covary(
    count: int, plan: Any, offsets: Any, rows: Any, loadings: Any, beliefs: Any, scratch: Any, out: Any
) -> None:
    """A state's covariance with the total so far moves as its mean does, and so takes the mean's place."""
    seen, shared, transition, size = scratch[0], scratch[1], scratch[2:], beliefs.shape[2]
    for task in range(count):
        for row in range(offsets[task], offsets[task + 1]):
            kind = int(rows[offsets[task], 2])
            belief, noise = beliefs[task, kind], plan.kinds[kind]["noise"]
            if row == offsets[task]:
                for i in range(size):
                    belief[i, size] = 0
            if rows[row, 0] > 0:
                kalman.cross(transition, rows[row, 0], plan.facts[0]["memories"])
                kalman.advance(belief, transition, plan.kinds[kind]["motion"], plan.wear[kind])
            kalman.observe(seen, loadings, row)
            kalman.product(belief, seen, shared)
            weight = rows[row, 1] / sqrt(max(kalman.dot(seen, shared, size), 0.0) + noise * noise + 1e-300)
            out[row] = weight * shared[size]
            for i in range(size):
                belief[i, size] += weight * shared[i]
