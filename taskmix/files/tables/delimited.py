"""CSV and sheets as people lay them out: a header under titles, perhaps repeated, and totals at the end."""

from __future__ import annotations

import csv
import io
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from taskmix.files.source import Source, detect_charset
from taskmix.files.tables.table import TOTAL, Cells, Header, Table, no_such_column, trimmed
from taskmix.state.errors import InputError
from taskmix.state.features.values import name_key
from taskmix.state.wording import quote, quote_all

MAX_LINE_CHARACTERS = 1 << 20
MAX_COLUMNS = 16_384  # as many as a spreadsheet has
BIG_BYTES = 2 << 20  # from here on, pyarrow saves more time than its import takes
HEADER_LINES = 100  # titles and notes above the header take fewer lines than this

_WIDEST_CHARACTER = 4  # bytes
_CHUNK_CELLS = 100_000  # so many are Python strings at a time; the rest are packed, a column's to a string
_JOINT = "\0"  # between packed cells; the file's own NULs are padding, and are removed

Record = tuple[int, list[str]]  # the line on which it starts, and its fields


def read_delimited(
    source: Source, required: Sequence[str], expected: Sequence[str], charset: str | None
) -> Table:
    name, warnings = source.name, list[str]()
    data = _whole(source)  # its last byte can decide its encoding
    lines = _lines(name, data, charset := detect_charset(name, data, charset, warnings))
    top = list(islice(lines, HEADER_LINES))
    header = best_header(name, [one for mark in ",;\t| " for one in _split(top, mark)], required, expected)
    records = _records(name, chain(top[header.line - 1 :], lines), header)
    first = list(islice(records, 1, 1 + HEADER_LINES))
    # Without these, it may be a decimal comma that makes the rows longer.
    may_name_rows = top[header.line - 1].startswith('"') or header.separator != ","
    names = [""] * (may_name_rows and _has_row_names(header, [row for _, row in first])) + header.names
    if len(data) >= BIG_BYTES and first and first[0][0] <= len(top):
        from taskmix.files.tables.regular import read_regular

        if regular := read_regular(data, charset, top[: first[0][0] - 1], header, len(names)):
            return Table(name, names, *regular, header.separator, warnings)
    rows = data_records(f"{name}, line", chain(first, records), header.names, names, warnings)
    numbers, packed = array("q"), [list[str]() for _ in names]
    while chunk := list(islice(rows, _CHUNK_CELLS // len(names))):
        numbers.extend(line for line, _ in chunk)
        for parts, own in zip(packed, zip(*(fields for _, fields in chunk), strict=True), strict=True):
            parts.append(_JOINT.join(own))
    if not numbers:
        raise InputError(f"{name} has a header but no rows: export it again")

    def cells(column: int) -> Cells:
        text = unicodedata.normalize("NFC", _JOINT.join(packed[column]))
        return Cells(list(map(str.strip, text.split(_JOINT))))

    return Table(name, names, cells, np.array(numbers), header.separator, warnings)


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
    problem = f"is longer than {MAX_LINE_CHARACTERS:,} characters: check that it is CSV or TSV"
    return InputError(f"{name}, line {line} {problem}")


def _split(top: list[str], separator: str) -> Iterator[Header]:
    """Each of the first records, as if it were the header."""
    reader, line = csv.reader(top, delimiter=separator, skipinitialspace=True), 1
    with suppress(csv.Error):
        for fields in reader:
            if len(fields) <= MAX_COLUMNS and any(map(str.strip, fields)):
                yield Header(line, list(map(trimmed, fields)), separator)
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
        remedy = "close the quotation marks, and double those inside a field"
        raise InputError(f"{name}, line {line} can't be split into fields ({error}): {remedy}") from None


def _has_row_names(header: Header, rows: list[list[str]]) -> bool:
    """R's write.table starts each row with a name that has no place in the header."""
    are_longer = all(len(row) == len(header.names) + 1 for row in rows)
    return are_longer and any(row[-1].strip() for row in rows) and len({row[0] for row in rows}) == len(rows)


def best_header(name: str, found: list[Header], required: Sequence[str], expected: Sequence[str]) -> Header:
    """The first that has all `required` names, and the most `expected` ones."""
    needed, welcome = set(map(name_key, required)), set(map(name_key, [*required, *expected]))
    if not found:
        raise InputError(f"{name} has no header in its first {HEADER_LINES} lines: check that it is a table")

    def merit(header: Header) -> tuple[bool, int]:
        # Spaces separate only if nothing else does: a title may well mention the columns.
        return header.separator != " ", len(welcome & header.keys)

    if complete := [header for header in found if needed <= header.keys]:
        return max(complete, key=merit)
    best = max(found, key=lambda header: (merit(header), sum(map(bool, header.names))))
    absent = next(wanted for wanted in required if name_key(wanted) not in best.keys)
    raise no_such_column(f"{name}, {'line' if best.separator else 'row'} {best.line}", absent, best.names)


def data_records(
    place: str, records: Iterator[Record], header: list[str], names: list[str], warnings: list[str]
) -> Iterator[Record]:
    """The records that hold data, with a field for each of `names`. A record's number follows `place`.

    The header comes again in files that were joined with cat. A last row that starts with "Total" is left out
    too, unless that is an ordinary value of its column. Only empty, unnamed last fields may come and go.
    """
    width, named = len(names), 1 + max((column for column, own in enumerate(names) if own), default=0)
    repeats, ordinary, total = [], set(), None
    for line, fields in records:
        if fields[-1].strip() == header[-1] and [field.strip('\ufeff" ') for field in fields] == header:
            repeats.append(line)
            continue
        if len(fields) != width:
            if len(fields) < named or any(map(str.strip, fields[width:])):
                raise InputError(
                    f"{place} {line} has {len(fields)} fields ({quote_all(fields)}) but the header has "
                    f"{named}: give it one for each column, with quotes around any that holds the separator"
                )
            fields = fields[:width] + [""] * (width - len(fields))
        if total:  # it was not the last
            yield total
        total = None
        if TOTAL.fullmatch(label := fields[0].strip()) and label not in ordinary:
            total = line, fields
            ordinary.add(label)
        else:
            yield line, fields
    if repeats:
        others = f", like {len(repeats) - 1:,} more" if repeats[1:] else ""
        warnings.append(f"{place} {repeats[0]} repeats the header, and is left out{others}")
    if total:
        warnings.append(f"{place} {total[0]} starts with {quote(label)}, and is left out as a row of totals")
