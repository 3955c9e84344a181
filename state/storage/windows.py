"""A task's window of events as bytes: the same in a worker's store, on the way to the trainer, and there."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from ..errors import InputError
from ..features.named import Fields, NamedRows, Symbol, cells_of
from ..features.values import Time
from ..features.window import Window
from ..tasks import offsets_of
from .formats import PARSE_ERRORS, Format

FORMAT = Format("the window of events")
_COUNT, _FLOAT = np.dtype("<u4"), np.dtype("<f8")


class PackedWindow(msgspec.Struct):
    """The arrays of a `Window` as bytes, to which an event is added with no call of numpy."""

    format: int = FORMAT.version
    symbols: list[Symbol] = []
    keys: bytes = b""
    numbers: bytes = b""
    sizes: bytes = b""
    labels: bytes = b""
    times: bytes = b""
    calendar: bool = False

    @classmethod
    def of(cls, window: Window) -> PackedWindow:
        fields = window.fields
        keys, sizes = (
            np.asarray(counts, _COUNT).tobytes() for counts in (fields.keys, np.diff(fields.offsets))
        )
        numbers, labels, times = (
            np.asarray(values, _FLOAT).tobytes() for values in (fields.numbers, window.labels, window.times)
        )
        return cls(FORMAT.version, fields.symbols, keys, numbers, sizes, labels, times, window.calendar)

    def __len__(self) -> int:
        return len(self.labels) // _FLOAT.itemsize

    def append(self, fields: Fields, label: float, time: Time) -> None:
        places = {symbol: place for place, symbol in enumerate(self.symbols)}
        keys, numbers = cells_of(fields, places)
        self.symbols, self.calendar = list(places), time.calendar
        self.keys += struct.pack(f"<{len(keys)}I", *keys)
        self.numbers += struct.pack(f"<{len(keys)}d", *numbers)
        self.sizes += struct.pack("<I", len(keys))
        self.labels += struct.pack("<d", label)
        self.times += struct.pack("<d", time.value)


def unpacked(parts: Sequence[PackedWindow]) -> Window:
    """Any number of them as one window."""

    def joined(name: str, dtype: np.dtype[Any]) -> Any:
        return np.frombuffer(b"".join([getattr(part, name) for part in parts]), dtype)

    starts = offsets_of(np.array([len(part.symbols) for part in parts], int))[:-1]
    keys = joined("keys", _COUNT) + starts.repeat([len(part.keys) // _COUNT.itemsize for part in parts])
    symbols = [symbol for part in parts for symbol in part.symbols]
    fields = NamedRows(symbols, keys, joined("numbers", _FLOAT), offsets_of(joined("sizes", _COUNT)))
    calendar = 2 * sum(len(part) for part in parts if part.calendar) > len(fields)
    return Window(fields, joined("labels", _FLOAT), joined("times", _FLOAT), calendar)


def encode_window(window: Window | PackedWindow) -> bytes:
    return msgspec.msgpack.encode(PackedWindow.of(window) if isinstance(window, Window) else window)


def decode_window(data: bytes) -> Window:
    try:
        return unpacked([FORMAT.read(data, PackedWindow, msgspec.msgpack.decode)])
    except PARSE_ERRORS as error:
        raise InputError(f"a window of events is malformed: {error}") from error


def check_window(window: Window) -> None:
    """For one that another process sent, and that would otherwise fail every later refit."""
    fields = window.fields
    if not (
        0 < len(window) == len(fields) == len(window.times)
        and fields.offsets[-1] == len(fields.keys) == len(fields.numbers)
        and np.all(fields.keys < len(fields.symbols))
        and np.isfinite(np.concatenate([fields.numbers, window.labels])).all()
        and not np.isinf(window.times).any()
    ):
        raise InputError("a window of events has arrays that do not fit together")
