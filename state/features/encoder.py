"""Named rows as features, by an encoding. The kernel asks Python once about each cell that is no number."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace as amend

from ..compiling import Kernel, part
from ..tasks import Floats, Ints, Rows, Tasks
from . import cells
from .cells import FIELDS, HEAD, end_of, read_cell
from .dates import from_serial
from .encoding import (
    Column,
    CrossedColumn,
    DateColumn,
    Encoding,
    GapColumn,
    NumberColumn,
    TextColumn,
    hash_of,
)
from .named import Field, NamedRows, Names
from .values import as_date, as_id, as_number, as_text, as_time, name_key, plain, text_key

# The columns of an encoded row. The first six are NaN where there is none, and the next three are for a
# model's shape to fill. The features follow, then the codes of crossed columns, and then the ids' hashes.
TIME, LABEL, WEIGHT, OFFSET, SHARED, TICKET, SHIFT, NOISE, DOUBT, X = range(10)
# So many cells' meanings are remembered at first, and at most. Half of the places stay empty.
LEAST_PLACES, MOST_PLACES = 2**10, 2**21

# What a cell does: it is a number; it stands for one; it sets an indicator; it marks its field as present.
_NUMBER, _CODED, _LEVEL, _PRESENT = range(4)
_FORMS = {NumberColumn: _NUMBER, TextColumn: _LEVEL, GapColumn: _PRESENT}  # the others are coded
_USE = np.dtype([("form", "i8"), ("place", "i8"), ("width", "i8"), ("next", "i8")])
_MEANING = np.dtype([("hash", "u8"), ("value", "f8")])


class _Tables(NamedTuple):
    usual: Floats  # (2, columns): the row without any cell, and the levels' shares
    own: Ints  # (FIELDS,): the column for each of our own names, or -1
    uses: Any  # one for each column of the encoding; those of a field are chained
    fields: Ints  # (names, 2): its first use or -1, and 2 if the encoding spells it so or 1 if alike
    given: Ints  # (uses,), to work in
    meanings: Any  # an open hash table
    unknown: Any  # new cells, each with its use for a name and its place among the meanings for a row


class Encoder:
    def __init__(
        self, encoding: Encoding | None, names: Names, shift: int = 0, ids: Sequence[str] = ()
    ) -> None:
        """`shift` names the cell of the shared part that counts, if any does. `ids` are fields to hash."""
        encoding = encoding or Encoding(task="", target="", columns=[])
        self._names, self._names_seen, self._known = names, -1, 0
        self.features = len(encoding.feature_names)
        self.first_id = X + self.features + len(encoding.crossed)
        self.width = self.first_id + len(ids)
        placed: list[tuple[Column, int]] = []
        for column, span in encoding.places:
            if isinstance(column, TextColumn):
                column = amend(column, levels=list(map(as_cell, column.levels)))
            placed.append((column, X + self.features * isinstance(column, CrossedColumn) + span.start))
        if encoding.weight and encoding.usual_weight is not None:
            placed.append((NumberColumn(encoding.weight, encoding.usual_weight), WEIGHT))
        if encoding.offset and encoding.usual_offset is not None:
            placed.append((NumberColumn(encoding.offset, encoding.usual_offset), OFFSET))
        self._hashed = len(placed)  # from this use on
        placed += [(CrossedColumn(name, []), at) for at, name in enumerate(ids, self.first_id)]
        self._columns, self._firsts = [column for column, _ in placed], dict[str, int]()
        rows, uses = np.full((2, self.width), np.nan), np.zeros(len(placed), _USE)
        for use, (column, place) in enumerate(placed):
            form, width = _FORMS.get(type(column), _CODED), len(column.feature_names)
            uses[use] = form, place, width, self._firsts.get(column.name, -1)
            self._firsts[column.name] = use
            if isinstance(column, TextColumn):
                rows[:, place : place + width] = column.indicators([*column.codes([""]), -1])
            else:
                rows[0, place] = 1 if form == _PRESENT else self._meanings(use, [""])[0]
        own, none = np.full(FIELDS, -1), np.zeros((0, 3), np.int64)
        own[[shift, cells.TIME, cells.LABEL, cells.TICKET]] = SHARED, TIME, LABEL, TICKET
        self._tables = _Tables(rows, own, uses, none, np.zeros(len(uses), np.int64), none, none)
        self._forget(LEAST_PLACES)

    def fill(self, count: int, data: Any, starts: Ints, out: Floats) -> None:
        """Encode the first rows into `out`. An absent or unreadable value gets the column's usual one."""
        if self._names_seen != self._names.changes:
            self._match_names()
        done = 0
        while True:
            room = len(self._tables.meanings) // 2 - self._known
            done, asked = _encode(count, done, data, starts, self._tables, room, out)
            if done == count:
                return
            if asked:
                self._learn(data, self._tables.unknown[:asked])
            else:
                self._forget(min(4 * len(self._tables.meanings), MOST_PLACES))

    def _match_names(self) -> None:
        alike = {name_key(name): (use, 1) for name, use in self._firsts.items()}  # as a table's header may be
        found = [
            (self._firsts[name], 2) if name in self._firsts else alike.get(name_key(name), (-1, 0))
            for name in self._names.texts
        ]
        self._tables, self._names_seen = self._tables._replace(fields=np.array(found)), self._names.changes

    def _forget(self, places: int) -> None:
        unknown = np.empty(min(places, 4096), cells.CELL)
        self._tables = self._tables._replace(meanings=np.zeros(places, _MEANING), unknown=unknown)
        self._known = 0

    def _learn(self, data: Any, unknown: Any) -> None:
        self._known += len(unknown)
        for use in np.unique(unknown["name"]).tolist():
            own = unknown[unknown["name"] == use]
            values = [
                number if number == number else data[start:stop].tobytes().decode(errors="replace")
                for _, _, number, start, stop in own.tolist()
            ]
            self._tables.meanings["value"][own["row"]] = self._meanings(use, values)

    def _meanings(self, use: int, values: list[float | str]) -> Any:
        column: Any = self._columns[use]
        if isinstance(column, NumberColumn | DateColumn):
            numbers = (_number_of(column, value) for value in values)
            return [column.mean if math.isnan(number) else number for number in numbers]
        texts = list(map(as_text, values))
        return list(map(_hash_of_level, texts)) if use >= self._hashed else column.codes(texts)


def encoded(
    rows: NamedRows, encoding: Encoding | None, shift: int = 0, ids: Sequence[str] | None = None
) -> Tasks:
    """Each labelled row as a task of its own."""
    encoder = Encoder(encoding, rows.names, shift, ids or ())
    encoder.fill(len(rows), rows.data, rows.starts, table := np.empty((len(rows), encoder.width)))
    times, y, weights, offsets, shared = table[:, :TICKET].T.copy()
    codes = table[:, X + encoder.features : encoder.first_id]
    return Tasks(
        x=table[:, X : X + encoder.features].copy(),
        y=y,
        offsets=np.arange(len(rows) + 1),
        times=times if encoding and encoding.time is not None and not np.isnan(times).any() else None,
        calendar=encoding is not None and encoding.calendar,
        precisions=None if np.isnan(weights).any() else weights,
        baselines=None if np.isnan(offsets).any() else offsets,
        levels=codes.astype(int) if codes.shape[1] else None,
        shared=np.nan_to_num(shared) if shift else None,
        ids=None if ids is None else table[:, encoder.first_id :].copy(),
    )


def ids_of(rows: Rows, encoding: Encoding | None, names: Sequence[str]) -> Floats:
    """(rows, names): the hashes that the events behind encoded rows would have, or else 0."""
    ids = np.zeros((len(rows.x), len(names)))
    for column, place in encoding.places if encoding else ():
        if column.name in names and isinstance(column, TextColumn | CrossedColumn):
            if isinstance(column, TextColumn):
                x = rows.x[:, place]
                codes = np.where(np.isin(x, (0, 1)).all(axis=1), x @ np.arange(1, len(column.levels)), -1)
            else:
                codes = np.full(len(ids), -1) if rows.levels is None else rows.levels[:, place.start]
            used, which = np.unique(codes.astype(int), return_inverse=True)
            known = range(len(column.levels))
            hashes = [
                _hash_of_level(as_cell(column.levels[at])) if at in known else 0 for at in used.tolist()
            ]
            ids[:, names.index(column.name)] = np.array(hashes)[which]
    return ids


def _hash_of_level(text: str) -> float:
    return hash_of(text_key(as_id(text)))


def _number_of(column: NumberColumn | DateColumn, value: float | str) -> float:
    if isinstance(column, NumberColumn):
        return as_number(value) if isinstance(value, str) else value
    if isinstance(value, str):
        return as_date(value, column.order)
    return time.value if (time := as_time(value)).calendar else from_serial(time.value)


def numbers_of(column: NumberColumn | DateColumn, field: Field) -> Floats:
    """Each cell's number or date, or NaN."""
    numbers = field.read(lambda text: _number_of(column, text))
    if isinstance(column, DateColumn):
        is_number = field.codes < 0
        numbers[is_number] = [_number_of(column, one) for one in field.numbers[is_number].tolist()]
    return numbers


def as_cell(level: str) -> str:
    """A table's level as an event's field would hold it: 7.0 is 7, and NA is nothing."""
    value = plain(level)
    return "" if value is None else as_text(value)


@Kernel
def _encode(count: int, done: int, data: Any, starts: Any, tables: Any, room: int, out: Any) -> Any:
    """Returns the first row with a cell that it does not know, and how many such cells it has listed."""
    usual, own, uses, fields, given, meanings, unknown = tables
    asked, again = 0, count
    for row in range(done, count):
        for j in range(usual.shape[1]):
            out[row, j] = usual[0, j]
        for use in range(len(uses)):
            given[use] = 0
        at, stop = starts[row] + HEAD, end_of(data, starts[row])
        while at < stop:
            cell = at
            name, number, start, at = read_cell(data, at)
            if name < FIELDS and own[name] >= 0:
                out[row, own[name]] = number
            use = fields[name, 0] if name >= FIELDS else -1
            if use < 0 or fields[name, 1] <= given[use]:
                continue
            given[use] = fields[name, 1]
            while use >= 0:
                form, place, value = uses[use]["form"], uses[use]["place"], number
                if form != _PRESENT and (form != _NUMBER or number != number):
                    spot, key = _look_up(meanings, use, data, cell, at)
                    if meanings[spot]["hash"] != key:
                        again = min(again, row)
                        if asked == min(room, len(unknown)):
                            return again, asked
                        meanings[spot]["hash"], new = key, unknown[asked]
                        new["row"], new["name"], new["number"] = spot, use, number
                        new["start"], new["stop"] = start, at
                        asked += 1
                    value = meanings[spot]["value"]
                if form == _LEVEL:
                    for j in range(uses[use]["width"]):
                        out[row, place + j] = usual[1, place + j] if value < 0 else value == j + 1
                else:
                    out[row, place] = 0.0 if form == _PRESENT else value
                use = uses[use]["next"]
    return again, asked


@part
def _look_up(meanings: Any, use: int, data: Any, start: int, stop: int) -> Any:
    """The place that a cell has in the table, or would have, and the FNV-1a hash of its use and value."""
    key = np.uint64(4 * use + np.int64(data[start] & 3) + 1)
    while data[start] > 127:
        start += 1
    key = key * np.uint64(0x1E3779B97F4A7C15)
    for at in range(start + 1, stop):
        key = (key ^ np.uint64(data[at])) * np.uint64(0x100000001B3)
    key, last = key * np.uint64(0x1E3779B97F4A7C15) | np.uint64(1), len(meanings) - 1
    spot = np.int64(key >> np.uint64(40)) & last
    while meanings[spot]["hash"] and meanings[spot]["hash"] != key:
        spot = (spot + 1) & last
    return spot, key
