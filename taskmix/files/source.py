"""An input: a file or stdin, plain or gzipped, with its character encoding and its lines of JSON."""

import codecs
import gzip
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from typing import Any

from taskmix.files.output import StrPath, suffix_of
from taskmix.state.errors import InputError
from taskmix.state.features.values import name_key
from taskmix.stream.wire.refusals import MAX_MESSAGE_BYTES

OnProgress = Callable[[int, int | None], None]  # how much is done, and of how much if that is known
Numbered = Iterator[tuple[int, bytes]]  # JSON values, each after the number of the line on which it starts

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

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
# What spreadsheets write when they don't write Unicode.
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "cp874", "cp932", "gb18030", "cp949", "cp950"]
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][\x40-\xff]{0,80}")
_SAMPLE_WORDS = 2000
# In a Latin script at most a third of a word's letters carry accents; in other scripts most bytes are high.
_LATIN_SHARE = 0.4
_NO_LINES = re.compile(rb'[\r\n]*(\[[\r\n]*\{|\{[\r\n]+")')
_TEXT = rb'"(?:[^"\\\n]++|\\.?)*+"?'
_INSIDE = re.compile(rb"[{}]|" + _TEXT)
# Anything but an object is refused later.
_BETWEEN = re.compile(rb"[{}]|" + _TEXT + rb'|[^\s,\[\]{}"\xef\xbb\xbf]+')


@dataclass(frozen=True)
class Source:
    """An open input, which can be read once."""

    name: str  # for messages
    head: bytes  # how it starts; `blocks` yields this too
    blocks: Iterator[bytes]
    on_progress: OnProgress = lambda *_: None

    @property
    def is_table(self) -> bool:
        if self.head.startswith((PARQUET, WORKBOOK)):
            return True
        start = self.head[:_HEAD_BYTES].translate(None, b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
        is_json = start[:1] in (b"{", b"") or start[:3] == b'[{"'
        return not is_json and suffix_of(self.name) not in (".jsonl", ".ndjson", ".json")

    def holds_events(self, task: str) -> bool:
        """Whether it starts like JSON Lines with this field or no `task_id`, and not like task messages."""
        text = self.head[:_HEAD_BYTES].replace(b"\0", b"").decode(errors="replace")
        names = set(map(name_key, re.findall(r'"([^"]*)"\s*:', text)))
        is_named = not task.isascii() or name_key(task) in names or name_key(task.rpartition(".")[2]) in names
        may_be_events = is_named or name_key("task_id") not in names  # then a misspelt field is named
        return not self.is_table and may_be_events and len(names) > 1 and not _TASK_MESSAGE.search(text)


def open_source(path: StrPath, on_progress: OnProgress = lambda *_: None) -> Source:
    """Open `path`, or stdin for `-`. The content says whether it is gzipped, not the name."""
    name = "stdin" if os.fspath(path) == "-" else os.fspath(path)
    head, blocks = _peek(_read(path, on_progress))
    if head.startswith(_GZIP):
        head, blocks = _peek(_gunzip(name, blocks))
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{name} is {what}")
    return Source(name, head, blocks, on_progress)


def _read(path: StrPath, on_progress: OnProgress) -> Iterator[bytes]:
    from_stdin = os.fspath(path) == "-"
    with open(sys.stdin.fileno() if from_stdin else path, "rb", buffering=0, closefd=not from_stdin) as file:
        status, done = os.fstat(file.fileno()), 0
        while block := file.read(BLOCK_BYTES):
            done += len(block)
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


def declared_charset(head: bytes, option: str | None) -> str | None:
    """The encoding that the file's first bytes or the user name, if either does."""
    for marks, charset in _MARKS.items():
        if head.startswith(marks):
            return charset
    if option is not None:
        try:
            b"\0\0\0\0".decode(option)
        except (LookupError, ValueError):
            remedy = "use a name such as utf-8, cp1252 or shift_jis"
            raise InputError(f"--charset {option!r} is unknown: {remedy}") from None
        return option
    if re.match(rb"[^\0]\0[^\0]\0", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"\0[^\0]\0[^\0]", head) else None


def detect_charset(name: str, data: bytes, option: str | None, warnings: list[str]) -> str:
    """An encoding in which all of `data` can be read. A guess is added to `warnings`."""
    declared = declared_charset(data, option)
    charset = declared or "utf-8"
    try:
        if declared or not data.isascii():
            data.decode(charset)
    except UnicodeDecodeError as error:
        lines = error.object[: error.start].decode(charset, "replace").count("\n")
        place = f"{name}, line {lines + 1}"
        if declared or not (guess := _guess_code_page(data)):
            remedy = "retype that text, save the file as UTF-8, or name its encoding with --charset"
            problem = f"{error.object[error.start : error.end]!r} is not {charset}"
            raise InputError(f"{place}: {problem}: {remedy}") from None
        warnings.append(f"{place} is not UTF-8, so the file is read as {guess}: --charset names another")
        return guess
    return charset


def _guess_code_page(data: bytes) -> str | None:
    words = list({match[0]: 0 for match in islice(_FOREIGN_WORD.finditer(data), _SAMPLE_WORDS)})
    if 2 * sum(_reads_as(word, "utf-8") for word in words) >= len(words):
        return None  # UTF-8 with stray bytes: any code page would garble the rest
    sample = b" ".join(words)
    is_latin = sum(byte > 127 for byte in sample) < _LATIN_SHARE * len(sample) or len(sample) < 3
    if is_latin and _reads_as(data, "cp1252"):
        return "cp1252"
    from charset_normalizer import from_bytes

    guesses = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    return next((guess for guess in [*guesses, *_CODE_PAGES] if _reads_as(data, guess)), None)


def _reads_as(data: bytes, charset: str) -> bool:
    try:
        data.decode(charset)
    except UnicodeDecodeError:
        return False
    return True


def read_lines(source: Source, charset: str | None = None) -> Numbered:
    """The number and the UTF-8 bytes of each line that is not blank."""
    if _NO_LINES.match(source.head[:_HEAD_BYTES].translate(None, b"\xef\xbb\xbf\xff\xfe\0 \t")):
        return _objects(source, charset)
    return chain.from_iterable(_by_block(source, charset))


def _objects(source: Source, charset: str | None) -> Numbered:
    """The objects of an array, or indented ones in a row, each after the number of its first line."""
    text, line, at, depth, start = b"", 1, 0, 0, 0
    for block in chain(_as_utf8(source, charset), [b""]):
        text, at, start = text[start:] + block, at - start, 0
        while (token := (_INSIDE if depth else _BETWEEN).search(text, at)) and (
            token.end() < len(text) or not block
        ):
            at, first = token.end(), token[0][:1]
            if not depth:
                line, start = line + text.count(b"\n", start, token.start()), token.start()
            if not (depth := depth + (first == b"{") - (first == b"}" and depth > 0)):
                yield line, text[start:at].replace(b"\r", b" ").replace(b"\n", b" ")
                line, start = line + text.count(b"\n", start, at), at
        if len(text) - start > MAX_MESSAGE_BYTES:
            raise InputError(f"{source.name}, line {line} starts an object that does not end: close it")
    if depth:
        yield line, text[start:].replace(b"\n", b" ")


def _by_block(source: Source, charset: str | None) -> Iterator[Iterable[tuple[int, bytes]]]:
    number, rest = 0, b""
    for block in _as_utf8(source, charset):
        text = rest + block
        lines = text.splitlines()
        # A final CR may be half of a CRLF, so its line waits for the next block.
        rest = b"" if text.endswith(b"\n") or not lines else lines.pop() + b"\r" * text.endswith(b"\r")
        if max(len(rest), len(lines[0]) if lines else 0) > MAX_MESSAGE_BYTES:
            raise InputError(
                f"{source.name}, line {number + 1} is longer than {MAX_MESSAGE_BYTES >> 20} MiB: "
                "write one task a line, and split larger tasks into appends"
            )
        trimmed = map(_trim if codecs.BOM_UTF8 in text else bytes.strip, lines)
        yield filter(itemgetter(1), enumerate(trimmed, number + 1))
        number += len(lines)
    if line := _trim(rest):
        yield [(number + 1, line)]


def _trim(line: bytes) -> bytes:
    # Files that were joined end to end have a byte-order mark at the start of each.
    return line.removeprefix(codecs.BOM_UTF8).strip()


def _as_utf8(source: Source, option: str | None) -> Iterator[bytes]:
    charset = declared_charset(source.head, option)
    if charset in (None, "utf-8", "utf-8-sig"):
        yield from source.blocks
        return
    lines = 0
    try:
        for text in codecs.iterdecode(source.blocks, str(charset)):
            lines += text.count("\n")
            yield text.encode()
    except UnicodeError as error:
        problem = f"is not valid {charset} after line {lines} ({error})"
        raise InputError(f"{source.name} {problem}: save it as UTF-8") from None
