"""How a run of events is added to what is held for their tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import count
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

Fetch = Callable[[Iterable[str]], list[Held | None]]  # what is held for each of these tasks


class Rules(NamedTuple):
    latest: int  # how many of a task's events are all kept
    no_time: Refusal | None  # for an event without a time, if it needs one
    features: set[str]  # the model's fields, by `name_key`
    learns: bool


class Run:
    """Events in order, each with what was held for its task before it. Nothing is stored."""

    def __init__(self, events: Sequence[Event], fetch: Fetch, rules: Rules) -> None:
        self.events: list[Event] = []  # those that could be used, with late labels filled in
        self.refusals: list[Refusal] = []
        self.changes: dict[str, Held] = {}  # what is to be stored
        self.abandoned = 0  # events that will wait no longer for their label
        self._rules = latest, no_time, _, learns = rules
        task_ids = [event.task_id for event in events]
        current = dict(zip(dict.fromkeys(task_ids), count()))  # each task's place among the versions
        # A task has another whenever its rows are rewritten.
        versions = [Held() if held is None else held.copy() if learns else held for held in fetch(current)]
        if no_time and any(held.untimed for held in versions):
            for event in events:
                if (held := versions[current[event.task_id]]).untimed:
                    versions[current[event.task_id]] = _dated(held, event)
        before: list[int] = []
        lasts: list[float] = []
        most, changes = most_rows(latest), self.changes

        for place, (event, task_id) in enumerate(zip(events, task_ids, strict=True)):
            held = versions[owner := current[task_id]]
            has_id = event.event_id is not None and as_id(event.event_id)
            try:
                if has_id and event.label is not None:
                    event, held = self._identified(event, has_id, held)
                if event.stated_time is None and no_time:
                    raise no_time
            except Refusal as refusal:
                self.refusals.append(refusal.at(place))
                continue
            if held is not versions[owner]:
                owner = len(versions)
                versions.append(held)
                if learns:
                    current[task_id] = owner
            self.events.append(event)
            before += place, owner, held.rows, held.seen
            lasts.append(held.last)
            if learns and (has_id or event.label is not None):
                self.abandoned += held.add(event)
                if held.rows > most:
                    kept = held.window.take(thinned(held.window.stamps()[0], latest, held.seen))
                    current[task_id] = len(versions)
                    versions.append(held := held.with_window(kept))
                changes[task_id] = held

        # For each event: its place among those given, and in `held` that of what its task held. Then the
        # rows of that window before it, its task's labelled events, and their last label.
        self.places, owners, self.rows, self.seen = np.fromiter(before, int, len(before)).reshape(-1, 4).T
        used, self.owner = np.unique(owners, return_inverse=True)
        self.held, self.last = list(map(versions.__getitem__, used.tolist())), np.array(lasts)
        self.labelled = np.array([event.label is not None for event in self.events], bool)
        self.learned = self.labelled & learns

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
