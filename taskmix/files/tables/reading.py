"""A table from a file of any type: CSV, Parquet, an Excel workbook, or JSON Lines of events."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np

from taskmix.files.options import TableOptions
from taskmix.files.source import PARQUET, WORKBOOK, Source, check_expansion, read_lines
from taskmix.files.tables.delimited import HEADER_LINES, best_header, data_records, read_delimited
from taskmix.files.tables.frames import columns_of, values_of, zones_of
from taskmix.files.tables.table import Cells, Header, NumericCells, Table, cells_of, objects, text_of
from taskmix.state.errors import InputError
from taskmix.state.features.values import is_missing, name_key
from taskmix.state.wording import quote, quote_all
from taskmix.stream.wire.events.reader import EventReader
from taskmix.stream.wire.refusals import MAX_FEATURES, Refusal

_EXACT_FLOATS = 2**53  # a larger integer may be an id, which a float would round


def read_table(
    source: Source, required: Sequence[str], expected: Sequence[str], options: TableOptions
) -> Table:
    """The table under the header that has all `required` names, and the most `expected` ones."""
    if source.head.startswith(PARQUET):
        return _read_parquet(source)
    if source.head.startswith(WORKBOOK):
        return _read_workbook(source, required, expected, options.sheet)
    if not source.is_table:
        return _read_events(source, options.charset)
    return read_delimited(source, required, expected, options.charset)


def _read_parquet(source: Source) -> Table:
    """The fields of a struct are columns, named as `a.b`."""
    import pyarrow as pa
    from pyarrow import parquet

    name, data = source.name, b"".join(source.blocks)
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_expansion(name, len(data), file.metadata.num_rows * file.metadata.num_columns, "save it as CSV")
        frame = file.read(use_threads=False)
        frame.validate(full=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = str(error).strip()
        raise InputError(f"{name} is a damaged or cut-off Parquet file ({cause}): copy it again") from None
    while any(map(pa.types.is_struct, frame.schema.types)):
        frame = frame.flatten()
    names, columns, rows = columns_of(name, frame)
    if not rows:
        raise InputError(f"{name} has no rows: export it again")

    def cells(column: int) -> Cells:
        values = values_of(columns[column])
        return cells_of(values, exact=values.dtype.kind in "iu" and np.abs(values).max() > _EXACT_FLOATS)

    return Table(name, names, cells, np.arange(1, rows + 1), zones=zones_of(columns))


def _read_events(source: Source, charset: str | None) -> Table:
    """A row an event, and a column a field, named as in the service."""
    reader, lines, fields = EventReader(), list[int](), defaultdict[str, dict[int, Any]](dict)
    for number, line in read_lines(source, charset):
        try:
            for name, value in reader.fields(line).items():
                fields[name][len(lines)] = value
        except Refusal as refusal:
            raise InputError(f"{source.name}, line {number}: {refusal}") from None
        if len(fields) > 2 * MAX_FEATURES:
            problem = f"has over {2 * MAX_FEATURES:,} different fields by line {number}"
            raise InputError(f"{source.name} {problem}: drop those that are not used")
        lines.append(number)
    # A CloudEvent's attributes come last, to be features only when named.
    names = sorted(fields, key=lambda name: name.startswith("@"))

    def cells(column: int) -> Cells:
        own = fields[names[column]]
        large = any(isinstance(value, int) and abs(value) > _EXACT_FLOATS for value in own.values())
        return cells_of(objects(list(map(own.get, range(len(lines))))), exact=large)

    offered = sum(not name.startswith("@") for name in names)
    return Table(source.name, names, cells, np.array(lines), separator="\n", offered=offered)


def _read_workbook(
    source: Source, required: Sequence[str], expected: Sequence[str], wanted: str | None
) -> Table:
    """The sheet that is `wanted`, or else the first that has the columns. A formula gives its saved value."""
    with _opened(source) as book:
        sheets, headers = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"], []
        if wanted is not None:
            sheets = [sheet for sheet in book.worksheets if sheet.title.casefold() == wanted.casefold()]
            if not sheets:
                titles = quote_all([sheet.title for sheet in book.worksheets])
                raise InputError(
                    f"{source.name} has no sheet {quote(wanted)}, only {titles}: name one of them"
                )
        for sheet in sheets:
            sheet.reset_dimensions()  # other programs often write wrong ones
            top = (list(map(text_of, row)) for row in islice(sheet.iter_rows(values_only=True), HEADER_LINES))
            headers += [Header(line, own, sheet=sheet.title) for line, own in enumerate(top, 1) if any(own)]
        header = best_header(source.name, headers, required, expected)
        rows = list(book[header.sheet].iter_rows(values_only=True))
    title, needed, notes = quote(header.sheet), set(map(name_key, required)), []
    if alike := list({one.sheet: 0 for one in headers if one.sheet != header.sheet and needed <= one.keys}):
        notes.append(f"{source.name}: sheet {title} is read, not {quote_all(alike)}: see --sheet")
    name, width = f"{source.name}, sheet {title}", max(map(len, rows))
    names = header.names + [""] * (width - len(header.names))
    texts = ((line, list(map(text_of, row))) for line, row in enumerate(rows, 1) if line > header.line)
    records = ((line, fields + [""] * (width - len(fields))) for line, fields in texts if any(fields))
    if not (lines := [line for line, _ in data_records(f"{name}, row", records, names, names, notes)]):
        raise InputError(f"{name} has a header but no rows: fill it in, or name another with --sheet")

    def cells(column: int) -> Cells:
        values = [row[column] if column < len(row) else None for row in (rows[line - 1] for line in lines)]
        numbers = cells_of(objects([None if isinstance(v, str) and is_missing(v) else v for v in values]))
        return numbers if isinstance(numbers, NumericCells) else Cells(list(map(text_of, values)))

    return Table(name, names, cells, np.array(lines), warnings=notes)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    name, data = source.name, b"".join(source.blocks)
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if not any(part.filename.endswith("workbook.xml") for part in parts):
            raise InputError(f"{name} is a zip archive, and no .xlsx workbook: unpack it, or save it as CSV")
        check_expansion(name, len(data), sum(part.file_size for part in parts), "save it as CSV")
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    except ImportError:
        raise InputError(f"{name} is an Excel workbook: pip install 'taskmix[excel]'") from None
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged part
        raise InputError(f"{name} is a damaged or cut-off Excel workbook ({error}): save it again") from None
