"""The plain predictions that taskmix is compared with."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from taskmix.state.errors import InputError
from taskmix.state.features.almanac import Almanac
from taskmix.state.inference.horizon import Step, step_of
from taskmix.state.inference.posterior import bounded
from taskmix.state.model.dynamics import Clock
from taskmix.state.tasks import Floats, Ints, Mask, Tasks

Regression = Callable[[Floats], Floats]

LAGS = 3
_SEASONS = (1.0, 7.0, 365.25)  # days
_MOST_FITTED = 100_000  # rows, over all steps


def least_squares(x: Floats, y: Floats) -> Regression:
    """One regression for all rows, as if there were no tasks."""
    centre = np.median(x, axis=0)
    scale = np.maximum(np.abs(bounded(x, centre)).mean(axis=0), 1e-60)

    def design(x: Floats) -> Floats:
        return np.column_stack([np.ones(len(x)), bounded(bounded(x, centre) / scale, 0.0)])

    coefficients = np.linalg.lstsq(design(x), bounded(y, 0.0))[0]
    return lambda x: design(x) @ coefficients


class Lead(NamedTuple):
    """How far ahead rows are predicted, and how late their labels come."""

    horizon: int = 1
    step: Step = Step(0.0)
    delay: Step = Step(0.0)

    @classmethod
    def of(cls, tasks: Tasks, horizon: int, every: str | None, delay: str | None) -> Lead:
        """From the flags."""
        clock = Clock(0, 0, 1, np.empty(0), np.empty(0), tasks.calendar, Almanac(*tasks.almanac))
        step = Step.of(every, tasks.calendar, "every") if every else step_of(tasks, clock)
        if horizon > 1 and not step:
            raise InputError("the times have no regular step: give one with --every")
        late = Step.of(delay, tasks.calendar, "label_delay") if delay and delay != "0" else Step(0)
        return cls(horizon, step or Step(0), late)

    def cutoffs(self, times: Floats, steps: Ints | int) -> Floats:
        """Only labels from before these are known. Months differ in length, so they have some slack."""
        ahead = np.subtract(steps, 1) * self.step.size
        slack = 4.0 * bool(self.delay.months or self.step.months) or 1e-6 * min(self.delay.size, 1)
        late = ahead + self.delay.size - slack if self.delay.size else 0
        return np.asarray(times - np.maximum(ahead + self.step.size / 2 * (ahead > 0), late))


class Past:
    """Tasks with their rows in the order of time. Rows of one time don't know of each other."""

    def __init__(self, tasks: Tasks, lead: Lead) -> None:
        assert tasks.times is not None
        order = np.lexsort((tasks.times, tasks.owner))
        self.tasks, self.times, self.lead = tasks.regrouped(order, tasks.offsets), tasks.times[order], lead
        self._distinct, ranks = np.unique(self.times, return_inverse=True)
        self._keys = tasks.owner * len(self._distinct) + ranks
        # A task's rows take the steps in turn. Tasks start apart, or a step would be a weekday.
        firsts = np.random.default_rng(0).integers(lead.horizon, size=len(tasks))
        self.steps = 1 + (np.arange(len(order)) + firsts[tasks.owner]) % lead.horizon  # (rows,)
        self.cutoffs = lead.cutoffs(self.times, self.steps)
        # (rows,): starts:stops are the rows of its task whose labels are known when each is predicted
        self.starts, self.stops = tasks.offsets[tasks.owner], self.first_from(slice(None), self.cutoffs)
        # (rows,): of the labels before each row in its task. One task's huge label leaves the next exact.
        labels = np.split(bounded(self.tasks.y, 0.0), tasks.offsets[1:-1])
        self._sums = np.concatenate([np.append(0, np.cumsum(own))[:-1] for own in labels])

    def first_from(self, rows: Ints | slice, times: Floats) -> Ints:
        """For each row, the first of its task that is no earlier than its one of the `times`."""
        keys = self.tasks.owner[rows] * len(self._distinct) + np.searchsorted(self._distinct, times)
        return np.searchsorted(self._keys, keys)

    def last_season(self, rows: Ints, starts: Ints, season: float, gap: float) -> Floats:
        """The latest known label from whole seasons before each row, or NaN."""
        turns = np.floor((self.times[rows] - self.cutoffs[rows] + gap / 4) / season) + 1
        then = self.times[rows] - turns * season
        found = np.minimum(self.first_from(rows, then - gap / 2), len(self.times) - 1)
        is_there = (found >= starts) & (found < self.stops[rows]) & (self.times[found] <= then + gap / 2)
        return np.where(is_there, self.tasks.y[found], np.nan)

    def inputs(self, rows: Ints, starts: Ints, stops: Ints, seasons: Floats) -> Floats:
        """The last labels, their mean, the features then and now, and the seasons. Without a past, junk."""
        tasks = self.tasks
        mean = (self._sums[stops] - self._sums[starts]) / np.maximum(stops - starts, 1)
        places = (stops - lag for lag in range(1, LAGS + 1))
        lags = [np.where(place >= starts, tasks.y[np.maximum(place, 0)], mean) for place in places]
        return np.column_stack([*lags, mean, tasks.x[stops - 1], self.present(rows, seasons)])

    def present(self, rows: Ints, seasons: Floats) -> Floats:
        """The features, the user's offset, and two harmonics of each season."""
        angles = 2 * np.pi * self.times[rows, None] / np.append(seasons, seasons / 2)
        offsets = [] if self.tasks.baselines is None else [self.tasks.baselines[rows]]
        waves = np.sin(angles).round(6), np.cos(angles).round(6)
        return np.column_stack([self.tasks.x[rows], *offsets, *waves])


def _sound(x: Floats, y: Floats, lags: int) -> Regression:
    """A regression that can't run away.

    Inputs after the first `lags` keep to their range here, and its answer keeps near the labels and the lags.
    """
    line, (low, high) = least_squares(x, y), (x[:, lags:].min(axis=0), x[:, lags:].max(axis=0))
    least, most = np.quantile(bounded(y, 0.0), [0.005, 0.995])
    width = most - least

    def guess(x: Floats) -> Floats:
        seen = np.column_stack([bounded(x[:, :lags], 0.0), np.tile([least, most], (len(x), 1))])
        found = line(np.hstack([x[:, :lags], np.clip(x[:, lags:], low, high)]))
        return np.asarray(np.clip(found, seen.min(axis=1) - width, seen.max(axis=1) + width))

    return guess


def season_of(past: Past) -> tuple[float, float] | None:
    """The one whose labels repeat best, of those that have come round twice, and the usual gap."""
    rows, gaps = np.arange(len(past.times)), np.diff(past.times)[np.diff(past.tasks.owner) == 0]
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else np.inf
    span = np.ptp(past.times) if past.tasks.calendar else 0
    seasons = [days for days in _SEASONS if 4 * gap / 1.1 < days <= span / 2]
    misses = np.abs([past.last_season(rows, past.starts, days, gap) - past.tasks.y for days in seasons])
    if not seasons or not (is_known := ~np.isnan(misses).any(axis=0)).any():
        return None
    return seasons[int(misses[:, is_known].mean(axis=1).argmin())], gap


class Plain:
    """The last value, the task's mean, a pooled regression on lags for each step, and perhaps last season.

    A first row gets the mean of all, and one without a last season gets the last value.
    """

    def __init__(self, past: Past, fitted: Mask, season: tuple[float, float] | None = None) -> None:
        rows, y = np.flatnonzero(fitted), past.tasks.y
        span = np.ptp(past.times[rows]) if past.tasks.calendar else 0
        gaps = np.diff(np.unique(past.times[rows]))
        seasons = np.array([days for days in _SEASONS if span >= 2 * days and 2 * np.median(gaps) < days])
        self.past, self.season, self.seasons = past, season, seasons
        self.mean, self.with_lags = float(bounded(y[rows], 0.0).mean()), list[Regression]()
        self.without = _sound(past.present(rows, seasons), y[rows], 0)
        some = np.random.default_rng(0).permutation(rows)[: max(_MOST_FITTED // past.lead.horizon, 2_000)]
        for step in range(1, past.lead.horizon + 1):
            stops = past.first_from(some, past.lead.cutoffs(past.times[some], step))
            later = (is_later := stops > past.starts[some]) | ~is_later.any()
            inputs = past.inputs(some[later], past.starts[some[later]], stops[later], seasons)
            self.with_lags.append(_sound(inputs, y[some[later]], LAGS + 1))

    def guesses(self, rows: Ints, starts: Ints) -> Floats:
        """(rows, 3 or 4), as if each row's task began at the row in `starts`."""
        past, stops = self.past, np.maximum(self.past.stops[rows], starts)
        inputs, first = past.inputs(rows, starts, stops, self.seasons), stops == starts
        guesses = inputs[:, [0, LAGS, 0]]
        for step in np.unique(steps := past.steps[rows]).tolist():
            guesses[steps == step, 2] = self.with_lags[step - 1](inputs[steps == step])
        guesses[first, :2] = self.mean
        guesses[first, 2] = self.without(past.present(rows[first], self.seasons))
        if not self.season:
            return guesses
        repeated = past.last_season(rows, starts, *self.season)
        return np.column_stack([guesses, np.where(np.isnan(repeated), guesses[:, 0], repeated)])
