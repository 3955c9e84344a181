"""The rows that a fit may trust: not those with a stray time, and at first not those with a wild label."""

from dataclasses import replace

import numpy as np

from ...inference.posterior import bounded
from ...tasks import Floats, Mask, Tasks
from ...wording import count

# A time is a stray if it lies this many widths outside the range of the middle 90%.
STRAY_WIDTHS = 3.0
# Times are also rounded, to so many steps in their middle half. That may make strays of this share at most.
GRAINS, MOST_STRAYS = 20, 0.25
# A label is wild if it is this many times further from its task's median than most labels are.
WILD = 8.0


def timely(tasks: Tasks) -> Tasks:
    assert tasks.times is not None
    times = bounded(tasks.times, 0.0)
    is_near = _near(times, times)
    # Many rows may have one stand-in for a time, or lie close together, as in 1970. They then count as one.
    grain = np.ptp(np.quantile(times, [0.25, 0.75])) / GRAINS
    is_nearer = is_near & _near(times, np.unique(np.round(times / grain) * grain if grain else times))
    return tasks.keep_rows(is_nearer if is_nearer.mean() >= 1 - MOST_STRAYS else is_near)


def strays_warning(strays: int) -> tuple[str, ...]:
    return (f"left out {count(strays, 'row')} whose time lies far from the others'",) if strays else ()


def _near(times: Floats, usual: Floats) -> Mask:
    low, high = np.quantile(usual, 0.05, method="higher"), np.quantile(usual, 0.95, method="lower")
    reach = STRAY_WIDTHS * (high - low)
    return np.asarray((low - reach <= times) & (times <= high + reach))


def halved(series: Tasks) -> Tasks:
    """A lone task as two, its earlier and its later rows, since a fit needs tasks to compare."""
    assert series.times is not None
    rows = len(series.y)
    return series.regrouped(np.argsort(series.times, kind="stable"), np.array([0, rows // 2, rows]))


def timeless(tasks: Tasks) -> Tasks:
    """The rows for the static estimator. It gives up only a few labels of a task, and these tasks are long.

    Every task must have a row, and a short one may be left with none.
    """
    y, middle = bounded(tasks.y, 0.0), tasks.offsets[:-1] + (tasks.sizes - 1) // 2
    medians = y[np.lexsort((y, tasks.owner))][middle]
    # Two labels can't outvote each other.
    away = np.abs(y - np.where(tasks.sizes > 2, medians, np.median(medians))[tasks.owner])
    usual = np.quantile(away[away > 0], 0.8, method="lower") if away.any() else 0
    own = away[np.lexsort((away, tasks.owner))][middle + (tasks.sizes - 1) // 4] * (tasks.sizes > 4)
    is_tame = away <= WILD * np.maximum(usual, own)[tasks.owner]
    return replace(tasks, times=None, shared=None, ids=None).keep_rows(is_tame)


def sample(tasks: Tasks, most_rows: int, seed: int) -> Tasks:
    """Whole tasks with about so many rows, or all that have any."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(tasks.sizes))
    before = np.cumsum(tasks.sizes[order]) - tasks.sizes[order]
    return tasks.take(np.sort(order[: max(np.sum(before < most_rows), 2)]))
