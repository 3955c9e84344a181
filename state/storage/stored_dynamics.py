"""A model's dynamics inside its file."""

from __future__ import annotations

from typing import Annotated

import msgspec
import numpy as np

from ..inference.moving.lags import width_of
from ..model.dynamics import MOVING, Clock, Correction, Dynamics, Surprises
from ..tasks import Floats
from .stored_trees import StoredTrees

Positive = Annotated[float, msgspec.Meta(gt=0)]
Size = Annotated[float, msgspec.Meta(ge=0)]


def _array(values: list[float] | list[list[float]], *shape: int) -> Floats:
    try:
        if (array := np.array(values, float)).shape == shape:
            return array
    except ValueError:
        pass
    raise msgspec.ValidationError("its dynamics are damaged")


class _Surprises(msgspec.Struct):
    limit: Positive
    usual: Size
    far: Size
    patience: Positive
    belief: Annotated[float, msgspec.Meta(ge=0, le=1)]


class _Correction(msgspec.Struct):
    low: list[float]
    high: list[float]
    line: list[float]
    trees: list[StoredTrees]

    @classmethod
    def of(cls, found: Correction) -> _Correction:
        trees = [StoredTrees.of(each) for each in found.trees]
        return cls(found.low.tolist(), found.high.tolist(), found.line.tolist(), trees)

    def opened(self, width: int) -> Correction:
        trees = tuple(each.opened(width) for each in self.trees)
        return Correction(
            _array(self.low, width), _array(self.high, width), _array(self.line, 1 + width), trees
        )


class StoredDynamics(msgspec.Struct, omit_defaults=True):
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
    knots: Annotated[list[float], msgspec.Meta(min_length=1)]
    path: list[float]
    surprises: _Surprises
    stretch: Positive
    freedom: Positive
    correction: _Correction | None = None

    @classmethod
    def of(cls, dynamics: Dynamics) -> StoredDynamics:
        found = vars(dynamics.clock) | vars(dynamics)
        plain = {name: np.asarray(found[name]).tolist() for name in cls.__struct_fields__[:-1]}
        plain["surprises"] = _Surprises(*plain["surprises"])
        return cls(**plain, correction=_Correction.of(dynamics.correction) if dynamics.correction else None)

    def opened(self, kinds: int, features: int) -> Dynamics:
        """Raises msgspec's ValidationError unless these are sound dynamics for such a model."""
        if self.end < self.start or self.knots != sorted(self.knots):
            raise msgspec.ValidationError("its dynamics' times are out of order")
        memories, harmonics = _array(self.memories, MOVING - 1), len(self.periods)
        return Dynamics(
            Clock(self.start, self.end, self.gap, memories, np.array(self.periods), self.calendar),
            _array(self.motion, kinds, MOVING),
            _array(self.wear, kinds, 2),
            _array(self.drift, kinds),
            _array(self.seasons, kinds, 2 * harmonics),
            _array(self.season_spread, kinds, harmonics),
            np.array(self.knots),
            _array(self.path, len(self.knots)),
            Surprises(*msgspec.structs.astuple(self.surprises)),
            self.stretch,
            self.freedom,
            self.correction.opened(width_of(features)) if self.correction else None,
        )
