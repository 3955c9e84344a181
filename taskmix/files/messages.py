"""Any input file as task messages, for the commands that feed the service."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace as amend

from taskmix.files.lines import read_lines
from taskmix.files.options import TableOptions, is_table
from taskmix.files.output import StrPath
from taskmix.files.source import OnProgress, open_source
from taskmix.files.tables.grouping import Grouped, group, read_grouped
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Encoding
from taskmix.state.features.levels import MAX_LEVELS, learn_indicators
from taskmix.state.wording import quote_all
from taskmix.stream.wire.writing import encode_task


@dataclass(frozen=True)
class Messages:
    """A file's messages as JSON, each with the line on which it starts. They can be iterated once."""

    name: str  # the file's, for errors
    encoding: Encoding | None  # for `Model.encoding`
    numbered: Iterator[tuple[int, bytes]]

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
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
        raise InputError(
            f"a task message has no place for a row's {role}: add --events, so that each row is an event"
        )
    if grouped.encoding.crossed:
        grouped = _without_crossed(grouped, table, learned=encoding is None)
    return Messages(source.name, grouped.encoding, _encode(grouped, on_progress))


def _without_crossed(grouped: Grouped, options: TableOptions, learned: bool) -> Grouped:
    """A message holds only features, so a column of many levels becomes indicators, unless a model has it."""
    table, encoding = grouped.table, grouped.encoding
    names = quote_all([column.name for column in encoding.crossed])
    fate = f"only their {MAX_LEVELS} commonest levels count" if learned else "they are left out"
    table.warnings[:] = [
        f"{table.source}: {names} have too many levels for task messages, so {fate}: --events keeps all"
    ]
    columns = [
        learn_indicators(own.name, table.texts(table.find(own.name)))
        if learned and own in encoding.crossed
        else own
        for own in encoding.columns
    ]
    return group(table, grouped.roles, options, amend(encoding, columns=columns))


def _encode(grouped: Grouped, on_progress: OnProgress | None) -> Iterator[tuple[int, bytes]]:
    tasks, queries = grouped.tasks, grouped.queries
    for task, task_id in enumerate(grouped.ids):
        rows = slice(*tasks.offsets[task : task + 2])
        message = {"task_id": task_id, "x": tasks.x[rows], "y": tasks.y[rows]}
        if queries.sizes[task]:
            message["query"] = queries.x[slice(*queries.offsets[task : task + 2])]
        if on_progress:
            on_progress(task, len(grouped.ids))
        yield int(grouped.table.lines[grouped.first_rows[task]]), encode_task(message)
