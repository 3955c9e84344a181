"""Labels that have come before their event. Each waits with its record, here and on the changelog."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from hashlib import blake2b
from typing import Any

import msgspec
import numpy as np

from taskmix.state.engine.admission import LEARNED, RETRACTED, WAITS
from taskmix.state.features.cells import MARKS, QUIET
from taskmix.state.features.named import Names
from taskmix.state.features.values import Value, as_id
from taskmix.state.storage.windows import Window, checked_windows, unpacked, windows_of

from ..records.changelog import decode_events, encode_events, event_prefix
from ..records.topics import Record
from ..wire.event_messages import Batch, Origin
from .context import Context
from .event_arrivals import Arrival
from .store import EVICTIONS_PER_FLUSH, ByteStore, Place

PREFIX = event_prefix("")  # no target has that name

EventKey = tuple[str, str]  # a task's id and an event's


class Early(msgspec.Struct):
    """As it is stored."""

    task_id: str
    event_id: Value
    stated_time: Value
    label: float
    kept: dict[str, Value] | None
    marks: int
    window: Window
    origin: Origin
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes | None]]

    @classmethod
    def of(cls, batch: Batch, place: int, arrival: Arrival) -> Early:
        row, record = batch.rows.take(slice(place, place + 1)), arrival.record
        return cls(
            batch.task_ids[place],
            batch.event_ids[place],
            batch.stated_times[place],
            batch.labels[place] or 0.0,
            batch.kept[place],
            int(row.marks[0]),
            windows_of(row, np.ones(1, int))[0],
            arrival.origin or Origin.of(record),
            record.key,
            record.value,
            list(arrival.headers),
        )

    @property
    def event(self) -> EventKey:
        return self.task_id, as_id(self.event_id)

    @property
    def arrival(self) -> Arrival:
        return Arrival(Record("", 0, 0, 0, self.key, self.value), self.origin, self.headers)


def batch_of(labels: Sequence[Early], names: Names) -> Batch:
    rows = unpacked([each.window for each in labels], names)
    rows.data[rows.starts + MARKS] = [each.marks for each in labels]
    echoed = ((each.task_id, each.event_id, each.stated_time, each.label, each.kept) for each in labels)
    return Batch(rows, *zip(*echoed, strict=True), {})  # type: ignore[call-arg,arg-type]


class EarlyLabels(ByteStore):
    entry_bytes = 600

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._places: dict[EventKey, list[Place]] = {}

    def hold(self, label: Early, now: float) -> None:
        data, home = encode_events(label, now), self._context.homes.of(label.task_id.encode())
        self.change((home, PREFIX + blake2b(data, digest_size=12).hexdigest().encode()), data)

    def due(self, batch: Batch, admitted: Iterable[tuple[Sequence[int], Any]]) -> dict[EventKey, int | None]:
        """The awaited events in a batch, each with the place of a later label. An erased one's go."""
        found, marks = dict[EventKey, int | None](), batch.rows.data[MARKS:]
        for places, own in admitted:
            for place, (outcome, earlier) in zip(places, own[["outcome", "earlier"]].tolist(), strict=True):
                if (event := (batch.task_ids[place], as_id(batch.event_ids[place]))) not in self._places:
                    continue
                if outcome == RETRACTED and marks[batch.rows.starts[place]] & QUIET:
                    self.take([event])
                elif outcome in (WAITS, LEARNED) and found.get(event) is None:
                    found[event] = place if earlier else None
        return found

    def take(self, events: Iterable[EventKey]) -> list[Early]:
        places = [place for event in events for place in self._places.get(event, ())]
        return list(map(self._take, places))

    def erase(self, task_id: str) -> None:
        self.take([event for event in self._places if event[0] == task_id])

    def expire(self, before: float, room: int) -> list[Early]:
        """Those that came before a time, and those that do not fit in so many bytes."""
        found: list[Early] = []
        while len(self):
            came, place = self._oldest()
            is_due = came <= before and (before == np.inf or len(found) < EVICTIONS_PER_FLUSH)
            if not (is_due or self.size > room):
                break
            found.append(self._take(place))
        return found

    def _take(self, place: Place) -> Early:
        label = decode_events(self._held[place[0]][place[1]], Early)
        self.change(place, None)
        return label

    def _set(self, place: Place, data: bytes | None) -> bytes | None:
        if before := super()._set(place, data):
            self._places[event := decode_events(before, Early).event].remove(place)
            if not self._places[event]:
                del self._places[event]
        if data:
            self._places.setdefault(decode_events(data, Early).event, []).append(place)
        return before

    def restore(self, partition: int, key: bytes, data: bytes | None) -> None:
        if data:
            checked_windows([msgspec.msgpack.encode(decode_events(data, Early).window)])
        super().restore(partition, key, data)
