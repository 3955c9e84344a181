"""The worker's part in events: read each, have it brought to its task's home, and there answer and learn."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from ..wire.deadletters import dead_letter
from ..wire.event_messages import Event, EventReply, Origin, event_header
from ..wire.events.reader import EventReader
from ..wire.refusals import Refusal
from ..wire.room import Room
from .counts import Tally
from .event_answers import Answered
from .event_arrivals import Arrival, Arrivals
from .event_offers import Offers
from .event_routes import Router
from .event_store import EventStore
from .event_tasks import Rules, Run
from .held import Held
from .isolation import isolated
from .live_accuracy import score
from .placement import Homes
from .progress import Progress

RUN_EVENTS = 2**15  # which bounds memory. The longer a run, the more events share the cost of their task

_encode_lines, _PREDICTIONS = msgspec.json.Encoder().encode_lines, Topic.PREDICTIONS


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
        self._arrivals = Arrivals(options, settings.fit.family, reader)
        self.watch = self._arrivals.watch
        self._settings, self._options, self._roles = settings, options, options.roles
        self._follower, self._homes, self._room = follower, homes, room
        self.router = Router(options, homes, progress, room)
        self._prefix = event_prefix(self._roles.target)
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
        """Replies, dead letters and forwarded events, in the order of the arrivals; then the anomalies."""
        results: list[Outgoing | None] = [None] * len(arrivals)
        places, events, anomalies = list[int](), list[Event](), list[Outgoing]()

        def refuse(place: int, refusal: Refusal) -> None:
            results[place] = self._dead_letter(arrivals[place], refusal, tally)

        for place, found in enumerate(self.router.route(arrivals, tally)):
            if type(found) is Event:
                places.append(place)
                events.append(found)
            elif isinstance(found, Refusal):
                refuse(place, found)
            elif isinstance(found, Outgoing):
                results[place] = found
        for start, run, answered in self._learn(events, now, lambda at, why: refuse(places[at], why)):
            self._note(run, answered, tally)
            own, replies = np.array(places)[start + run.places], answered.replies()
            for place, value in zip(own.tolist(), _encode_lines(replies).splitlines(), strict=True):
                arrival = arrivals[place]
                results[place] = Outgoing(_PREDICTIONS, arrival.record.key, value, arrival.headers)
            odd = map(results.__getitem__, own[answered.anomalous(self._options.anomaly_level)].tolist())
            anomalies += [amend(reply, topic=Topic.ANOMALIES) for reply in odd if reply]
        tally.anomalies += len(anomalies)
        return [*filter(None, results), *anomalies]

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
                results.update(
                    (places[at], reply) for at, reply in zip(run.places.tolist(), replies, strict=True)
                )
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

    def _learn(
        self, events: list[Event], now: float, refuse: Callable[[int, Refusal], None]
    ) -> Iterator[tuple[int, Run, Answered]]:
        """Each run that has been answered and stored, after the place of its first event."""

        def attempt(start: int, stop: int) -> tuple[int, tuple[int, Run, Answered | None]]:
            run = self._run(events[start : (stop := min(stop, start + RUN_EVENTS))], now)
            answered = Answered.of(self._model, self._carry, run, self._settings) if run.events else None
            return stop, (start, run, answered)

        for start, run, answered in isolated(len(events), attempt, refuse):
            names, prefix = list(map(str.encode, run.changes)), self._prefix
            keys = [prefix + name for name in names]
            self.store.write_all(zip(self._homes.of_all(names), keys, run.changes.values(), strict=True), now)
            for refusal in run.refusals:
                refuse(start + refusal.message, refusal)
            if answered is not None:
                yield start, run, answered

    def _run(self, events: Sequence[Event], now: float, learns: bool = True) -> Run:
        def fetch(task_ids: Iterable[str]) -> list[Held | None]:
            return self.store.find_all([self._prefix + name.encode() for name in task_ids], now)

        return Run(events, fetch, self._rules._replace(learns=learns))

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
