"""Writing files: whole or not at all, never over an input, and safe to open in a spreadsheet."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import os
import re
import stat
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO, cast

from taskmix.state.errors import InputError

StrPath = str | os.PathLike[str]

_GZIP_LEVEL = 6  # that of the gzip command

# A spreadsheet runs a cell that starts with one of these signs. One that is set up for another separator
# also starts a cell at each of those, whatever the quotes say.
_FORMULA = re.compile(r"(^|[,;\t\r\n])(?=[\s\"]{0,64}[-=+@＝＋－＠]|[\s\"]{65})")
_NUMBER = re.compile(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?")
_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,14})")  # a longer one is an id, which a spreadsheet would round
_FRACTION = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS = 1 << 20

Writer = Callable[[BinaryIO, Iterable[Sequence[object]]], None]  # the first row is the header


def suffix_of(path: StrPath) -> str:
    """The suffix that names a file's format: .csv for both a.csv and A.CSV.GZ."""
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def check_output(path: StrPath, *inputs: StrPath | None) -> None:
    """Refuse, before any work is done, an output that can't be written or that is one of the inputs."""
    target = Path(path)
    if os.fspath(path) == "-":
        return
    if target.is_dir():
        raise InputError(f"{path} is a folder: name a file to write")
    if not target.absolute().parent.is_dir():
        raise InputError(f"{path}: the folder {target.parent} does not exist: create it first")
    if (target.is_file() or not target.exists()) and not os.access(target.resolve().parent, os.W_OK):
        raise InputError(f"{path}: its folder can't be written to: name a file in another")
    if target.is_file() and any(_is_file(source, target) for source in inputs if source):
        raise InputError(f"{path} is also an input, which writing would destroy: choose another --out")


def _is_file(source: StrPath, target: Path) -> bool:
    try:
        found = os.fstat(sys.stdin.fileno()) if os.fspath(source) == "-" else Path(source).stat()
    except (OSError, ValueError):
        return False
    return os.path.samestat(found, target.stat())


@contextmanager
def write_atomically(path: StrPath) -> Iterator[BinaryIO]:
    """A file that replaces `path` when the block ends without an error. `-` is stdout, and .gz is gzipped."""
    if os.fspath(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    is_special = Path(path).exists() and not Path(path).is_file()  # a pipe or a device can't be replaced
    with Path(path).open("wb") if is_special else _replacing(path) as file:
        is_packed = Path(path).suffix.lower() == ".gz"
        # With no name and no time in its header, the same content gives the same bytes.
        with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) if is_packed else nullcontext(file) as own:
            yield cast(BinaryIO, own)


@contextmanager
def _replacing(path: StrPath) -> Iterator[BinaryIO]:
    target = Path(path).resolve()
    draft = target.with_name(f".taskmix-{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = os.fspath(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def writer_for(path: str) -> Writer | None:
    """None if the name does not ask for a table."""
    if (suffix := suffix_of(path)) in (".zip", ".xls"):
        raise InputError(f"{path}: results are not written as {suffix}: end --out in .csv, .xlsx or .parquet")
    if suffix == ".xlsx" and not find_spec("openpyxl"):
        raise InputError(f"{path} can't be written without openpyxl: pip install 'taskmix[excel]'")
    if suffix in (".csv", ".tsv"):
        return partial(write_rows, separator="," if suffix == ".csv" else "\t")
    return {".parquet": _write_parquet, ".xlsx": _write_workbook}.get(suffix)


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
        file.writelines(map(str.encode, draft))


def _typed(rows: Iterable[Sequence[object]]) -> list[tuple[str, Sequence[object]]]:
    """Each column's name and cells. Texts are numbers where their whole column plainly is."""
    columns: list[tuple[str, Sequence[object]]] = []
    for name, *cells in zip(*rows, strict=True):
        for pattern, kind in ((_WHOLE, int), (_FRACTION, float)):
            if all(isinstance(cell, str) and (not cell or pattern.fullmatch(cell)) for cell in cells):
                cells = [kind(cell) if cell else None for cell in cells]
        columns.append((name, cells))
    return columns


def _write_parquet(file: BinaryIO, rows: Iterable[Sequence[object]]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    names, columns = zip(*_typed(rows), strict=True)
    parquet.write_table(pa.table(list(columns), names=list(names)), draft := io.BytesIO())
    file.write(draft.getvalue())


def _write_workbook(file: BinaryIO, rows: Iterable[Sequence[object]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    def as_text(text: str) -> object:
        cell = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\ufffd", text))
        cell.data_type = "s"  # and so never a formula
        return cell

    columns = [[name, *cells] for name, cells in _typed(rows)]
    if len(columns[0]) > _SHEET_ROWS:
        raise InputError(f"a sheet holds {_SHEET_ROWS:,} rows, and there are more: end --out in .csv")
    sheet = (book := Workbook(write_only=True)).create_sheet()
    for row in zip(*columns, strict=True):
        sheet.append([as_text(cell) if isinstance(cell, str) else cell for cell in row])
    book.save(draft := io.BytesIO())
    file.write(draft.getvalue())
