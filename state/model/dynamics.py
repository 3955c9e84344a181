"""How tasks move in time: what a model adds to its kinds when rows have times."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..features.almanac import PLAIN, Almanac
from ..tasks import Floats, Ints, Mask
from .family import Family
from .shared import Shared
from .trees import Trees

# The moving part of a task's state: a level that wanders, its slope, and disturbances that fade.
LEVEL, SLOPE, DISTURBANCE, MOVING = 0, 1, 2, 5
# A drift goes on for this many spans of the fitted times beyond a task's last label, and then stops.
DRIFT_SPANS = 2.0
# The degrees of freedom that stand for a normal distribution.
NO_TAIL = 1e6
# A normal label is this far out once in 150,000 times.
LEAST_SURPRISE = 4.5
# Where most labels lie at the floor, every other is far out. So it takes this many deviations to surprise.
RARE_SURPRISE = 20.0
# In pooled noises: an error that may be real however quiet its task was, and a step that could be two garbage
# labels that happen to agree. On the scale of logarithms, neither is more than a factor of 20.
USUAL, FAR, MOST_LOGARITHM = 8.0, 20.0, 3.0


@dataclass(frozen=True, eq=False)
class Clock:
    """The time scales of the data that a model was fitted to, in the unit of its times."""

    start: float
    end: float
    gap: float  # the usual one between a task's rows
    memories: Floats  # (MOVING - 1,): the slope and each disturbance fade by a factor e in this time
    periods: Floats  # (harmonics,): of the seasons' sine waves, in days
    calendar: bool
    almanac: Almanac = PLAIN

    @property
    def span(self) -> float:
        return max(self.end - self.start, self.gap)

    @property
    def reach(self) -> float:
        """How far a drift goes on."""
        return DRIFT_SPANS * (self.end - self.start)

    def waves(self, times: Floats) -> Floats:
        """(rows, 2 × harmonics): the cosine and sine of each period."""
        angles = 2 * np.pi * np.mod(self.almanac.local(times)[:, None], self.periods) / self.periods
        return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(times), 2 * len(self.periods))


class Surprises(NamedTuple):
    """What the filter does with a label that it did not expect. Sizes are in the label's units."""

    limit: float  # a label more deviations out than this is a surprise
    usual: float  # a surprise is believable if it is smaller than this
    far: float  # a step larger than this needs three labels that agree
    patience: float = 2.0  # and any other so many
    belief: float = 0.0  # the share of a believable surprise that is learned at once

    @property
    def is_sparse(self) -> bool:
        """Whether they are those of labels that mostly lie at the floor."""
        return self.limit == RARE_SURPRISE

    @classmethod
    def of(cls, family: Family, pooled_noise: float) -> Surprises:
        most = np.inf if family.name == "gaussian" else MOST_LOGARITHM
        return cls(LEAST_SURPRISE, *(min(size * pooled_noise, most) for size in (USUAL, FAR)))


@dataclass(frozen=True, eq=False)
class Correction:
    """What the filter's next error is expected to be, given a row's lags: a line plus trees."""

    low: Floats  # (inputs,): the inputs are clipped to the range that they had in the fit
    high: Floats  # (inputs,)
    line: Floats  # (1 + inputs,)
    trees: tuple[Trees, ...]

    def __call__(self, inputs: Floats) -> Floats:
        inputs = np.clip(inputs, self.low, self.high)
        return np.asarray(self.line[0] + inputs @ self.line[1:] + sum(each(inputs) for each in self.trees))


@dataclass(frozen=True, eq=False)
class Dynamics:
    """At time t, a task of kind j adds this to the label that `Model` describes:

        drift[j]·elapsed(t) + seasons[j]·waves(t) + shared(t) + (own seasons + level(t) + disturbances(t))/√τ.

    The level starts at 0 with the task's first row, takes a random walk and follows a slope. The slope and
    the disturbances are Ornstein-Uhlenbeck processes. Where all is 0, the model is the static one.
    """

    clock: Clock
    # (kinds, MOVING): the variance that the level gains in a unit of time, and those of the others.
    motion: Floats
    # (kinds, 2): the share of their spread's variance that own coefficients, and own seasons, gain likewise.
    wear: Floats
    drift: Floats  # (kinds,)
    seasons: Floats  # (kinds, 2 × harmonics)
    season_spread: Floats  # (kinds, harmonics): the deviation of a task's own amplitudes
    knots: Floats  # (knots,): rising times, at least one
    path: Floats  # (knots,): what all tasks share at those times; it is linear between them
    surprises: Surprises
    stretch: float = 1.0  # the real one-step errors' 90% interval over the filter's
    freedom: float = NO_TAIL  # of the Student's t that has their shape
    correction: Correction | None = None
    tails: tuple[float, float] = (1.0, 1.0)  # the real errors' reach below and above the mean, over the t's
    changes: tuple[float, ...] = ()  # when the labels changed their unit; those before the last do not count
    shared: Shared | None = None
    doubts: tuple[float, ...] = ()  # the standard error of each feature's coefficient, times its scale

    @property
    def parts(self) -> list[str]:
        """In words, those that any kind has."""
        periods = self.clock.periods
        found = {
            "wandering levels": self.motion[:, LEVEL],
            "trends": np.append(self.motion[:, SLOPE], self.drift),
            "fading disturbances": self.motion[:, DISTURBANCE:],
            "wandering coefficients": self.wear[:, 0],
            "hours of the day": periods <= 1,
            "weekdays": (periods > 1) & (periods <= 7),
            "months": periods > 7,
            "shared movement": self.path,
        }
        return [name for name, values in found.items() if values.any()]

    @property
    def shared_parts(self) -> list[str]:
        """In words, the keys that have shared levels."""
        return list(map(str, compress(self.shared.keys, ~self.shared.dormant)))[1:] if self.shared else []

    def take(self, kinds: Ints | Mask) -> Dynamics:
        by_kind = ("motion", "wear", "drift", "seasons", "season_spread")
        return replace(self, **{name: getattr(self, name)[kinds] for name in by_kind})
