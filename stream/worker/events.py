"""The worker's part in events: read each, bring it to its task's home, and there answer and learn."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace as amend

from taskmix.state.errors import Unreachable
from taskmix.state.features.spelling import name_key
from taskmix.state.features.values import Value
from taskmix.state.model.kinds import Model, named_family

from ..records.changelog import decode_events, encode_events, event_key
from ..records.follower import Follower
from ..records.topics import Headers, Incoming, Outgoing, Record, Topic
from ..settings import EventOptions, Settings
from ..wire.deadletters import dead_letter, envelope_bytes
from ..wire.event_messages import (
    KEY,
    Event,
    EventReply,
    Interpreter,
    Origin,
    check_family,
    event_header,
    origin_of,
    own_headers,
    respelled,
)
from ..wire.events.reader import EventReader
from ..wire.refusals import MAX_ENVELOPE_BYTES, Refusal, too_large
from ..wire.room import REPLY_BYTES, Room
from .counts import Tally
from .event_answers import Answered
from .event_offers import Offers
from .event_tasks import Held, Rules, Run
from .field_watch import FieldWatch
from .isolation import isolated, our_fault
from .live_accuracy import LiveAccuracy
from .placement import Homes
from .progress import Progress
from .store import Store

RUN_EVENTS = 512  # each is answered from its own copy of its task's rows, so this bounds memory


class Arrival(NamedTuple):
    """A record that has been read, and what it turned out to be."""

    record: Incoming
    origin: Origin
    headers: Headers  # the sender's
    event: Event | Refusal


class Events:
    def __init__(
        self,
        settings: Settings,
        options: EventOptions,
        follower: Follower,
        homes: Homes,
        reader: EventReader,
        progress: Progress,
        room: Room,
    ) -> None:
        self.store = Store(settings.grow, options.event_ttl_seconds)
        self.watch = FieldWatch(options)
        self._settings, self._options, self._roles = settings, options, options.roles
        self._follower, self._homes, self._reader = follower, homes, reader
        self._progress, self._room = progress, room
        # Under other roles the same events make other tasks, so they count again.
        self._roles_name = msgspec.json.encode([self._roles.target, *self._roles.task]).decode()
        self._interpreter = Interpreter(self._roles, options.event_id, options.kept)
        self._no_time = self._interpreter.no_time() if self._roles.time else None
        self._latest = max(settings.grow.window_rows, settings.fit.heavy_rows)
        self._offers = Offers(self._roles, settings.fit.heavy_rows)
        self._live = LiveAccuracy(settings.predict)

    @property
    def model(self) -> Model | None:
        """The model in use, if it predicts our target from named fields."""
        model = self._follower.model
        return model if model and model.encoding and model.encoding.predicts(self._roles.target) else None

    def read(self, record: Incoming) -> Arrival:
        """Raises `Unreachable` while the schema registry can't be asked. No task is changed."""
        is_fresh, headers = record.topic == self._options.source, own_headers(record)
        origin = Origin.of(record, self._progress.source_id if is_fresh else "")
        try:
            if not is_fresh:
                origin = origin_of(record)
            if (size := envelope_bytes(record.key, headers)) > MAX_ENVELOPE_BYTES:
                raise too_large("bytes of key and headers", size, MAX_ENVELOPE_BYTES, "send shorter ones")
            fields = self._reader.fields(record.value, headers)
            self.watch.see(fields)
            key = self._reader.key(record.key) if KEY in self._roles.task else None
            return Arrival(record, origin, headers, self._interpret(fields, key, origin.timestamp))
        except Refusal as refusal:
            return Arrival(record, origin, headers, refusal.at(0))
        except Unreachable:
            raise
        except Exception as error:  # it would recur each time the record was read again
            return Arrival(record, origin, headers, our_fault(error))

    def process(self, arrivals: Sequence[Arrival], now: float, tally: Tally) -> list[Outgoing]:
        """Replies, anomalies, dead letters and forwarded events, in the order of the arrivals."""
        outgoing: list[list[Outgoing]] = [[] for _ in arrivals]
        here: list[tuple[int, Event]] = []
        for place, arrival in enumerate(arrivals):
            if not self._is_new(arrival):
                continue
            try:
                if isinstance(event := arrival.event, Refusal):
                    raise event
                record, home = arrival.record, self._homes.of(event.task_id.encode())
                if home == record.partition and record.topic != self._options.source:
                    self._check_room(arrival, event)
                    here.append((place, event))
                    continue
                headers = [*arrival.headers, event_header(arrival.origin)]
                self._room.check(Topic.TASKS, len(record.value or b"") + envelope_bytes(record.key, headers))
                outgoing[place] = [
                    Outgoing(Topic.TASKS, record.key, record.value, headers, self._homes.reachable(home))
                ]
                tally.events["forwarded"] += 1
            except Refusal as refusal:
                outgoing[place] = [self._dead_letter(arrival, refusal, tally)]
        for at, result in self._learn([event for _, event in here], now, tally):
            arrival = arrivals[here[at][0]]
            outgoing[here[at][0]] = (
                [self._dead_letter(arrival, result, tally)]
                if isinstance(result, Refusal)
                else self._reply(arrival, result, tally)
            )
        return [record for records in outgoing for record in records]

    def peek(
        self, events: Sequence[Mapping[str, Value]], now: float, key: str | None = None
    ) -> list[EventReply | Refusal]:
        """The reply that each flat event would get if it came next. Nothing is changed."""
        results: dict[int, EventReply | Refusal] = {}
        usable: dict[int, Event] = {}
        for place, fields in enumerate(events):
            try:
                usable[place] = self._interpret(fields, key, int(now * 1000))
            except Refusal as refusal:
                results[place] = refusal.at(place)
        places = list(usable)
        for start in range(0, len(places), RUN_EVENTS):
            part = places[start : start + RUN_EVENTS]
            run = self._run([usable[place] for place in part], now, learns=False)
            results.update((part[refusal.message], refusal) for refusal in run.refusals)
            if run.events:
                replies = Answered.of(self.model, run, self._settings).event_replies(run)
                results.update((part[at], reply) for at, reply in zip(run.places, replies, strict=True))
        return [results[place] for place in range(len(events))]

    def describe(self, task_id: str, now: float) -> dict[str, Any] | None:
        """A held task's kind, coefficients and rows, as the reply to a task message has them."""
        if not (held := self._held(task_id, now)).seen:
            return None
        run = self._run([Event.latest_of(task_id, held.window)], now, learns=False)
        (prediction,) = Answered.of(self.model, run, self._settings).replies.predictions()
        found: dict[str, Any] = msgspec.to_builtins(prediction)
        return {name: value for name, value in found.items() if name not in ("prediction", "lower", "upper")}

    def flush(self, now: float, tally: Tally) -> list[Outgoing]:
        self._live.flush(tally)
        offers = self._offers.drain(self._follower.sampling, lambda task_id: self._held(task_id, now).window)
        news = self.watch.drain(now, self.model is not None)
        tally.absent_fields = len(self.watch.absent)
        return offers + self.store.flush(now, tally) + news

    def _is_new(self, arrival: Arrival) -> bool:
        """A source's partitions have no state, so what is read from them again is stopped at its home."""
        record, origin = arrival.record, arrival.origin
        if record.topic == self._options.source:
            return True
        name = origin.topic_id and origin.topic_id + self._roles_name
        place = origin.partition, origin.offset, record.partition
        return self._progress.is_new(record) and self._progress.is_new_from(name, *place)

    def _check_room(self, arrival: Arrival, event: Event) -> None:
        """Once it is learned from, it is too late to find that its reply can't be written."""
        echoed = msgspec.json.encode((event.task_id, event.event_id, event.stated_time, event.kept))
        size = REPLY_BYTES + len(echoed) + envelope_bytes(arrival.record.key, arrival.headers)
        self._room.check(Topic.PREDICTIONS, size)
        self._room.check(Topic.ANOMALIES, size)

    def _interpret(self, fields: Mapping[str, Value], key: str | None, timestamp: int) -> Event:
        family = named_family(self._settings.fit.family, self._follower.model)
        return check_family(self._interpreter.interpret(fields, key, timestamp), self._roles, family)

    def _learn(
        self, events: list[Event], now: float, tally: Tally
    ) -> Iterator[tuple[int, EventReply | Refusal]]:
        failed: list[tuple[int, Refusal]] = []
        model = self.model

        def attempt(start: int, stop: int) -> tuple[int, tuple[int, Run, Answered | None, dict[str, Held]]]:
            stop = min(stop, start + RUN_EVENTS)
            run = self._run(events[start:stop], now)
            return stop, (
                start,
                run,
                Answered.of(model, run, self._settings) if run.events else None,
                run.changes(),
            )

        for start, run, answered, changes in isolated(
            len(events), attempt, lambda *failure: failed.append(failure)
        ):
            for task_id, held in changes.items():
                partition = self._homes.of(task_id.encode())
                self.store.write(partition, self._key(task_id), encode_events(held, now), now)
            yield from ((start + refusal.message, refusal) for refusal in run.refusals)
            if answered is not None:
                self._note(model, run, answered, tally)
                yield from zip((start + at for at in run.places), answered.event_replies(run), strict=True)
        yield from failed

    def _run(self, events: Sequence[Event], now: float, learns: bool = True) -> Run:
        encoding = self.model.encoding if self.model else None
        columns = {column.name for column in encoding.columns} if encoding else set()
        names = Counter(map(name_key, columns))
        distinct = {name_key(name): name for name in columns if names[name_key(name)] == 1}
        events = [respelled(event, distinct) for event in events]
        rules = Rules(self._latest, self._no_time, set(names), learns)
        return Run(events, lambda task_id: self._held(task_id, now), rules)

    def _note(self, model: Model | None, run: Run, answered: Answered, tally: Tally) -> None:
        tally.abandoned_events += run.abandoned
        for event, seen, learned in zip(run.events, run.seen, run.learned, strict=True):
            tally.events["learned" if learned else "answered"] += 1
            if learned:
                self._offers.add(event.task_id, seen + 1)
        tally.count_answers(answered.replies)
        if model:
            self._live.sample_pairs(model, answered.known, answered.asked, np.array(run.learned))

    def _reply(self, arrival: Arrival, reply: EventReply, tally: Tally) -> list[Outgoing]:
        record = Outgoing(Topic.PREDICTIONS, arrival.record.key, msgspec.json.encode(reply), arrival.headers)
        if isinstance(reply.p_value, float) and reply.p_value < self._options.anomaly_level:
            tally.anomalies += 1
            return [record, record._replace(topic=Topic.ANOMALIES)]
        return [record]

    def _key(self, task_id: str) -> bytes:
        return event_key(self._roles.target, task_id)

    def _held(self, task_id: str, now: float) -> Held:
        data = self.store.find(self._key(task_id), now)
        return Held() if data is None else decode_events(data, Held)

    def _dead_letter(self, arrival: Arrival, refusal: Refusal, tally: Tally) -> Outgoing:
        """It names the event's first place, and has our header, so a redrive brings it back as an event."""
        record, origin, headers, _ = arrival
        tally.dead_letters[refusal.reason.value] += 1
        place = origin.topic or record.topic, origin.partition, origin.offset, origin.timestamp
        first = Record(*place, record.key, record.value, [*headers, event_header(amend(origin, topic_id=""))])
        return dead_letter(first, record.value, refusal, self._room[Topic.DEAD_LETTER])
