"""Rows of named values, before any encoding. They are sparse, so stray fields cost only their own cells."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..tasks import Floats, Ints, Mask, offsets_of
from . import cells
from .cells import DATED, FIELDS, LABEL, MARKS, TIME
from .values import Value, as_text, plain


@dataclass(frozen=True, eq=False)
class Field:
    """The cells of one name."""

    rows: Ints  # (cells,), rising
    numbers: Floats  # (cells,): where the cell holds a number
    codes: Ints  # (cells,): where it holds a text, its place in `texts`; else -1
    texts: list[str]

    def read(self, parse: Callable[[str], float]) -> Floats:
        """Each cell as a number."""
        parsed = np.array([*map(parse, self.texts), math.nan])
        return np.where(self.codes < 0, self.numbers, parsed[self.codes])

    def levels(self) -> tuple[list[str], Ints]:
        """The distinct cells as text, and each cell's place among them."""
        numbers, which = np.unique(self.numbers[self.codes < 0], return_inverse=True)
        codes, places = self.codes.copy(), dict[str, int]()
        codes[codes < 0] = len(self.texts) + which
        texts = [*self.texts, *map(as_text, numbers.tolist())]
        merged = [places.setdefault(text, len(places)) for text in texts]
        return list(places), np.array(merged, int)[codes]


NO_FIELD = Field(np.zeros(0, int), np.zeros(0), np.zeros(0, int), [])


class Names:
    """The numbers that stand for fields' names in some packed rows."""

    def __init__(self) -> None:
        self.texts = [""] * FIELDS  # by number
        self.changes = self.drops = 0  # how often any has come or gone, and how often some have gone
        self._numbers: dict[str, int] = {}
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self._numbers)

    def number(self, name: str) -> int:
        if (number := self._numbers.get(name)) is None:
            number = self._numbers[name] = self._free.pop() if self._free else len(self.texts)
            self.texts[number : number + 1] = [name]
            self.changes += 1
        return number

    def find(self, name: str | None) -> int:
        """Or -1."""
        return self._numbers.get(name or "", -1)

    def keep(self, used: set[int]) -> None:
        """The other numbers may come to stand for other names."""
        self._free += [number for number in self._numbers.values() if number not in used]
        self._numbers = {name: number for name, number in self._numbers.items() if number in used}
        self.changes, self.drops = self.changes + 1, self.drops + 1


@dataclass(eq=False)
class NamedRows:
    names: Names
    data: Any  # bytes, in an array
    starts: Ints  # (rows,): of packed rows there, in any order

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, rows: Ints | Mask | slice) -> NamedRows:
        return NamedRows(self.names, self.data, np.ascontiguousarray(self.starts[rows]))

    @property
    def marks(self) -> Ints:
        return np.asarray(self.data[self.starts + MARKS])

    @property
    def calendar(self) -> bool:
        """Whether most times are dates."""
        return bool(2 * np.count_nonzero(self.marks & DATED) > len(self))

    @property
    def times(self) -> Floats:
        return self.numbers(TIME)

    @property
    def labels(self) -> Floats:
        return self.numbers(LABEL)

    def numbers(self, name: int) -> Floats:
        """(rows,): under one of our own names, or NaN."""
        numbers, own = np.full(len(self), np.nan), self._own[self._own["name"] == name]
        numbers[own["row"]] = own["number"]
        return numbers

    def texts(self, name: int) -> dict[int, bytes]:
        """The same for those that hold bytes, by row."""
        own = self._own[self._own["name"] == name]
        return dict(zip(own["row"].tolist(), self._bytes_of(own), strict=True))

    @cached_property
    def fields(self) -> dict[str, Field]:
        """By name, in order of name."""
        found, fields = self.cells(cells.MOST_NAMES), {}
        found = found[np.argsort(found["name"], kind="stable")]
        names, firsts = np.unique(found["name"], return_index=True)
        for name, own in zip(names.tolist(), np.split(found, firsts)[1:], strict=True):
            if name >= FIELDS:
                is_text, codes, places = np.isnan(own["number"]), np.full(len(own), -1), dict[bytes, int]()
                codes[is_text] = [places.setdefault(one, len(places)) for one in self._bytes_of(own[is_text])]
                texts = [text.decode(errors="replace") for text in places]
                fields[self.names.texts[name]] = Field(own["row"], np.nan_to_num(own["number"]), codes, texts)
        return dict(sorted(fields.items()))

    def cells(self, below: int) -> Any:
        """Those with names below a limit, row by row."""
        found = np.empty(FIELDS * len(self), cells.CELL)
        while (count := cells.list_cells(len(self), self.data, self.starts, below, found)) > len(found):
            found = np.empty(count, cells.CELL)
        return found[:count]

    def grouped(self, sizes: Ints) -> list[tuple[dict[int, str], bytes]]:
        """Runs of so many rows, each end to end, with the names that it uses."""
        size = sum(int(self.data[self.starts + at].sum()) << 8 * at for at in range(MARKS))
        groups, last_in = np.zeros((len(sizes) + 1, 3), np.int64), np.full(len(self.names.texts), -1)
        groups[:, 0], used, out = offsets_of(sizes), np.empty(size // 2, np.int32), np.empty(size, np.uint8)
        cells.gather(len(self), self.data, self.starts, groups, last_in, used, out)
        data, listed, named = out.tobytes(), used[: groups[-1, 2]].tobytes(), dict[bytes, dict[int, str]]()
        edges, found = (groups[:, 1:] * [1, used.itemsize]).tolist(), []
        for (start, first), (stop, last) in pairwise(edges):
            if (key := listed[first:last]) not in named:
                named[key] = {name: self.names.texts[name] for name in np.frombuffer(key, np.int32).tolist()}
            found.append((named[key], data[start:stop]))
        return found

    @cached_property
    def _own(self) -> Any:
        return self.cells(FIELDS)

    def _bytes_of(self, found: Any) -> Iterable[bytes]:
        spans = map(slice, found["start"].tolist(), found["stop"].tolist())
        return map(bytes, map(self.data.data.__getitem__, spans))


class Packer:
    """Makes rows from columns. Rows with the same fields come as a group."""

    def __init__(self, names: Names) -> None:
        self._names, self._columns, self._texts = names, array("d"), bytearray()
        self._group = 0

    def group(self, places: Sequence[int], marks: Sequence[int]) -> None:
        """The columns that follow are of the rows at these places."""
        self._group = len(self._columns)
        self._columns.fromlist([len(places), 0, *places, *marks])

    def numbers(self, name: int, values: Sequence[Any]) -> None:
        """Any that is not finite is left out. Raises TypeError, and changes nothing, if one is no number."""
        self._columns.fromlist([name, False, *values])
        self._columns[self._group + 1] += 1

    def texts(self, name: int, values: Sequence[bytes]) -> None:
        """Any that is empty is left out."""
        self._columns.fromlist([name, True, *map(len, values)])
        self._columns[self._group + 1] += 1
        self._texts += b"".join(values)

    def values(self, name: int, values: Sequence[Value]) -> None:
        """However they are spelled."""
        try:
            self.numbers(name, values)
        except TypeError:
            found = list(map(plain, values))
            if float in (kinds := set(map(type, found))):
                self.numbers(name, [value if type(value) is float else math.nan for value in found])
            if str in kinds:
                self.texts(name, [one.encode(errors="replace") if type(one) is str else b"" for one in found])

    def row(self, marks: int, names: Sequence[int], values: Sequence[Value]) -> None:
        """A group of one row, at place 0."""
        columns: list[Any] = [1, len(names), 0, marks, *[False] * (3 * len(names))]
        columns[4::3], columns[6::3], texts = names, values, []
        for at in [at for at in range(6, len(columns), 3) if type(columns[at]) is not float]:
            if isinstance(value := plain(columns[at]), str):
                texts.append(text := value.encode(errors="replace"))
                columns[at - 1], columns[at] = True, len(text)
            else:
                columns[at] = math.nan if value is None else value
        self._columns.fromlist(columns)
        self._texts += b"".join(texts)

    def rows(self, count: int) -> NamedRows:
        """A place that was in no group has no row, and must not be used."""
        columns, texts = np.frombuffer(self._columns), np.frombuffer(self._texts, np.uint8)
        starts, ends = np.zeros(count, np.int64), np.zeros(count, np.int64)
        data = np.empty(cells.CELL_BYTES * len(columns) + len(texts) + cells.HEAD * count, np.uint8)
        cells.pack(count, columns, texts, starts, ends, data)
        return NamedRows(self._names, data, starts)
