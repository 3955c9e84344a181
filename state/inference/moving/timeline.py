"""Each task's labelled rows and queries together, in the order of time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...model.dynamics import Clock
from ...model.shape import Shape
from ...tasks import Floats, Ints, Mask, Rows, Tasks, offsets_of
from .carry import Carry

# Values are clipped here, so that products and squares of them stay finite.
LARGEST = 1e30
# A time counts as at most this many of the slope's memories before a fit's, or rounding would swamp the rest.
LONGEST_PAST = 1e4


@dataclass(frozen=True, eq=False)
class Timeline(Rows):
    """Rows of equal time keep their order, labelled ones first. A query sees the labels up to its time."""

    at: Floats  # (rows,): the times
    y: Floats  # (rows,): 0 for a query; of discrete labels, only a rough η
    labelled: Mask  # (rows,)
    noise: Floats  # (rows,): a row's noise variance over its kind's
    source: Ints  # (rows,): its number among the labelled rows, or among the queries
    discrete: str = ""  # the family, if it is binary or count
    outcomes: Floats | None = (
        None  # (rows, 3) for such a family: the label, the shift of its η, and its weight
    )
    # With these, the tasks go on from earlier labels, of which only what the carry holds is known.
    carry: Carry | None = None
    slots: Ints | None = None  # (tasks,)

    @classmethod
    def of(
        cls,
        tasks: Tasks,
        queries: Rows | None = None,
        shape: Shape | None = None,
        learned: Mask | None = None,
    ) -> Timeline:
        """Both must have times. Only a discrete family's shape counts: any other has been taken out.

        With `learned`, the queries are events, which come last and keep their order. Those that it marks have
        a label, and none may be earlier than a label before it.
        """
        parts: list[Rows] = [tasks] if queries is None else [tasks, queries]

        def joined(columns: list[Any]) -> Floats:
            return np.asarray(np.clip(np.concatenate(columns, dtype=float), -LARGEST, LARGEST))

        times = joined([part.times for part in parts])
        known, y = len(tasks.y), joined([tasks.y, np.zeros(len(times) - len(tasks.y))])
        ranks, labelled = times, np.arange(len(y)) < known
        if learned is not None and isinstance(queries, Tasks):
            ranks, y[known:] = np.where(labelled, times, np.inf), joined([queries.y * learned])
            labelled[known:] = learned
        order = _sorted(ranks, np.concatenate([part.owner for part in parts]))
        labelled, y = labelled[order], y[order]
        precisions = np.maximum(joined([part.row_precisions for part in parts])[order], 1 / LARGEST)
        line = cls(
            x=joined([part.x for part in parts])[order],
            offsets=offsets_of(sum(part.sizes for part in parts)),
            calendar=tasks.calendar,
            at=times[order],
            y=y,
            labelled=labelled,
            noise=1 / precisions,
            source=order - known * (order >= known),
        )
        if shape is None or not shape.family.discrete:
            return line
        shift = joined([shape.shift(part) for part in parts])[order]
        weights = (
            precisions / shape.weight if shape.weight and tasks.precisions is not None else np.ones(len(y))
        )
        return replace(
            line,
            y=(4 * y - 2 if shape.family.name == "binary" else np.log(y + 0.5)) - shift,
            noise=np.ones(len(y)),
            discrete=shape.family.name,
            outcomes=np.column_stack([y, shift, weights]),
        )

    def carried(self, part: str, width: int) -> tuple[Floats, Ints]:
        """A table of the carry, and each task's row in it. Without one, a row to work in and no slots."""
        if self.carry is None or self.slots is None:
            return np.empty((1, width)), np.empty(0, np.int64)
        return self.carry.table(part, width), self.slots

    @cached_property
    def previous(self) -> Ints:
        """(rows,): the number of the task's last labelled row before this one, or -1."""
        found = np.append(-1, self._latest[:-1])[: len(self.y)]
        return np.where(found >= self.offsets[self.owner], found, -1)

    @cached_property
    def counts(self) -> Floats:
        """(rows,): the number of the task's labels before this row."""
        return self._so_far[:, 0]

    @cached_property
    def reached(self) -> Floats:
        """(rows,): the time of the last of those, or minus infinity."""
        return np.where(self.counts > 0, self._so_far[:, 1], -np.inf)

    def sums_before(self, part: str, values: Floats) -> Floats:
        """Of (rows, n) values, over those labels. Ask once for each part, since that moves the carry on."""
        return self._running(part, values)[:, 2:]

    @cached_property
    def _so_far(self) -> Floats:
        return self._running("times", self.x[:, :0])

    def _running(self, part: str, values: Floats) -> Floats:
        from .running import so_far

        width = 2 + values.shape[1]
        out, line = np.empty((len(self.y), width)), (self.offsets, self.labelled, plain(self.at))
        so_far(line, plain(values), self.carried(part, width), out)
        return out

    @cached_property
    def last_labels(self) -> Ints:
        """(tasks,): the number of each task's last labelled row, or -1."""
        found = np.append(-1, self._latest)[self.offsets[1:]]
        return np.where(found >= self.offsets[:-1], found, -1)

    @cached_property
    def label_counts(self) -> Floats:
        return self.sums(self.labelled.astype(float))

    @cached_property
    def _latest(self) -> Ints:
        return np.maximum.accumulate(np.where(self.labelled, np.arange(len(self.y)), -1))


def plain(values: Floats) -> Floats:
    """In the one form that the kernels are compiled for."""
    return np.require(values, float, ["C", "W"])


def _sorted(times: Floats, owner: Ints) -> Ints:
    """The rows by task and then by time. They mostly are in order of time, which spares a sort."""
    order = np.argsort(owner, kind="stable")
    early = (times[order[1:]] < times[order[:-1]]) & (np.diff(owner[order]) == 0)
    return np.lexsort((times, owner)) if early.any() else order


def with_times(clock: Clock, tasks: Tasks, queries: Rows) -> tuple[Tasks, Rows]:
    """Labels without times come a usual gap apart, up to the clock's end, and queries one gap later."""
    dated = clock.calendar and (tasks.times is not None or not len(tasks.y))
    dated &= queries.times is not None or not len(queries.x)
    if (times := tasks.times) is None:
        ends = np.full(len(tasks), clock.end)
        if queries.times is not None:
            np.minimum.at(ends, queries.owner, queries.times - clock.gap)
        later = tasks.offsets[1:][tasks.owner] - 1 - np.arange(len(tasks.y))
        times = ends[tasks.owner] - clock.gap * later
    if (asked := queries.times) is None:
        latest = np.where(tasks.sizes > 0, -np.inf, clock.end)
        np.maximum.at(latest, tasks.owner, times)
        asked = latest[queries.owner] + clock.gap
    earliest = clock.start - LONGEST_PAST * clock.memories[0]
    return replace(tasks, times=np.maximum(times, earliest), calendar=dated), replace(
        queries, times=np.maximum(asked, earliest)
    )
