"""Shared levels for a fitted model: its rows as lessons, and each row as it would then have been answered."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...inference.moving.lags import KEY_INPUTS
from ...inference.moving.levels import AT, LARGEST
from ...inference.posterior import reciprocal
from ...model.shared import Key, Shared
from ...tasks import Floats, Ints, Mask, Tasks
from .correction import MANY_ROWS
from .keys import Lessons, fit_keys
from .steps import Rerun, Steps

LEAST_ROWS, LEAST_TASKS = 200, 2
# A key comes to be covered when so many rows' tasks were there at their level's last time, and stays so down
# to the second share.
COVERED = 0.92, 0.8
CALENDAR_GAIN = 0.03
LEAST_NOISE_SHARE = 0.2
_VALUE, _VARIANCE = slice(2), 2  # among a key's inputs


class Sharing(NamedTuple):
    """What a refit of events knows beside its rows."""

    fields: list[str]  # of the rows' ids
    before: Shared | None
    is_linked: bool  # whether the rows' shared parts are under another link than the identity
    is_table: bool = False

    @property
    def drifts(self) -> bool:
        """Whether kinds may. A drift and the whole stream's level could offset each other without end."""
        before = self.before
        return not (before and Key() in before.keys and not before.covered[before.keys.index(Key())])


def with_shared_levels(steps: Steps, tasks: Tasks, sharing: Sharing) -> Steps:
    """`tasks` are those of the timeline.

    The levels' filter knows nothing of a task's own seasons. So new keys of the calendar alone must also
    lower the errors that the kinds are left with. Holidays are no season, and need not.
    """
    found, old = with_keys(steps, tasks, sharing), sharing.before.keys if sharing.before else ()
    keys = found.dynamics.shared.keys if found.dynamics.shared else ()
    if any(key.calendar not in ("", "holiday") and not key.fields and key not in old for key in keys):
        without = with_keys(steps, tasks, sharing, adds_calendar=False)
        return found if found.beats(without, CALENDAR_GAIN) else without
    return found


def with_keys(steps: Steps, tasks: Tasks, sharing: Sharing, adds_calendar: bool = True) -> Steps:
    model, line, before, almanac = steps.model, steps.line, sharing.before, steps.dynamics.clock.almanac
    if steps.is_sized and not before:
        return steps
    believable = steps.confirmed if sharing.is_table else steps.believable
    if believable.sum() < LEAST_ROWS or len(line) < LEAST_TASKS or tasks.ids is None:
        kept = before and replace(before, slopes=np.zeros(line.features))
        return steps.with_dynamics(shared=kept) if kept else steps
    stored = np.zeros(len(line.y)) if tasks.shared is None else tasks.shared[line.source]
    trace, labels, ids = steps.run.trace, stored + steps.labels, tasks.ids[line.source]
    regression = np.sum(trace.shares * trace.lines, axis=0)
    variances = np.sum(trace.shares * (trace.blur + (trace.lines - regression) ** 2), axis=0)
    if sharing.is_table and line.discrete == "count" and line.outcomes is not None:
        # A working response is a straight line about the mean, and so overshoots a surprise.
        labels = np.where(steps.likeliest.kept > 0, labels, stored + line.y)
    unit = before.unit if before else model.background.noise
    centre = before.centre if before else float(labels[believable].mean())
    lift = float(regression[believable].mean()) - centre
    # Were a table's noisiest task the first at every time, its noise would pass for a shock that all share,
    # and so would holidays. Without holidays, the table's own order has done slightly better.
    if sharing.is_table and almanac.country:
        noisiness = line.sums(np.abs(steps.errors) * believable) / line.sizes
        order = np.lexsort((noisiness[line.owner], line.at))
    else:
        order = np.argsort(line.at, kind="stable")
    residuals = np.clip((labels - regression + lift) / unit, -LARGEST, LARGEST) * believable
    variances = np.where(believable, variances / unit**2, LARGEST)
    heads = np.column_stack([line.at, residuals, variances, np.where(steps.is_known, 1, -1) * ids[:, -1]])
    lessons = Lessons(sharing.fields, ids[order], heads[order], line.noise[order], almanac)
    turns = adds_calendar * (1 if sharing.is_table else 2)  # a stream has a chance to err at every refit
    shared, slopes = fit_keys(lessons, steps.standard[order], before, unit, line.calendar, turns)
    slopes *= unit * reciprocal(model.scale)
    lift, regression = lift + float(slopes @ model.centre), regression + line.x @ slopes
    found, back = lessons.run(shared, watched=True), np.argsort(order)
    live = found.inputs.reshape(len(order), -1, KEY_INPUTS)
    settled, covered = _settled(shared, live, lessons, line.owner[order])
    # A task's level can't follow the calendar. But in a stream a weekday's level is mostly old news.
    coverable = ("",) if sharing.is_table else ("", "weekday")
    covered &= [bool(key.fields) or key.calendar in coverable for key in shared.keys]
    shared = replace(shared, covered=covered, centre=centre, lift=lift, slopes=slopes, clock=())
    shared = replace(shared, snapshot=found.levels[found.levels["hash"] > 0].tobytes())
    gauge = 0.0
    if before and not any((each.covered | each.dormant).all() for each in (before, shared)):
        # A constant may lie with the tasks' levels in this run, and with the others in the workers'.
        excess = stored[order] - unit * settled[:, ~covered, _VALUE].sum(axis=(1, 2))
        gauge = np.mean(excess[-len(order) // 4 :])
    return _as_answered(steps, shared, live[back], settled[back], gauge, stored, regression)


def _settled(shared: Shared, live: Floats, lessons: Lessons, owner: Ints) -> tuple[Floats, Mask]:
    """The inputs (rows, keys, KEY_INPUTS) before any label of a row's own time, and the covered keys."""
    settled, covered, tasks = live.copy(), shared.covered.copy(), owner.max() + 1
    for at in np.flatnonzero([not key.own for key in shared.keys]):
        slots, times = lessons.places(shared.keys[at])[1], lessons.heads[:, AT]
        moments = slots * len(times) + np.searchsorted(times, times)
        _, firsts, which = np.unique(moments, return_index=True, return_inverse=True)
        settled[:, at], pairs = live[firsts[which], at], which * tasks + owner
        later = pairs[(which > 0) & (slots[firsts[which - 1]] == slots)]
        covered[at] = np.isin(later - tasks, pairs).sum() > COVERED[int(covered[at])] * len(later)
    return settled, covered


def _as_answered(
    steps: Steps, shared: Shared, live: Floats, settled: Floats, gauge: float, stored: Floats, lines: Floats
) -> Steps:
    """A row may be asked about before the other labels of its time, or after.

    With rows to spare, half are taken each way. Else, and in a panel, all are taken to come before.
    """
    unit, covered = shared.unit, shared.covered
    is_common = ~np.array([key.own for key in shared.keys])
    is_mixed = len(live) >= MANY_ROWS and (is_common & ~covered & ~shared.dormant).any()
    is_late = is_mixed & (np.random.default_rng(0).random(len(live)) < 0.5)
    inputs, kinds = np.where(is_late[:, None, None], live, settled), steps.likeliest.deviations**2
    own = unit * settled[:, covered, _VALUE].sum(axis=(1, 2)) - gauge
    shifts = unit * inputs[..., _VALUE].sum(axis=(1, 2)) - own
    usual = unit**2 * np.maximum(settled[:, 1:, _VARIANCE], 0).sum(axis=1)
    doubts = unit**2 * np.maximum(inputs[:, 1:, _VARIANCE], 0).sum(axis=1)
    share = float(np.clip(1 - np.median(usual / kinds), LEAST_NOISE_SHARE, 1))
    deviations = np.sqrt(share * kinds + doubts + steps.likeliest.blur)
    inputs[:, is_common & covered | shared.dormant] = 0  # they would only tell the trees which time it is
    totals = shifts, shifts + steps.means, own - shared.lift + lines - steps.means
    rerun = Rerun(shifts - stored, deviations, np.column_stack([inputs.reshape(len(live), -1), *totals]))
    return steps.with_rerun(replace(shared, noise_share=share), rerun)
