"""Which tasks are of which kind: a table of tasks, and what a model keeps of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from taskmix.state.inference.posterior import bounded
from taskmix.state.inference.quarantine import predict_screened
from taskmix.state.model.kinds import Members, Model
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Floats, Ints, Mask, Tasks

TYPICAL_TASKS = 5  # that a model names for each kind
_SURVEYED_TASKS, _SURVEYED_ROWS = 5000, 100_000
_ID_CHARACTERS = 100
_FIRST_LOOK = 100  # rows, in which most features change already


class Placed(NamedTuple):
    """Each task's most probable kind, and its own regression."""

    kinds: Ints  # (tasks,): positions in the model
    probability: Floats  # (tasks,): of that kind, if it is of any
    outlier: Floats  # (tasks,)
    intercepts: Floats  # (tasks,)
    coefficients: Floats  # (tasks, features)

    @classmethod
    def of(cls, model: Model, tasks: Tasks) -> Placed:
        no_queries = tasks.keep_rows(np.zeros(len(tasks.y), bool))
        answers = predict_screened(model, tasks, no_queries, PredictOptions())
        assert answers.posterior is not None
        chances, lines = answers.posterior.probabilities, (answers.intercepts, answers.coefficients)
        return cls(chances.argmax(axis=1), chances.max(axis=1), answers.posterior.outlier, *lines)


def task_table(model: Model, keys: dict[str, Any], tasks: Tasks) -> dict[str, NDArray[Any]]:
    """A row for each task that has labels, after its `keys`.

    Within one task, a feature that never changes can't be told from the intercept, so it is counted in that.
    """
    filled = tasks.sizes > 0
    tasks = tasks.take(filled)
    placed, constant = Placed.of(model, tasks), _constant(tasks)
    if model.training.members:  # so that a few rows that happen to agree don't change the columns
        constant = np.isin(np.arange(model.features), model.training.constant) & _steady(tasks)
    folded = np.sum(placed.coefficients[:, constant] * tasks.x[tasks.offsets[:-1]][:, constant], axis=1)
    table = {name: np.asarray(values)[filled] for name, values in keys.items()}
    ours = {
        "rows": tasks.sizes,
        "component": model.ids[placed.kinds],
        "probability": placed.probability.round(6),
        "outlier": placed.outlier.round(6),
        "intercept": placed.intercepts + folded,
    }
    own = {name: placed.coefficients[:, j] for j, name in enumerate(model.feature_names) if not constant[j]}
    prefix = "taskmix_" * bool(ours.keys() & {*table, *own})
    return table | {prefix + name: values for name, values in ours.items()} | own


def ids_by_kind(model: Model, ids: list[str], tasks: Tasks) -> dict[int | None, list[str]]:
    """By the kind's position in the model. Outliers are under None."""
    placed, found = Placed.of(model, tasks), dict[int | None, list[str]]()
    for task_id, kind, outlier in zip(ids, placed.kinds.tolist(), placed.outlier, strict=True):
        found.setdefault(kind if outlier < 0.5 else None, []).append(task_id)
    return found


def _steady(tasks: Tasks) -> Mask:
    """(features,): whether it changes in no task."""
    later = np.flatnonzero(np.diff(tasks.owner) == 0) + 1
    looks = later[:_FIRST_LOOK], later
    steady = [all(np.array_equal(column[rows], column[rows - 1]) for rows in looks) for column in tasks.x.T]
    return np.array(steady, bool)


def _constant(tasks: Tasks) -> Mask:
    return _steady(tasks) if tasks.sizes.max(initial=0) > 1 else np.zeros(tasks.features, bool)


def with_members(model: Model, ids: list[str], tasks: Tasks) -> Model:
    """The model with each kind's typical tasks, and its means of the features that are constant."""
    constant, filled = _constant(tasks), np.flatnonzero(tasks.sizes)
    chosen = np.random.default_rng(0).permutation(filled)[:_SURVEYED_TASKS]
    chosen = chosen[: tasks.sizes[chosen].cumsum().searchsorted(_SURVEYED_ROWS) + 1]
    tasks = tasks.take(chosen)
    placed, sizes = Placed.of(model, tasks), tasks.sizes
    own = bounded(tasks.x[tasks.offsets[:-1]][:, constant], 0.0)
    slopes = placed.coefficients - model.coefficients[placed.kinds]
    gaps = (placed.intercepts - model.intercepts[placed.kinds])[tasks.owner]
    for feature, column in enumerate(tasks.x.T):
        gaps += slopes[tasks.owner, feature] * bounded(column, 0.0)
    for kind in np.unique(placed.kinds):  # a task is less typical by what its constant features add, too
        added = own @ model.coefficients[kind, constant]
        gaps += ((placed.kinds == kind) * (added - np.median(added[placed.kinds == kind])))[tasks.owner]
    distance = tasks.sums(np.abs(gaps)) / sizes  # of its own line from its kind's, at its rows
    # Sure members first. A task of few rows is near its kind only because little is known of it.
    sure = (placed.probability * (1 - placed.outlier)).round(1)
    far = (distance / model.noise[placed.kinds]).round(2)
    order = np.lexsort((chosen, -sizes, far, sizes < np.median(sizes), -sure))
    members = []
    for kind in range(model.kinds):
        if len(found := order[(placed.kinds[order] == kind) & (placed.outlier[order] < 0.5)]):
            typical = tuple(ids[task][:_ID_CHARACTERS] for task in chosen[found[:TYPICAL_TASKS]])
            shifts = (own[found] - model.centre[constant]) @ model.spread[kind, 1:][constant]
            spread = float(np.linalg.norm(model.spread[kind, 0] + shifts) / np.sqrt(len(found)))
            means = tuple(own[found].mean(axis=0).tolist())
            members.append(Members(int(model.ids[kind]), typical, means, spread))
    features = tuple(np.flatnonzero(constant).tolist())
    return replace(model, training=replace(model.training, members=tuple(members), constant=features))
