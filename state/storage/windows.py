"""A task's window of events as bytes: the same in a worker's store, on the way to the trainer, and there."""

from __future__ import annotations

import msgspec
import numpy as np

from ..errors import InputError
from ..features.named import NamedRows, Symbol
from ..features.window import Window
from ..tasks import offsets_of
from .formats import PARSE_ERRORS, Format

FORMAT = Format("the window of events")
_COUNT, _FLOAT = "<u4", "<f8"


class _Stored(msgspec.Struct):
    format: int
    symbols: list[Symbol]
    keys: bytes
    numbers: bytes
    sizes: bytes
    labels: bytes
    times: bytes
    calendar: bool


def encode_window(window: Window) -> bytes:
    fields = window.fields
    keys, sizes = (np.asarray(counts, _COUNT).tobytes() for counts in (fields.keys, np.diff(fields.offsets)))
    numbers, labels, times = (
        np.asarray(values, _FLOAT).tobytes() for values in (fields.numbers, window.labels, window.times)
    )
    return msgspec.msgpack.encode(
        _Stored(FORMAT.version, fields.symbols, keys, numbers, sizes, labels, times, window.calendar)
    )


def decode_window(data: bytes) -> Window:
    try:
        stored = FORMAT.read(data, _Stored, msgspec.msgpack.decode)
    except PARSE_ERRORS as error:
        raise InputError(f"a window of events is malformed: {error}") from error
    keys, sizes = (np.frombuffer(counts, _COUNT) for counts in (stored.keys, stored.sizes))
    numbers, labels, times = (
        np.frombuffer(values, _FLOAT) for values in (stored.numbers, stored.labels, stored.times)
    )
    return Window(NamedRows(stored.symbols, keys, numbers, offsets_of(sizes)), labels, times, stored.calendar)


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
