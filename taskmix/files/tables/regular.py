"""Big CSV files through pyarrow, where it is sure to split them as the forgiving reader would."""

import codecs
import csv
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from taskmix.files.tables.table import TOTAL, Cells, Coded, Header, trimmed
from taskmix.state.cores import on_all_cores
from taskmix.state.features.values import MISSING
from taskmix.state.tasks import Floats, Ints

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))  # what `str.strip` removes
_GAP = f"^(?i:{'|'.join(map(re.escape, sorted(MISSING)))})$"


def read_regular(
    data: bytes, charset: str, above: list[str], header: Header, width: int
) -> tuple[Callable[[int], Cells], Ints] | None:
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
        table, lines = table.filter(filled), lines[_joined(pc.indices_nonzero(filled))]
    repeats = table  # rows that hold all the header's names, as where the header comes again
    for column, name in enumerate(reversed(header.names), 1):
        repeats = repeats.filter(pc.match_substring(repeats[width - column], name))
    if len(repeats) or TOTAL.fullmatch(table[0][-1].as_py().strip()):
        return None
    return list(map(_ArrowCells, table.columns)).__getitem__, lines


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


class _ArrowCells(Cells):
    """Nothing here hands pyarrow a Python value or asks it for a numpy array: either would import pandas."""

    def texts(self, step: int = 1) -> list[str]:
        if step == 1:
            return list(map(trimmed, self._values.to_pylist()))
        return [trimmed(self._values[row].as_py()) for row in range(0, len(self._values), step)]

    @cached_property
    def coded(self) -> Coded:
        chunks = self._values.dictionary_encode().chunks  # they share one dictionary
        merged = Coded.of(list(map(trimmed, chunks[-1].dictionary.to_pylist())))
        return Coded(merged.distinct, merged.codes[_joined(*(chunk.indices for chunk in chunks))])

    def matching(self, pattern: str, unless: str | None = None) -> Iterator[str]:
        for chunk in self._values.chunks:
            chunk = pc.utf8_trim(chunk, _SPACES)
            found = chunk.filter(pc.match_substring_regex(chunk, pattern))
            found = found.filter(pc.invert(pc.match_substring_regex(found, unless))) if unless else found
            yield from (trimmed(cell.as_py()) for cell in found)

    def plain_numbers(self, decimal: str) -> Floats | None:
        column = self._values
        if decimal == "comma":
            if pc.any(pc.match_substring(column, ".")).as_py():
                return super().plain_numbers(decimal)
            column = pc.replace_substring(column, ",", ".")
        if (values := _finite(column)) is not None:
            return values
        column = pc.ascii_trim_whitespace(column)
        present = pc.invert(pc.match_substring_regex(column, _GAP))
        if (found := _finite(column.filter(present))) is None:
            return super().plain_numbers(decimal)
        values = np.full(len(column), np.nan)
        values[_joined(pc.indices_nonzero(present))] = found
        return values


def _joined(*chunks: Any) -> NDArray[Any]:
    return np.concatenate([np.from_dlpack(chunk) for chunk in chunks if len(chunk)] or [np.empty(0, int)])


def _finite(column: Any) -> Floats | None:
    """None unless every cell is a finite number. pyarrow and Python spell the others differently."""
    try:
        values = _joined(*on_all_cores(lambda chunk: chunk.cast(pa.float64()), column.chunks))
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None
