"""The plain predictions that taskmix is compared with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taskmix.state.inference.posterior import bounded
from taskmix.state.tasks import Floats, Ints, Mask, Tasks

LAGS = 3
_SEASONS = (1.0, 7.0, 365.25)  # days


def least_squares(x: Floats, y: Floats) -> Callable[[Floats], Floats]:
    """One regression for all rows, as if there were no tasks."""
    centre = np.median(x, axis=0)
    scale = np.maximum(np.abs(bounded(x, centre)).mean(axis=0), 1e-60)

    def design(x: Floats) -> Floats:
        return np.column_stack([np.ones(len(x)), bounded(bounded(x, centre) / scale, 0.0)])

    coefficients = np.linalg.lstsq(design(x), bounded(y, 0.0))[0]
    return lambda x: design(x) @ coefficients


@dataclass(frozen=True, eq=False)
class Past:
    """Tasks with their rows in the order of time. Rows of one time don't know of each other."""

    tasks: Tasks
    times: Floats  # (rows,)
    starts: Ints  # (rows,): the first row of each row's task
    stops: Ints  # (rows,): the first row of its task at its time, so starts:stops came before it

    @classmethod
    def of(cls, tasks: Tasks) -> Past:
        assert tasks.times is not None
        order = np.lexsort((tasks.times, tasks.owner))
        times, rows, starts = tasks.times[order], np.arange(len(order)), tasks.offsets[tasks.owner]
        is_first = (rows == starts) | (times > np.roll(times, 1))
        return cls(
            tasks.regrouped(order, tasks.offsets), times, starts, np.maximum.accumulate(rows * is_first)
        )

    @cached_property
    def _sums(self) -> Floats:
        """(rows,): of the labels before each row in its task. One task's huge label leaves the next exact."""
        labels = np.split(bounded(self.tasks.y, 0.0), self.tasks.offsets[1:-1])
        return np.concatenate([np.append(0, np.cumsum(own))[:-1] for own in labels])

    def inputs(self, rows: Ints, starts: Ints, seasons: Floats) -> Floats:
        """The last labels, their mean, the features then and now, and the seasons. Without a past, junk."""
        stops, tasks = self.stops[rows], self.tasks
        mean = (self._sums[stops] - self._sums[starts]) / np.maximum(stops - starts, 1)
        lags = [
            np.where(stops - lag >= starts, tasks.y[np.maximum(stops - lag, 0)], mean)
            for lag in range(1, LAGS + 1)
        ]
        return np.column_stack([*lags, mean, tasks.x[stops - 1], self.present(rows, seasons)])

    def present(self, rows: Ints, seasons: Floats) -> Floats:
        """The features, the user's offset, and two harmonics of each season."""
        angles = 2 * np.pi * self.times[rows, None] / np.append(seasons, seasons / 2)
        offsets = [] if self.tasks.baselines is None else [self.tasks.baselines[rows]]
        return np.column_stack(
            [self.tasks.x[rows], *offsets, np.sin(angles).round(6), np.cos(angles).round(6)]
        )


@dataclass(frozen=True, eq=False)
class Plain:
    """The last value, the task's mean and a pooled regression on lags. A first row gets the mean of all."""

    past: Past
    seasons: Floats
    mean: float
    with_lags: Callable[[Floats], Floats]
    without: Callable[[Floats], Floats]

    @classmethod
    def of(cls, past: Past, fitted: Mask) -> Plain:
        rows, y = np.flatnonzero(fitted), past.tasks.y
        span = np.ptp(past.times[rows]) if past.tasks.calendar else 0
        gaps = np.diff(np.unique(past.times[rows]))
        seasons = np.array([days for days in _SEASONS if span >= 2 * days and 2 * np.median(gaps) < days])
        later = rows[past.stops[rows] > past.starts[rows]]
        later = later if len(later) else rows
        with_lags = least_squares(past.inputs(later, past.starts[later], seasons), y[later])
        without = least_squares(past.present(rows, seasons), y[rows])
        return cls(past, seasons, float(bounded(y[rows], 0.0).mean()), with_lags, without)

    def guesses(self, rows: Ints, starts: Ints) -> Floats:
        """(rows, 3), as if each row's task began at the row in `starts`."""
        inputs, first = self.past.inputs(rows, starts, self.seasons), self.past.stops[rows] == starts
        guesses = np.column_stack([inputs[:, 0], inputs[:, LAGS], self.with_lags(inputs)])
        guesses[first, :2] = self.mean
        guesses[first, 2] = self.without(self.past.present(rows[first], self.seasons))
        return guesses
