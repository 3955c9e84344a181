"""Each task's labelled rows in the order of time, as a fit sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...model.shape import Shape
from ...model.trees import LARGEST
from ...tasks import Floats, Ints, Rows, Tasks


@dataclass(frozen=True, eq=False)
class Timeline(Rows):
    """Rows of equal time keep their order."""

    at: Floats  # (rows,): the times
    y: Floats  # (rows,): of discrete labels, only a rough η
    noise: Floats  # (rows,): a row's noise variance over its kind's
    source: Ints  # (rows,): its number among the tasks' rows
    discrete: str = ""  # the family, if it is binary or count
    outcomes: Floats | None = None  # (rows, 3) for such a family: the label, the shift of its η, its weight

    @classmethod
    def of(cls, tasks: Tasks, shape: Shape | None = None) -> Timeline:
        """They must have times. Only a discrete family's shape counts: any other has been taken out."""
        assert tasks.times is not None
        order = in_time(tasks.times, tasks.owner)
        x, at, y, precisions = (
            np.clip(each[order], -LARGEST, LARGEST, dtype=float)
            for each in (tasks.x, tasks.times, tasks.y, tasks.row_precisions)
        )
        precisions = np.maximum(precisions, 1 / LARGEST)
        line = cls(
            x, tasks.offsets, at, y, 1 / precisions, order, calendar=tasks.calendar, almanac=tasks.almanac
        )
        if shape is None or not shape.family.discrete:
            return line
        shift = np.clip(shape.shift(tasks)[order], -LARGEST, LARGEST)
        family, ones = shape.family, np.ones(len(y))
        weights = precisions / shape.weight if shape.weight and tasks.precisions is not None else ones
        rough, outcomes = family.rough_link(y) - shift, np.column_stack([y, shift, weights])
        return replace(line, y=rough, noise=ones, discrete=family.name, outcomes=outcomes)

    @cached_property
    def previous(self) -> Ints:
        """(rows,): the number of the task's row before this one, or -1."""
        rows = np.arange(len(self.y))
        return np.where(rows > self.offsets[self.owner], rows - 1, -1)


def plain(values: Floats) -> Floats:
    """In the one form that the kernels are compiled for."""
    return np.require(values, float, ["C", "W"])


def in_time(times: Floats, owner: Ints) -> Ints:
    """The rows by task and then by time. They mostly are in order of time, which spares a sort."""
    order = np.argsort(owner, kind="stable")
    early = (times[order[1:]] < times[order[:-1]]) & (np.diff(owner[order]) == 0)
    return np.lexsort((times, owner)) if early.any() else order
