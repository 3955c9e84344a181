"""How a run of events is added to what is held for their tasks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from taskmix.state.features.spelling import name_key
from taskmix.state.features.values import Time, Value, as_id
from taskmix.state.features.window import most_rows, thinned
from taskmix.state.storage.windows import PackedWindow, fields_of, row_of
from taskmix.state.wording import quote

from ..wire.event_messages import Event
from ..wire.refusals import Reason, Refusal
from .held import MAX_WAITING, Held


class Rules(NamedTuple):
    latest: int  # how many of a task's events are all kept
    no_time: Refusal | None  # for an event without a time, if it needs one
    features: set[str]  # the model's fields, by `name_key`
    learns: bool


class Run:
    """Events in order, each with what was held for its task before it. Nothing is stored."""

    def __init__(self, events: Sequence[Event], fetch: Callable[[str], Held | None], rules: Rules) -> None:
        self.events: list[Event] = []  # those that could be used, with late labels filled in
        self.places: list[int] = []  # of each of those, among the events given
        self.held: list[Held] = []  # for each of those; a task has another whenever its rows are rewritten
        self.refusals: list[Refusal] = []
        self.changes: dict[str, Held] = {}  # what is to be stored
        self.abandoned = 0  # events that will wait no longer for their label
        self._rules = latest, no_time, _, learns = rules
        before: list[float] = []
        tasks: dict[str, Held] = {}
        most = most_rows(latest)

        for place, event in enumerate(events):
            if (held := tasks.get(task_id := event.task_id)) is None:
                held = Held() if (held := fetch(task_id)) is None else held.copy() if learns else held
                held = tasks[task_id] = _dated(held, event) if no_time and held.untimed else held
            has_id = event.event_id is not None and as_id(event.event_id)
            try:
                if has_id and event.label is not None:
                    event, held = self._identified(event, has_id, held)
                if no_time and event.stated_time is None:
                    raise no_time
            except Refusal as refusal:
                self.refusals.append(refusal.at(place))
                continue
            self.events.append(event)
            self.places.append(place)
            self.held.append(held)
            before += held.rows, held.seen, held.last
            if learns and (has_id or event.label is not None):
                self.abandoned += held.add(event)
                if held.rows > most:
                    held = held.with_window(
                        held.window.take(thinned(held.window.stamps()[0], latest, held.seen))
                    )
                tasks[task_id] = self.changes[task_id] = held

        # For each event: the rows of the window before it, its task's labelled events, and their last label.
        rows, seen, self.last = np.array(before, float).reshape(-1, 3).T
        self.rows, self.seen = rows.astype(int), seen.astype(int)
        self.learned = np.array([learns and event.label is not None for event in self.events], bool)

    def _identified(self, label: Event, event_id: str, held: Held) -> tuple[Event, Held]:
        """A late label has the time and the fields of the event that it is for, and may add to them."""
        first = held.label_of(event_id)
        if first and (label.stated_time is None or label.time == first[0]):
            label, held = _relabelled(label, *first, held)
        if (earlier := held.waiting_as(event_id)) is not None:
            label = label.amended(earlier.time, earlier.stated_time, label.fields | earlier.fields)
            label.kept = earlier.kept or label.kept
            return label, held
        names = [name for names in label.row[0] for name in names]
        if self._rules.features:
            bare = self._rules.features.isdisjoint(map(name_key, names))
        else:
            bare = not names and any(one and one.fields for one in map(held.waiting_as, held.waiting))
        if bare or (self._rules.no_time and label.stated_time is None):
            raise _unknown(event_id)
        return label, held


def _relabelled(event: Event, time: Time, stated_time: Value, label: float, held: Held) -> tuple[Event, Held]:
    """An event whose id has a label already, and its task without the row that it replaces."""
    window, fields = held.own_window(), event.fields
    times, labels = window.stamps()
    replaced = np.flatnonzero((np.isnan(time.value) | (times == time.value)) & (labels == label))[-1:]
    for row in window.rows(replaced):
        fields = fields_of(row) | fields
    held = held.with_window(window.take(np.delete(np.arange(len(window)), replaced)))
    held.seen -= 1
    return event.amended(time, stated_time, fields), held


def _dated(held: Held, event: Event) -> Held:
    """Rows that came before there was a time get that of the task's first event with one."""
    window = held.own_window()
    times, labels = window.stamps()
    times = np.nan_to_num(times, nan=np.nan_to_num(event.time.value))
    rows = map(row_of, map(fields_of, window.rows(np.arange(len(window)))), labels, times)
    held = held.with_window(PackedWindow.of_rows(list(rows), window.calendar))
    held.untimed = False
    return held


def _unknown(event_id: str) -> Refusal:
    return Refusal(
        Reason.UNKNOWN_EVENT,
        f"it is a label for the event {quote(event_id)}, which is not among the {MAX_WAITING} latest of "
        "its task that wait for one: redrive it once that event has come, or send the whole event again",
    )
