"""Writing a table that is safe to open in a spreadsheet."""

from __future__ import annotations

import codecs
import csv
import re
import tempfile
from collections.abc import Iterable, Sequence
from typing import BinaryIO

from taskmix.files.output import suffix_of
from taskmix.state.errors import InputError

# A spreadsheet runs a cell that starts with one of these signs. One that is set up for another separator
# also starts a cell at each of those, whatever the quotes say.
_FORMULA = re.compile(r"(^|[,;\t\r\n])(?=[\s\"]{0,64}[-=+@＝＋－＠]|[\s\"]{65})")
_NUMBER = re.compile(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?")
_BLOCK_CHARACTERS = 1 << 20
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_UNWRITTEN = (".zip", ".xlsx", ".xls", ".parquet")


def separator_for(path: str) -> str | None:
    """None if the name does not ask for a table."""
    if (suffix := suffix_of(path)) in _UNWRITTEN:
        raise InputError(f"{path}: results are not written as {suffix}: end --out in .csv or .tsv")
    return _SEPARATORS.get(suffix)


def inert(cell: object) -> object:
    """The cell, with an apostrophe wherever a formula could start."""
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return _FORMULA.sub(r"\1'", cell)


def write_rows(file: BinaryIO, rows: Iterable[Sequence[object]], separator: str = ",") -> None:
    """UTF-8. Excel needs a byte-order mark to see that, but others trip on it, so plain ASCII gets none."""
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as draft:
        csv.writer(draft, delimiter=separator).writerows(map(inert, row) for row in rows)
        draft.seek(0)
        if not all(map(str.isascii, draft)):
            file.write(codecs.BOM_UTF8)
        draft.seek(0)
        while block := draft.read(_BLOCK_CHARACTERS):
            file.write(block.encode())
