"""A table's rows as tasks."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from taskmix.files.options import TableOptions
from taskmix.files.source import Source
from taskmix.files.tables.columns import Names, encode_column, find_all, learn_columns, numbers_in
from taskmix.files.tables.delimited import read_table
from taskmix.files.tables.table import Table
from taskmix.files.tables.values import Values
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Column, DateColumn, Encoding, NumberColumn
from taskmix.state.features.spelling import text_key
from taskmix.state.tasks import Floats, Ints, Mask, Rows, Tasks, offsets_of
from taskmix.state.wording import named, quote, quote_all

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Grouped:
    """A table's tasks, in the order in which they first appear."""

    ids: list[str]
    tasks: Tasks
    queries: Rows
    encoding: Encoding
    table: Table
    first_rows: Ints  # (tasks,): the table's row in which each task first appears
    query_rows: Ints  # (query rows,): the table's row of each


def read_grouped(source: Source, options: TableOptions, known: Encoding | None) -> Grouped:
    """Read a table, with the encoding that is `known` or else with one learned from it."""
    task, target = options.task or (known and known.task_names[0]), options.target or (known and known.target)
    if not task or not target:
        raise InputError(
            f"{source.name} is not JSON Lines, so it is read as a table: say which column names the task "
            "and which is to be predicted, with --task COLUMN --target COLUMN"
        )
    if known is None:
        table = read_table(source, [task, target], [], options.charset)
        keys = table.find(task), table.find(target)
        return learn_and_group(table, *keys, options, options.features, options.categories)
    if options.features or options.categories:
        raise InputError(
            "the model says which columns it uses, and how: leave out --features and --categories"
        )
    required = [task, target] if options.target else [task]
    table = read_table(
        source, required, [target, *(column.name for column in known.columns)], options.charset
    )
    if not table.has(target):
        table.warnings.append(f"{table.source} has no column {quote(target)}, so every row is a query")
    return group(table, table.find(task), table.find(target) if table.has(target) else None, options, known)


def learn_and_group(
    table: Table, task: int, target: int, options: TableOptions, features: Names, categories: Names
) -> Grouped:
    """Group a table by an encoding that is learned from its labelled rows."""
    if task == target:
        both = f"{named('groups', flag='task')} and {named('y', flag='target')}"
        raise InputError(f"{table.source}: {both} name the same column: name two")
    values = Values(table, options)
    ids, owner = _owners(table, task)
    labels = values.numbers(target, ", as a target is always a number")
    labelled = ~np.isnan(labels.values)
    if not labelled.any():
        raise InputError(
            f"{table.source}: column {quote(table.names[target])} has no value, so there is nothing to learn "
            "from: fill in some, or take the columns from a model"
        )
    chosen, codes = find_all(table, features), find_all(table, categories)
    columns = learn_columns(values, chosen, codes, [task, target], labelled, owner)
    settled: dict[str, Any] = {"decimal": values.decimal, "missing": options.missing or "drop"}
    encoding = Encoding(
        task=table.names[task],
        target=table.names[target],
        target_unit=labels.unit,
        columns=columns,
        **settled,
    )
    return _assemble(values, ids, owner, labels.values, encoding, encoding.missing)


def group(table: Table, task: int, target: int | None, options: TableOptions, known: Encoding) -> Grouped:
    """Group a table as the one that a model was fitted to."""
    if absent := [column.name for column in known.columns if not table.has(column.name)]:
        present = [name for name in table.names if name]
        raise InputError(
            f"{table.source} has no column {quote_all(absent)}, only {quote_all(present)}: "
            f"add what the model predicts from, or fit it again with other {named('features')}"
        )
    values = Values(table, options, known.decimal)
    ids, owner = _owners(table, task)
    y = np.full(len(table), np.nan) if target is None else numbers_in(values, target, known.target_unit)
    return _assemble(values, ids, owner, y, known, options.missing or known.missing)


def warn_of_unknown_tasks(asked: Grouped, known: Tasks, remedy: str) -> None:
    """Name the tasks that have queries and no `known` row: a misspelled id is answered like any other."""
    if unknown := list(compress(asked.ids, (asked.queries.sizes > 0) & (known.sizes == 0))):
        log.warning(
            "%s: a task with no labelled row gets the average of the kinds, as for %s. "
            "A model holds no task's rows, so %s",
            *(asked.table.source, quote_all(unknown), remedy),
        )


def _owners(table: Table, column: int) -> tuple[list[str], Ints]:
    numbers: dict[str, int] = {}
    cells = table.texts(column)
    owner = np.array([numbers.setdefault(cell, len(numbers)) for cell in cells], np.int64)
    if "" in numbers:
        raise InputError(
            f"{table.place(cells.index(''), column)} is empty: name the task in every row, or delete the row"
        )
    spellings: dict[str, str] = {}
    for cell in numbers:
        if (first := spellings.setdefault(text_key(cell), cell)) != cell:
            place = table.place(cells.index(cell), column)
            table.warnings.append(f"{place}: {quote(cell)} and {quote(first)} are read as different tasks")
            break
    return list(numbers), owner


def _assemble(
    values: Values, ids: list[str], owner: Ints, y: Floats, encoding: Encoding, missing: str
) -> Grouped:
    table, asked = values.table, np.isnan(y)
    x, kept, start = np.empty((len(table), len(encoding.feature_names))), ~asked, 0
    for column in encoding.columns:
        block = encode_column(values, column)
        if isinstance(column, NumberColumn | DateColumn) and (gaps := np.isnan(block[:, 0])).any():
            _report_gaps(table, column, gaps, asked, missing)
            block = np.where(gaps[:, None], column.mean, block)
            kept &= ~gaps | (missing == "fill")
        x[:, start : start + block.shape[1]] = block
        start += block.shape[1]

    def by_task(rows: Mask) -> tuple[Ints, Ints]:
        chosen = np.flatnonzero(rows)
        sizes = np.bincount(owner[chosen], minlength=len(ids))
        return chosen[np.argsort(owner[chosen], kind="stable")], offsets_of(sizes)

    (rows, offsets), (query_rows, query_offsets) = by_task(kept), by_task(asked)
    for warning in table.warnings:
        log.warning("%s", warning)
    tasks, queries = Tasks(x[rows], offsets, y[rows]), Rows(x[query_rows], query_offsets)
    return Grouped(ids, tasks, queries, encoding, table, np.unique(owner, return_index=True)[1], query_rows)


def _report_gaps(table: Table, known: Column, gaps: Mask, asked: Mask, missing: str) -> None:
    column = table.find(known.name)
    if missing == "error":
        place = table.place(int(gaps.argmax()), column)
        others = f"{named('missing', 'drop')} or {named('missing', 'fill')}"
        raise InputError(f"{place} is missing: fill it in, or use {others}")
    filled = "given the mean that the column had in the fit"
    fate = filled if missing == "fill" else f"left out ({named('missing', 'fill')} keeps such rows)"
    for rows, what, result in ((gaps & ~asked, "labelled", fate), (gaps & asked, "query", filled)):
        if count := int(rows.sum()):
            place = table.place(int(rows.argmax()), column)
            table.warnings.append(f"{place} is missing: {count:,} {what} row{'s' * (count > 1)} {result}")
