"""Big CSV files through pyarrow, where it is sure to split them as the forgiving reader would."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from taskmix.files.tables.sheets import TOTAL, Header
from taskmix.files.tables.texts import Coded, Texts
from taskmix.state.cores import on_all_cores
from taskmix.state.features.numbers import MISSING, decimal_evidence
from taskmix.state.tasks import Floats, Ints, Mask

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))  # what `str.strip` removes
_GAP = f"^(?i:{'|'.join(map(re.escape, sorted(MISSING)))})$"
_EITHER_MARK = r"^-?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_FIRST_CELLS = 100


def read_regular(
    data: bytes, charset: str, above: list[str], header: Header, width: int
) -> tuple[Callable[[int], Texts], Ints] | None:
    """The columns and the line numbers of the rows below the lines `above`. None if any row needs care."""
    if codecs.lookup(charset).name not in ("utf-8", "utf-8-sig"):
        data = data.decode(charset).encode()
    start = len("".join(above).encode()) + len(codecs.BOM_UTF8) * (charset == "utf-8-sig")
    if header.separator == " " or b"\0" in data or data.startswith(codecs.BOM_UTF8, start):
        return None
    quoted = data.find(b'"', start) >= 0
    if quoted and not _quotes_are_regular(np.frombuffer(data, np.uint8, offset=start - 1), header.separator):
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data)[start:],
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=header.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if sum(pc.max(pc.binary_length(column)).as_py() for column in table.columns) >= csv.field_size_limit():
        return None
    lines = len(above) + 1 + np.arange(len(table))
    if (filled := _filled(table)) is not None:
        table, lines = table.filter(filled), lines[_marked(filled)]
    may_repeat = pc.any(pc.match_substring(table.columns[-1], header.names[-1])).as_py()
    if (may_repeat and _repeats(table, header)) or TOTAL.fullmatch(table[0][-1].as_py().strip()):
        return None
    return [_ArrowTexts(column) for column in table.columns].__getitem__, lines


def _quotes_are_regular(body: NDArray[np.uint8], separator: str) -> bool:
    """Whether they enclose whole fields, of one line each. `body` starts with a line break."""
    quotes = np.flatnonzero(body == ord('"'))
    breaks = np.concatenate([np.flatnonzero(body == ord(end)) for end in "\r\n"])
    outside = np.append(body[quotes[::2] - 1], body.take(quotes[1::2] + 1, mode="clip"))
    is_edge = np.isin(np.arange(256), list(f'{separator}"\r\n'.encode()))
    return not (len(quotes) % 2 or (quotes.searchsorted(breaks) % 2).any()) and bool(is_edge[outside].all())


def _filled(table: Any) -> Any:
    """Which rows are not blank, or None if all are not."""
    filled = None
    for column in table.columns:
        own = pc.binary_length(pc.utf8_ltrim(column, _SPACES)).cast(pa.bool_())
        if pc.all(filled := own if filled is None else pc.or_(filled, own)).as_py():
            return None
    return filled


def _repeats(table: Any, header: Header) -> bool:
    """Whether some row holds all the header's names, as it does where the header comes again."""
    for column, name in enumerate(header.names, table.num_columns - len(header.names)):
        table = table.filter(pc.match_substring(table[column], name))
    return bool(len(table))


class _ArrowTexts(Texts):
    """Nothing here hands pyarrow a Python value or asks it for a numpy array: either would import pandas."""

    def __init__(self, column: Any) -> None:
        self._column = column

    def __iter__(self) -> Iterator[str]:
        for chunk in self._column.chunks:
            yield from _clean(chunk[:_FIRST_CELLS])
            yield from _clean(chunk[_FIRST_CELLS:])

    def tolist(self) -> list[str]:
        return _clean(self._column)

    def every(self, step: int) -> list[str]:
        return [_cleaned(self._column[row].as_py()) for row in range(0, len(self._column), step)]

    def coded(self) -> Coded:
        return self._coded

    @cached_property
    def _coded(self) -> Coded:
        chunks = self._column.dictionary_encode().chunks  # they share one dictionary
        merged = Coded.of(_clean(chunks[-1].dictionary))
        return Coded(merged.distinct, merged.codes[_joined(chunk.indices for chunk in chunks)])

    @cached_property
    def _bare(self) -> Floats | None:
        return _finite(self._column)

    def plain_numbers(self, decimal: str) -> Floats | None:
        column = self._column
        if decimal == "comma":
            if pc.any(pc.match_substring(column, ".")).as_py():
                return super().plain_numbers(decimal)
            column = pc.replace_substring(column, ",", ".")
        if (values := _finite(column) if decimal == "comma" else self._bare) is not None:
            return values
        column = pc.ascii_trim_whitespace(column)
        present = pc.invert(pc.match_substring_regex(column, _GAP))
        if (found := _finite(column.filter(present))) is None:
            return super().plain_numbers(decimal)
        values = np.full(len(column), np.nan)
        values[_marked(present)] = found
        return values

    def decimal_evidence(self) -> tuple[str | None, str | None]:
        if (early := decimal_evidence(_clean(self._column[:_FIRST_CELLS])))[0]:
            return early
        marked = self._column.filter(pc.match_substring_regex(self._column, "[.,]"))
        # Cells like 1.234 prove nothing, and only the first of them is ever shown.
        needed = pc.invert(pc.match_substring_regex(marked, _EITHER_MARK))
        first = int(np.append(_marked(needed), False).argmin()) + 1
        parts = marked[:first].chunks + marked[first:].filter(needed[first:]).chunks
        return decimal_evidence(_ArrowTexts(pa.chunked_array(parts, pa.string())))

    def first_padded(self) -> str | None:
        column = pc.utf8_trim(self._column, _SPACES) if self._bare is None else self._column
        digits = column.filter(pc.ascii_is_decimal(column))
        return Texts(_clean(pc.unique(digits.filter(pc.starts_with(digits, "0"))))).first_padded()


def _cleaned(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).strip()


def _clean(cells: Any) -> list[str]:
    return list(map(_cleaned, cells.to_pylist()))


def _joined(chunks: Any) -> NDArray[Any]:
    return np.concatenate([np.from_dlpack(chunk) for chunk in chunks if len(chunk)] or [np.empty(0)])


def _marked(flags: Any) -> Mask:
    return _joined(flags.cast(pa.uint8()).chunks).astype(bool)


def _finite(column: Any) -> Floats | None:
    """None unless every cell is a finite number. pyarrow and Python spell the others differently."""
    try:
        values = _joined(on_all_cores(lambda chunk: chunk.cast(pa.float64()), column.chunks))
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None
