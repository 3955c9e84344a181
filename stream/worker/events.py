"""The worker's part in events: read each, bring it to its task's home, and there answer and learn."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace as amend

from taskmix.state.features.spelling import name_key
from taskmix.state.features.values import Value
from taskmix.state.inference.moving.carry import Carry
from taskmix.state.model.kinds import Model

from ..records.changelog import event_prefix
from ..records.follower import Follower
from ..records.topics import Incoming, Outgoing, Record, Topic
from ..settings import EventOptions, Settings
from ..wire.deadletters import dead_letter, envelope_bytes
from ..wire.event_messages import Event, EventReply, Origin, event_header
from ..wire.events.reader import EventReader
from ..wire.refusals import Refusal
from ..wire.room import REPLY_BYTES, Room
from .counts import Tally
from .event_answers import Answered
from .event_arrivals import Arrival, Arrivals
from .event_offers import Offers
from .event_store import EventStore
from .event_tasks import Rules, Run
from .held import Held
from .isolation import isolated
from .live_accuracy import score
from .placement import Homes
from .progress import Progress

RUN_EVENTS = 2**15  # which bounds memory. The longer a run, the more events share the cost of their task
ESCAPED = 6  # bytes of JSON that one byte of text can become

_encode = msgspec.json.Encoder().encode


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
        self.store = EventStore(settings.grow, options.event_ttl_seconds)
        # Homes that take their events straight from the source. The driver may name one that it holds, once
        # all that was forwarded there from its partitions of the source has been handled.
        self.at_hand: set[int] = set()
        self._arrivals = Arrivals(options, settings.fit.family, reader)
        self.watch = self._arrivals.watch
        self._settings, self._options, self._roles = settings, options, options.roles
        self._follower, self._homes, self._progress, self._room = follower, homes, progress, room
        self._prefix = event_prefix(self._roles.target)
        # Under other roles the same events make other tasks, so they count again.
        self._roles_name = msgspec.json.encode([self._roles.target, *self._roles.task]).decode()
        no_time = self._arrivals.interpreter.no_time() if self._roles.time else None
        self._rules = Rules(max(settings.grow.window_rows, settings.fit.heavy_rows), no_time, set(), True)
        self._offers = Offers(self._roles, settings.fit.heavy_rows)
        self._followed: Model | None = None
        self._model: Model | None = None  # that, if it predicts our target from named fields
        self._carry = Carry()

    def read(self, records: Sequence[Incoming]) -> list[Arrival]:
        """Raises `Unreachable` while the schema registry can't be asked. No task is changed."""
        self._keep_up()
        return self._arrivals.read(records, self._followed)

    def process(self, arrivals: Sequence[Arrival], now: float, tally: Tally) -> list[Outgoing]:
        """Replies, anomalies, dead letters and forwarded events, in the order of the arrivals."""
        results: list[EventReply | Refusal | Outgoing | None] = [None] * len(arrivals)
        places, events = list[int](), list[Event]()
        room = min(self._room[Topic.PREDICTIONS], self._room[Topic.ANOMALIES])
        for place, arrival in enumerate(arrivals):
            try:
                if (event := self._route(arrival, room, tally)) is None or isinstance(event, Outgoing):
                    results[place] = event
                else:
                    places.append(place)
                    events.append(event)
            except Refusal as refusal:
                results[place] = refusal
        for at, result in self._learn(events, now, tally):
            results[places[at]] = result

        outgoing, level = [], self._options.anomaly_level
        for arrival, found in zip(arrivals, results, strict=True):
            if isinstance(found, EventReply):
                outgoing.append(
                    Outgoing(Topic.PREDICTIONS, arrival.record.key, _encode(found), arrival.headers)
                )
                if isinstance(found.p_value, float) and found.p_value < level:
                    tally.anomalies += 1
                    outgoing.append(outgoing[-1]._replace(topic=Topic.ANOMALIES))
            elif found is not None:
                outgoing.append(
                    self._dead_letter(arrival, found, tally) if isinstance(found, Refusal) else found
                )
        return outgoing

    def peek(
        self, events: Sequence[Mapping[str, Value]], now: float, key: str | None = None
    ) -> list[EventReply | Refusal]:
        """The reply that each flat event would get if it came next. No task is changed."""
        self._keep_up()
        read = self._arrivals.interpret(events, key, int(now * 1000), self._followed)
        results: dict[int, EventReply | Refusal] = {
            at: one for at, one in enumerate(read) if isinstance(one, Refusal)
        }
        usable = [(at, one) for at, one in enumerate(read) if isinstance(one, Event)]
        for start in range(0, len(usable), RUN_EVENTS):
            places, part = zip(*usable[start : start + RUN_EVENTS], strict=True)
            run = self._run(part, now, learns=False)
            results.update((places[refusal.message], refusal) for refusal in run.refusals)
            if run.events:
                replies = Answered.of(self._model, self._carry, run, self._settings).replies()
                results.update((places[at], reply) for at, reply in zip(run.places, replies, strict=True))
        return [results[place] for place in range(len(events))]

    def describe(self, task_id: str, now: float) -> dict[str, Any] | None:
        """A held task's kind, coefficients and rows, as the reply to a task message has them."""
        self._keep_up()
        if not (held := self._held(task_id, now)) or not held.rows:
            return None
        run = self._run([Event.latest_of(task_id, held.own_window())], now, learns=False)
        replies = Answered(self._model, self._carry, run, self._settings).from_all_rows(np.arange(1))
        (prediction,) = replies.predictions()
        found: dict[str, Any] = msgspec.to_builtins(prediction)
        return {name: value for name, value in found.items() if name not in ("prediction", "lower", "upper")}

    def flush(self, now: float, tally: Tally, changelog: bool) -> list[Outgoing]:
        self._keep_up()
        offers = self._offers.drain(self._follower.sampling, lambda task_id: self._held(task_id, now))
        news = self.watch.drain(now, self._model is not None)
        tally.absent_fields = len(self.watch.absent)
        return offers + self.store.flush(now, tally, changelog) + news

    def _keep_up(self) -> None:
        """With the model in use."""
        if (model := self._follower.model) is self._followed:
            return
        encoding = (
            model.encoding
            if model and model.encoding and model.encoding.predicts(self._roles.target)
            else None
        )
        self._followed, self._model, self._carry = model, model if encoding else None, Carry()
        names = [column.name for column in encoding.columns] if encoding else []
        self._arrivals.interpreter.spell_as(names)
        self._rules = self._rules._replace(features=set(map(name_key, names)))

    def _route(self, arrival: Arrival, room: int, tally: Tally) -> Event | Outgoing | None:
        """The event if this is its home, or what forwards it there, or None if it was handled before.

        A source's partitions have no state, so what is read from them again is stopped at its home.
        """
        record, event, origin, progress = arrival.record, arrival.event, arrival.origin, self._progress
        is_fresh = record.topic == self._options.source
        if not is_fresh and (
            (progress.tasks_id and not progress.is_new(record))
            or (origin and not self._is_new(origin.topic_id, origin, record.partition))
        ):
            return None
        if isinstance(event, Refusal):
            raise event
        home = self._homes.of(event.task_id.encode())
        size = envelope_bytes(record.key, arrival.headers) if record.key or arrival.headers else 0
        if home not in self.at_hand if is_fresh else home != record.partition:
            origin = origin or Origin.of(record, progress.source_id if is_fresh else "")
            headers = [*arrival.headers, event_header(origin)]
            self._room.check(Topic.TASKS, len(record.value or b"") + envelope_bytes(record.key, headers))
            forwarded = Outgoing(Topic.TASKS, record.key, record.value, headers, self._homes.reachable(home))
            tally.events["forwarded"] += 1
            return forwarded
        if is_fresh and not self._is_new(progress.source_id, record, home):
            return None
        # Once it is learned from, it is too late to find that its reply can't be written.
        if event.kept or REPLY_BYTES + ESCAPED * (size + len(record.value or b"")) > room:
            size += REPLY_BYTES + len(_encode((event.task_id, event.event_id, event.stated_time, event.kept)))
            self._room.check(Topic.PREDICTIONS, size)
            self._room.check(Topic.ANOMALIES, size)
        return event

    def _is_new(self, topic_id: str, place: Origin | Incoming, home: int) -> bool:
        name = topic_id and topic_id + self._roles_name
        return self._progress.is_new_from(name, place.partition, place.offset, home)

    def _learn(
        self, events: list[Event], now: float, tally: Tally
    ) -> Iterator[tuple[int, EventReply | Refusal]]:
        failed: list[tuple[int, Refusal]] = []

        def attempt(start: int, stop: int) -> tuple[int, tuple[int, Run, Answered | None]]:
            run = self._run(events[start : (stop := min(stop, start + RUN_EVENTS))], now)
            answered = Answered.of(self._model, self._carry, run, self._settings) if run.events else None
            return stop, (start, run, answered)

        for start, run, answered in isolated(len(events), attempt, lambda *failure: failed.append(failure)):
            for task_id, held in run.changes.items():
                name, held.used = task_id.encode(), now
                self.store.write(self._homes.of(name), self._prefix + name, held, now)
            yield from ((start + refusal.message, refusal) for refusal in run.refusals)
            if answered is not None:
                self._note(run, answered, tally)
                yield from zip([start + at for at in run.places], answered.replies(), strict=True)
        yield from failed

    def _run(self, events: Sequence[Event], now: float, learns: bool = True) -> Run:
        find, prefix = self.store.find, self._prefix
        return Run(
            events, lambda name: find(prefix + name.encode(), now), self._rules._replace(learns=learns)
        )

    def _note(self, run: Run, answered: Answered, tally: Tally) -> None:
        learned = int(run.learned.sum())
        tally.abandoned_events += run.abandoned
        tally.events += Counter(learned=learned, answered=len(run.events) - learned)
        tally.count_routes(run.seen >= self._settings.fit.heavy_rows)
        self._offers.add(run)
        if self._model:
            tally.count_kinds(self._model, answered.probabilities, answered.outlier)
            counted = run.learned & (answered.outlier <= 0.5)
            score(self._model, answered.asked, answered.numbers, run.last, counted, tally)

    def _held(self, task_id: str, now: float) -> Held | None:
        return self.store.find(self._prefix + task_id.encode(), now)

    def _dead_letter(self, arrival: Arrival, refusal: Refusal, tally: Tally) -> Outgoing:
        """It names the event's first place, and has our header, so a redrive brings it back as an event."""
        record, headers, origin = arrival.record, arrival.headers, arrival.origin or Origin.of(arrival.record)
        tally.dead_letters[refusal.reason.value] += 1
        place = origin.topic or record.topic, origin.partition, origin.offset, origin.timestamp
        first = Record(*place, record.key, record.value, [*headers, event_header(amend(origin, topic_id=""))])
        return dead_letter(first, record.value, refusal, self._room[Topic.DEAD_LETTER])
