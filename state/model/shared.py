"""Levels that tasks share: each airport, item or hour of the day has a small state that moves."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from ..tasks import Floats, Mask

# A key's rates: the variance of a new level, what its walk gains in a unit of time, the variance of its
# fading part, and the time in which that fades by a factor e.
PRIOR, WALK, FADE, MEMORY, RATES = range(5)
MOST_KEYS, MOST_LEVELS = 12, 2**17
CALENDAR = (
    "",
    "hour",
    "weekday",
    "hour of the week",
    "holiday",
    "day of the month",
    "date",
    "weekday of the month",
)
HOUR, WEEKDAY, WEEK_HOUR, HOLIDAY, MONTH_DAY, DATE, MONTH_WEEKDAY = range(1, len(CALENDAR))
TAGS = 2**12  # a level's hash is a whole number that ends with its key's tag
NO_JUMP = 1e6
VOICES, ROW = 8, 64

# This is a stored format. Sizes are in the model's `unit`. A hash of 0 marks an empty place.
LEVEL = np.dtype(
    [
        ("hash", "<f8"),
        ("time", "<f8"),
        *((name, "<f4") for name in ("walk", "fade", "walk_variance", "covariance", "fade_variance", "miss")),
        # The time of its last row, and what it expected there before any label of that time.
        ("latest", "<f8"),
        ("settled", "<f4"),
        ("task", "<u4"),  # of that row
        ("rows", "<u2", VOICES),  # recent ones, in units of 1/ROW, by their task's hash
    ]
)


class Key(NamedTuple):
    """What picks a row's level. With nothing, it is the one level of the whole stream."""

    fields: tuple[str, ...] = ()  # two at most
    calendar: str = ""
    own: bool = False  # whether each task has its own levels

    @property
    def tag(self) -> int:
        return crc32("\0".join([*self.fields, self.calendar, "t" * self.own]).encode(errors="replace")) % TAGS

    @property
    def is_pair(self) -> bool:
        return len(self.fields) + bool(self.calendar) + self.own > 1

    def __str__(self) -> str:
        parts = [*["the task"] * self.own, *self.fields, *[f"the {self.calendar}"] * bool(self.calendar)]
        return " by ".join(parts) or "the whole stream"


TASK_KEY = Key(own=True)


@dataclass(frozen=True, eq=False)
class Shared:
    """A row's η gains the walk and the fading part of its level under each key that is not `covered`.

    The kinds answer for the others, since a task's own rows show all that those learned at earlier times.
    They add only the news of the row's own time. The first key is the task, which adds nothing. It keeps a
    task's peculiarity out of the other levels.
    """

    keys: tuple[Key, ...]
    rates: Floats  # (keys, RATES)
    covered: Mask  # (keys,)
    unit: float  # of η. It stays the same for as long as levels pass from one model to the next
    noise: float = 1.0  # the variance of what no level explains
    noise_share: float = 1.0  # of the kinds' variance, which was fitted with the levels' doubt in it
    jump: float = NO_JUMP  # the deviations from which two tasks' like errors make a level jump
    # Levels start from a centre, which lasts as long as the unit. The kinds' regressions lie about this far
    # above it, and that is added back to their residuals. Else a refit and the levels would chase each other.
    centre: float = 0.0
    lift: float = 0.0
    # (features,), or none: what suits the levels beyond the kinds' coefficients, which favour quiet tasks.
    slopes: Floats = field(default_factory=lambda: np.zeros(0))
    # The levels as they were after so many rows, which end at this offset of the levels topic.
    snapshot: bytes = b""
    rows: int = 0
    offset: int = 0
    clock: tuple[float, ...] = ()  # as `levels.Table` has it

    @property
    def levels(self) -> Any:
        return np.frombuffer(self.snapshot, LEVEL)

    @property
    def dormant(self) -> Mask:
        """(keys,): those whose levels have not been seen to differ."""
        return np.asarray(~self.rates[:, :MEMORY].any(axis=1))

    @property
    def fields(self) -> list[str]:
        return sorted({name for key in self.keys for name in key.fields})

    def is_own(self, levels: Any) -> Any:
        """Which of these levels belong to one task alone."""
        return np.isin(levels["hash"] % TAGS, [key.tag for key in self.keys if key.own])

    def holds(self, levels: Any) -> Any:
        """Which of these levels are of its keys."""
        return (levels["hash"] > 0) & np.isin(levels["hash"] % TAGS, [key.tag for key in self.keys])
