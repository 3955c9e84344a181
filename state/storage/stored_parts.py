"""A model's shape and its dynamics inside its file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct, ValidationError

from ..features.almanac import Almanac
from ..inference.moving.lags import width_of
from ..inference.moving.levels import CLOCK
from ..model.dynamics import MOVING, Clock, Correction, Dynamics, Surprises
from ..model.family import Family
from ..model.shape import Bend, Crossed, Curve, Shape
from ..model.shared import CALENDAR, LEVEL, MOST_KEYS, Key, Shared
from ..model.trees import Trees
from ..tasks import Floats
from .formats import Count, Positive, Share, Size, copied


class StoredTrees(msgspec.Struct):
    inputs: bytes  # 32-bit integers
    values: bytes  # 32-bit floats

    @classmethod
    def of(cls, trees: Trees) -> StoredTrees:
        return cls(trees.inputs.astype("<i4").tobytes(), trees.values.astype("<f4").tobytes())

    def opened(self, columns: int) -> Trees:
        """Raises msgspec's ValidationError unless these are sound trees over so many columns."""
        if len(self.inputs) % 4 == len(self.values) % 4 == 0:
            trees = Trees(np.frombuffer(self.inputs, "<i4"), np.frombuffer(self.values, "<f4"))
            if trees.fits(columns):
                return trees
        raise msgspec.ValidationError("its trees are damaged")


def array_of(name: str, values: Sequence[Any], *shape: int) -> Floats:
    """Raises ValidationError unless the nested lists have this shape."""
    rows = [values]
    for axis, size in enumerate(shape, 1):
        for row in rows:
            if len(row) != size:
                what = "numbers" if axis == len(shape) else "lists"
                raise ValidationError(f"`{name}` has {len(row)} {what} where {size} belong")
        rows = [each for row in rows for each in row]
    return np.array(rows, float).reshape(shape)


def arrays_of(stored: Struct, within: str, **shapes: list[int]) -> dict[str, Floats]:
    """The same for some fields, by name."""
    return {name: array_of(within + name, getattr(stored, name), *shape) for name, shape in shapes.items()}


class _Family(Struct, omit_defaults=True):
    name: Literal["gaussian", "binary", "count", "positive"]
    named: bool = False
    size: Positive = 1.0
    gain: Positive = 1.0
    widest: Positive | None = None
    floor: float | None = None
    ceiling: float | None = None
    sparse: bool = False  # an earlier release ignores it


class _Bend(Struct):
    feature: Annotated[int, Meta(ge=0)]
    knots: Annotated[list[float], Meta(min_length=1)]
    values: list[float]

    def opened(self, features: int) -> Bend:
        if self.feature >= features or self.knots != sorted(self.knots):
            raise ValidationError("its curve is damaged")
        return Bend(self.feature, np.array(self.knots), array_of("curve", self.values, len(self.knots)))


class _Crossed(Struct):
    effects: Annotated[list[float], Meta(min_length=1)]
    doubts: list[Size]


class StoredShape(Struct, omit_defaults=True):
    family: _Family
    curve: list[Annotated[list[_Bend], Meta(min_length=1, max_length=2)]] = []
    crossed: list[_Crossed] = []
    offset: float | None = None
    weight: Positive | None = None
    trees: StoredTrees | None = None  # of the curve

    @classmethod
    def of(cls, shape: Shape) -> StoredShape:
        curve = shape.curve or Curve(())
        terms = [[copied(bend, _Bend) for bend in term] for term in curve.terms]
        crossed = [copied(column, _Crossed) for column in shape.crossed]
        trees = StoredTrees.of(curve.trees) if curve.trees else None
        return cls(copied(shape.family, _Family), terms, crossed, shape.offset, shape.weight, trees)

    def opened(self, features: int) -> Shape:
        """Raises ValidationError unless this is a sound shape over so many features."""
        terms = tuple(tuple(bend.opened(features) for bend in term) for term in self.curve)
        trees = None if self.trees is None else self.trees.opened(features)
        curve = Curve(terms, trees) if terms or trees else None
        crossed = tuple(
            Crossed(np.array(column.effects), array_of("crossed", column.doubts, len(column.effects)))
            for column in self.crossed
        )
        return Shape(copied(self.family, Family), curve, crossed, self.offset, self.weight)


class _Surprises(Struct):
    limit: Positive
    usual: Size
    far: Size
    patience: Positive
    belief: Share


class _Correction(Struct):
    low: list[float]
    high: list[float]
    line: list[float]
    trees: list[StoredTrees]

    def opened(self, width: int) -> Correction:
        arrays = arrays_of(self, "correction.", low=[width], high=[width], line=[1 + width])
        return Correction(**arrays, trees=tuple(each.opened(width) for each in self.trees))


class _Key(Struct):
    fields: Annotated[tuple[str, ...], Meta(max_length=2)]
    calendar: Annotated[str, Meta(pattern=f"^({'|'.join(CALENDAR)})$")]
    own: bool
    rates: tuple[Size, Size, Size, Positive]
    covered: bool


class _Shared(Struct):
    keys: Annotated[list[_Key], Meta(min_length=1, max_length=MOST_KEYS)]
    unit: Positive
    noise: Positive
    noise_share: Positive
    jump: Positive
    centre: float
    lift: float
    slopes: list[float]
    levels: bytes  # an array of LEVEL
    rows: Count
    offset: Count
    clock: bytes  # little-endian doubles

    @classmethod
    def of(cls, shared: Shared) -> _Shared:
        by_key = zip(shared.keys, shared.rates.tolist(), shared.covered.tolist(), strict=True)
        keys = [_Key(*key, rates, covered) for key, rates, covered in by_key]
        return copied(
            shared, cls, keys=keys, levels=shared.snapshot, clock=np.array(shared.clock, "<f8").tobytes()
        )

    def opened(self, features: int) -> Shared:
        if len(self.levels) % LEVEL.itemsize == 0 and len(self.clock) in (0, 8 * CLOCK):
            shared = copied(
                self,
                Shared,
                keys=tuple(copied(key, Key) for key in self.keys),
                rates=np.array([key.rates for key in self.keys]),
                covered=np.array([key.covered for key in self.keys]),
                slopes=array_of("shared.slopes", self.slopes, features),
                snapshot=self.levels,
                clock=tuple(np.frombuffer(self.clock, "<f8").tolist()),
            )
            is_finite = all(np.isfinite(shared.levels[name]).all() for name in LEVEL.names or ())
            if is_finite and shared.holds(shared.levels).all() and not np.isnan(shared.clock).any():
                return shared
        raise ValidationError("its shared levels are damaged")


class StoredDynamics(Struct, omit_defaults=True):
    start: float
    end: float
    gap: Positive
    memories: list[Positive]
    periods: list[Positive]
    calendar: bool
    motion: list[list[Size]]
    wear: list[list[Size]]
    drift: list[float]
    seasons: list[list[float]]
    season_spread: list[list[Size]]
    knots: Annotated[list[float], Meta(min_length=1)]
    path: list[float]
    surprises: _Surprises
    stretch: Positive
    freedom: Positive
    tails: tuple[Positive, Positive] = (1.0, 1.0)  # a release that does not know these two ignores them
    changes: tuple[float, ...] = ()
    correction: _Correction | None = None
    shared: _Shared | None = None  # from format 3, like the next two
    zone: str = ""
    country: str = ""
    doubts: tuple[Size, ...] = ()  # an earlier release ignores them

    @classmethod
    def of(cls, dynamics: Dynamics) -> StoredDynamics:
        stored, found = vars(dynamics.clock) | dynamics.clock.almanac._asdict(), dynamics.correction
        stored["surprises"] = _Surprises(*map(float, dynamics.surprises))
        stored["correction"] = found and copied(
            found, _Correction, trees=list(map(StoredTrees.of, found.trees))
        )
        stored["shared"] = dynamics.shared and _Shared.of(dynamics.shared)
        return copied(dynamics, cls, **stored)

    def opened(self, kinds: int, features: int) -> Dynamics:
        """Raises ValidationError unless these are sound dynamics for such a model."""
        if self.end < self.start or self.knots != sorted(self.knots):
            raise ValidationError("its dynamics' times are out of order")
        harmonics, knots = len(self.periods), len(self.knots)
        live: dict[str, Any] = arrays_of(
            self,
            "dynamics.",
            memories=[MOVING - 1],
            periods=[harmonics],
            motion=[kinds, MOVING],
            wear=[kinds, 2],
            drift=[kinds],
            seasons=[kinds, 2 * harmonics],
            season_spread=[kinds, harmonics],
            knots=[knots],
            path=[knots],
        )
        width = width_of(features, len(self.shared.keys) if self.shared else -1)
        live["clock"] = copied(self, Clock, almanac=copied(self, Almanac).checked(), **live)
        live["surprises"] = copied(self.surprises, Surprises)
        live["correction"] = self.correction and self.correction.opened(width)
        live["shared"] = self.shared and self.shared.opened(features)
        return copied(self, Dynamics, **live)
