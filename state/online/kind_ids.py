"""Which kinds of a new model are those of the old one, and how kinds pass from one model to another."""

from dataclasses import replace

import numpy as np

from ..inference.posterior import bounded, design_of
from ..model.kinds import Model, Uncertainty
from ..tasks import Floats, Ints

# Two kinds are the same when the mean square gap of their predictions is under half their variance...
SAME_KIND = 0.5
# ...which counts as at least this share of the pooled variance, so that a noiseless kind may move a little.
LEAST_VARIANCE = 0.1
PROBE_ROWS = 1_000
# Far-out rows are left out of the comparison, lest they decide it.
PROBED_QUANTILE = 0.9


def probe_of(model: Model, x: Floats) -> Floats:
    """Some typical rows, on which to compare regressions."""
    rows = bounded(x[:: max(len(x) // PROBE_ROWS, 1)], 0.0)
    distances = np.sum(((rows - model.centre) / np.where(model.scale > 0, model.scale, np.inf)) ** 2, axis=1)
    typical: Floats = rows[distances <= np.quantile(distances, PROBED_QUANTILE)]
    return typical


def variances_of(model: Model, probe: Floats) -> Floats:
    """(kinds,): of a label about its kind's regression, from noise and spread."""
    spread = np.sum((design_of(model, probe) @ model.spread) ** 2, axis=2).mean(axis=1)
    variances: Floats = model.noise**2 + spread
    return variances


def inherit_ids(model: Model, previous: Model | None, probe: Floats, next_id: int) -> Model:
    """The model in order of id. A kind has the id of its match in `previous`, or a new one from `next_id`."""
    ids = np.full(model.kinds, -1)
    if previous is not None:
        kinds, matches = _match(model, previous, probe)
        ids[kinds] = previous.ids[matches]
    ids[ids < 0] = next_id + np.arange(np.count_nonzero(ids < 0))
    return replace(model, ids=ids).take(np.argsort(ids))


def _match(model: Model, previous: Model, probe: Floats) -> tuple[Ints, Ints]:
    floor = LEAST_VARIANCE * min(model.background.noise, previous.background.noise) ** 2
    new, old = (np.maximum(variances_of(each, probe), floor) for each in (model, previous))
    lines, before = (
        each.levels[:, None] + each.coefficients @ (probe - each.centre).T for each in (model, previous)
    )
    gaps = np.mean((lines[:, None] - before) ** 2, axis=2) / np.minimum(new[:, None], old)
    # Kinds may differ in noise alone: one of e times the deviation is another kind.
    costs = np.minimum(gaps + SAME_KIND * (np.log(new[:, None] / old) / 2) ** 2, SAME_KIND)
    kinds, matches = np.nonzero(costs < SAME_KIND)
    if max(np.bincount(each).max(initial=0) for each in (kinds, matches)) > 1:
        from scipy.optimize import linear_sum_assignment  # which takes 20 MiB

        kinds, matches = linear_sum_assignment(costs)
    same = costs[kinds, matches] < SAME_KIND
    return kinds[same], matches[same]


def with_kinds(model: Model, others: Model, weights: Floats) -> Model:
    """The model with the kinds of `others` too, at these weights, which its own kinds make room for."""
    shift, doubt, gate = model.centre - others.centre, None, model.gate
    if (ours := model.uncertainty) and (theirs := others.uncertainty):
        factor = _stacked(ours.factor, theirs.factor, shift)
        errors, rest = np.vstack([ours.errors, theirs.errors]), np.append(ours.rest, theirs.rest)
        doubt = Uncertainty(errors, factor, rest)
    if gate:  # the features say nothing of the other kinds
        room = (0, others.kinds)
        gate = replace(gate, slopes=np.pad(gate.slopes, [room, (0, 0)]), offsets=np.pad(gate.offsets, room))
    coefficients = np.concatenate([model.coefficients, others.coefficients])
    joined = replace(
        model,
        ids=(ids := np.concatenate([model.ids, others.ids])),
        unexplained=np.isin(ids, model.unexplained_ids + others.unexplained_ids),
        weights=np.concatenate([model.weights * (1 - weights.sum()), weights]),
        coefficients=coefficients,
        intercepts=np.concatenate([model.intercepts, others.intercepts]),
        noise=np.concatenate([model.noise, others.noise]),
        spread=_stacked(model.spread, others.spread, shift),
        uncertainty=doubt,
        gate=gate,
        subspace=np.linalg.svd(coefficients, full_matrices=False)[2],
    )
    return joined.take(np.argsort(joined.ids))


def _stacked(factors: Floats, others: Floats, shift: Floats) -> Floats:
    """Two stacks of factors over [1, x − centre] as one. The first's centre lies `shift` from the others'."""
    moved = others.copy()
    moved[:, 0] += shift @ others[:, 1:]
    rank = max(factors.shape[2], others.shape[2])
    padded = [np.pad(part, [(0, 0), (0, 0), (0, rank - part.shape[2])]) for part in (factors, moved)]
    return np.concatenate(padded)


def inherit_ids_by_members(
    model: Model, members: Floats, before: tuple[Ints, Floats] | None, next_id: int
) -> Model:
    """The same for models whose features differ: a kind is the one that most of its tasks were of.

    `members` is (tasks, kinds). `before` has the earlier model's ids, and its members among the same tasks.
    """
    ids = np.full(model.kinds, -1)
    if before is not None:
        shared = members.T @ before[1]
        shared *= shared > SAME_KIND * members.sum(axis=0)[:, None]
        kept = shared.any(axis=0)
        ids[shared.argmax(axis=0)[kept]] = before[0][kept]
    ids[ids < 0] = next_id + np.arange(np.count_nonzero(ids < 0))
    return replace(model, ids=ids)
