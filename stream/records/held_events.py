"""A task of events on the changelog: written whole, and then in steps of a commit's new events."""

import math
from datetime import date, timedelta
from hashlib import blake2b
from typing import Any

import msgspec
import numpy as np

from taskmix.state.errors import InputError
from taskmix.state.features import cells
from taskmix.state.features.values import Value, as_id
from taskmix.state.storage.windows import FirstWindow, Layout, Window, packed, windows_of

from .changelog import decode_events, version_of

_EPOCH, _LAST_DAY = date(1970, 1, 1), 2_900_000
_ENTRY, _ID_END = b"\xff", b"\xfe"  # never in UTF-8
_FirstLabel = tuple[float | None, bool, Value, float]  # a time, whether it is a date, as it was sent, a label


class Whole(msgspec.Struct, array_like=True, gc=False):
    steps: int  # that it has ever had
    seen: int  # labelled events, ever
    last: float  # the label that came last
    window: Window  # its labelled rows by time, the events that wait, and the receipts


class Step(msgspec.Struct, array_like=True, gc=False):
    number: int
    window: Window  # the events in their order; none if the task was only asked about


def id_number(event_id: str) -> float:
    """What a row holds of its event's id."""
    return float(int.from_bytes(blake2b(event_id.encode(errors="replace"), digest_size=7).digest()) >> 3)


def stated_cell(stated: Value, time: float, marks: int) -> bytes:
    """What a row holds of its time as it was sent: nothing, if `restated` gives that."""
    usual = restated(time, marks)
    return b"" if stated == usual and type(stated) is type(usual) else msgspec.msgpack.encode(stated)


def restated(time: float, marks: int) -> Value:
    if not (time.is_integer() and abs(time) < 2**53):
        return None if math.isnan(time) else time
    return str(_EPOCH + timedelta(time)) if marks & cells.DATED and 0 <= time < _LAST_DAY else int(time)


def decode_held(data: bytes, kind: Any) -> Any:
    """A `Whole` or a `Step`, from any format."""
    try:
        if version_of(data) > 1:
            return decode_events(data, kind)
        first: Any = _FirstWhole if kind is Whole else _FirstStep
        return decode_events(data, first).upgraded()
    except (msgspec.DecodeError, LookupError, ValueError) as error:
        raise InputError(f"it is malformed: {error}") from error


class _FirstEvent(msgspec.Struct, array_like=True):
    task_id: str
    time: tuple[float, bool]  # and whether it is a date
    label: float | None
    row: tuple[Layout, bytes, list[str]]  # with its time, its label and its numbers as doubles, and its texts
    event_id: Value
    stated_time: Value
    kept: dict[str, Value] | None

    def cells(self) -> tuple[dict[Any, Any], int]:
        (numbered, named), numbers, texts = self.row
        row: dict[Any, Any] = {cells.TIME: self.time[0], cells.LABEL: self.label}
        row |= zip([*numbered, *named], [*np.frombuffer(numbers, "<f8")[2:].tolist(), *texts], strict=True)
        if event_id := as_id(self.event_id):
            row |= _identity(event_id, *self.time, self.stated_time)
            row[cells.KEPT] = msgspec.msgpack.encode(self.kept) if self.kept and self.label is None else b""
        return row, cells.DATED * self.time[1]


class _FirstStep(msgspec.Struct):
    number: int
    events: list[_FirstEvent]

    def upgraded(self) -> Step:
        return Step(self.number, _window([event.cells() for event in self.events]))


class _FirstWhole(msgspec.Struct):
    window: FirstWindow
    seen: int
    last: float
    waiting: dict[str, bytes]  # each a _FirstEvent in msgpack
    labelled: bytes  # each of the latest ids, with its _FirstLabel in JSON
    steps: int

    def upgraded(self) -> Whole:
        """Format 1 did not say which row an id is of. It is taken to be the last with that time and label."""
        rows = sorted(self.window.cells(), key=lambda row: np.nan_to_num(row[cells.TIME], nan=-np.inf))
        alike, receipts = dict[tuple[float | None, float], list[Any]](), []
        for row in rows:
            time = None if math.isnan(row[cells.TIME]) else row[cells.TIME]
            alike.setdefault((time, row[cells.LABEL]), []).append(row)
        entries = dict(entry.split(_ID_END, 1) for entry in self.labelled.split(_ENTRY)[1:])
        for event_id, entry in reversed(entries.items()):
            time, is_dated, stated, label = msgspec.json.decode(entry, type=_FirstLabel)
            identity = _identity(event_id.decode(), math.nan if time is None else time, is_dated, stated)
            if own := alike.get((time, label)):
                own.pop().update(identity)
            else:
                receipts.append((identity, cells.RECEIPT | cells.DATED * is_dated))
        waiting = [msgspec.msgpack.decode(data, type=_FirstEvent).cells() for data in self.waiting.values()]
        marked = [(row, cells.DATED * self.window.calendar) for row in rows]
        return Whole(self.steps, self.seen, self.last, _window([*marked, *waiting, *reversed(receipts)]))


def _identity(event_id: str, time: float, is_dated: bool, stated: Value) -> dict[Any, Any]:
    cell = stated_cell(stated, time, cells.DATED * is_dated)
    return {cells.TIME: time, cells.ID: id_number(event_id), cells.STATED_TIME: cell}


def _window(marked: list[tuple[dict[Any, Any], int]]) -> Window:
    rows = packed([row for row, _ in marked], [marks for _, marks in marked])
    return windows_of(rows, np.array([len(rows)]))[0]
