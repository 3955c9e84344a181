"""What can be said of a model's kinds, given which features never change within a task."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from taskmix.state.features.encoding import Column, DateColumn, NumberColumn, TextColumn
from taskmix.state.model.kinds import Members, Model
from taskmix.state.tasks import Floats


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
