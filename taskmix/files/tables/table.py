"""A table of named columns, whether it came from a file or a data frame."""

from __future__ import annotations

import difflib
import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import filterfalse
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from taskmix.state.errors import InputError
from taskmix.state.features.values import UNAVAILABLE, name_key, parse_plain
from taskmix.state.tasks import Floats, Ints
from taskmix.state.wording import quote, quote_all

log = logging.getLogger(__name__)

TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|totale?|totaal|итого|合计|合計", re.IGNORECASE)


class Coded(NamedTuple):
    """Cells as their distinct texts, so that each text is judged once."""

    distinct: list[str]  # in the order in which they first appear
    codes: Ints  # (rows,): places in that list

    @classmethod
    def of(cls, cells: Sequence[str]) -> Coded:
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        return cls(list(places), np.fromiter(map(places.__getitem__, cells), np.int64, len(cells)))

    def renamed(self, texts: Sequence[str]) -> Coded:
        """With another text for each distinct one. Those that become equal are merged."""
        merged = Coded.of(texts)
        return Coded(merged.distinct, merged.codes[self.codes])

    def by_row(self, values: Sequence[Any], dtype: type = float) -> NDArray[Any]:
        """From a value for each distinct text. As a float, None is NaN."""
        return np.array(values, dtype)[self.codes]


class Cells:
    """A column's trimmed texts. A subclass holds them in another form, and gives the same answers."""

    def __init__(self, values: Any) -> None:
        self._values = values

    def texts(self, step: int = 1) -> list[str]:
        return list(self._values[::step])

    @cached_property
    def coded(self) -> Coded:
        return Coded.of(self.texts())

    def matching(self, pattern: str, unless: str | None = None) -> Iterator[str]:
        found = filter(re.compile(pattern).search, self._values)
        return filterfalse(re.compile(unless).search, found) if unless else found

    def plain_numbers(self, decimal: str) -> Floats | None:
        return parse_plain(self.texts(), decimal)


class NumericCells(Cells):
    """Floats that were never text, and so leave no doubt of how they are written. NaN is a gap."""

    def texts(self, step: int = 1) -> list[str]:
        return list(map(text_of, self._values[::step].tolist()))

    def matching(self, pattern: str, unless: str | None = None) -> Iterator[str]:
        return iter(())

    def plain_numbers(self, decimal: str) -> Floats:
        return np.asarray(self._values)


def cells_of(values: NDArray[Any], exact: bool = False) -> Cells:
    """From typed values. `exact` makes text of numbers too, since a large id would not survive as a float."""
    if values.dtype.kind == "M":
        texts = np.datetime_as_string(values, "auto").tolist()
        return Cells(["" if text == "NaT" else text for text in texts])
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype.kind in "fiu" and not exact:
        return NumericCells(values.astype(float))
    items = values.tolist()
    is_text = (isinstance(one, bool) if isinstance(one, Real | Decimal) else text_of(one) for one in items)
    if exact or any(is_text):
        return Cells(list(map(text_of, items)))
    return NumericCells(np.array([one if isinstance(one, Real | Decimal) else None for one in items], float))


def objects(values: Sequence[Any]) -> NDArray[Any]:
    """One element for each value, even if that is a list."""
    return np.fromiter(values, object, len(values))


def trimmed(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip()


def text_of(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value / timedelta(days=1)
    if isinstance(value, float):
        return "" if math.isnan(value) else str(value).removesuffix(".0")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return "" if value == UNAVAILABLE else trimmed(value.replace("\0", ""))
    if value is None or (text := str(value)) in ("<NA>", "NaT"):
        return ""
    return text.removesuffix(" 00:00:00") if isinstance(value, datetime) else text


class Header(NamedTuple):
    line: int
    names: list[str]
    separator: str = ""  # empty in a workbook
    sheet: str = ""

    @property
    def keys(self) -> set[str]:
        return set(map(name_key, self.names))


@dataclass(frozen=True)
class Roles:
    """The columns of a table that are no features."""

    task: list[int]  # together they name it
    target: int | None
    time: int | None = None
    weight: int | None = None
    offset: int | None = None

    @property
    def taken(self) -> list[int]:
        return [*self.task, *(column for column in vars(self).values() if isinstance(column, int))]


# Each of these is optional, and has the same name as an option and in an `Encoding`.
OTHER_ROLES = tuple(spec.name for spec in fields(Roles)[2:])


@dataclass(eq=False)
class Table:
    """Columns are made on demand, so that only one at a time takes the room of Python strings."""

    source: str
    names: Sequence[str]
    cells: Callable[[int], Cells]
    lines: Ints  # (rows,): where each row stands in the source
    separator: str = ""  # empty when the source is no text
    warnings: list[str] = field(default_factory=list)  # what reading it guessed or left out
    offered: int | None = None  # later columns, such as a frame's index, are features only when named
    typed: Callable[[int], NDArray[Any]] | None = None  # a column as its frame holds it
    categorical: Sequence[str] = ()  # the columns that a frame marks as categories
    bare: bool = False  # a matrix: its numbers are nothing but numbers
    zones: dict[int, str] = field(default_factory=dict)  # of the typed columns of times that have one

    def __post_init__(self) -> None:
        self.cells = lru_cache(maxsize=1)(self.cells)  # a column is asked for several times running
        self._logged: set[str] = set()

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.names)

    def find(self, name: str) -> int:
        """The column of that name: spelled exactly so, or else in another case or spacing."""
        found = [column for column, own in enumerate(self.names) if own == name] or [
            column for column, own in enumerate(self.names) if own and name_key(own) == name_key(name)
        ]
        if not found:
            raise no_such_column(self.source, name, self.names)
        if len(found) > 1:
            both = f"columns {found[0] + 1} and {found[1] + 1} are both named {quote(name)}"
            raise InputError(f"{self.source}: {both}: rename one")
        return found[0]

    def log_warnings(self) -> None:
        """Each is logged once."""
        for warning in filterfalse(self._logged.__contains__, self.warnings):
            self._logged.add(warning)
            log.warning("%s", warning)


def no_such_column(place: str, wanted: str, names: Sequence[str]) -> InputError:
    close = difflib.get_close_matches(wanted, names := list(filter(None, names)), n=1)
    remedy = f"did you mean {quote(close[0])}?" if close else "name one of them, or add the column"
    return InputError(f"{place} has no column {quote(wanted)}, only {quote_all(names)}: {remedy}")
