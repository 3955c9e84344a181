"""Any input file as task messages or as events, for the commands that feed the service."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import chain, islice, repeat

import msgspec
from msgspec import Raw
from msgspec.structs import replace as amend

from taskmix.files.options import TableOptions, is_table
from taskmix.files.source import Numbered, OnProgress, Source, read_lines
from taskmix.files.tables.grouping import Grouped, group, read_grouped
from taskmix.files.tables.reading import read_table
from taskmix.files.tables.table import Table
from taskmix.files.tables.values import Series, Values
from taskmix.state.errors import InputError
from taskmix.state.features.dates import likely_orders, parse_date
from taskmix.state.features.encoding import MAX_LEVELS, Encoding, learn_levels
from taskmix.state.features.values import Value, parse_number
from taskmix.state.storage.formats import PARSE_ERRORS
from taskmix.state.wording import quote_all
from taskmix.stream.settings import EventOptions
from taskmix.stream.wire.batching import encode_task

# As a number it would be another id, and the sender of events need not know which columns are ids.
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_OPEN_DATE = re.compile(r"[0-9]{1,2}([-/.]) ?[0-9]{1,2}\1 ?[0-9]{4}|[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}\b")
_MOST_HELD, _FIELDS = 1_000_000, msgspec.json.Decoder(dict[str, Raw])
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def read_messages(
    source: Source, table: TableOptions, known: Encoding | None
) -> tuple[Numbered, Encoding | None]:
    """With their encoding. JSON Lines are streamed, unchecked. A table is read whole."""
    if not is_table(source, table, known):
        return read_lines(source, table.charset), known
    grouped = read_grouped(source, table, known)
    if role := next((role for role in ("weight", "offset") if getattr(grouped.encoding, role)), None):
        remedy = "add --events, so that each row is an event"
        raise InputError(f"a task message has no place for a row's {role}: {remedy}")
    if grouped.encoding.crossed:
        grouped = _without_crossed(grouped, table, learned=known is None)
    return _encode(grouped, source.on_progress), grouped.encoding


def _without_crossed(grouped: Grouped, options: TableOptions, learned: bool) -> Grouped:
    """A message holds only features, so a column of many levels becomes indicators, unless a model has it."""
    table, encoding = grouped.table, grouped.encoding
    names = quote_all([column.name for column in encoding.crossed])
    fate = f"only their {MAX_LEVELS} commonest levels count" if learned else "they are left out"
    problem = f"{names} have too many levels for task messages, so {fate}"
    table.warnings.append(f"{table.source}: {problem}: --events keeps all")
    columns = list(encoding.columns)
    for own in encoding.crossed if learned else ():
        counts = Counter(table.cells(table.find(own.name)).texts())
        columns[columns.index(own)] = learn_levels(own.name, counts, may_cross=False)
    return group(table, grouped.roles, options, amend(encoding, columns=columns))


def _encode(grouped: Grouped, on_progress: OnProgress) -> Numbered:
    requests = grouped.requests
    for task, line in enumerate(grouped.table.lines[grouped.first_rows].tolist()):
        if not (message := requests.as_message(task))["query"]:
            del message["query"]
        on_progress(task, len(requests))
        yield line, encode_task(message)


def read_events(source: Source, options: TableOptions, events: EventOptions, dated: bool = False) -> Numbered:
    """A table's columns get the spelling that `events` has for them, and its ids stay text.

    `dated` says that the model's times are dates, so that a number among them may be a spreadsheet's serial.
    """
    if not source.is_table:
        return _dated(read_lines(source, options.charset), options.date_order)
    ids = [name for name in (*events.task, events.event_id) if name and not name.startswith("@")]
    others = [name for name in (events.target, events.time, events.weight, events.offset) if name]
    table = read_table(source, ids, others, options)
    spelled = {table.find(name): name for name in (*others, *ids) if table.has(name)}
    values, columns = Values(table, options), dict[str, Sequence[Value]]()
    for column, own in enumerate(table.names):
        if name := spelled.get(column, own):
            series = values[own]  # refuses a name that two columns have
            is_dated = dated and name == events.time
            columns[name] = series.cells.texts() if name in ids else _cells(series, is_dated)
    table.log_warnings()
    return _rows(table, columns, source.on_progress)


def _dated(lines: Numbered, order: str | None) -> Numbered:
    """Dates such as 05/01/2026 in ISO's form, if the first event has any and others settle their order."""
    held, orders = list(islice(lines, 1)), [order] if order else ["dmy", "mdy"]
    names = [name for _, first in held for name, text in _texts(first).items() if _OPEN_DATE.match(text)]
    for line in chain([held.pop()], islice(lines, _MOST_HELD)) if names else ():
        held.append(line)
        if len(orders := likely_orders([*filter(None, map(_texts(line[1]).get, names))], orders)) == 1:
            break
    if not names or len(orders) > 1:
        yield from chain(held, lines)
    else:
        yield from ((number, _in_iso(value, names, orders[0])) for number, value in chain(held, lines))


def _in_iso(value: bytes, names: list[str], order: str) -> bytes:
    texts = _texts(value)
    days = {name: parse_date(texts.get(name, ""), order) for name in names}
    written = {name: _iso(day) for name, day in days.items() if day is not None}
    return msgspec.json.encode(_FIELDS.decode(value) | written) if written else value


def _texts(value: bytes) -> dict[str, str]:
    try:
        return {name: text for name, text in msgspec.json.decode(value).items() if isinstance(text, str)}
    except (*PARSE_ERRORS, AttributeError):
        return {}


def _cells(series: Series, is_dated: bool) -> Sequence[Value]:
    """Numbers and dates as the whole column shows them to be written. A cell that is neither stays text."""
    texts = series.cells.texts()
    if series.type == "date" or (is_dated and series.type == "number"):
        with suppress(InputError):  # the service refuses such events one by one
            if (dates := series.dates()).order or series.type == "number":
                return list(map(_iso, dates.values.tolist()))
    if series.type != "number" or any(map(_CODE.fullmatch, texts)):
        return texts
    try:
        return [None if math.isnan(number) else number for number in series.numbers().values.tolist()]
    except InputError:
        numbers = zip(texts, map(parse_number, texts, repeat(series.decimal())), strict=True)
        return [own.value if own and math.isfinite(own.value) else text for text, own in numbers]


def _iso(days: float) -> str | None:
    if math.isnan(days):
        return None
    moment = _EPOCH + timedelta(milliseconds=round(days * 86_400_000))
    return moment.isoformat().removesuffix("T00:00:00+00:00")


def _rows(table: Table, columns: dict[str, Sequence[Value]], on_progress: OnProgress) -> Numbered:
    for row, (line, *cells) in enumerate(zip(table.lines.tolist(), *columns.values(), strict=True)):
        on_progress(row, len(table))
        fields = {name: cell for name, cell in zip(columns, cells, strict=True) if cell != ""}
        yield line, msgspec.json.encode(fields)
