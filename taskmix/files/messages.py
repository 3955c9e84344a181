"""Any input file as task messages, for the commands that feed the service."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from msgspec.structs import replace as amend

from taskmix.files.options import TableOptions, is_table
from taskmix.files.output import StrPath
from taskmix.files.source import OnProgress, open_source
from taskmix.files.tables.grouping import Grouped, group, read_grouped
from taskmix.files.text import Numbered, read_lines
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Encoding
from taskmix.state.features.levels import MAX_LEVELS, learn_levels
from taskmix.state.wording import quote_all
from taskmix.stream.wire.requests import Requests
from taskmix.stream.wire.writing import encode_task


@dataclass(frozen=True)
class Messages:
    """A file's messages as JSON, each with the line on which it starts. They can be iterated once."""

    name: str  # the file's, for errors
    encoding: Encoding | None  # for `Model.encoding`
    numbered: Numbered

    def __iter__(self) -> Numbered:
        return self.numbered


def read_messages(
    path: StrPath,
    table: TableOptions,
    encoding: Encoding | None = None,
    on_progress: OnProgress | None = None,
) -> Messages:
    """JSON Lines are streamed, unchecked. A table is read whole, and follows `encoding` if given."""
    source = open_source(path, on_progress)
    if not is_table(source, table, encoding):
        return Messages(source.name, encoding, read_lines(source, table.charset))
    grouped = read_grouped(source, table, encoding)
    if role := next((role for role in ("weight", "offset") if getattr(grouped.encoding, role)), None):
        remedy = "add --events, so that each row is an event"
        raise InputError(f"a task message has no place for a row's {role}: {remedy}")
    if grouped.encoding.crossed:
        grouped = _without_crossed(grouped, table, learned=encoding is None)
    return Messages(source.name, grouped.encoding, _encode(grouped, on_progress))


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


def _encode(grouped: Grouped, on_progress: OnProgress | None) -> Numbered:
    requests = Requests.plain(grouped.ids, grouped.tasks, grouped.queries)
    for task, line in enumerate(grouped.table.lines[grouped.first_rows].tolist()):
        if not (message := requests.as_message(task))["query"]:
            del message["query"]
        if on_progress:
            on_progress(task, len(requests))
        yield line, encode_task(message)
