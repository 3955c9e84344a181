"""A table's rows as tasks."""

from __future__ import annotations

import csv
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taskmix.files.options import TableOptions
from taskmix.files.source import Source
from taskmix.files.tables.columns import Keys, encode_column, learn_columns
from taskmix.files.tables.reading import read_table
from taskmix.files.tables.table import OTHER_ROLES, Roles, Table
from taskmix.files.tables.values import Series, Values
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import CrossedColumn, DateColumn, Encoding, NumberColumn
from taskmix.state.features.values import as_id, joined_id, text_key
from taskmix.state.model.family import impossible_label, impossible_offset
from taskmix.state.tasks import Floats, Ints, Mask, Rows, Tasks, offsets_of
from taskmix.state.wording import count, named, quote, quote_all
from taskmix.stream.wire.requests import Requests

log = logging.getLogger(__name__)

Names = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Grouped:
    """A table's tasks, in the order in which they first appear."""

    ids: list[str]
    tasks: Tasks
    queries: Rows
    encoding: Encoding
    table: Table
    roles: Roles
    first_rows: Ints  # (tasks,): the table's row in which each task first appears
    query_rows: Ints  # (query rows,): the table's row of each
    labels: Floats  # (the table's rows,): NaN for a query
    baselines: Floats  # (the table's rows,), or empty

    def checked(self, family: str | None) -> Grouped:
        """Raises InputError at the first label or offset that a named family can't have."""
        for column, found in (
            (self.roles.target, impossible_label(family, self.labels)),
            (self.roles.offset, impossible_offset(family, self.baselines)),
        ):
            if found and column is not None:
                raise Values(self.table, TableOptions())[column].error(found[1], found[0])
        return self

    @property
    def requests(self) -> Requests:
        return Requests.plain(self.ids, self.tasks, self.queries)

    @property
    def keys(self) -> dict[str, NDArray[Any]]:
        """The columns that name the tasks, with a row for each."""
        table = self.table
        values_of = table.typed or (
            lambda column: (cells := table.cells(column).coded).by_row(cells.distinct, object)
        )
        return {table.names[column]: values_of(column)[self.first_rows] for column in self.roles.task}

    def warn_of_unknown_tasks(self, known: Tasks, remedy: str) -> None:
        """Name the tasks that have queries and no `known` row: a misspelled id is answered like any other."""
        if unknown := list(compress(self.ids, (self.queries.sizes > 0) & (known.sizes == 0))):
            log.warning(
                "%s: a task with no labelled row gets the average of the kinds, as for %s. "
                "A model holds no task's rows, so %s",
                *(self.table.source, quote_all(unknown), remedy),
            )


def read_grouped(source: Source, options: TableOptions, known: Encoding | None) -> Grouped:
    """Read a table, with the encoding that is `known` or else with one learned from it."""
    if known and not known.task:
        options, known = replace(options, missing=options.missing or known.missing), None
    tasks, target = options.task or (known and known.task_names), options.target or (known and known.target)
    if not tasks or not target:
        raise InputError(
            f"{source.name} is not JSON Lines, so it is read as a table: say which column names the task "
            "and which is to be predicted, with --task COLUMN --target COLUMN"
        )
    if known and (options.features or options.categories):
        remedy = "leave out --features and --categories"
        raise InputError(f"the model says which columns it uses, and how: {remedy}")
    names = {role: getattr(options, role) or getattr(known, role, None) for role in ("target", *OTHER_ROLES)}
    optional = [role for role in ("target", "weight") if not getattr(options, role)]  # queries need neither
    required = [*tasks, *(name for role, name in names.items() if name and role not in optional)]
    expected = [target, *(column.name for column in known.columns)] if known else []
    table = read_table(source, required, expected, options)
    if not table.has(target):
        table.warnings.append(f"{table.source} has no column {quote(target)}, so every row is a query")
    present = (name if name and (name in required or table.has(name)) else None for name in names.values())
    roles = Roles(list(map(table.find, tasks)), *(table.find(name) if name else None for name in present))
    if known is None:
        return learn_and_group(table, roles, options, options.features or None, options.categories)
    return group(table, roles, options, known)


def learn_and_group(
    table: Table, roles: Roles, options: TableOptions, features: Names, categories: Names
) -> Grouped:
    """Group a table by an encoding that is learned from its labelled rows."""
    assert roles.target is not None
    values = Values(table, options)
    if twice := [column for column in roles.taken if roles.taken.count(column) > 1]:
        all_roles = "the task, the target, the time, the weight and the offset"
        raise values[twice[0]].error(f"is named twice: {all_roles} can't be the same column")
    (ids, owner), target = owners(values, roles.task), values[roles.target]
    labels = target.numbers(", as a target is a number, or true or false")
    if not (keys := Keys(ids, owner, labels.values)).labelled.any():
        remedy = "fill in some, or take the columns from a model"
        raise target.error(f"has no value, so there is nothing to learn from: {remedy}")
    chosen = None if features is None else _find_all(table, features)
    columns = learn_columns(values, chosen, _find_all(table, categories), roles, keys)
    settled: dict[str, Any] = {"target_unit": labels.unit, "missing": options.missing or "drop"}
    settled["decimal"] = min(values.marks) if len(values.marks) == 1 else None
    if roles.time is not None:
        times = values[roles.time].times(None)
        settled |= {"time": table.names[roles.time], "calendar": times.calendar, "time_order": times.order}
    for role, column, above in (("weight", roles.weight, 0), ("offset", roles.offset, -np.inf)):
        if column is not None:
            numbers = values[column].numbers().values[keys.labelled]
            usual = np.quantile(usable, 0.5, method="lower") if len(usable := numbers[numbers > above]) else 1
            settled |= {role: table.names[column], f"usual_{role}": float(usual)}
    tasks = [table.names[column] for column in roles.task]
    encoding = Encoding(task=tasks if tasks[1:] else tasks[0], target=target.name, columns=columns, **settled)
    return _assemble(values, roles, keys, encoding)


def _find_all(table: Table, names: Names) -> list[int]:
    """The columns of a list of names. As one text it is a line of CSV, so quotes protect a comma."""
    if isinstance(names, str):
        listed = next(csv.reader([names.replace("\n", " ")], skipinitialspace=True))
        names = [names] if table.has(names) else [name.strip() for name in listed if name.strip()]
    return list(dict.fromkeys(map(table.find, names or ())))


def group(table: Table, roles: Roles, options: TableOptions, known: Encoding) -> Grouped:
    """Group a table as the one that a model was fitted to."""
    if absent := [column.name for column in known.columns if not table.has(column.name)]:
        problem = f"has no column {quote_all(absent)}, only {quote_all([*filter(None, table.names)])}"
        remedy = f"add what the model predicts from, or fit it again with other {named('features')}"
        raise InputError(f"{table.source} {problem}: {remedy}")
    for role in OTHER_ROLES:
        if getattr(roles, role) is not None and getattr(known, role) is None:
            raise InputError(f"the model was fitted without {named(role)}: leave that out, or fit it again")
    values, target = Values(table, options, known.decimal), roles.target
    y = np.full(len(table), np.nan) if target is None else values[target].numbers_in(known.target_unit)
    return _assemble(values, roles, Keys(*owners(values, roles.task), y), known)


def owners(values: Values, columns: Sequence[int | str]) -> tuple[list[str], Ints]:
    """The ids of the tasks, and the task of each row."""
    parts = []
    for series in map(values.__getitem__, columns):
        cells, spellings = series.cells.coded, dict[str, str]()
        ids = list(map(as_id, cells.distinct))
        is_empty = cells.by_row([not own for own in ids], bool)
        series.refuse_any(is_empty, "is empty: name the task in every row, or delete the row")
        for cell, own in zip(cells.distinct, ids, strict=True):
            if (usual := spellings.setdefault(text_key(own).lstrip("0"), own)) != own:
                series.warn(f"and {quote(usual)} are read as different tasks", cell)
                break
        parts.append(cells.renamed(ids))
    owner = parts[0].codes
    for part in parts[1:]:
        _, first, pairs = np.unique(owner * len(part.distinct) + part.codes, True, True)
        owner = np.argsort(np.argsort(first))[pairs]
    rows = _first_rows(owner)
    names = ([part.distinct[code] for code in part.codes[rows].tolist()] for part in parts)
    return list(map(joined_id, zip(*names, strict=True))), owner


def _first_rows(owner: Ints) -> Ints:
    """Tasks are numbered as they appear, so each starts where the highest number rises."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(owner), prepend=-1))


def _assemble(values: Values, roles: Roles, keys: Keys, encoding: Encoding) -> Grouped:
    table, owner, asked = values.table, keys.owner, ~keys.labelled
    missing = values.options.missing or encoding.missing
    x, kept, levels = np.empty((len(table), len(encoding.feature_names))), ~asked, []
    for column, place in encoding.places:
        block = encode_column(values[column.name], column)
        if isinstance(column, NumberColumn | DateColumn) and (gaps := np.isnan(block[:, 0])).any():
            _report_gaps(values[column.name], gaps, asked, missing)
            block = np.where(gaps[:, None], column.mean, block)
            kept &= ~gaps | (missing == "fill")
        if isinstance(column, CrossedColumn):
            levels.append(block.astype(int))
        else:
            x[:, place] = block
    # The fields of `Rows`, in the table's order.
    by_row, zone = {"x": x, **_weights_and_offsets(values, roles, encoding, keys.labelled)}, ""
    if levels:
        by_row["levels"] = np.hstack(levels)
    if roles.time is not None:
        by_row["times"] = values[roles.time].times(encoding).values
        zone = values[roles.time].zone(by_row["times"]) if encoding.calendar else ""
    narrow = owner.astype(np.min_scalar_type(len(keys.ids)))  # numpy sorts up to 16 bits in linear time

    def by_task(rows: Mask) -> tuple[Ints, dict[str, Any]]:
        chosen = np.flatnonzero(rows)
        offsets = offsets_of(np.bincount(owner[chosen], minlength=len(keys.ids)))
        chosen = chosen[np.argsort(narrow[chosen], kind="stable")]
        taken = {name: column.take(chosen, axis=0) for name, column in by_row.items()}
        return chosen, {"offsets": offsets, "calendar": encoding.calendar, "almanac": (zone, ""), **taken}

    (rows, labelled), (query_rows, unlabelled) = by_task(kept), by_task(asked)
    table.log_warnings()
    tasks, queries = Tasks(y=keys.y[rows], **labelled), Rows(**unlabelled)
    rest = _first_rows(owner), query_rows, keys.y, by_row.get("baselines", np.empty(0))
    return Grouped(keys.ids, tasks, queries, encoding, table, roles, *rest)


def _report_gaps(series: Series, gaps: Mask, asked: Mask, missing: str) -> None:
    if missing == "error":
        others = f"{named('missing', 'drop')} or {named('missing', 'fill')}"
        raise series.error(f"is missing: fill it in, or use {others}", gaps)
    filled = "given the mean that the column had in the fit"
    fate = filled if missing == "fill" else f"left out ({named('missing', 'fill')} keeps such rows)"
    for rows, noun, result in ((gaps & ~asked, "labelled row", fate), (gaps & asked, "query row", filled)):
        if rows.any():
            series.warn(f"is missing: {count(int(rows.sum()), noun)} {result}", rows)


def _weights_and_offsets(values: Values, roles: Roles, encoding: Encoding, labelled: Mask) -> dict[str, Any]:
    """A query needs no weight."""
    table, by_row = values.table, dict[str, Any]()
    if roles.weight is not None:
        weights = (series := values[roles.weight]).numbers().values
        series.refuse_any(weights < 0, "is below 0: a weight is 0 or more")
        series.refuse_any(np.isnan(weights) & labelled, "is missing: give every labelled row a weight")
        by_row["precisions"] = np.where(np.isnan(weights), encoding.usual_weight or 1.0, weights)
    elif encoding.weight is not None:
        if labelled.any():
            table.warnings.append(f"{table.source} has no weights, so each row has the fit's usual one")
        by_row["precisions"] = np.full(len(table), encoding.usual_weight)
    if roles.offset is not None:
        by_row["baselines"] = (series := values[roles.offset]).numbers_in(encoding.target_unit)
        series.refuse_any(np.isnan(by_row["baselines"]), "is missing: give every row an offset")
    return by_row
