"""Which tasks are of which kind: a table of tasks, what a model keeps of it, and what that says of a kind."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from taskmix.state.features.encoding import Column, DateColumn, NumberColumn, TextColumn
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


class Trait(NamedTuple):
    """A feature, or a level of a text, that never changes within a task."""

    name: str
    is_share: bool
    means: Floats  # (kinds,)
    overall: float
    deviation: float

    def distance(self, kind: int) -> float:
        """How much it sets a kind apart. Of a level, only having it counts."""
        gap = (self.means[kind] - self.overall) / (self.deviation or np.inf)
        return float(gap if self.is_share else abs(gap))


class Portrait:
    """Kinds are found from whole tasks. So if there are several, a feature that never changes within a task
    says who is in a kind, and its coefficient there can't be told from the kind's level.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.kinds = model, np.argsort(-model.weights, kind="stable").tolist()  # heaviest first
        # The features that never change within a task, those of them that are counted in a kind's level,
        # and the features whose coefficients mean something.
        self.steady = [j for j in model.training.constant if 0 <= j < model.features]
        self.constant = self.steady if model.kinds > 1 else []
        self.telling = [j for j in range(model.features) if j not in self.constant]
        self.columns: list[Column | None] = [None] * model.features  # that each feature comes from
        if model.encoding:
            self.columns = [column for column in model.encoding.columns for _ in column.feature_names]

        known, usual = {one.id: one for one in model.training.members}, model.centre[self.constant]
        members = [known.get(kind) or Members(kind, (), (), 0.0) for kind in model.ids.tolist()]
        self.typical = [one.typical for one in members]
        means = np.array([one.means if len(one.means) == len(usual) else usual for one in members], float)
        self.traits = list(self._traits(dict(zip(self.constant, means.T, strict=True))))
        # (kinds,): the prediction for a typical row of one of the kind's own tasks
        self.levels = model.levels + np.sum(model.coefficients[:, self.constant] * (means - usual), axis=1)

        # As the model's, with one more direction: what acts through a steady feature only moves a level.
        self.spread = np.pad(model.spread, [(0, 0), (0, 0), (0, 1)])
        self.spread[:, 1:][:, self.steady] = 0
        rest = np.square([one.spread for one in members]) - np.sum(self.spread[:, 0] ** 2, axis=1)
        self.spread[:, 0, -1] = np.sqrt(np.maximum(rest, 0))

    def _traits(self, means: dict[int, Floats]) -> Iterator[Trait]:
        """From the kinds' means of each constant feature."""
        model, names = self.model, self.model.feature_names
        for feature, own in means.items():
            column = self.columns[feature]
            levels = [j for j, other in enumerate(self.columns) if other is column]
            if isinstance(column, TextColumn) and feature == levels[0] and set(levels) <= set(means):
                first = np.clip(1 - np.sum([means[j] for j in levels], axis=0), 0, 1)
                yield self._share(baseline_of(column), first)
            if column is None or isinstance(column, NumberColumn):
                yield Trait(names[feature], False, own, float(model.weights @ own), model.scale[feature])
            elif not isinstance(column, DateColumn):
                yield self._share(names[feature], own)

    def _share(self, name: str, shares: Floats) -> Trait:
        overall = float(self.model.weights @ shares)
        return Trait(name, True, shares, overall, np.sqrt(max(overall * (1 - overall), 0)))


def baseline_of(column: TextColumn) -> str:
    """The level that has no feature of its own."""
    return f"{column.name} = {column.levels[0] or '(empty)'}"
