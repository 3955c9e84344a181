"""The error of what was served, from a service's replies. They are joined on disk, so memory is bounded."""

from __future__ import annotations

import json
import math
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from msgspec import UNSET

from taskmix.reports.formatting import columns, figure, shorten
from taskmix.state.errors import InputError
from taskmix.state.features.values import as_id
from taskmix.state.wording import named, quote
from taskmix.stream.records.topics import Record
from taskmix.stream.wire.event_messages import EventReply, ServedWith

Figures = dict[str, Any]
Replies = Iterator[tuple[Record, EventReply]]

MOST_SEGMENTS, SHOWN_SEGMENTS = 10_000, 30  # the largest
NO_VALUE = "(none)"
_LARGEST = 1e150  # whose square is finite
_COLUMNS = "task, id, time, place, rows, retracts, late, served, lower, upper, last, segment, actual"
_MEASURES = ("events", "rmse", "mae", "bias", "coverage", "last_value_rmse")

# An event is known by its task, its id and its time, which a late label's reply repeats. Without an id, each
# reply is an event. It has what it was first served, and its latest label, unless that was taken back.
_EVENTS = """
CREATE TABLE {name} AS
WITH placed AS (
  SELECT *, CASE WHEN id IS NULL THEN rowid END AS alone,
    CASE WHEN time = '' THEN coalesce(max(nullif(time, '')) OVER whole, '') ELSE time END AS moment,
    max(CASE WHEN retracts THEN place END) OVER whole AS retracted
  FROM replies WINDOW whole AS (PARTITION BY task, coalesce(id, rowid))
), joined AS (
  SELECT task, id, moment, first_value(place) OVER firsts AS place, first_value(rows) OVER labels AS rows,
    first_value(served) OVER firsts AS served, first_value(lower) OVER firsts AS lower,
    first_value(upper) OVER firsts AS upper, first_value(last) OVER firsts AS last,
    first_value(late) OVER firsts OR first_value(actual) OVER firsts IS NULL AS late,
    first_value(segment) OVER firsts AS segment, actual,
    row_number() OVER labels AS turn
  FROM placed WHERE place > coalesce(retracted, '')
  WINDOW firsts AS (PARTITION BY task, id, moment, alone ORDER BY served IS NULL, NOT late, place),
    labels AS (PARTITION BY task, id, moment, alone ORDER BY actual IS NULL, place DESC)
)
SELECT *, row_number() OVER (PARTITION BY {task} id, moment, actual ORDER BY task, place DESC) AS nth FROM (
  SELECT task, coalesce(id, '') AS id, moment, place, served, lower, upper, segment, actual,
    CASE WHEN late THEN last ELSE lag(actual) OVER (PARTITION BY task ORDER BY rows, place) END AS last
  FROM joined WHERE turn = 1 AND actual IS NOT NULL
) WHERE served IS NOT NULL
"""
_ON_BOTH = """(
SELECT events0.segment, actual, {own}.served, {own}.lower, {own}.upper, events0.last
FROM events0 JOIN events1 USING ({task}id, moment, actual, nth)
)"""
_FIGURES = """
SELECT {segment}, count(*), avg((e.served - e.actual) * (e.served - e.actual)), avg(abs(e.served - e.actual)),
  avg(e.served - e.actual), avg(e.actual BETWEEN e.lower AND e.upper),
  avg((coalesce(e.last, e.served) - e.actual) * (coalesce(e.last, e.served) - e.actual))
FROM {table} AS e {group}
"""


def audit(services: Sequence[Replies], by: str | None, same_tasks: bool = True) -> list[Figures]:
    """For a service and perhaps a candidate, on the events that both served. Segments are the first's."""
    tables, task = [f"events{number}" for number in range(len(services))], "task, " * same_tasks
    has_field = False
    try:
        with closing(sqlite3.connect("")) as store:  # a temporary file, which goes when it is closed
            for table, replies in zip(tables, services, strict=True):
                store.execute(f"CREATE TABLE replies ({_COLUMNS})")
                values = ", ".join("?" for _ in _COLUMNS.split())
                store.executemany(f"INSERT INTO replies VALUES ({values})", _rows(replies, by))
                has_field |= store.execute("SELECT count(segment) FROM replies").fetchone()[0] > 0
                store.execute(_EVENTS.format(name=table, task=task))
                store.execute("DROP TABLE replies")
            if len(tables) > 1:
                store.execute(f"CREATE INDEX keys ON events1 ({task}id, moment, actual, nth)")
                tables = [_ON_BOTH.format(own=table, task=task) for table in tables]
            found = [_figures(store, table, by) for table in tables]
    except sqlite3.OperationalError as error:
        raise InputError(
            f"the replies can't be sorted on disk ({error}): set TMPDIR, or use --since"
        ) from None
    if by and found[0]["overall"]["events"] and not has_field:
        raise InputError(
            f"no reply has the field {quote(by)}: "
            f"serve with it in {named('keep')}, or use component or task_id"
        )
    return found


def _figures(store: sqlite3.Connection, table: str, by: str | None) -> Figures:
    def measured(segment: str, group: str) -> Iterator[tuple[str, Figures]]:
        query = _FIGURES.format(segment=segment, table=table, group=group)
        for name, events, squares, *means, last in store.execute(query):
            figures = events, squares and math.sqrt(squares), *means, last and math.sqrt(last)
            yield name, dict(zip(_MEASURES, figures, strict=True))

    largest = f"GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT {MOST_SEGMENTS}"
    segments = measured(f"coalesce(segment, '{NO_VALUE}')", largest) if by else ()
    return {"overall": dict(measured("''", ""))[""], "segments": dict(segments)}


def _rows(replies: Replies, by: str | None) -> Iterator[tuple[Any, ...]]:
    """Of _COLUMNS. A reply without the field `by` has no segment."""
    for record, reply in replies:
        if reply.actual is UNSET and reply.event_id is UNSET:
            continue
        served, then = reply.prediction, ServedWith(reply.lower, reply.upper, reply.component, None)
        if reply.served is not UNSET:
            served, then = reply.served, then if reply.served_with is UNSET else reply.served_with
        kept = {} if reply.event is UNSET else reply.event
        fields = {"component": then.component, "task_id": reply.task_id} | kept
        yield (
            reply.task_id,
            None if reply.event_id is UNSET else as_id(reply.event_id) or None,
            "" if reply.time is UNSET else str(reply.time),
            f"{record.timestamp:015}{record.partition:05}{record.offset:019}",
            reply.rows,
            reply.retracted is True,
            reply.served is not UNSET,
            *map(_bounded, (served, then.lower, then.upper, then.last_value)),
            _segment(fields[by]) if by in fields else None,
            None if reply.actual is UNSET else _bounded(reply.actual),
        )


def _segment(value: object) -> str:
    if value is None:
        return NO_VALUE
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def _bounded(value: float | None) -> float | None:
    return value and min(max(value, -_LARGEST), _LARGEST)


def describe(found: Figures, by: str | None) -> Iterator[str]:
    """Of what `--json` prints."""
    other = found.get("against")
    shown = [("all", found["overall"], other and other["overall"])] + [
        (shorten(name, 40), own, other and other["segments"][name])
        for name, own in list(found["segments"].items())[:SHOWN_SEGMENTS]
    ]
    rows = [[shorten(by or "", 40), "events", "RMSE", "MAE", "bias", "coverage", "last value's RMSE"]]
    rows[0] += [f"RMSE of {shorten(other['prefix'], 40)}", "its RMSE over ours"] if other else []
    for name, own, theirs in shown:
        errors = (figure(own[each], 4) for each in ("rmse", "mae", "bias"))
        coverage = "" if own["coverage"] is None else f"{own['coverage']:.1%}"
        rows.append([name, f"{own['events']:,}", *errors, coverage, figure(own["last_value_rmse"], 4)])
        if theirs:
            ratio = f"{theirs['rmse'] / own['rmse']:.3f}" if own["rmse"] else ""
            rows[-1] += [figure(theirs["rmse"], 4), ratio]
    yield from columns(rows, "<" + ">" * (len(rows[0]) - 1))
    if (more := len(found["segments"]) - SHOWN_SEGMENTS) > 0:
        yield f"and {more:,} smaller ones, which --json has"
