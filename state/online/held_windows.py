"""The windows of events in the trainer's reservoirs. They come by the thousand, so they stay packed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from ..errors import InputError
from ..storage.formats import PARSE_ERRORS
from ..storage.windows import FORMAT, PackedWindow, encode_window, unpacked
from .memory import Memory

# A reservoir sheds tasks beyond about this many events, which no refit would look at, but keeps so many.
HELD_EVENTS, HELD_TASKS = 30_000, 240
# Few tasks share this many events of history.
HISTORY_EVENTS = 60_000

_COUNT, _FLOAT = np.dtype("<u4"), np.dtype("<f8")
_DECODER = msgspec.msgpack.Decoder(PackedWindow)


def read_window(data: bytes) -> PackedWindow:
    try:
        window = _DECODER.decode(data)
    except PARSE_ERRORS as error:
        raise InputError(f"a window of events is malformed: {error}") from error
    return (
        window if window.format == FORMAT.version else FORMAT.read(data, PackedWindow, msgspec.msgpack.decode)
    )


def checked_windows(sent: Sequence[bytes]) -> list[PackedWindow]:
    """For those that another process sent, and that would otherwise fail every later refit."""
    windows = list(map(read_window, sent))
    if windows and not _fit_together(windows):
        raise InputError("a window of events has arrays that do not fit together")
    return windows


def _fit_together(windows: list[PackedWindow]) -> bool:
    def joined(parts: list[bytes], dtype: np.dtype[Any]) -> Any:
        return np.frombuffer(b"".join(parts), dtype)

    labels, times, sizes, keys, numbers, symbols = np.array(
        [
            (len(w.labels), len(w.times), len(w.sizes), len(w.keys), len(w.numbers), len(w.symbols))
            for w in windows
        ]
    ).T
    rows, cells = labels // 8, keys // 4
    if not (
        rows.all()
        and np.array_equal(
            [labels, times, 2 * sizes, 2 * keys, numbers], 8 * np.array([rows] * 3 + [cells] * 2)
        )
    ):
        return False
    counted = np.add.reduceat(joined([w.sizes for w in windows], _COUNT), rows.cumsum() - rows, dtype=int)
    highest = np.maximum.reduceat(
        joined([w.keys for w in windows], _COUNT), (cells.cumsum() - cells)[cells > 0]
    )
    return bool(
        np.array_equal(counted, cells)
        and np.all(highest < symbols[cells > 0])
        and np.isfinite(joined([w.numbers for w in windows] + [w.labels for w in windows], _FLOAT)).all()
        and not np.isinf(joined([w.times for w in windows], _FLOAT)).any()
    )


def latest(window: PackedWindow, events: int) -> PackedWindow:
    """Those that came last, at least one."""
    if events >= len(window):
        return window
    sizes = window.sizes[-4 * events :]
    start = len(window.keys) - 4 * int(np.frombuffer(sizes, _COUNT).sum())
    keys, numbers = window.keys[start:], window.numbers[2 * start :]
    labels, times = window.labels[-8 * events :], window.times[-8 * events :]
    return PackedWindow(window.format, window.symbols, keys, numbers, sizes, labels, times, window.calendar)


def hold(
    memory: Memory, sent: Mapping[bytes, tuple[bytes, PackedWindow]], heavy_rows: int, clock: int, age: float
) -> None:
    """`sent` has each task's window by its digest, as it came and as it was read."""
    for heavy, reservoir in ((False, memory.light), (True, memory.heavy)):
        own = {digest: both for digest, both in sent.items() if (len(both[1]) >= heavy_rows) == heavy}
        if not own:
            continue
        held = memory.heavy.entries
        most, rows = HISTORY_EVENTS // max(len(held), 1), []
        for digest, (data, window) in own.items():
            longer = digest in held and most > len(window)
            rows.append(
                _with_history(window, read_window(held[digest].rows), most) or data if longer else data
            )
        memory.offer_packed(list(own), rows, heavy, clock, age)
        event_bytes = sum(len(data) for data, _ in own.values()) / sum(len(each) for _, each in own.values())
        reservoir.shed(HELD_EVENTS * event_bytes, HELD_TASKS)


def _with_history(window: PackedWindow, earlier: PackedWindow, most: int) -> bytes | None:
    """Seasons and slow movement take a longer history to fit than a worker holds. None if there is no more."""
    if window.times.startswith(earlier.times) or np.isnan(np.frombuffer(window.times, _FLOAT)).any():
        return None
    if whole := _continued(earlier, window):
        return encode_window(latest(whole, most))
    return encode_window(unpacked([window]).after(unpacked([earlier]), most))


def _continued(earlier: PackedWindow, window: PackedWindow) -> PackedWindow | None:
    """The usual case: all that is new in the window comes last, is later, and has no new field or level."""
    times, before = np.frombuffer(window.times, _FLOAT), np.frombuffer(earlier.times, _FLOAT)
    known = len(window) - np.count_nonzero(times > before[-1])
    if not (0 < known < len(window) and np.all(times[1:] > times[:-1]) and np.all(before[1:] > before[:-1])):
        return None
    found = np.searchsorted(before, times[:known])
    labels = np.frombuffer(earlier.labels, _FLOAT)[found]
    places = {symbol: place for place, symbol in enumerate(earlier.symbols)}
    if before[found].tobytes() != window.times[: 8 * known] or labels.tobytes() != window.labels[: 8 * known]:
        return None
    if not places.keys() >= set(window.symbols):
        return None
    new = latest(window, len(window) - known)
    keys = np.array([places[symbol] for symbol in window.symbols], _COUNT)[np.frombuffer(new.keys, _COUNT)]
    return PackedWindow(
        window.format,
        earlier.symbols,
        earlier.keys + keys.tobytes(),
        earlier.numbers + new.numbers,
        earlier.sizes + new.sizes,
        earlier.labels + new.labels,
        earlier.times + new.times,
        window.calendar,
    )


def in_order(memory: Memory) -> dict[bytes, bytes]:
    """By priority. Only the first are sure to be up to date, since workers stop sending the others."""
    entries = memory.light.entries | memory.heavy.entries
    return {
        digest: entry.rows for digest, entry in sorted(entries.items(), key=lambda item: item[1].priority)
    }
