"""Opening an input: a file or stdin, plain or gzipped, JSON Lines or a table."""

from __future__ import annotations

import gzip
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

from taskmix.files.output import StrPath, suffix_of
from taskmix.state.errors import InputError
from taskmix.state.features.values import name_key

OnProgress = Callable[[int, int | None], None]  # bytes read, and the file's size if it has one

BLOCK_BYTES = 1 << 20
# Real data shrinks 3 to 30 times under gzip, and a file made to exhaust memory about 1000 times.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 64 << 20  # up to this size, any expansion is harmless

PARQUET, WORKBOOK = b"PAR1\x15", b"PK\x03\x04"  # how they start
_HEAD_BYTES = 4096
_TASK_MESSAGE = re.compile(r'"(x|y|query|tasks)"\s*:\s*\[|"(append|forget)"\s*:')
_GZIP = b"\x1f\x8b"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an .xls or a password-protected Excel workbook: save it as plain .xlsx or CSV",
    b"ARROW1\0": "an Arrow or Feather file: save it as Parquet or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it first",
    b"\xfd7zXZ": "compressed with xz: unpack it first",
    b"BZh91AY": "compressed with bzip2: unpack it first",
    _GZIP: "gzipped twice: unpack it first",
}


@dataclass(frozen=True)
class Source:
    """An open input, which can be read once."""

    name: str  # for messages
    head: bytes  # how it starts; `blocks` yields this too
    blocks: Iterator[bytes]

    @property
    def is_table(self) -> bool:
        if self.head.startswith((PARQUET, WORKBOOK)):
            return True
        start = self.head[:_HEAD_BYTES].translate(None, b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
        is_json = start[:1] in (b"{", b"") or start[:3] == b'[{"'
        return not is_json and suffix_of(self.name) not in (".jsonl", ".ndjson", ".json")

    def holds_events(self, task: str) -> bool:
        """Whether it starts like JSON Lines with this field for the task, and not like task messages."""
        text = self.head[:_HEAD_BYTES].replace(b"\0", b"").decode(errors="replace")
        names = set(map(name_key, re.findall(r'"([^"]*)"\s*:', text)))
        is_named = not task.isascii() or name_key(task) in names or name_key(task.rpartition(".")[2]) in names
        return not self.is_table and is_named and len(names) > 1 and not _TASK_MESSAGE.search(text)


def open_source(path: StrPath, on_progress: OnProgress | None = None) -> Source:
    """Open `path`, or stdin for `-`. The content says whether it is gzipped, not the name."""
    name = "stdin" if os.fspath(path) == "-" else os.fspath(path)
    head, blocks = _peek(_read(path, on_progress))
    if head.startswith(_GZIP):
        head, blocks = _peek(_gunzip(name, blocks))
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{name} is {what}")
    return Source(name, head, blocks)


def _read(path: StrPath, on_progress: OnProgress | None) -> Iterator[bytes]:
    from_stdin = os.fspath(path) == "-"
    with open(sys.stdin.fileno() if from_stdin else path, "rb", buffering=0, closefd=not from_stdin) as file:
        status, done = os.fstat(file.fileno()), 0
        while block := file.read(BLOCK_BYTES):
            done += len(block)
            if on_progress:
                on_progress(done, status.st_size if stat.S_ISREG(status.st_mode) else None)
            yield block


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Enough of the start to tell the format, though a pipe may hand it over in crumbs."""
    head = b""
    for block in blocks:
        head += block
        if len(head) >= (8 if b"\n" in head else _HEAD_BYTES):
            break
    return head, chain([head], blocks)


class _Joined(io.RawIOBase):
    """Blocks of bytes as a file."""

    def __init__(self, blocks: Iterable[bytes]) -> None:
        self._blocks, self._rest = iter(blocks), memoryview(b"")
        self.consumed = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        self.consumed += size
        return size


def check_expansion(name: str, packed: int, unpacked: int, remedy: str) -> None:
    if unpacked > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed):
        problem = f"unpacks to more than {MAX_EXPANSION} times its size, which real data does not"
        raise InputError(f"{name} {problem}: if you trust it, {remedy}")


def _gunzip(name: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    packed, size = _Joined(blocks), 0
    try:
        with gzip.GzipFile(fileobj=io.BufferedReader(packed), mode="rb") as file:
            while block := file.read(BLOCK_BYTES):
                size += len(block)
                check_expansion(name, packed.consumed, size, "unpack it first")
                yield block
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name} is a damaged or cut-off gzip file ({error}): copy it again") from None
