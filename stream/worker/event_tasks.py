"""What is held for a task of events, and how a run of events is answered from it and added to it."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from zlib import crc32

import msgspec
import numpy as np

from taskmix.state.features.encoding import Encoding
from taskmix.state.features.named import NamedRows
from taskmix.state.features.spelling import name_key
from taskmix.state.features.values import Time, Value, as_id
from taskmix.state.features.window import Window, thinned
from taskmix.state.storage.windows import PackedWindow, unpacked
from taskmix.state.tasks import Ints, Tasks, offsets_of
from taskmix.state.wording import quote

from ..wire.event_messages import Event
from ..wire.refusals import Reason, Refusal

MAX_WAITING = 256  # events of one task that wait for their label; the oldest gives way
MAX_WAITING_FIELDS = 64_000  # in all of those
REMEMBERED_LABELS = 256  # of one task, by their event's id, so that one sent twice counts once
_UNTIMED = struct.pack("<d", math.nan)


class Waiting(msgspec.Struct, array_like=True):
    time: Time
    stated_time: Value
    fields: dict[str, float | str]


class Held(msgspec.Struct, omit_defaults=True):
    """As the changelog holds it."""

    window: PackedWindow = msgspec.field(default_factory=PackedWindow)
    seen: int = 0  # labelled events, ever
    waiting: dict[str, Waiting] = {}  # by event id, oldest first
    labelled: dict[str, int] = {}  # by event id, oldest first: a checksum of the label and the time


@dataclass(eq=False)
class _Task:
    held: Held
    rows: Ints  # of the run's window
    changed: bool = False


class Rules(NamedTuple):
    latest: int  # how many of a task's events are all kept
    no_time: Refusal | None  # for an event without a time, if it needs one
    features: set[str]  # the model's fields, by `name_key`
    learns: bool


class Run:
    """Events in order. Each is answered from its task's events before it, and then added to those.

    Nothing is stored: `changes` gives what is to be.
    """

    def __init__(self, events: Sequence[Event], fetch: Callable[[str], Held], rules: Rules) -> None:
        self.events: list[Event] = []  # those that could be used, with late labels filled in
        self.places: list[int] = []  # of each of those, among the events given
        self.seen: list[int] = []  # labelled events of its task before it
        self.learned: list[bool] = []
        self.refusals: list[Refusal] = []
        self.abandoned = 0  # events that will wait no longer for their label
        self._known: list[Ints] = []
        self._latest, self._no_time, self._features, self._learns = rules
        self._tasks: dict[str, _Task] = {}

        held = self._open(events, fetch)
        self._start = len(held)
        self._times = np.concatenate([held.times, np.empty(len(events))])
        for place, event in enumerate(events):
            try:
                self._take(event)
                self.places.append(place)
            except Refusal as refusal:
                self.refusals.append(refusal.at(place))
        labels = np.array([event.label or 0.0 for event in self.events])
        new = Window(NamedRows.of(event.fields for event in self.events), labels, labels, False)
        whole = Window.concatenate([held, new])
        self._window = replace(whole, times=self._times[: len(whole)])

    def encoded(self, encoding: Encoding | None) -> tuple[Tasks, Tasks]:
        """For each event, what was known of its task, and the event itself as a task of one row."""
        rows = self._window.encoded(encoding)
        known = rows.regrouped(np.concatenate(self._known), offsets_of([len(rows) for rows in self._known]))
        return known, rows.take(np.arange(self._start, len(rows)))

    def changes(self) -> dict[str, Held]:
        for task in self._tasks.values():
            if len(task.rows) < len(window := task.held.window):
                task.held.window = PackedWindow.of(self._window.take(task.rows, window.calendar))
        return {task_id: task.held for task_id, task in self._tasks.items() if task.changed}

    def _open(self, events: Sequence[Event], fetch: Callable[[str], Held]) -> Window:
        start = 0
        for event in events:
            if event.task_id not in self._tasks:
                held = fetch(event.task_id)
                self._tasks[event.task_id] = _Task(held, np.arange(start, start := start + len(held.window)))
                if self._no_time and _UNTIMED in held.window.times:  # they came before there was a time
                    times = np.nan_to_num(
                        np.frombuffer(held.window.times, "<f8"), nan=np.nan_to_num(event.time.value)
                    )
                    held.window.times = times.tobytes()
        return unpacked([task.held.window for task in self._tasks.values()])

    def _take(self, event: Event) -> None:
        task, event_id = self._tasks[event.task_id], as_id(event.event_id)
        held, label = task.held, event.label if self._learns else None
        checksum = crc32(f"{event.label} {event.time.value}".encode()) if event_id else None
        if event_id and event.label is not None:
            repeated = held.labelled.get(event_id) == checksum
            event, label = self._completed(event, event_id, held, repeated), None if repeated else label
        if self._no_time and event.stated_time is None:
            raise self._no_time
        row = self._start + len(self.events)
        self._times[row] = event.time.value
        self.events.append(event)
        self.seen.append(held.seen)
        self.learned.append(label is not None)
        self._known.append(task.rows)
        if label is not None:
            held.seen, task.changed = held.seen + 1, True
            held.window.append(event.fields, label, event.time)
            task.rows = thinned(np.append(task.rows, row), self._times, self._latest, held.seen)
            if checksum is not None:
                held.waiting.pop(event_id, None)
                held.labelled[event_id] = checksum
                if len(held.labelled) > REMEMBERED_LABELS:
                    del held.labelled[next(iter(held.labelled))]
        elif self._learns and event_id and event.label is None:
            self._wait(task, event_id, event)

    def _completed(self, label: Event, event_id: str, held: Held, repeated: bool) -> Event:
        """A late label has the time and the features of the event that it is for, and may add to them."""
        if (earlier := held.waiting.get(event_id)) is not None:
            fields = label.fields | earlier.fields
            return label._replace(time=earlier.time, stated_time=earlier.stated_time, fields=fields)
        if self._features:
            bare = self._features.isdisjoint(map(name_key, label.fields))
        else:
            bare = not label.fields and any(waiting.fields for waiting in held.waiting.values())
        if bare or (self._no_time and label.stated_time is None):
            raise _repeated(event_id) if repeated else _unknown(event_id)
        return label

    def _wait(self, task: _Task, event_id: str, event: Event) -> None:
        waiting, task.changed = task.held.waiting, True
        waiting.pop(event_id, None)
        waiting[event_id] = Waiting(event.time, event.stated_time, event.fields)
        while len(waiting) > min(MAX_WAITING, MAX_WAITING_FIELDS // max(len(event.fields), 1)):
            del waiting[next(iter(waiting))]
            self.abandoned += 1


def _unknown(event_id: str) -> Refusal:
    return Refusal(
        Reason.UNKNOWN_EVENT,
        f"it is a label for the event {quote(event_id)}, which is not among the {MAX_WAITING} latest of "
        "its task that wait for one: redrive it once that event has come, or send the whole event again",
    )


def _repeated(event_id: str) -> Refusal:
    return Refusal(
        Reason.UNKNOWN_EVENT, f"the event {quote(event_id)} has this label already: send a label once"
    )
