"""How much work the next refit of events is worth. Each does one of three things, the cheapest first:

check: see that the model in use still fits the latest events, and knows their fields.
update: a few steps of EM from that model.
search: a whole fit, which also chooses the family, the curve and the kinds afresh.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# A refit that gained nothing is followed by checks: this many times more than the last time, up to a limit.
BACKOFF, MOST_CHECKS = 2, 31
# A search comes after so many updates at the latest.
MOST_UPDATES = 31
# A change counts at this many standard errors.
CLEAR = 3.0


def more_outliers(share: float, usual: float, tasks: int) -> bool:
    """Clearly, by the arcsine of the root, whose variance does not depend on the share."""
    now, before = np.arcsin(np.sqrt(np.clip([share, usual], 0, 1)))
    return bool(now - before > CLEAR * np.sqrt(0.5 / tasks))


@dataclass(frozen=True)
class Fitness:
    """How well a model fits the latest events of some tasks."""

    score: float  # the log-likelihood of an event
    variance: float  # of the score
    outliers: float  # their share of the tasks
    tasks: int

    def is_worse(self, usual: Fitness) -> bool:
        is_lower = usual.score - self.score > CLEAR * np.sqrt(usual.variance + self.variance)
        return bool(is_lower) or more_outliers(self.outliers, usual.outliers, min(self.tasks, usual.tasks))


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

    def hurried(self) -> Pace:
        """The next refit is no mere check."""
        return replace(self, pause=0, checks=0)
