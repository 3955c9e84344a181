"""Any input file as events: JSON Lines as they are, and a table's rows each as a JSON object."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import msgspec

from taskmix.files.lines import read_lines
from taskmix.files.messages import Messages
from taskmix.files.options import TableOptions
from taskmix.files.output import StrPath
from taskmix.files.source import OnProgress, open_source
from taskmix.files.tables.reading import read_table
from taskmix.files.tables.table import Table
from taskmix.files.tables.values import Values
from taskmix.state.errors import InputError
from taskmix.state.features.numbers import decimal_evidence, parse_number
from taskmix.state.features.values import Value
from taskmix.stream.settings import EventOptions

log = logging.getLogger(__name__)

# As a number it would be another id, and the sender of events need not know which columns are ids.
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def read_events(
    path: StrPath,
    options: TableOptions,
    events: EventOptions,
    on_progress: OnProgress | None = None,
    dated: bool = False,
) -> Messages:
    """A table's columns get the spelling that `events` has for them, and its ids stay text.

    `dated` says that the model's times are dates, so that a number among them may be a spreadsheet's serial.
    """
    source = open_source(path, on_progress)
    if not source.is_table:
        return Messages(source.name, None, read_lines(source, options.charset))
    ids = [name for name in (*events.task, events.event_id) if name and not name.startswith("@")]
    others = [name for name in (events.target, events.time, events.weight, events.offset) if name]
    table = read_table(source, ids, others, options)
    names = list(table.names)
    for name in (name for name in (*others, *ids) if table.has(name)):
        names[table.find(name)] = name
    values = Values(table, options)
    columns = {
        name: table.texts(column) if name in ids else _cells(values, table.find(table.names[column]), options)
        for column, name in enumerate(names)
        if name
    }
    if dated and events.time in columns and values.type_of(time := table.find(events.time)) == "number":
        with suppress(InputError):  # the service refuses such events one by one
            columns[events.time] = list(map(_iso, values.dates(time).values.tolist()))
    for warning in table.warnings:
        log.warning("%s", warning)
    return Messages(source.name, None, _rows(table, columns, on_progress))


def _cells(values: Values, column: int, options: TableOptions) -> Sequence[Value]:
    """Numbers and dates as the whole column shows them to be written. A cell that is neither stays text."""
    texts, kind = values.table.texts(column), values.type_of(column)
    if kind == "number" and not any(map(_CODE.fullmatch, texts)):
        try:
            return [
                None if math.isnan(number) else number for number in values.numbers(column).values.tolist()
            ]
        except InputError:
            decimal, doubtful = (options.decimal, None) if options.decimal else decimal_evidence(texts)
            if doubtful and "," in doubtful:
                raise
            numbers = (parse_number(text, decimal or "point") for text in texts)
            return [
                text if n is None or not math.isfinite(n.value) else n.value
                for text, n in zip(texts, numbers, strict=True)
            ]
    if kind == "date":
        with suppress(InputError):
            if (dates := values.dates(column)).order:
                return list(map(_iso, dates.values.tolist()))
    return texts


def _iso(days: float) -> str | None:
    if math.isnan(days):
        return None
    return (
        (_EPOCH + timedelta(milliseconds=round(days * 86_400_000)))
        .isoformat()
        .removesuffix("T00:00:00+00:00")
    )


def _rows(
    table: Table, columns: dict[str, Sequence[Value]], on_progress: OnProgress | None
) -> Iterator[tuple[int, bytes]]:
    for row, (line, *cells) in enumerate(zip(table.lines.tolist(), *columns.values(), strict=True)):
        if on_progress:
            on_progress(row, len(table))
        yield (
            line,
            msgspec.json.encode(
                {name: cell for name, cell in zip(columns, cells, strict=True) if cell != ""}
            ),
        )
