"""What is held for a task of events."""

from __future__ import annotations

import math
from itertools import islice

import msgspec
import numpy as np

from taskmix.state.features.values import Time, Value, as_id
from taskmix.state.inference.moving.carry import Slot
from taskmix.state.storage.windows import PackedWindow

from ..wire.event_messages import Event

MAX_WAITING = 256  # events of one task that wait for their label; the oldest gives way
MAX_WAITING_FIELDS = 64_000  # in all of those
REMEMBERED_LABELS = 256  # of one task, by their event's id, so that a second label replaces the first
MAX_NEWS = 64  # with more in one commit, the changelog gets the whole task

_ENTRY, _ID_END = b"\xff", b"\xfe"  # never in UTF-8
_read_event = msgspec.msgpack.Decoder(Event).decode
_read_label = msgspec.json.Decoder(tuple[float | None, bool, Value, float]).decode


class Held(msgspec.Struct, gc=False):
    """Change only a `copy`. It shares the window, which is only ever added to, and so costs little."""

    window: PackedWindow = msgspec.field(default_factory=PackedWindow)
    rows: int = 0  # of the window; any after these belong to a copy
    seen: int = 0  # labelled events, ever
    last: float = math.nan  # the label that came last
    untimed: bool = False  # whether any row has no time
    waiting: dict[str, bytes] = {}  # events in msgpack by their id, oldest first
    labelled: bytes = b""  # likewise each id, with its time and its label in JSON
    labelled_count: int = 0
    used: float = 0.0
    slot: Slot | None = None
    # The events that were added since the last commit, or None if that does not tell all that has changed.
    news: tuple[Event, ...] | None = None
    # Of its records on the changelog: how many have ever told only news, how many of them since it was
    # written whole, and the number of parts that it then had.
    steps: int = 0
    loose_steps: int = 0
    parts: int = 0

    def copy(self) -> Held:
        found = self.__copy__()  # type: ignore[attr-defined]
        if self.waiting:  # an empty one is never added to
            found.waiting = self.waiting.copy()
        return found if len(self.window) == self.rows else found.with_window(self.own_window())  # type: ignore[no-any-return]

    def own_window(self) -> PackedWindow:
        return self.window if len(self.window) == self.rows else self.window.take(np.arange(self.rows))

    def with_window(self, window: PackedWindow) -> Held:
        return msgspec.structs.replace(self, window=window, rows=len(window), slot=None, news=None)

    def add(self, event: Event) -> int:
        """Learn its label, or else let it wait for one. Returns how many events will wait no longer."""
        if self.news is not None:
            self.news = (*self.news, event) if len(self.news) < MAX_NEWS else None
        if event.label is None:
            return self._wait(event)
        time, calendar = event.time
        self.window.append(event.row, calendar)
        self.rows, self.seen, self.last = self.rows + 1, self.seen + 1, event.label
        if time != time:
            self.untimed = True
        if event.event_id is not None and (event_id := as_id(event.event_id)):
            self.waiting.pop(event_id, None)
            entry = msgspec.json.encode((time, calendar, event.stated_time, event.label))
            self.labelled = b"".join([self.labelled, _ENTRY, event_id.encode(), _ID_END, entry])
            if self.labelled_count < REMEMBERED_LABELS:
                self.labelled_count += 1
            else:
                self.labelled = self.labelled[self.labelled.index(_ENTRY, 1) :]
        return 0

    def label_of(self, event_id: str) -> tuple[Time, Value, float] | None:
        """The time, the time as it was stated, and the label of an event that has had one."""
        if (start := self.labelled.rfind(mark := _ENTRY + event_id.encode() + _ID_END)) < 0:
            return None
        time, calendar, stated, label = _read_label(self.labelled[start + len(mark) :].partition(_ENTRY)[0])
        return Time(math.nan if time is None else time, calendar), stated, label

    def waiting_as(self, event_id: str) -> Event | None:
        return _read_event(data) if (data := self.waiting.get(event_id)) else None

    def _wait(self, event: Event) -> int:
        self.waiting = self.waiting or {}
        self.waiting.pop(event_id := as_id(event.event_id), None)
        self.waiting[event_id] = msgspec.msgpack.encode(event)
        width = max(sum(map(len, event.row[0])) + len(event.kept or ()), 1)
        spare = max(len(self.waiting) - min(MAX_WAITING, MAX_WAITING_FIELDS // width), 0)
        for oldest in list(islice(self.waiting, spare)):
            del self.waiting[oldest]
        return spare
