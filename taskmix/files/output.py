"""Writing files: whole or not at all, and never over an input."""

from __future__ import annotations

import gzip
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from taskmix.state.errors import InputError

StrPath = str | os.PathLike[str]

_GZIP_LEVEL = 6  # that of the gzip command


def suffix_of(path: StrPath) -> str:
    """The suffix that names a file's format: .csv for both a.csv and A.CSV.GZ."""
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def check_output(path: StrPath, *inputs: StrPath) -> None:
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
    if target.is_file() and any(_is_file(source, target) for source in inputs):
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
    with _replacing(path) as file:
        if Path(path).suffix.lower() != ".gz":
            yield file
            return
        # With no name and no time in its header, the same content gives the same bytes.
        with gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0) as packed:
            yield cast(BinaryIO, packed)


@contextmanager
def _replacing(path: StrPath) -> Iterator[BinaryIO]:
    if os.fspath(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device can't be replaced
        with Path(path).open("wb") as stream:
            yield stream
        return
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
