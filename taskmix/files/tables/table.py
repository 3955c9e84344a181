"""A table of named columns, whether it came from a file or a data frame."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from taskmix.state.errors import InputError
from taskmix.state.tasks import Floats, Ints

Cells = list[str] | Floats  # trimmed text, or numbers with NaN where one is missing

_TYPOGRAPHY = str.maketrans("‘’“”–—", "''\"\"--")
_SHOWN_CHARACTERS = 40
_SHOWN_NAMES = 12


def name_key(name: str) -> str:
    """What two spellings of a column's name share: `Unit Price` is `unit_price`."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def text_key(text: str) -> str:
    """What two texts share if they differ only as typing and word processors make them differ."""
    plain = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).casefold()
    return " ".join(plain.split()).removesuffix(".")


def quote(text: str) -> str:
    """A user's text, short and inert enough for a message."""
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "…")


def quote_all(texts: Sequence[str]) -> str:
    more = len(texts) - _SHOWN_NAMES
    return ", ".join(map(quote, texts[:_SHOWN_NAMES])) + (f" and {more} more" if more > 0 else "")


def no_such_column(place: str, wanted: str, names: Sequence[str]) -> InputError:
    close = difflib.get_close_matches(wanted, names, n=1)
    remedy = f"did you mean {quote(close[0])}?" if close else "name one of them, or add the column"
    return InputError(f"{place} has no column {quote(wanted)}, only {quote_all(names)}: {remedy}")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are made on demand, so that only one at a time takes the room of Python strings."""

    source: str
    names: Sequence[str]
    cells: Callable[[int], Cells]
    lines: Ints  # (rows,): where each row stands in the source
    separator: str = ""  # empty when the source is no file
    warnings: list[str] = field(default_factory=list)  # what reading it guessed or left out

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
            raise no_such_column(self.source, name, [own for own in self.names if own])
        if len(found) > 1:
            raise InputError(
                f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both named {quote(name)}: "
                "rename one"
            )
        return found[0]

    def place(self, row: int, column: int) -> str:
        unit = "line" if self.separator else "row"
        return f"{self.source}, {unit} {self.lines[row]}, column {quote(self.names[column])}"

    def texts(self, column: int) -> list[str]:
        """A column as text, whatever it holds."""
        cells = self.cells(column)
        if isinstance(cells, list):
            return cells
        return ["" if value != value else repr(value).removesuffix(".0") for value in cells.tolist()]
