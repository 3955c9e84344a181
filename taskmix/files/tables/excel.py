"""Excel workbooks, through openpyxl. Titles, totals and blank rows are treated as in a CSV file."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from taskmix.files.source import Source, check_expansion
from taskmix.files.tables.cells import cells_of, objects, text_of
from taskmix.files.tables.sheets import HEADER_LINES, Header, best_header, data_records
from taskmix.files.tables.table import Cells, Table
from taskmix.files.tables.texts import Texts
from taskmix.state.errors import InputError
from taskmix.state.features.numbers import is_missing
from taskmix.state.features.spelling import name_key
from taskmix.state.wording import quote, quote_all


def read_workbook(
    source: Source, required: Sequence[str], expected: Sequence[str], wanted: str | None
) -> Table:
    """The sheet that is `wanted`, or else the first that has the columns. A formula gives its saved value."""
    notes: list[str] = []
    with _opened(source) as book:
        headers = {sheet.title: _headers(sheet) for sheet in _chosen(source.name, book.worksheets, wanted)}
        header = best_header(
            source.name, [one for own in headers.values() for one in own], required, expected
        )
        title = next(title for title, own in headers.items() if any(one is header for one in own))
        rows = list(_rows(book[title]))
    needed = set(map(name_key, required))
    if alike := [t for t, own in headers.items() if t != title and any(needed <= one.keys for one in own)]:
        notes.append(f"{source.name}: sheet {quote(title)} is read, not {quote_all(alike)}: see --sheet")
    name, width = f"{source.name}, sheet {quote(title)}", max(map(len, rows))
    names = header.names + [""] * (width - len(header.names))
    texts = ((line, list(map(text_of, row))) for line, row in enumerate(rows, 1) if line > header.line)
    records = ((line, fields + [""] * (width - len(fields))) for line, fields in texts if any(fields))
    lines = [line for line, _ in data_records(name, records, names, names, notes, "row")]
    if not lines:
        raise InputError(f"{name} has a header but no rows: fill it in, or name another with --sheet")

    @lru_cache(maxsize=1)
    def cells(column: int) -> Cells:
        values = [row[column] if column < len(row) else None for row in (rows[line - 1] for line in lines)]
        numbers = cells_of(objects([None if isinstance(v, str) and is_missing(v) else v for v in values]))
        return Texts(list(map(text_of, values))) if isinstance(numbers, Texts) else numbers

    return Table(name, names, cells, np.array(lines), warnings=notes)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    data = b"".join(source.blocks)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if not any(part.endswith("workbook.xml") for part in archive.namelist()):
                raise InputError(
                    f"{source.name} is a zip archive, and no .xlsx workbook: unpack it, or save it as CSV"
                )
            check_expansion(
                source.name, len(data), sum(part.file_size for part in archive.infolist()), "save it as CSV"
            )
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it drops
            yield openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    except ImportError:
        raise InputError(f"{source.name} is an Excel workbook: pip install 'taskmix[excel]'") from None
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged part
        raise InputError(
            f"{source.name} is a damaged or cut-off Excel workbook ({error}): save it again"
        ) from None


def _chosen(name: str, sheets: list[Any], wanted: str | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if found := [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]:
        return found
    titles = quote_all([sheet.title for sheet in sheets])
    raise InputError(f"{name} has no sheet {quote(wanted)}, only {titles}: name one of them")


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # other programs often write wrong ones
    yield from sheet.iter_rows(values_only=True)


def _headers(sheet: Any) -> list[Header]:
    """Each of the first rows, as if it were the header."""
    top = (list(map(text_of, row)) for row in islice(_rows(sheet), HEADER_LINES))
    return [Header(line, names) for line, names in enumerate(top, 1) if any(names)]
