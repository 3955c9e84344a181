"""Choosing a table's feature columns, and turning them into numbers."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taskmix.files.tables.table import Roles
from taskmix.files.tables.values import Series, Values
from taskmix.state.errors import InputError
from taskmix.state.features.dates import SERIAL_OF_1970, from_serial
from taskmix.state.features.discovery import COPIES, LEAST_ROWS, MIRRORS, copies, mirrors
from taskmix.state.features.encoding import (
    MAX_LEVELS,
    Column,
    DateColumn,
    GapColumn,
    LevelColumn,
    NumberColumn,
    TextColumn,
    learn_levels,
    names_the_task,
    same_value,
)
from taskmix.state.features.values import is_missing, name_key
from taskmix.state.tasks import Floats, Ints, Mask
from taskmix.state.wording import count, named, quote, quote_all
from taskmix.stream.wire.refusals import MAX_FEATURES

# What R and pandas call an index column once it has been read and written again.
_INDEX_NAME = re.compile(r"__index_level_\d+__|Unnamed: \d+(\.\d+)?|\.\.\.\d+|rownames|row\.names")
# These are an index only if they also count the rows. So is a first column called X, as R names it.
_MAYBE_INDEX_NAMES = ("index", "id", "row", "rowid", "no", "nr", "#")
_PADDED = "^0[0-9]{2,}$"  # 02139 is a code, while 02 may well be a month or an hour
_DIGITS = re.compile(r"\D*([0-9]{1,15})\D*")
_LEAST_TASKS = 5  # fewer may agree by chance


@dataclass(frozen=True, eq=False)
class Keys:
    """The task and the label of each row. A column that gives either away makes a fit look too good."""

    ids: list[str]
    owner: Ints  # (rows,)
    y: Floats  # (rows,), NaN in a query

    @cached_property
    def labelled(self) -> Mask:
        return ~np.isnan(self.y)

    @cached_property
    def _numbers(self) -> Floats:
        """(tasks,): the number in each id, as 17 in store-17, or NaN."""
        return np.array([found and float(found[1]) for found in map(_DIGITS.fullmatch, self.ids)], float)

    def copied_by(self, values: Floats) -> str | None:
        """Which of the two a column repeats, value for value."""
        rows = self.labelled & ~np.isnan(values)
        if copies(x := values[rows], self.y[rows]):
            return COPIES
        return "is a copy of the task's id" if copies(x, self._numbers[self.owner[rows]]) else None

    def mirrored_by(self, values: Floats) -> str | None:
        """Which of the two a column looks like: in other units, rounded, transformed or renumbered."""
        rows = self.labelled & ~np.isnan(values)
        if mirrors(x := values[rows], self.y[rows]):
            return MIRRORS
        codes = np.full(len(self.ids), np.nan)
        codes[owner := self.owner[rows]] = x
        steps = np.diff(np.sort(codes[~np.isnan(codes)]))
        is_count = len(x) >= LEAST_ROWS and len(steps) + 1 >= _LEAST_TASKS and (steps == 1).all()
        return "only numbers the tasks" if is_count and np.array_equal(codes[owner], x) else None


def learn_columns(
    values: Values, chosen: list[int] | None, codes: list[int], roles: Roles, keys: Keys
) -> list[Column]:
    """Describe the `chosen` columns by their labelled rows. With None, take all that can serve.

    `codes` are text though they look like numbers.
    """
    table, picked, columns = values.table, chosen is not None, []
    if chosen is None:
        offered = range(len(table.names))[: table.offered]
        chosen = [at for at in offered if at not in roles.taken and _is_data(values[at], at)]
    elif roles.target in chosen:
        name = quote(table.names[roles.target])
        raise InputError(f"{table.source}: {name} is the target, so it can't be a feature: take it out")
    for column in chosen:
        series = values[table.names[column]]  # refuses a name that two columns have
        if column in codes or series.type == "text":
            found = _describe_text(series, keys, picked)
        else:
            found = _describe_numbers(series, keys, picked, values.options.missing in (None, "drop"))
        if isinstance(found, str) and picked:
            raise series.error(f"{found}: leave it out")
        if isinstance(found, str):
            series.warn(f"is unused: it {found}")
        elif found.feature_names or not isinstance(found, TextColumn):
            columns.append(found)
    if (features := sum(len(column.feature_names) for column in columns)) > MAX_FEATURES:
        raise InputError(
            f"{table.source} gives {features} features, and a model takes up to {MAX_FEATURES:,}: "
            f"name the columns to predict from with {named('features')}"
        )
    return columns


def _is_data(series: Series, column: int) -> bool:
    name, table = series.name, series.table
    if name_key(name) in _MAYBE_INDEX_NAMES or (name, column) == ("X", 0):
        counting = [str(row) for row in range(len(table) + 1)]
        if series.cells.texts() in (counting[1:], counting[:-1]):
            series.warn("is unused: it only counts the rows")
            return False
    if not name and column > 0 and any(series.cells.texts()):
        table.warnings.append(f"{table.source}: column {column + 1} is unused: it has no name")
    return bool(name) and not _INDEX_NAME.fullmatch(name)


def _describe_text(series: Series, keys: Keys, picked: bool) -> Column | str:
    """The column's encoding, or why it has none. Unless the user `picked` it, it must look useful too."""
    cells = series.cells.coded
    sizes = np.bincount(cells.codes[keys.labelled], minlength=len(cells.distinct)).tolist()
    counts, rows = +Counter(dict(zip(cells.distinct, sizes, strict=True))), sum(sizes)
    filled, is_id = rows - counts[""], names_the_task(cells.codes[keys.labelled], keys.owner[keys.labelled])
    if not picked and 2 * len(counts) > max(rows, MAX_LEVELS // 2):
        return _unless_named("has a different text in most rows")
    if not picked and 2 * filled < rows and 2 * len(counts.keys() - {""}) > filled:
        return _unless_named("is mostly empty, and its texts seldom repeat, like remarks")
    if not picked and is_id:
        return _unless_named("only names the task, which says nothing of a new one")
    found = learn_levels(series.name, counts)
    if is_id:
        _warn_of_leak(series, "only names the task")
    elif len(found.levels) == 2:
        _warn_of_leak(series, keys.mirrored_by(1.0 * (cells.codes == cells.distinct.index(found.levels[0]))))
    return found


def _describe_numbers(series: Series, keys: Keys, picked: bool, drops_gaps: bool) -> Column | str:
    """The same for numbers or dates."""
    if_codes = f"name the column in {named('categories')} if it holds codes"
    read = series.dates() if series.type == "date" else series.numbers(f", or {if_codes}")
    present, copy = read.values[keys.labelled & ~np.isnan(read.values)], keys.copied_by(read.values)
    if not len(present):
        return "has no value in any labelled row"
    if not picked and drops_gaps and 2 * len(present) < keys.labelled.sum():
        keeping = named("missing", "fill")
        return f"is missing in most labelled rows, which would be left out ({keeping} keeps both)"
    if not picked and copy:
        return _unless_named(copy)
    has_whole = not read.calendar and (present == np.rint(present)).any()
    if has_whole and (padded := next(series.cells.matching(_PADDED), None)):
        series.warn(f"is read as a quantity: {if_codes}", padded)
    _warn_of_leak(series, copy or keys.mirrored_by(read.values))
    mean = float(np.sum(present / len(present)))  # a plain sum could overflow
    if read.calendar:
        return DateColumn(series.name, mean, read.order)
    return NumberColumn(series.name, mean, read.unit)


def _warn_of_leak(series: Series, leak: str | None) -> None:
    if leak:
        remedy = "leave it out, unless it is known beforehand and means something for a new task"
        series.warn(f"{leak}, so the fit may look better than it predicts: {remedy}")


def encode_column(series: Series, known: Column) -> Floats:
    """(rows, its features), with NaN for a missing number or date. A crossed column gives its level."""
    if isinstance(known, LevelColumn):
        codes = _level_codes(series, known)
        return known.indicators(codes) if isinstance(known, TextColumn) else 1.0 * codes[:, None]
    if isinstance(known, GapColumn):
        return np.array([[is_missing(cell)] for cell in series.cells.texts()], float)
    if isinstance(known, DateColumn):
        return series.dates(known.order).values[:, None]
    if not math.isnan(from_serial(known.mean)) and series.type == "date":
        series.warn("held numbers in the fit, so its dates count as a spreadsheet's serials")
        return series.dates().values[:, None] + SERIAL_OF_1970
    return series.numbers_in(known.unit)[:, None]


def _unless_named(reason: str) -> str:
    return f"{reason} ({named('features')} can name it all the same)"


def _level_codes(series: Series, known: LevelColumn) -> Ints:
    cells = series.cells.coded
    codes = known.codes(cells.distinct)
    if isinstance(known, TextColumn):
        read = {cells.distinct[at]: known.levels[codes[at]] for at in np.flatnonzero(codes >= 0)}
        if slips := [text for text, level in read.items() if not same_value(text, level)]:
            others = ", and others likewise" if slips[1:] else ""
            series.warn(f"is read as {quote(read[slips[0]])}{others}", slips[0])
    if unknown := [cells.distinct[at] for at in np.flatnonzero(codes < 0)]:
        series.table.warnings.append(
            f"{series.about(codes[cells.codes] < 0)}: the model's {count(len(known.levels), 'level')} "
            f"do not include {quote_all(unknown)}; such rows get the average of the levels"
        )
    return codes[cells.codes]
