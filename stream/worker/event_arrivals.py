"""Records as a batch of events, and where each goes: on to its task's home, to be answered, or nowhere."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any

import msgspec
from msgspec.structs import replace as amend

from taskmix.state.errors import Unreachable
from taskmix.state.features.cells import MARKS, QUIET
from taskmix.state.features.named import Names
from taskmix.state.features.values import Value

from ..records.topics import Headers, Outgoing, Record, Topic
from ..settings import EventOptions
from ..wire.deadletters import dead_letter, envelope_bytes
from ..wire.event_messages import KEY, Batch, Origin, event_header, origin_of, own_headers
from ..wire.events.envelopes import header_attributes
from ..wire.events.reader import EventReader, Groups, add_alike, add_event
from ..wire.interpreter import ERASURE, Interpreter
from ..wire.refusals import MAX_ENVELOPE_BYTES, REPLY_BYTES, Refusal, too_large
from .answering import our_fault
from .context import Context
from .field_watch import FieldWatch
from .placement import BACKFILL

# So many of a batch's kinds of flat JSON are each tried on all the records that are left.
MOST_SHAPES = 3
ESCAPED = 6  # bytes of JSON that one byte of text can become
_BARE = [event_header()]

Refusals = dict[int, Refusal]  # by the place of their events
# What forwards an event to its home, or None if that is here or if it was handled before.
Routed = Outgoing | Refusal | None


class Arrival(msgspec.Struct, gc=False):
    record: Record
    origin: Origin | None = None  # None if this is where it is first read
    headers: Headers = ()  # the sender's

    def dead_letter(self, refusal: Refusal, room: int) -> Outgoing:
        """It names the event's first place, and has our header, so a redrive brings it back as an event."""
        record, origin = self.record, self.origin or Origin.of(self.record)
        place = origin.topic or record.topic, origin.partition, origin.offset, origin.timestamp
        headers = [*self.headers, event_header(amend(origin, topic_id="", backfill=None))]
        return dead_letter(Record(*place, record.key, record.value, headers), record.value, refusal, room)


class Arrivals:
    def __init__(self, options: EventOptions, names: Names, reader: EventReader) -> None:
        self.watch = FieldWatch(options)
        self.interpreter = Interpreter(options.roles, names, options.event_id, options.kept, options.retracts)
        self._source, self._reader, self._needs_keys = options.source, reader, KEY in options.task

    def of_records(self, records: Sequence[Record]) -> tuple[list[Arrival], Batch]:
        arrivals, keys = list(map(Arrival, records)), list[Any]([None] * len(records))
        refusals, attributed = Refusals(), dict[int, Headers]()
        quiet, erasures = list[int](), dict[int, tuple[str, str]]()

        def open_envelope(place: int) -> None:
            arrival, record = arrivals[place], records[place]
            if record.headers and record.headers != _BARE:
                arrival.headers = own_headers(record)
                arrival.origin = None if record.topic == self._source else origin_of(record)
                if arrival.origin and arrival.origin.erases:
                    erasures[place] = arrival.origin.erases
                elif arrival.origin and arrival.origin.quiet:
                    quiet.append(place)
                if header_attributes(arrival.headers):
                    attributed[place] = arrival.headers
            if (size := envelope_bytes(record.key, arrival.headers)) > MAX_ENVELOPE_BYTES:
                raise too_large("bytes of key and headers", size, MAX_ENVELOPE_BYTES, "send shorter ones")
            if self._needs_keys:
                keys[place] = self._reader.key(record.key)

        for place, record in enumerate(records):
            if record.headers or self._needs_keys or len(record.key or b"") > MAX_ENVELOPE_BYTES:
                _guarded(open_envelope, place, refusals)
        groups = self._grouped([record.value for record in records], attributed, refusals, erasures.keys())
        if erasures := {place: ids for place, ids in erasures.items() if place not in refusals}:
            groups[ERASURE] = list(erasures), list(erasures.values())
        stamps = [(arrival.origin or arrival.record).timestamp for arrival in arrivals]
        batch = self._batch(groups, refusals, keys, stamps)
        if quiet := [place for place in quiet if place not in batch.refusals]:
            batch.rows.data[batch.rows.starts[quiet] + MARKS] |= QUIET
        return arrivals, batch

    def of_values(self, values: Sequence[bytes]) -> Batch:
        """The same for the lines of a file."""
        groups = self._grouped(values, {}, refusals := Refusals(), set())
        return self._batch(groups, refusals, [None] * len(values), [-1] * len(values))

    def of_fields(self, events: Sequence[Mapping[str, Value]], key: str | None, timestamp: int) -> Batch:
        """And for events that are flat already."""
        groups: Groups = {}
        for place, fields in enumerate(events):
            add_event(groups, place, fields)
        return self._batch(groups, {}, [key] * len(events), [timestamp] * len(events))

    def _grouped(
        self, values: Sequence[Any], headers: dict[int, Headers], refusals: Refusals, skipped: Set[int]
    ) -> Groups:
        groups: Groups = {}

        def read(place: int) -> None:
            add_event(groups, place, self._reader.fields(values[place], headers.get(place, ())))

        left = list(range(len(values)))
        if others := {*refusals, *headers, *skipped}:
            left = [place for place in left if place not in others]
        while len(left) > 1 and (shapes := len(groups)) < MOST_SHAPES:
            _guarded(read, left.pop(0), refusals)
            if len(groups) == shapes:
                break
            left = add_alike(groups, next(reversed(groups)), left, values)
        for place in (*left, *(headers.keys() - {*refusals, *skipped})):
            _guarded(read, place, refusals)
        for names, (places, _) in groups.items():
            self.watch.see(names, len(places))
        return groups

    def _batch(self, groups: Groups, refusals: Refusals, keys: Sequence[Any], stamps: Sequence[int]) -> Batch:
        """A fault of ours would recur each time the records were read, so its events are refused."""
        try:
            return self.interpreter.batch(groups, dict(refusals), len(keys), keys, stamps)
        except Exception:
            sound: Groups = {}
        for names, group in groups.items():
            for place, row in zip(*group, strict=True):
                try:
                    self.interpreter.batch({names: ([0], [row])}, {}, 1, [keys[place]], [stamps[place]])
                except Exception as error:
                    refusals[place] = our_fault(error).at(place)
                else:
                    places, rows = sound.setdefault(names, ([], []))
                    places.append(place)
                    rows.append(row)
        return self.interpreter.batch(sound, refusals, len(keys), keys, stamps)


def _guarded(read: Callable[[int], None], place: int, refusals: Refusals) -> None:
    try:
        read(place)
    except Refusal as refusal:
        refusals[place] = refusal.at(place)
    except Unreachable:
        raise
    except Exception as error:
        refusals[place] = our_fault(error).at(place)


class Router:
    def __init__(self, context: Context, options: EventOptions) -> None:
        # Homes that take their events straight from the source. The driver may name one that it holds, once
        # all that was forwarded there from its partitions of the source has been handled.
        self.at_hand: set[int] = set()
        self._context, self._source, self._keeps = context, options.source, bool(options.kept)
        self._homes, self._progress, self._room = context.homes, context.progress, context.room
        # Under other roles the same events make other tasks, so they count again.
        self._roles_name = msgspec.json.encode([options.roles.target, *options.roles.task]).decode()

    def route(self, arrivals: Sequence[Arrival], batch: Batch) -> tuple[list[Routed], list[int]]:
        """And the places of the events whose home this is."""
        room = min(self._room[Topic.PREDICTIONS], self._room[Topic.ANOMALIES])
        # Up to this size of its record, the reply to an event is sure to fit.
        safe = -1 if self._keeps else (room - REPLY_BYTES) // ESCAPED
        results, here, progress = list[Routed]([None] * len(arrivals)), [], self._progress
        for place, arrival in enumerate(arrivals):
            # A source's partitions have no state, so what is read from them again is stopped at its home.
            record, origin = arrival.record, arrival.origin
            is_fresh = record.topic == self._source
            if not is_fresh and (
                (progress.tasks_id and not progress.is_new(record))
                or (origin and not self._is_new(origin.topic_id, origin, record.partition))
                or (origin and origin.backfill and not self._is_new_line(*origin.backfill, record.partition))
            ):
                continue
            if place in batch.refusals:
                results[place] = batch.refusals[place]
                continue
            home = self._homes.of(batch.task_ids[place].encode())
            try:
                if home not in self.at_hand if is_fresh else home != record.partition:
                    origin = origin or Origin.of(record, progress.source_id if is_fresh else "")
                    results[place] = self._forwarded(arrival, origin, home)
                    self._context.tally.events["forwarded"] += 1
                elif not is_fresh or self._is_new(progress.source_id, record, home):
                    size = envelope_bytes(record.key, arrival.headers) if record.key or arrival.headers else 0
                    if size + len(record.value or b"") > safe:
                        self._check_reply(batch, place, size)
                    here.append(place)
            except Refusal as refusal:
                results[place] = refusal
        return results, here

    def _forwarded(self, arrival: Arrival, origin: Origin, home: int) -> Outgoing:
        record, headers = arrival.record, [*arrival.headers, event_header(origin)]
        self._room.check(Topic.TASKS, len(record.value or b"") + envelope_bytes(record.key, headers))
        return Outgoing(Topic.TASKS, record.key, record.value, headers, self._homes.reachable(home))

    def _check_reply(self, batch: Batch, place: int, envelope: int) -> None:
        """Once it is learned from, it is too late to find that its reply can't be written."""
        columns = batch.task_ids, batch.event_ids, batch.stated_times, batch.kept
        echoed = msgspec.json.encode([column[place] for column in columns])
        for topic in (Topic.PREDICTIONS, Topic.ANOMALIES):
            self._room.check(topic, envelope + REPLY_BYTES + len(echoed))

    def _is_new_line(self, file: str, line: int, home: int) -> bool:
        return self._progress.is_new_from(BACKFILL + file[:64], 0, line, home)

    def _is_new(self, topic_id: str, place: Origin | Record, home: int) -> bool:
        name = topic_id and topic_id + self._roles_name
        return self._progress.is_new_from(name, place.partition, place.offset, home)
