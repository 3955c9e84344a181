"""A task's window of events as bytes: the same on the changelog, on the way to the trainer, and there."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from operator import attrgetter
from typing import Annotated, Any

import msgspec
import numpy as np

from ..errors import InputError
from ..features import cells
from ..features.named import NamedRows, Names, Packer
from ..features.values import Value
from ..tasks import Ints, offsets_of
from .formats import PARSE_ERRORS, Format

# A number above TICKET is one of our own names only if the window does not list it.
_Name = Annotated[int, msgspec.Meta(gt=cells.TICKET, lt=cells.MOST_NAMES)]
Layout = tuple[tuple[str, ...], tuple[str, ...]]  # in format 1: the names of a row's numbers and texts


class Window(msgspec.Struct, gc=False):
    """As it is stored."""

    format: int
    count: Annotated[int, msgspec.Meta(ge=0)]
    names: dict[_Name, str]
    rows: bytes  # packed, end to end

    def __len__(self) -> int:
        return self.count


class FirstWindow(msgspec.Struct):
    """As format 1 stored it."""

    layouts: list[Layout] = []
    forms: bytes = b""  # each row's place among the layouts, in four little-endian bytes
    numbers: bytes = b""  # doubles: each row's time, its label, and its numbers
    texts: list[str] = []
    calendar: bool = False

    def cells(self) -> Iterator[dict[int | str, Any]]:
        numbers, texts = iter(np.frombuffer(self.numbers, "<f8").tolist()), iter(self.texts)
        for form in np.frombuffer(self.forms, "<u4").tolist():
            numbered, named = self.layouts[form]
            row = dict(zip([cells.TIME, cells.LABEL, *numbered], numbers, strict=False))
            yield row | dict(zip(named, texts, strict=False))


def packed(rows: Sequence[Mapping[Any, Value | bytes]], marks: Sequence[int]) -> NamedRows:
    """From each row's cells, by the name of a field or by the number of one of our own."""
    packer, start = Packer(names := Names()), 0
    for keys, alike in groupby(rows, tuple):
        values = [tuple(row.values()) for row in alike]
        packer.group(range(start, start + len(values)), marks[start : start + len(values)])
        for key, column in zip(keys, zip(*values, strict=True), strict=True):
            add: Any = packer.texts if key in (cells.STATED_TIME, cells.KEPT) else packer.values
            add(names.number(key) if isinstance(key, str) else key, column)
        start += len(values)
    return packer.rows(len(rows))


def _second(data: bytes) -> bytes:
    first = msgspec.msgpack.decode(data, type=FirstWindow)
    rows = list(first.cells())
    return encode_window(packed(rows, [cells.DATED * first.calendar] * len(rows)))


FORMAT = Format("the window of events", (_second,))
_decode = msgspec.msgpack.Decoder(Window).decode


def windows_of(rows: NamedRows, sizes: Ints) -> list[Window]:
    """Of runs of so many rows."""
    version, runs = FORMAT.version, zip(sizes.tolist(), rows.grouped(sizes), strict=True)
    return [Window(version, size, *group) for size, group in runs]


def encode_window(rows: NamedRows) -> bytes:
    return msgspec.msgpack.encode(*windows_of(rows, np.array([len(rows)])))


def decode_window(data: bytes) -> Window:
    with suppress(*PARSE_ERRORS):  # they come by the thousand, and nearly all are of the present version
        if (found := _decode(data)).format == FORMAT.version:
            return found
    window: Window = FORMAT.open(data, Window, msgspec.msgpack.decode)
    return window


def unpacked(windows: Sequence[Window], names: Names | None = None) -> NamedRows:
    """The rows of any number of them, with numbers from `names`. Raises InputError unless they are sound."""
    names, size = Names() if names is None else names, 0
    parts, starts = [np.empty(0, np.uint8)], [np.empty(0, np.int64)]
    filled = (window for window in windows if window.count or window.rows)
    for own, group in groupby(filled, attrgetter("names")):
        alike, numbers = list(group), np.full(max([*own, cells.FIELDS]) + 1, -1)
        numbers[: cells.FIELDS] = range(cells.FIELDS)
        numbers[list(own)] = list(map(names.number, own.values()))
        joined = bytearray().join([*(window.rows for window in alike), bytes(cells.CELL_BYTES)])
        firsts = offsets_of([min(window.count, len(window.rows)) for window in alike])
        edges, count = offsets_of([len(window.rows) for window in alike]), int(firsts[-1])
        found, out = np.empty(2 * count + 1, np.int64), np.empty(3 * len(joined), np.uint8)
        found[-1] = edges[-1]
        end = cells.rename(count, np.frombuffer(joined, np.uint8), int(edges[-1]), numbers, found, out)
        if end < 0 or not count or (found[count + firsts] != edges).any() or count != sum(map(len, alike)):
            raise InputError("a window of events has rows that are damaged")
        parts.append(out[:end])
        starts.append(found[:count] + size)
        size += end
    return NamedRows(names, np.concatenate(parts), np.concatenate(starts))


def checked_windows(sent: Sequence[bytes]) -> list[Window]:
    """For those that another process sent, and that would otherwise fail every later refit."""
    windows = list(map(decode_window, sent))
    if not (all(windows) and (unpacked(windows).marks & cells.LABELLED).all()):
        raise InputError("a window of events is empty, or has a row without a label")
    return windows
