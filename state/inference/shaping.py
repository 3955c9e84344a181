"""From the user's rows to those of a linear model with normal noise."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..model.shape import Shape
from ..tasks import Floats, Mask, Rows, Tasks

R = TypeVar("R", bound=Rows)

# The log-density that a label is given when it is plainly garbage.
GARBAGE = -20.0
# That is one which its family can't have, or a positive one of so many times its task's median.
TOWERING = 30.0


def usable_rows(shape: Shape, tasks: Tasks) -> Mask:
    """Those with a possible label and some weight.

    Stand-ins for a growing task's older rows have their mean and scatter, which serve only a linear model.
    """
    usable = shape.family.admits(tasks.y) & (tasks.row_precisions > 0)
    if shape.family.name != "gaussian" or shape.curve is not None:
        usable &= tasks.row_weights == 1
    return usable & ~_towering(shape, tasks) if shape.family.name == "positive" else usable


def _in_a_row(tasks: Tasks, marked: Mask) -> Mask:
    """The marked rows that are next in time to another of their task."""
    found = np.zeros_like(marked)
    if marked.any():
        order = np.arange(len(marked)) if tasks.times is None else np.lexsort((tasks.times, tasks.owner))
        pairs = marked[order[:-1]] & marked[order[1:]] & (np.diff(tasks.owner) == 0)
        found[order[:-1][pairs]] = found[order[1:][pairs]] = True
    return found


def _towering(shape: Shape, tasks: Tasks) -> Mask:
    """Labels above all of the fit's, and far above their task's median. Logarithms would hide how far.

    Several in a row of time may be a step.
    """
    logs = shape.family.link(tasks.y) - shape.offsets(tasks)
    above = logs > (np.inf if shape.family.ceiling is None else shape.family.ceiling)
    if not above.any():
        return above
    above &= logs > task_medians(tasks, logs) + np.log(TOWERING)
    return np.asarray(above if tasks.times is None else above & ~_in_a_row(tasks, above))


def task_medians(tasks: Tasks, values: Floats) -> Floats:
    """(rows,): the upper median of the values of each row's task."""
    middle = np.lexsort((values, tasks.owner))[(tasks.offsets[:-1] + tasks.sizes // 2)[tasks.owner]]
    return np.asarray(values[middle])


def straightened(shape: Shape, rows: R, noise: float) -> R:
    """The rows as the kinds of a gaussian or positive family see them. `noise` is that of a usual row."""
    weighted, precisions = shape.weight is not None and rows.precisions is not None, None
    if weighted or shape.crossed:
        # From the rows' weights and the doubt about their levels. A query of no weight has the usual one.
        weights = rows.row_precisions / shape.weight if shape.weight and weighted else np.ones(len(rows.x))
        precisions = 1 / (1 / np.where(weights > 0, weights, 1) + shape.doubt(rows) / noise**2)
    straight = replace(rows, precisions=precisions, baselines=None, levels=None, shared=None)
    if isinstance(straight, Tasks):
        return replace(straight, y=shape.family.link(straight.y) - shape.shift(rows))
    return straight
