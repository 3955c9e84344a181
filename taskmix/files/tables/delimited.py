"""Reading CSV and TSV as people save them: the separator, the header and the cells."""

from __future__ import annotations

import csv
import io
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain, islice

import numpy as np

from taskmix.files.charsets import detect_charset
from taskmix.files.source import Source
from taskmix.files.tables.sheets import HEADER_LINES, Header, Record, best_header, data_records
from taskmix.files.tables.table import Table
from taskmix.files.tables.texts import Texts
from taskmix.state.errors import InputError

MAX_LINE_CHARACTERS = 1 << 20
MAX_COLUMNS = 16_384  # as many as a spreadsheet has
BIG_BYTES = 2 << 20  # from here on, pyarrow saves more time than its import takes

_WIDEST_CHARACTER = 4  # bytes
_SEPARATORS = ",;\t|"
_CHUNK_CELLS = 100_000  # so many are Python strings at a time; the rest are packed, a column's to a string
_JOINT = "\0"  # between packed cells; the file's own NULs are padding, and are removed


def read_delimited(
    source: Source, required: Sequence[str], expected: Sequence[str], charset: str | None
) -> Table:
    """The table under the header that has all `required` names, and the most `expected` ones."""
    warnings: list[str] = []
    data = _whole(source)  # its last byte can decide its encoding
    charset = detect_charset(source.name, data, charset, warnings)
    lines = _lines(source.name, data, charset)
    top = list(islice(lines, HEADER_LINES))
    candidates = [header for separator in _SEPARATORS + " " for header in _split(top, separator)]
    header = best_header(source.name, candidates, required, expected)
    records = _records(source.name, chain(top[header.line - 1 :], lines), header)
    next(records, None)
    first = list(islice(records, HEADER_LINES))
    names = [""] * _has_row_names(header, first) + header.names
    if len(data) >= BIG_BYTES and first and first[0][0] <= len(top):
        from taskmix.files.tables.regular import read_regular

        above = top[: first[0][0] - 1]
        if regular := read_regular(data, charset, above, header, len(names)):
            return Table(source.name, names, *regular, header.separator, warnings)
    rows = data_records(source.name, chain(first, records), header.names, names, warnings, "line")
    numbers, packed = _pack(rows, len(names))
    if not numbers:
        raise InputError(f"{source.name} has a header but no rows: export it again")

    @lru_cache(maxsize=1)  # a column is asked for several times running
    def cells(column: int) -> Texts:
        text = unicodedata.normalize("NFC", _JOINT.join(packed[column]))
        return Texts(list(map(str.strip, text.split(_JOINT))))

    return Table(source.name, names, cells, np.array(numbers), header.separator, warnings)


def _lines(name: str, data: bytes, charset: str) -> Iterator[str]:
    text = io.TextIOWrapper(io.BytesIO(data), charset, newline="")
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS), ""), 1):
        if len(line) == MAX_LINE_CHARACTERS:
            raise _too_long(name, number)
        yield line.replace(_JOINT, "")


def _whole(source: Source) -> bytes:
    """All the bytes, unless a line shows no sign of ending."""
    data, unbroken = io.BytesIO(), 0
    for block in source.blocks:
        data.write(block)
        unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
        if unbroken > _WIDEST_CHARACTER * MAX_LINE_CHARACTERS:
            raise _too_long(source.name, 1 + data.getvalue().count(b"\n"))
    return data.getvalue()


def _too_long(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line} is longer than {MAX_LINE_CHARACTERS:,} characters: check that it is CSV or TSV"
    )


def _split(top: list[str], separator: str) -> Iterator[Header]:
    """Each of the first records, as if it were the header."""
    reader, line = csv.reader(top, delimiter=separator, skipinitialspace=True), 1
    with suppress(csv.Error):
        for fields in reader:
            if len(fields) <= MAX_COLUMNS and any(map(str.strip, fields)):
                names = [unicodedata.normalize("NFC", field).strip() for field in fields]
                yield Header(line, names, separator, top[line - 1].startswith('"'))
            line = reader.line_num + 1


def _records(name: str, lines: Iterator[str], header: Header) -> Iterator[Record]:
    """The header and the records below it, without the blank ones."""
    reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
    line = header.line
    try:
        for fields in reader:
            if any(map(str.strip, fields)):
                yield line, fields
            line = header.line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, line {line} can't be split into fields ({error}): close the quotation marks, "
            "and double those inside a field"
        ) from None


def _has_row_names(header: Header, first: list[Record]) -> bool:
    """R's write.table starts each row with a name that has no place in the header."""
    rows = [fields for _, fields in first]
    return (
        (header.quoted or header.separator != ",")  # or it may be a decimal comma that splits a number
        and all(len(fields) == len(header.names) + 1 for fields in rows)
        and any(fields[-1].strip() for fields in rows)
        and len({fields[0] for fields in rows}) == len(rows)
    )


def _pack(records: Iterator[Record], width: int) -> tuple[Sequence[int], list[list[str]]]:
    lines = array("q")
    packed: list[list[str]] = [[] for _ in range(width)]
    while chunk := list(islice(records, _CHUNK_CELLS // width)):
        numbers, rows = zip(*chunk, strict=True)
        lines.extend(numbers)
        for parts, cells in zip(packed, zip(*rows, strict=True), strict=True):
            parts.append(_JOINT.join(cells))
    return lines, packed
