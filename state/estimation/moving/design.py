"""The parts that a moving model may have, given the times and features of the data."""

from dataclasses import replace

import numpy as np

from ...features.almanac import Almanac
from ...inference.moving.lags import YEAR
from ...inference.moving.plan import FARTHEST
from ...inference.moving.timeline import Timeline
from ...inference.posterior import reciprocal
from ...model.densities import background_log_densities, trust
from ...model.dynamics import DISTURBANCE, MOVING, RARE_SURPRISE, Clock, Surprises
from ...model.kinds import Model
from ...tasks import Floats

# Each season's length in days, and its harmonics. Three hold any pattern of weekdays, and six any of months.
SEASONS = ((1.0, 6), (7.0, 3), (YEAR, 6))
# These harmonics of a week let the hours differ by weekday. Waves are dear, so each must first explain a
# share of what is left of so many steps.
FINER, TELLING_SHARE, TELLING_ROWS = [each for each in range(4, 32) if each % 7], 0.005, 20_000
# Tasks with so many rows differ in size if large ones are so many times the small.
SIZED_ROWS, SIZED = 8, 20.0
# Tasks may vary along this many of the static model's directions, and in this many features' coefficients.
MOST_DIRECTIONS, MOST_FEATURES = 12, 12


def clock_of(line: Timeline) -> Clock:
    times, later = np.unique(line.at), line.previous >= 0
    gaps = (line.at - line.at[line.previous])[later]
    steps = np.diff(times) if len(times) > 1 else np.ones(1)
    gap, span = float(np.median(gaps[gaps > 0] if gaps.any() else steps)), times[-1] - times[0]
    fading = np.geomspace(gap, max(span / 6, 9 * gap), MOVING - DISTURBANCE)
    # A season must have come round once, and its waves must be no finer than the times are.
    almanac = Almanac(*line.almanac) if line.calendar else Almanac()
    local = almanac.local(times)
    unseen = {length: _widest_gap(local, length) for length, _ in SEASONS if line.calendar}
    periods = [
        length / harmonic
        for length, harmonics in SEASONS
        for harmonic in range(1, harmonics + 1)
        if line.calendar and span > length and length / harmonic > 1.9 * np.median(steps)
        if unseen[length] < max(length / harmonic / 2, 1.1 * np.median(steps))
    ]
    if line.calendar and span > 14 and np.median(steps) < 0.2:
        finer = [7 / each for each in FINER if unseen[7] < 3.5 / each]
        trial = Clock(0, 0, 0, fading, np.array(periods + finer), True, almanac)
        periods += _telling(line, trial, len(periods))
    memories = np.append(max(span / 2, 8 * gap), fading)
    return Clock(float(times[0]), float(times[-1]), gap, memories, np.array(periods), line.calendar, almanac)


def _telling(line: Timeline, clock: Clock, first: int) -> list[float]:
    """Those periods from the `first` on that explain much of the steps from label to label."""
    rows = np.flatnonzero(line.previous >= 0)[-TELLING_ROWS:]
    if first == len(clock.periods) or len(rows) < 10 * len(clock.periods):
        return []
    before = line.previous[rows]
    x, y = clock.waves(line.at[rows]) - clock.waves(line.at[before]), line.y[rows] - line.y[before]
    y = np.clip(y, *np.quantile(y, [0.01, 0.99]))
    parts = x * (slopes := np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ y))
    explained = np.sum((parts[:, ::2] + parts[:, 1::2]) ** 2, axis=0)
    least = np.sum((y - x @ slopes) ** 2) * max(TELLING_SHARE, 12 / len(rows))
    return list(clock.periods[first:][explained[first:] > least])


def _widest_gap(times: Floats, length: float) -> float:
    """Of a season, where it has no row. A shorter wave could do anything there."""
    phases = np.unique(times % length)
    return float(np.diff(phases, append=phases[0] + length).max())


class Design:
    """A timeline with its columns, each of a size near 1. The columns of a group share a variance."""

    def __init__(self, static: Model, line: Timeline, drifts: bool) -> None:
        self.clock = clock = clock_of(line)
        inverse, family, self.unit = reciprocal(static.scale), static.family, static.background.noise
        x = np.clip((line.x - static.centre) * inverse, -FARTHEST, FARTHEST)
        # Far-out features must not decide a coefficient, so their rows count as noisy.
        self.line = replace(line, noise=line.noise / trust(np.sum(x**2, axis=1) / max(line.features, 1)) ** 2)
        self.background, self.smallest = background_likelihoods(static, self.line), _smallest(line)
        self.surprises = Surprises.of(family, self.unit)
        if family.floor is not None and np.mean(line.y <= family.floor) > 0.5:
            self.surprises = self.surprises._replace(limit=RARE_SURPRISE)

        # Each kind has coefficients for 1, the features, the time and the waves.
        waves, ones = clock.waves(line.at), np.ones((len(x), 1))
        pairs = np.arange(len(clock.periods)).repeat(2)
        self.fixed = np.column_stack([ones, x, drifts * (line.at - clock.end) / clock.span, waves])
        self.fixed_groups = np.concatenate([[0], np.ones(line.features, int), [2], 3 + pairs])

        # A task's line may differ from its kind's in some directions, (1 + features, rank), and in the waves.
        directions = _directions(static, line, x)
        self.directions, self.rank = directions * np.append(1, inverse)[:, None], int(directions.shape[1])
        self.loadings = np.hstack([np.hstack([ones, x]) @ directions, waves])
        self.loading_groups = places = np.append(np.arange(self.rank), self.rank + pairs)
        # (loadings, 2): 1 where a loading is of features, and where it is of seasons.
        self.wearing = 1.0 * np.column_stack([(places > 0) & (places < self.rank), places >= self.rank])


def _smallest(line: Timeline) -> float:
    """The size of the small tasks' labels if those are signed and others' are far larger, or else 0."""
    is_signed = (line.sums(1.0 * (line.y < 0)) > 0.05 * line.sizes) & (line.sizes >= SIZED_ROWS)
    if line.discrete or is_signed.sum() < max(0.5 * np.sum(line.sizes >= SIZED_ROWS), 4):
        return 0.0
    middles = np.abs(line.y[np.lexsort((np.abs(line.y), line.owner))])[line.offsets[:-1] + line.sizes // 2]
    least, low, high = np.quantile(middles[is_signed], [0.02, 0.15, 0.85], method="nearest")
    return float(least or low) if high > SIZED * low else 0.0


def background_likelihoods(model: Model, line: Timeline) -> Floats:
    """(sizes, tasks): the log-likelihood of a task's labels under no kind."""
    pooled = model.background
    squares = ((line.y - pooled.intercept - line.x @ pooled.coefficients) / pooled.noise) ** 2
    # A discrete label's mass is about the density of its rough η, over the width that the label has there.
    narrow = 0.5 * np.log(line.noise) if line.outcomes is None else np.log1p(line.outcomes[:, 0])
    found = background_log_densities(line.sums(squares / line.noise), 1.0 * line.sizes)
    return np.asarray(found - line.sums(narrow + np.log(pooled.noise)))


def _directions(static: Model, line: Timeline, x: Floats) -> Floats:
    """Of standard features: the level, the static spread's main axes, and features that vary inside tasks."""
    axes = np.eye(1 + line.features)
    spread = static.spread * np.append(1, static.scale)[:, None] * np.sqrt(static.weights)[:, None, None]
    variances, main = np.linalg.eigh(np.einsum("kir,kjr->ij", spread, spread))
    main = main[:, (variances > 1e-3 * variances[-1]) & (np.abs(main).max(axis=0) < 0.99)]
    within = np.mean(np.minimum(np.abs(x - (line.sums(x) / line.sizes[:, None])[line.owner]), 3), axis=0)
    varying = np.argsort(-within, kind="stable")[: min(np.sum(within > 1e-6), MOST_FEATURES)]
    return np.hstack([axes[:, :1], main[:, -MOST_DIRECTIONS:], axes[:, 1 + varying]])
