"""Batches of tasks: all rows stacked in one array, with offsets that say where each task starts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# A part has about this many numbers, counting a few of work for each row beside its features.
PART_VALUES = 2**19


def offsets_of(sizes: ArrayLike) -> Ints:
    """The offsets of tasks with these numbers of rows."""
    sizes = np.asarray(sizes)
    offsets = np.zeros(sizes.size + 1, np.int64)
    sizes.cumsum(dtype=np.int64, out=offsets[1:])
    return offsets


def spans_of(starts: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """The places in runs with these starts and sizes, and the offsets that the runs have once joined."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1]), offsets


def slices_of(offsets: Ints, rows: int) -> Iterator[slice]:
    """Runs of the tasks that have these offsets, each with about so many rows in all."""
    starts = np.flatnonzero(np.diff(offsets[:-1] // rows, prepend=-1))
    return (slice(*edges) for edges in pairwise([*starts.tolist(), len(offsets) - 1]))


@dataclass(frozen=True, eq=False)
class Rows:
    """Unlabelled rows, grouped by task. A task may have none."""

    x: Floats  # (rows, features)
    offsets: Ints  # (tasks + 1,): task i holds rows offsets[i]:offsets[i + 1]
    # (rows,), finite and in any order: when each row happened. None when rows are exchangeable.
    times: Floats | None = field(default=None, kw_only=True)
    # Whether the times are days since 1970-01-01 UTC, and so have seasons, or numbers of the user's own.
    calendar: bool = field(default=False, kw_only=True)
    almanac: tuple[str, str] = field(default=("", ""), kw_only=True)  # an `Almanac`, for such days
    # (rows,), positive and about 1 on average, or None when all are 1: what divides a row's noise variance.
    # `estimate`, `classify` and `predict` also take the user's weights here, in any unit, and 0 among them.
    precisions: Floats | None = field(default=None, kw_only=True)
    # (rows,): the user's own prediction of each label, which `--offset` names. None when there is none.
    baselines: Floats | None = field(default=None, kw_only=True)
    # (rows, crossed columns): each row's level, or -1 for one that is not known. None without such columns.
    levels: Ints | None = field(default=None, kw_only=True)
    # Only of events. (rows,): what shared levels added to η when each came; (rows, fields + 1): the hashes of
    # its ids, and last of its task.
    shared: Floats | None = field(default=None, kw_only=True)
    ids: Floats | None = field(default=None, kw_only=True)

    @classmethod
    def none(cls, tasks: int, features: int) -> Rows:
        """No rows, for each of so many tasks."""
        return Rows(np.empty((0, features)), np.zeros(tasks + 1, np.int64))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def features(self) -> int:
        return int(self.x.shape[1])

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows of each task."""
        return self.offsets[1:] - self.offsets[:-1]

    @cached_property
    def owner(self) -> Ints:
        """The task of each row."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def row_precisions(self) -> Floats:
        return np.ones(len(self.x)) if self.precisions is None else self.precisions

    def evened(self, values: Floats) -> Floats:
        """Values of shape (rows, ...), scaled so that all rows have the same noise."""
        if self.precisions is None:
            return values
        return (values.T * np.sqrt(self.precisions, dtype=values.dtype)).T

    @cached_property
    def _common_size(self) -> int:
        """The number of rows that every task has, or 0 if they differ."""
        return int(self.sizes[0]) if len(self) and (self.sizes == self.sizes[0]).all() else 0

    def sums(self, values: Floats) -> Floats:
        """Add up values of shape (rows, ...) within each task."""
        if self._common_size and values.flags.f_contiguous:
            # A product is several times quicker than reduceat.
            runs = values.T.reshape(-1, self._common_size)
            return (runs @ np.ones(self._common_size)).reshape(*values.shape[:0:-1], len(self)).T
        totals = np.zeros((len(self), *values.shape[1:]), order="F" if np.isfortran(values) else "C")
        filled = self.sizes > 0
        if len(values):
            totals[filled] = np.add.reduceat(values, self.offsets[:-1][filled])
        return totals

    def locate(self, tasks: Ints | Mask) -> tuple[Ints, Ints]:
        """The row numbers of the chosen tasks, and the offsets that they have once taken out."""
        return spans_of(self.offsets[:-1][tasks], self.sizes[tasks])

    def take(self, tasks: Ints | Mask) -> Self:
        """A copy of the chosen tasks, in the order given."""
        return self.regrouped(*self.locate(tasks))

    def between(self, start: int, stop: int) -> Self:
        """These tasks, with no copy of their rows."""
        offsets = self.offsets[start : stop + 1]
        return self.regrouped(slice(offsets[0], offsets[-1]), offsets - offsets[0])

    def parts(self) -> Iterator[tuple[slice, Self]]:
        """Runs of tasks with their places, small enough that work on one takes little memory."""
        size = max(PART_VALUES // (self.features + 8), 1)
        if len(self.x) <= size:
            yield slice(0, len(self)), self
            return
        for own in slices_of(self.offsets, size):
            yield own, self.between(own.start, own.stop)

    def keep_rows(self, keep: Mask) -> Self:
        """The same tasks with only the marked rows."""
        return self.regrouped(keep, offsets_of(keep)[self.offsets])

    def thinned(self, most: int) -> Self:
        """At most so many rows of each task, evenly spaced, since rows may be in order of time."""
        place = np.arange(len(self.x)) - self.offsets[self.owner]
        return self.keep_rows(place * most % self.sizes[self.owner] < most)

    def sample(self, rows: int, rng: np.random.Generator, least: int = 1) -> Ints:
        """Tasks in a random order, until they have so many rows and are at `least` so many."""
        order = rng.permutation(len(self))
        return order[: max(self.sizes[order].cumsum().searchsorted(rows) + 1, least)]

    def shuffled_places(self, rng: np.random.Generator) -> Ints:
        """Each row's place in a random order of its task."""
        places = np.empty(len(self.x), np.int64)
        places[np.argsort(self.owner + rng.random(len(places)) / 2)] = np.arange(len(places))
        return places - self.offsets[self.owner]

    def regrouped(self, rows: Ints | Mask | slice, offsets: Ints) -> Self:
        """Other tasks, made of these rows."""
        columns = {name: values[rows] for name, values in self._columns().items()}
        return replace(self, offsets=offsets, **columns)

    def _columns(self) -> dict[str, Any]:
        """Every array but the offsets has an entry for each row."""
        found = {spec.name: getattr(self, spec.name) for spec in fields(self) if spec.name != "offsets"}
        return {name: values for name, values in found.items() if isinstance(values, np.ndarray)}


@dataclass(frozen=True, eq=False)
class Tasks(Rows):
    """Labelled rows, grouped by task. Every value is finite."""

    y: Floats  # (rows,)
    # (rows,), or None when all are 1. A row of weight above 1 is no observation: together, such rows have
    # the count, mean and scatter of a growing task's older rows.
    weights: Floats | None = None

    @classmethod
    def stack(cls, tasks: Sequence[tuple[ArrayLike, ArrayLike]], features: int) -> Tasks:
        """A batch from one (x, y) pair for each task."""
        x = [np.asarray(rows, float).reshape(np.size(labels), features) for rows, labels in tasks]
        y = [np.asarray(labels, float) for _, labels in tasks]
        return cls(
            x=np.concatenate([np.empty((0, features)), *x]),
            y=np.concatenate([np.empty(0), *y]),
            offsets=offsets_of([len(labels) for labels in y]),
        )

    @classmethod
    def concatenate(cls, batches: Sequence[Tasks]) -> Tasks:
        """One batch from one or more. Absent weights and precisions are 1; other columns must be whole."""
        found = [batch._columns() for batch in batches]
        columns: dict[str, Any] = {}
        for name in {name for each in found for name in each}:
            parts = [
                each[name] if name in each else np.ones(len(batch.y))
                for batch, each in zip(batches, found, strict=True)
                if name in each or name in ("weights", "precisions")
            ]
            whole = sum(map(len, parts)) == sum(len(batch.y) for batch in batches)
            columns[name] = np.concatenate(parts) if whole else None
        offsets = offsets_of(np.concatenate([batch.sizes for batch in batches]))
        return replace(max(batches, key=lambda batch: len(batch.y)), offsets=offsets, **columns)

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights
