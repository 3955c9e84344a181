"""A history's forecast, with the features that the user has planned."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from taskmix.files.options import TableOptions
from taskmix.files.predictions import ours
from taskmix.files.tables.columns import encode_column
from taskmix.files.tables.grouping import Grouped, owners
from taskmix.files.tables.table import Table
from taskmix.files.tables.values import Values
from taskmix.state.errors import InputError
from taskmix.state.estimation.moving.screening import strays_warning, timely
from taskmix.state.features.encoding import CrossedColumn
from taskmix.state.inference.horizon import Step, rows_ahead, step_of, times_ahead, written
from taskmix.state.inference.prediction import clock_of
from taskmix.state.inference.quarantine import predict_screened
from taskmix.state.model.dynamics import Clock
from taskmix.state.model.kinds import Model
from taskmix.state.options import HorizonOptions, PredictOptions
from taskmix.state.tasks import Floats, Ints, Rows, Tasks, slices_of
from taskmix.state.wording import count, named, quote, quote_all

log = logging.getLogger(__name__)

MOST_ROWS, ROWS_AT_ONCE = 20_000_000, 100_000


@dataclass(frozen=True, eq=False)
class Forecast:
    history: Grouped
    tasks: Tasks  # its rows, but for those with stray times
    clock: Clock
    times: Floats  # (steps,)
    numbers: dict[str, Floats]  # (tasks, steps): the prediction, its bounds, and the quantiles as q0.5
    assumed: list[str]  # in words

    def columns(self) -> dict[str, NDArray[Any]]:
        history, steps = self.history, len(self.times)
        assert history.roles.time is not None
        own = {name: values.repeat(steps) for name, values in history.keys.items()}
        times = np.array(written(self.times, self.clock), object)
        own[history.table.names[history.roles.time]] = np.tile(times, len(history.ids))
        names = ours(list(own), list(self.numbers))
        return own | dict(zip(names, map(np.ravel, self.numbers.values()), strict=True))

    def rows(self) -> Iterator[tuple[object, ...]]:
        """After a header."""
        yield tuple(columns := self.columns())
        yield from zip(*(values.tolist() for values in columns.values()), strict=True)

    def lines(self, masses: list[str]) -> Iterator[bytes]:
        """As JSON Lines. `masses` name the quantiles, which are the last columns."""
        plain = len(names := next(rows := self.rows())) - len(masses)
        for row in rows:
            quantiles = {"quantiles": dict(zip(masses, row[plain:], strict=True))} if masses else {}
            yield msgspec.json.encode(dict(zip(names[:plain], row, strict=False)) | quantiles) + b"\n"


def forecast_of(
    model: Model,
    history: Grouped,
    future: Table | None,
    reading: TableOptions,
    ahead: HorizonOptions,
    options: PredictOptions,
) -> Forecast:
    """Features are planned by the history's rows without a label, and by the `future`, which wins."""
    clock = clock_of(model, "a forecast")
    if not len(history.tasks.y):
        remedy = "a forecast starts from the tasks' history"
        raise InputError(f"{history.table.source} has no labelled row: {remedy}")
    history.warn_of_unknown_tasks(tasks := timely(history.tasks), "put them in the history")
    for warning in strays_warning(len(history.tasks.y) - len(tasks.y)):
        log.warning("%s: %s", history.table.source, warning)
    if len(tasks) * ahead.horizon > MOST_ROWS:
        remedy = f"shorten {named('horizon')}, or take fewer tasks at a time"
        raise InputError(f"that is over {MOST_ROWS:,} rows: {remedy}")
    times = times_ahead(tasks, clock, ahead.horizon, ahead.every)
    usual = step_of(tasks, clock) if ahead.every else None
    ratio = Step.of(ahead.every or "", clock.calendar, "every").size / usual.size if usual else 1
    if not 0.9 < ratio < 1.1:
        log.warning(
            "%s is %.3g times the history's step. A row is one label, and no sum", named("every"), ratio
        )
    queries, assumed = rows_ahead(model, tasks, times)
    planned = {name: np.zeros(len(queries.x), bool) for name in assumed}
    for table, rows in ((history.table, history.query_rows), (future, np.arange(len(future or ())))):
        if table and len(rows):
            _plan(Values(table, reading, history.encoding.decimal), rows, history, times, queries, planned)
    notes = [
        f"{quote(name)} is taken to be {how}"
        + f" in {count(int(left), 'row')} without a plan" * bool(planned[name].any())
        for name, how in assumed.items()
        if (left := np.sum(~planned[name]))
    ]
    parts = []
    for part in slices_of(tasks.offsets + queries.offsets, ROWS_AT_ONCE):
        own = np.arange(len(tasks))[part]
        parts.append(predict_screened(model, tasks.take(own), queries.take(own), options).numbers)
    numbers = np.hstack(parts).reshape(-1, len(tasks), len(times))
    names = ["prediction", "lower", "upper", *(f"q{name}" for name in options.masses)]
    return Forecast(history, tasks, clock, times, dict(zip(names, numbers, strict=True)), notes)


def _plan(
    values: Values, rows: Ints, history: Grouped, times: Floats, queries: Rows, planned: dict[str, Any]
) -> None:
    """Put these rows' features in the queries. A table without the task's columns is for all tasks."""
    table, encoding = values.table, history.encoding
    assert history.roles.time is not None
    at = values[history.table.names[history.roles.time]].times(encoding).values[rows]
    steps = np.searchsorted((times[1:] + times[:-1]) / 2, at)
    is_used = np.abs(times[steps] - at) <= (1e-6 if encoding.calendar else 1e-9 * np.abs(at))
    names = [history.table.names[column] for column in history.roles.task]
    if any(map(table.has, names)):
        ids, owner = owners(values, names)
        places = {own: place for place, own in enumerate(history.ids)}
        tasks = np.array([places.get(own, -1) for own in ids])[owner[rows], None]
        is_used &= tasks[:, 0] >= 0
    else:
        tasks = np.arange(len(history.ids))[None]
    if table is not history.table and not any(map(table.has, planned)):
        remedy = f"give it a column of the model's, which are {quote_all(list(planned)) or 'none'}"
        raise InputError(f"{table.source} plans no feature: {remedy}")
    if table is not history.table and (unused := rows[~is_used & ((at <= times[-1]) | ~is_used.any())]).size:
        table.warnings.append(
            f"{table.source}: {count(len(unused), 'row')} of no task and step of this forecast left out, "
            f"from line {table.lines[unused[0]]} on"
        )
    targets = (tasks * len(times) + steps[:, None])[is_used]
    sources, targets = rows[is_used].repeat(targets.shape[1]), targets.ravel()
    if len(np.unique(targets)) < len(targets):
        table.warnings.append(f"{table.source} plans a task's step more than once: the last row counts")

    def put(name: str, into: Any, given: Any) -> None:
        is_given = ~np.isnan(given[sources]).any(axis=1)
        into[targets[is_given]], planned[name][targets[is_given]] = given[sources[is_given]], True

    for column, place in encoding.places:
        into: Any = queries.levels if isinstance(column, CrossedColumn) else queries.x
        if table.has(column.name) and place.stop > place.start:
            put(column.name, into[:, place], encode_column(values[column.name], column))
    if encoding.offset and table.has(encoding.offset) and queries.baselines is not None:
        offsets = values[encoding.offset].numbers_in(encoding.target_unit)
        put(encoding.offset, queries.baselines[:, None], offsets[:, None])
    table.log_warnings()
