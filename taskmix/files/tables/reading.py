"""A table from a file of any type."""

from __future__ import annotations

from collections.abc import Sequence

from taskmix.files.options import TableOptions
from taskmix.files.source import PARQUET, WORKBOOK, Source
from taskmix.files.tables.delimited import read_delimited
from taskmix.files.tables.excel import read_workbook
from taskmix.files.tables.parquet import read_parquet
from taskmix.files.tables.records import read_records
from taskmix.files.tables.table import Table


def read_table(
    source: Source, required: Sequence[str], expected: Sequence[str], options: TableOptions
) -> Table:
    """The table under the header that has all `required` names, and the most `expected` ones."""
    if source.head.startswith(PARQUET):
        return read_parquet(source)
    if source.head.startswith(WORKBOOK):
        return read_workbook(source, required, expected, options.sheet)
    if not source.is_table:
        return read_records(source, options.charset)
    return read_delimited(source, required, expected, options.charset)
