"""Whole tasks through the compiled step: to answer their queries, or to show a fit its one-step errors."""

from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ...features.encoder import LABEL, OFFSET, SHARED, TIME, WEIGHT, X, ids_of
from ...model.dynamics import Clock
from ...model.kinds import Model
from ...model.shared import MOST_LEVELS, Shared
from ...tasks import Floats, Ints, Rows, Tasks
from . import lags
from .answers import Expected
from .levels import Table
from .plan import Plan
from .step import FRESH, ORDER, REPORTED, TEACHES, Trace, step
from .timeline import in_time


class Run(NamedTuple):
    found: Expected  # for the rows that were asked about, and then for each task after its last label
    # What each kind makes of each task after its last label.
    likelihoods: Floats  # (kinds, tasks)
    precisions: Floats  # (kinds, tasks)
    levels: Floats  # (kinds, tasks): what time adds there, seasons aside
    constants: Floats  # (kinds, tasks, rank): the mean of u
    trace: Trace  # (kinds, labelled rows) each
    inputs: Floats  # (answers, inputs): the lags, if the plan keeps them for no correction of its own
    beliefs: Floats  # (tasks, kinds, state, width) after their last labels, if those are kept


def run_rows(
    model: Model,
    plan: Plan,
    table: Floats,
    owner: Ints,
    labelled: int,
    asked: Ints,
    shared: Table,
    keeps: bool,
) -> Run:
    """`table` has so many encoded rows to learn, then queries, and last a row for the end of each task.

    The rows that are `asked` are answered, and then those ends. Beliefs are there only if it `keeps` them.
    """
    tasks = int(owner.max(initial=-1)) + 1
    ends = np.arange(len(table) - tasks, len(table))
    times, answers, count = table[:, TIME].copy(), np.full(len(table), -1), len(asked) + tasks
    times[ends], answers[np.append(asked, ends)] = np.inf, np.arange(count)
    order, orders = in_time(times, owner), np.zeros(len(table), ORDER)
    owner, learns = owner[order], order < labelled
    orders["slot"], orders["answer"], orders["learns"] = owner * keeps, answers[order], learns
    orders["source"] = np.where(np.diff(owner, prepend=-1), FRESH, orders["slot"])
    if len(shared.keys):
        orders["task"], orders["learns"] = (-1 - owner) % 2**32, TEACHES * learns
    found, trace = Expected.empty(model.kinds, count), np.empty((len(Trace._fields), model.kinds, len(table)))
    shows_lags = plan.keeps_pasts and not plan.correction.size
    inputs = np.zeros((count * shows_lags, lags.width_of(model.features)))
    reports = np.empty((tasks, model.kinds, REPORTED + plan.wear.shape[1]))
    states = plan.states(tasks if keeps else 1)
    step(len(table), plan, shared, orders, table[order], states, (*found, trace, inputs, reports))

    likelihoods, precisions, levels = reports[..., :REPORTED].T
    constants = np.zeros((model.kinds, tasks, model.rank))
    for kind, used in enumerate(spread.any(axis=0) for spread in model.spread):
        constants[kind][:, used] = reports[:, kind, REPORTED : REPORTED + np.count_nonzero(used)]
    traced = Trace(*trace[..., np.argsort(order, kind="stable")[:labelled]])
    return Run(found, likelihoods, precisions, levels, constants, traced, inputs, states.beliefs)


def follow(model: Model, tasks: Tasks, queries: Rows, keeps_beliefs: bool = False) -> Run:
    """A query sees the labels up to its time."""
    dynamics = model.dynamics
    assert dynamics
    clock, (known, asked, dated) = dynamics.clock, _times(dynamics.clock, tasks, queries)
    if clock.calendar and not dated:  # the seasons are unknown, and so is what the correction would say
        model = model.with_dynamics(clock=replace(clock, calendar=False), correction=None)
    last, counts = np.where(tasks.sizes > 0, -np.inf, clock.end), queries.sizes[:, None]
    np.maximum.at(last, tasks.owner, known)
    usual = np.where(counts, queries.sums(queries.x) / np.maximum(counts, 1), model.centre)
    parts = tasks, queries, Rows(usual, np.arange(len(tasks) + 1))
    crossed = len(model.shape.crossed) if model.shape else 0
    table = np.vstack(list(map(_table, parts, (known, asked, last), repeat(crossed))))
    shared = Table.of(None)
    if (snapshot := dynamics.shared) and tasks.shared is None:
        shared = _as_published(snapshot, len(known), table.shape[1])
        ids = np.vstack([ids_of(part, model.encoding, snapshot.fields) for part in parts])
        table = np.hstack([table, ids])
    elif snapshot:  # the rows do not hold what the correction would see of the levels
        model = model.with_dynamics(correction=None)
    owner, answered = np.concatenate([part.owner for part in parts]), len(known) + np.arange(len(asked))
    run = run_rows(model, Plan.of(model), table, owner, len(known), answered, shared, keeps_beliefs)
    elapsed = np.maximum(last, clock.start - clock.reach) - clock.end
    run.levels[:] += np.outer(dynamics.drift, elapsed) + np.interp(last, dynamics.knots, dynamics.path)
    return run


def _as_published(shared: Shared, rows: int, ids: int) -> Table:
    """Only a task's own levels learn, from its rows here. The others stay as the model has them."""
    own = sum(key.own for key in shared.keys)
    table = Table.of(shared, 2 * (len(shared.levels) + min(own * rows, MOST_LEVELS)), ids)
    table.keys["learns"] = table.keys["own"]
    table.add(shared.levels)
    return table


def _table(rows: Rows, times: Floats, crossed: int) -> Floats:
    table = np.full((len(times), X + rows.features + crossed), np.nan)
    table[:, TIME], table[:, X : X + rows.features] = times, rows.x
    given = getattr(rows, "y", None), rows.precisions, rows.baselines, rows.shared
    for column, values in zip((LABEL, WEIGHT, OFFSET, SHARED), given, strict=True):
        table[:, column] = np.nan if values is None else values
    if rows.levels is not None:
        levels = rows.levels[:, :crossed]
        table[:, X + rows.features :][:, : levels.shape[1]] = levels
    return table


def _times(clock: Clock, tasks: Tasks, queries: Rows) -> tuple[Floats, Floats, bool]:
    """And whether all were given. Else labels come a usual gap apart up to the clock's end."""
    dated = all(part.times is not None or not len(part.x) for part in (tasks, queries))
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
    return times, asked, dated
