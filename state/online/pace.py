"""How much work the next refit of events is worth. Each does one of three things, the cheapest first:

check: see that the model in use still fits the latest events, and knows their fields.
update: a few steps of EM from that model.
search: a whole fit, which also chooses the family, the curve and the kinds afresh.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

# A refit that gained nothing is followed by checks: this many times more than the last time, up to a limit.
BACKOFF, MOST_CHECKS = 2, 31
# A search comes after so many updates at the latest.
MOST_UPDATES = 31


@dataclass(frozen=True)
class Fitness:
    """How well a model fits the latest events of some tasks."""

    score: float  # the log-likelihood of an event
    variance: float  # of the score
    outliers: float  # their share of the tasks
    tasks: int


@dataclass(frozen=True)
class Pace:
    """A new one calls for a search."""

    updates: int = MOST_UPDATES  # since the last search
    pause: int = 0  # the checks that the last update or search was to be followed by
    checks: int = 0  # of those, the ones still to come
    reached: float = 0.0  # the end of the times that it saw
    usual: Fitness | None = None  # of the model in use, since then

    def after(self, searched: bool, fruitful: bool) -> Pace:
        pause = 0 if fruitful else min(BACKOFF * self.pause + 1, MOST_CHECKS)
        return Pace(0 if searched else self.updates + 1, pause, pause)

    def checked(self, usual: Fitness) -> Pace:
        return replace(self, checks=self.checks - 1, usual=usual)
