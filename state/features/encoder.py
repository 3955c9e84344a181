"""Named rows as features, by an encoding."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..tasks import Floats
from .dates import from_serial
from .encoding import Column, DateColumn, Encoding, GapColumn, NumberColumn, TextColumn
from .levels import indicators, level_codes
from .named import NO_FIELD, Field, NamedRows
from .spelling import name_key
from .values import as_date, as_number, as_text, as_time, plain


def encode_rows(encoding: Encoding | None, rows: NamedRows) -> Floats:
    """(rows, features), all finite. A value that is absent or unreadable gets the column's usual one."""
    columns = encoding.columns if encoding else []
    alike = {name_key(name): field for name, field in rows.fields.items()}  # a table's header may differ so
    blocks = [
        _block(column, rows.fields.get(column.name) or alike.get(name_key(column.name), NO_FIELD), len(rows))
        for column in columns
    ]
    return np.concatenate([np.empty((len(rows), 0)), *blocks], axis=1)


def numbers_of(column: NumberColumn | DateColumn, field: Field) -> Floats:
    """Each cell's number or date, or NaN."""
    if isinstance(column, NumberColumn):
        return field.read(as_number)
    days = field.read(partial(as_date, order=column.order))
    times = map(as_time, field.numbers[field.codes < 0].tolist())
    days[field.codes < 0] = [time.value if time.calendar else from_serial(time.value) for time in times]
    return days


def _block(column: Column, field: Field, rows: int) -> Floats:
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
