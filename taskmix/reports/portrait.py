"""What can be said of a model's kinds, given which features never change within a task."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taskmix.state.features.encoding import Column, DateColumn, NumberColumn, TextColumn
from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Floats


@dataclass(frozen=True, eq=False)
class Trait:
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


@dataclass(frozen=True, eq=False)
class Portrait:
    """What can be said of a model's kinds.

    Kinds are found from whole tasks. So if there are several, a feature that never changes within a task says
    who is in a kind, and its coefficient there can't be told from the kind's level.
    """

    model: Model

    @cached_property
    def steady(self) -> list[int]:
        """The features that never change within a task."""
        return [j for j in self.model.training.constant if 0 <= j < self.model.features]

    @cached_property
    def constant(self) -> list[int]:
        """Those of them that are counted in a kind's level."""
        return self.steady if self.model.kinds > 1 else []

    @cached_property
    def spread(self) -> Floats:
        """As the model's, with one more direction: what acts through a steady feature only moves a level."""
        model = self.model
        spread = np.pad(model.spread, [(0, 0), (0, 0), (0, 1)])
        spread[:, 1:][:, self.steady] = 0
        known = {one.id: one.spread for one in model.training.members}
        whole = np.array([known.get(kind, 0.0) for kind in model.ids.tolist()])
        spread[:, 0, -1] = np.sqrt(np.maximum(whole**2 - np.sum(spread[:, 0] ** 2, axis=1), 0))
        return spread

    @cached_property
    def telling(self) -> list[int]:
        """The features whose coefficients mean something."""
        return [j for j in range(self.model.features) if j not in self.constant]

    @cached_property
    def columns(self) -> list[Column | None]:
        """The column that each feature comes from."""
        if (encoding := self.model.encoding) is None:
            return [None] * self.model.features
        return [column for column in encoding.columns for _ in column.feature_names]

    @cached_property
    def _means(self) -> Floats:
        """(kinds, constant features)"""
        usual, known = (
            self.model.centre[self.constant],
            {one.id: one.means for one in self.model.training.members},
        )
        found = (known.get(kind, ()) for kind in self.model.ids.tolist())
        return np.array([means if len(means) == len(usual) else usual for means in found], float)

    @cached_property
    def levels(self) -> Floats:
        """(kinds,): the prediction for a typical row of one of the kind's own tasks."""
        model, shifts = self.model, self._means - self.model.centre[self.constant]
        levels: Floats = model.levels + np.sum(model.coefficients[:, self.constant] * shifts, axis=1)
        return levels

    def members(self, kind: int) -> tuple[str, ...]:
        return next(
            (one.typical for one in self.model.training.members if one.id == self.model.ids[kind]), ()
        )

    @cached_property
    def traits(self) -> list[Trait]:
        model, traits, means = self.model, [], dict(zip(self.constant, self._means.T, strict=True))
        for feature, own in means.items():
            column, name = self.columns[feature], model.feature_names[feature]
            levels = [j for j, other in enumerate(self.columns) if other is column]
            if isinstance(column, TextColumn) and feature == levels[0] and set(levels) <= set(means):
                first = np.clip(1 - np.sum([means[j] for j in levels], axis=0), 0, 1)
                traits.append(self._share(f"{column.name} = {column.levels[0] or '(empty)'}", first))
            if column is None or isinstance(column, NumberColumn):
                traits.append(Trait(name, False, own, model.weights @ own, model.scale[feature]))
            elif not isinstance(column, DateColumn):
                traits.append(self._share(name, own))
        return traits

    def _share(self, name: str, shares: Floats) -> Trait:
        overall = float(self.model.weights @ shares)
        return Trait(name, True, shares, overall, np.sqrt(max(overall * (1 - overall), 0)))
