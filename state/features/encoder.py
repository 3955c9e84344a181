"""Named rows as features, by an encoding."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..tasks import Floats, Ints
from .dates import from_serial
from .encoding import CrossedColumn, DateColumn, Encoding, GapColumn, NumberColumn, TextColumn
from .levels import crossed_codes, indicators, level_codes
from .named import NO_FIELD, Field, NamedRows
from .spelling import name_key
from .values import as_date, as_number, as_text, as_time, plain


def encode_rows(encoding: Encoding | None, rows: NamedRows) -> Floats:
    """(rows, features), all finite. A value that is absent or unreadable gets the column's usual one."""
    columns = encoding.columns if encoding else []
    find = _finder(rows)
    blocks = [
        _block(column, find(column.name), len(rows))
        for column in columns
        if not isinstance(column, CrossedColumn)
    ]
    return np.concatenate([np.empty((len(rows), 0)), *blocks], axis=1)


def encode_shaping(encoding: Encoding, rows: NamedRows) -> dict[str, Any]:
    """The fields of `Rows` for the encoding's weight, offset and crossed columns."""
    find, by_row = _finder(rows), dict[str, Any]()
    for key, name, usual in (
        ("precisions", encoding.weight, encoding.usual_weight),
        ("baselines", encoding.offset, encoding.usual_offset),
    ):
        if name is not None and usual is not None:
            by_row[key] = _block(NumberColumn(name, usual), find(name), len(rows))[:, 0]
    if encoding.crossed:
        by_row["levels"] = np.column_stack(
            [_codes(each, find(each.name), len(rows)) for each in encoding.crossed]
        )
    return by_row


def _finder(rows: NamedRows) -> Callable[[str], Field]:
    alike = {name_key(name): field for name, field in rows.fields.items()}  # a table's header may differ so
    return lambda name: rows.fields.get(name) or alike.get(name_key(name), NO_FIELD)


def _codes(column: CrossedColumn, field: Field, rows: int) -> Ints:
    texts, places = field.levels()
    known = crossed_codes(column, [*texts, ""])
    codes = np.full(rows, known[-1])
    codes[field.rows] = known[places]
    return codes


def numbers_of(column: NumberColumn | DateColumn, field: Field) -> Floats:
    """Each cell's number or date, or NaN."""
    if isinstance(column, NumberColumn):
        return field.read(as_number)
    days = field.read(partial(as_date, order=column.order))
    times = map(as_time, field.numbers[field.codes < 0].tolist())
    days[field.codes < 0] = [time.value if time.calendar else from_serial(time.value) for time in times]
    return days


def _block(column: NumberColumn | DateColumn | TextColumn | GapColumn, field: Field, rows: int) -> Floats:
    if isinstance(column, TextColumn):
        texts, places = field.levels()
        spelled = TextColumn(column.name, list(map(as_cell, column.levels)), column.shares)
        known = level_codes(spelled, [*texts, ""])
        codes = np.full(rows, known[""])
        codes[field.rows] = np.array([known[text] for text in texts], int)[places]
        return indicators(column, codes)
    if isinstance(column, GapColumn):
        block = np.ones((rows, 1))
        block[field.rows] = 0
        return block
    block, numbers = np.full((rows, 1), column.mean), numbers_of(column, field)
    block[field.rows, 0] = np.where(np.isnan(numbers), column.mean, numbers)
    return block


def as_cell(level: str) -> str:
    """A table's level as an event's field would hold it: 7.0 is 7, and NA is nothing."""
    value = plain(level)
    return "" if value is None else as_text(value)
