"""What a model has beyond linear kinds with normal noise: a family, and terms that all tasks share."""

from dataclasses import dataclass, field

import numpy as np

from ..tasks import Floats, Ints, Rows
from .family import Family
from .trees import Trees


@dataclass(frozen=True, eq=False)
class Bend:
    """A function of one feature: straight between its knots, and level beyond them."""

    feature: int
    knots: Floats  # (knots,), rising
    values: Floats  # (knots,)

    def __call__(self, x: Floats) -> Floats:
        return np.interp(x[:, self.feature], self.knots, self.values)


@dataclass(frozen=True, eq=False)
class Curve:
    """A sum of terms, each one bend or the product of two, and of trees."""

    terms: tuple[tuple[Bend, ...], ...]
    trees: Trees | None = None

    def __call__(self, x: Floats) -> Floats:
        total = self.trees(x) if self.trees else np.zeros(len(x))
        for first, *other in self.terms:
            total += first(x) * other[0](x) if other else first(x)
        return total


@dataclass(frozen=True, eq=False)
class Crossed:
    """What each level of one text column adds. The last entry is for a level that was never seen."""

    effects: Floats  # (levels + 1,)
    doubts: Floats  # (levels + 1,): an effect's variance, beyond the usual one that the noise includes

    def places(self, codes: Ints) -> Ints:
        return np.minimum(codes, len(self.effects) - 1)


@dataclass(frozen=True, eq=False)
class Shape:
    """A row's η is its task's regression plus a shift: its offset, the curve, and its levels' effects."""

    family: Family = field(default_factory=Family)
    curve: Curve | None = None
    crossed: tuple[Crossed, ...] = ()
    offset: float | None = None  # the usual one, as a part of η; None if the fit had none
    weight: float | None = None  # the usual one, at which a row has its kind's noise; None likewise

    @property
    def empty(self) -> bool:
        """Whether a model answers just as it would with no shape."""
        family = self.family
        others = (self.curve, self.offset, self.weight, family.floor)
        return family.name == "gaussian" and not self.crossed and all(part is None for part in others)

    def offsets(self, rows: Rows) -> Floats:
        """(rows,): the user's own predictions, as a part of η."""
        if self.offset is None or rows.baselines is None:
            return np.full(len(rows.x), self.offset or 0.0)
        return self.family.link(rows.baselines)

    def shift(self, rows: Rows) -> Floats:
        shift = self.offsets(rows) + (self.curve(rows.x) if self.curve else 0)
        if rows.shared is not None:
            shift += rows.shared
        if rows.levels is not None:
            for column, codes in zip(self.crossed, rows.levels.T, strict=False):
                shift += column.effects[column.places(codes)]
        return shift

    def doubt(self, rows: Rows) -> Floats:
        """(rows,): the variance that the shift has from levels that were seldom or never seen."""
        doubt = np.zeros(len(rows.x))
        for place, column in enumerate(self.crossed):
            doubt += column.doubts[-1 if rows.levels is None else column.places(rows.levels[:, place])]
        return doubt
