"""A simulated chain of stores, each of which reports its sales once a day, and the oracle that knows how."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
from scipy.special import softmax

from taskmix.state.tasks import Floats, Mask

WEATHERS = ("cloud", "rain", "sun")
USUAL_PRICE = 2.5
# For each kind of store: its usual sales, and what they gain by a unit of price, a promotion, rain and sun.
KINDS = np.array(
    [
        [200, -60, 10, 0, 0],  # bargain hunters
        [200, -10, 45, 20, -15],  # a shopping centre
        [200, -10, 5, -30, 35],  # a kiosk by the sea
    ]
)
# Standard deviations: of a store's level when it opens, of that level's step each day, and of a day's noise.
LEVEL, STEP, NOISE = 25.0, 2.0, 5.0
FIRST_DAY = date(2026, 3, 2)
FIRST_STORES, NEW_STORES, OPEN_DAYS = 40, 10, 30  # so many open each day, and each closes after so long
WRONG_SHARE, WRONG_FACTOR = 0.02, 10  # of reports, which have a zero too many


@dataclass(frozen=True, eq=False)
class Day:
    """A report from each store that is open, the oldest store first."""

    events: list[dict[str, Any]]
    design: Floats  # (stores, 5): as the columns of KINDS
    units: Floats  # (stores,): what was really sold
    wrong: Mask  # (stores,): whether the event says otherwise
    oracle: Floats  # (stores,): the best prediction from the store's earlier sound reports
    last: Floats  # (stores,): the latest of those; NaN if there is none


@dataclass(eq=False)
class _Store:
    number: int
    opened: int
    kind: int
    level: float
    last: float = np.nan
    # The oracle's Kalman filter of the level, under each kind.
    means: Floats | float = 0.0
    variance: float = LEVEL**2
    evidence: Floats | float = 0.0

    def expected(self, row: Floats) -> float:
        return float(softmax(self.evidence + np.zeros(len(KINDS))) @ (KINDS @ row + self.means))

    def observe(self, row: Floats, units: float) -> None:
        misses, total = units - KINDS @ row - self.means, self.variance + NOISE**2
        self.evidence = self.evidence - misses**2 / (2 * total)
        self.means = self.means + misses * self.variance / total
        self.variance *= NOISE**2 / total
        self.last = units


class Chain:
    def __init__(self, seed: int) -> None:
        self.days = self._opened = 0
        self._random = np.random.default_rng(seed)
        self._stores: list[_Store] = []

    def next_day(self) -> Day:
        self._stores = [store for store in self._stores if self.days - store.opened < OPEN_DAYS]
        for _ in range(NEW_STORES if self.days else FIRST_STORES):
            self._opened += 1
            kind, level = int(self._random.integers(len(KINDS))), self._random.normal(0, LEVEL)
            self._stores.append(_Store(self._opened, self.days, kind, level))
        events, *columns = zip(*map(self._report, self._stores), strict=True)
        self.days += 1
        return Day(list(events), *map(np.array, columns))

    def _report(self, store: _Store) -> tuple[dict[str, Any], Floats, int, bool, float, float]:
        random = self._random
        price, promo = round(USUAL_PRICE + random.uniform(-0.5, 0.5), 1), random.random() < 0.3
        weather = WEATHERS[random.integers(len(WEATHERS))]
        row = np.array([1, price - USUAL_PRICE, promo, weather == "rain", weather == "sun"])
        units = round(KINDS[store.kind] @ row + store.level + random.normal(0, NOISE))
        wrong, oracle, last = random.random() < WRONG_SHARE, store.expected(row), store.last
        if not wrong:
            store.observe(row, units)
        store.level += random.normal(0, STEP)
        store.variance += STEP**2
        event = {
            "store": store.number,
            "sold_at": str(FIRST_DAY + timedelta(self.days)),
            "price": price,
            "promo": promo,
            "weather": weather,
            "units": units * WRONG_FACTOR if wrong else units,
        }
        return event, row, units, wrong, oracle, last
