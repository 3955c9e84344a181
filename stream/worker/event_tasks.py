"""What is held for a task of events, and how a run of events is answered from it and added to it."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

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
REMEMBERED_LABELS = 256  # of one task, by their event's id, so that a second label replaces the first
_UNTIMED = struct.pack("<d", math.nan)


class Waiting(msgspec.Struct, array_like=True):
    time: Time
    stated_time: Value
    fields: dict[str, float | str]
    kept: dict[str, Value] | None


class Labelled(msgspec.Struct, array_like=True):
    time: Time
    stated_time: Value
    label: float


class Held(msgspec.Struct, omit_defaults=True):
    """As the changelog holds it."""

    window: PackedWindow = msgspec.field(default_factory=PackedWindow)
    seen: int = 0  # labelled events, ever
    waiting: dict[str, Waiting] = {}  # by event id, oldest first
    labelled: dict[str, Labelled] = {}  # likewise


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

        held = self._held = self._open(events, fetch)
        self._start = len(held)
        self._times = np.concatenate([held.times, np.empty(len(events))])
        self._labels = np.concatenate([held.labels, np.empty(len(events))])
        for place, event in enumerate(events):
            try:
                self._take(event)
                self.places.append(place)
            except Refusal as refusal:
                self.refusals.append(refusal.at(place))
        fields = NamedRows.concatenate([held.fields, NamedRows.of(event.fields for event in self.events)])
        self._window = Window(fields, self._labels[: len(fields)], self._times[: len(fields)], held.calendar)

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
        held, rows, seen = task.held, task.rows, task.held.seen
        if event_id and event.label is not None:
            first = held.labelled.get(event_id)
            if first and (event.stated_time is None or event.time == first.time):
                (event, rows), seen = self._relabelled(event, first, rows), seen - 1
            event = self._completed(event, event_id, held)
        if self._no_time and event.stated_time is None:
            raise self._no_time
        row = self._start + len(self.events)
        self._times[row], self._labels[row] = event.time.value, event.label or 0.0
        self.events.append(event)
        self.seen.append(seen)
        self.learned.append(self._learns and event.label is not None)
        self._known.append(rows)
        if self._learns and event.label is not None:
            held.seen, task.changed = seen + 1, True
            held.window.append(event.fields, event.label, event.time)
            task.rows = thinned(np.append(rows, row), self._times, self._latest, held.seen)
            if event_id:
                held.waiting.pop(event_id, None)
                held.labelled[event_id] = Labelled(event.time, event.stated_time, event.label)
                _drop_oldest(held.labelled, REMEMBERED_LABELS)
        elif self._learns and event_id:
            held.waiting.pop(event_id, None)
            held.waiting[event_id], task.changed = (
                Waiting(event.time, event.stated_time, event.fields, event.kept),
                True,
            )
            width = max(len(event.fields) + len(event.kept or ()), 1)
            self.abandoned += _drop_oldest(held.waiting, min(MAX_WAITING, MAX_WAITING_FIELDS // width))

    def _relabelled(self, event: Event, first: Labelled, rows: Ints) -> tuple[Event, Ints]:
        """An event whose id has a label already, and its task's rows without the one that it replaces."""
        event = event._replace(time=first.time, stated_time=first.stated_time)
        same_time = np.isnan(first.time.value) | (self._times[rows] == first.time.value)
        for place in np.flatnonzero(same_time & (self._labels[rows] == first.label))[::-1].tolist():
            row = int(rows[place])
            fields = (
                self._held.fields.row(row) if row < self._start else self.events[row - self._start].fields
            )
            return event._replace(fields=fields | event.fields), np.delete(rows, place)
        return event, rows

    def _completed(self, label: Event, event_id: str, held: Held) -> Event:
        """A late label has the time and the fields of the event that it is for, and may add to them."""
        if (earlier := held.waiting.get(event_id)) is not None:
            kept = earlier.kept or label.kept
            fields = label.fields | earlier.fields
            return label._replace(
                time=earlier.time, stated_time=earlier.stated_time, fields=fields, kept=kept
            )
        if self._features:
            bare = self._features.isdisjoint(map(name_key, label.fields))
        else:
            bare = not label.fields and any(waiting.fields for waiting in held.waiting.values())
        if bare or (self._no_time and label.stated_time is None):
            raise _unknown(event_id)
        return label


def _drop_oldest(entries: dict[str, Any], most: int) -> int:
    """Returns how many went."""
    spare = list(islice(entries, max(len(entries) - most, 0)))
    for key in spare:
        del entries[key]
    return len(spare)


def _unknown(event_id: str) -> Refusal:
    return Refusal(
        Reason.UNKNOWN_EVENT,
        f"it is a label for the event {quote(event_id)}, which is not among the {MAX_WAITING} latest of "
        "its task that wait for one: redrive it once that event has come, or send the whole event again",
    )
