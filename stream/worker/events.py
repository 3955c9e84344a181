"""The worker's part in events: read each, have it brought to its task's home, and there answer and learn."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import compress, groupby
from operator import itemgetter
from typing import Any

import numpy as np

from taskmix.state.engine.admission import FIRST, LEARNED, MAX_WAITING, NO_TIME, NOBODY, SAME
from taskmix.state.engine.engine import Engine
from taskmix.state.engine.table import GARBAGE_SHARE
from taskmix.state.engine.tickets import LAST_LABEL
from taskmix.state.features.encoder import encoded
from taskmix.state.features.values import Value, as_id
from taskmix.state.inference.labels import mean_of
from taskmix.state.inference.moving.step import CEILING, JUDGED, POOLED
from taskmix.state.inference.prediction import mixture_of, pooled_labels
from taskmix.state.model.kinds import Model, named_family
from taskmix.state.processes import memory_bytes
from taskmix.state.tasks import Ints, Tasks
from taskmix.state.wording import quote

from ..records.exchange import Exchange
from ..records.topics import Outgoing, Topic
from ..settings import EventOptions
from ..wire.event_messages import Batch, EventReply
from ..wire.events.reader import EventReader
from ..wire.events.registry import Registry
from ..wire.refusals import Reason, Refusal
from .answering import isolated
from .collector import Offers
from .context import Context
from .early_labels import PREFIX as EARLY_PREFIX
from .early_labels import Early, EarlyLabels, batch_of
from .event_arrivals import Arrival, Arrivals, Router
from .event_output import Answered, Answering, Handled, records_of
from .event_store import EventStore
from .feedback import WILD_MISS, score

RUN_EVENTS = 2**12  # so many are answered at a time, which keeps their arrays in the processor's cache
STATES_SHARE = 1 / 4  # of a worker's bytes, the most that the filters' states take
EARLY_SHARE = 1 / 4  # and the most that labels take which wait for their events

Fields = Mapping[str, Value]  # a flat event
Admitted = list[tuple[Sequence[int], Any]]  # for each run of events: their places, and the engine's outcomes


class Events:
    def __init__(self, context: Context, options: EventOptions, registry: Registry | None) -> None:
        self._context, self._settings, self._options = context, context.settings, options
        self.store, self.early = EventStore(context, options), EarlyLabels(context)
        self._table, self._roles, self.operations = self.store.table, options.roles, options.operations
        reader = EventReader(registry, options.operations, self._roles.target)
        self._arrivals, self.router = Arrivals(options, self._table.names, reader), Router(context, options)
        self.watch, self._exchange = self._arrivals.watch, Exchange()
        self._offers = Offers(self._table, self._roles, self._settings.fit.heavy_rows)
        self._state_bytes = int(STATES_SHARE * min(self._settings.grow.most_bytes, memory_bytes()))
        # A driver's word that all which its topics held at this time has been handled. None if that is now.
        self.caught_up: float | None = None
        self.learned = 0  # events, ever
        self._use(None)

    @property
    def size(self) -> int:
        return self._table.size + self._engine.size + self.early.size

    def restore(self, partition: int, key: bytes, data: bytes | None) -> None:
        self._engine.tidy()
        (self.early if key.startswith(EARLY_PREFIX) else self.store).restore(partition, key, data)

    def ready(self) -> Arrivals:
        """What makes batches. Each must be done with before this is called again."""
        if self._context.follower.model is not self._followed:
            self.watch.take(self._answering.inspector, self._context.tally)
            self._use(self._context.follower.model)
        self._engine.tidy()
        return self._arrivals

    def exchanging(self) -> Exchange:
        """With the levels of the latest model."""
        self.ready()
        return self._exchange

    def process(
        self, arrivals: list[Arrival], batch: Batch, forgotten: Sequence[tuple[int, str]], now: float
    ) -> list[Outgoing]:
        """All their records. Each `forgotten` task is erased after so many of the arrivals."""
        (results, here), outgoing, start = self.router.route(arrivals, batch), list[Outgoing](), 0
        for before, task_ids in groupby([*forgotten, (len(arrivals) + 1, "")], itemgetter(0)):
            places, start = here[start : (stop := bisect_left(here, before))], stop
            own = [arrivals[place] for place in places]
            handled = self.learn(batch.take(places), now, own.__getitem__)
            outgoing += records_of(handled, own := own + handled.released, self._context.room)
            for at, refusal in handled.refusals.items():
                if at < len(places):
                    results[places[at]] = refusal
                else:
                    outgoing.append(self._dead_letter(own[at], refusal))
            self._erase([as_id(task_id) for _, task_id in task_ids if task_id])
        return outgoing + [
            self._dead_letter(arrival, result) if isinstance(result, Refusal) else result
            for arrival, result in zip(arrivals, results, strict=True)
            if result
        ]

    def learn(self, batch: Batch, now: float, arrival_of: Callable[[int], Arrival] | None = None) -> Handled:
        """Answer events whose tasks are at home here, and learn from them.

        Given their arrivals, labels that come before their events wait for them.
        """
        handled, admitted = self._answer(batch, now, learns=True)
        if arrival_of and self._options.label_wait_seconds:
            early = [at for at, why in handled.refusals.items() if why.reason is Reason.UNKNOWN_EVENT]
            for place in sorted(early):
                self.early.hold(Early.of(batch, place, arrival_of(place)), now)
                del handled.refusals[place]
        if len(self.early):
            self._release(batch, admitted, handled, now)
        self._context.tally.anomalies += len(handled.anomalies)
        return handled

    def peek(
        self, events: Sequence[Fields], now: float, key: str | None = None, explains: bool = False
    ) -> list[EventReply | Refusal]:
        """The reply that each flat event would get if it came next. No task is changed."""
        batch = self.ready().of_fields(events, key, int(now * 1000))
        handled, _ = self._answer(batch, now, learns=False, explains=explains)
        results = dict(zip(handled.places, handled.replies, strict=True)) | handled.refusals
        return [results[place] for place in range(len(events))]

    def mean(self, event: Fields, now: float) -> float | None:
        """The prediction in that reply, for little of its time. None if there is anything odd about it."""
        arrivals, model = self.ready(), self._engine.model
        if model is None:
            return None
        if not (query := arrivals.interpreter.query(event)):
            if (batch := arrivals.of_fields([event], None, int(now * 1000))).refusals:
                return None
            query = batch.task_ids[0], batch.rows
        _, found = self._engine.run(query[1], query[:1], now, learns=False)
        mixture = mixture_of(model, found, self._settings.predict)
        means = mean_of(model.family, mixture, found.by_answer[CEILING]).tolist()
        return means[0] if means and math.isfinite(means[0]) else None

    def held(self, task_id: str, now: float) -> tuple[Model | None, Tasks | None, Ints]:
        """The model in use, the task's labelled rows as that sees them, and how many it has ever had."""
        self.ready()
        model, number = self._engine.model, np.array([self._table.find(task_id, now)])
        rows, sizes = self._table.rows_of(number)
        if not len(rows):
            return model, None, sizes
        task = encoded(rows, model.encoding, model.shift_cell) if model else encoded(rows, None)
        return model, task.regrouped(slice(None), np.append(0, sizes)), self._table.tasks["seen"][number]

    def flush(self, now: float, room: int, changelog: bool) -> list[Outgoing]:
        """The `room` is in bytes, for all that it holds, and for rows that wait to be compacted away."""
        self.ready()
        model, tally = self._engine.model, self._context.tally
        offers = self._offers.drain(self._context.follower.sampling, int(model.version) if model else 0)
        self.watch.take(self._answering.inspector, tally)
        news = self.watch.drain(now, model is not None, tally)
        due = (now if self.caught_up is None else self.caught_up) - self._options.label_wait_seconds
        expired = self.early.expire(due, int(EARLY_SHARE * room))
        news += [self._dead_letter(each.arrival, _unknown(each.event_id)) for each in expired]
        tally.early_labels, news = len(self.early), news + self.early.flush(changelog)
        levels = min(self._exchange.levels.table.levels.nbytes, room // 4)
        for_rows = int((1 - GARBAGE_SHARE) * (room - self._state_bytes - levels - self.early.size))
        return offers + self._exchange.drain() + self.store.flush(now, for_rows, changelog) + news

    def _use(self, model: Model | None) -> None:
        """It counts only if it predicts our target from named fields."""
        self._followed, encoding = model, model.encoding if model else None
        encoding = encoding if encoding and encoding.predicts(self._roles.target) else None
        used, levels = model if encoding else None, self._exchange.levels
        self._engine = Engine(self._table, levels, used, self._state_bytes, self._roles.weight)
        self._answering = Answering(self._engine, self._settings)
        self._arrivals.interpreter.follow(encoding, named_family(self._settings.fit.family, model))

    def _answer(
        self, batch: Batch, now: float, learns: bool, explains: bool = False
    ) -> tuple[Handled, Admitted]:
        handled, admitted = Handled(refusals=dict(batch.refusals)), Admitted()
        usable: Sequence[int] = range(len(batch))
        if batch.refusals:
            usable = [place for place in usable if place not in batch.refusals]
        explains = explains or self._settings.predict.explain

        def attempt(start: int, stop: int) -> tuple[int, tuple[Sequence[int], Answered]]:
            changes, explainer = len(self._table.changes), explains and self._answering.explainer
            stop = min(stop, start + (RUN_EVENTS // explainer.variants + 1 if explainer else RUN_EVENTS))
            try:
                places = usable[start:stop]
                return stop, (places, Answered(self._answering, batch.take(places), now, learns, explains))
            except Exception:
                self._engine.undo(changes)
                raise

        def give_up(at: int, refusal: Refusal) -> None:
            handled.refusals[usable[at]] = refusal

        for places, answered in isolated(len(usable), attempt, give_up):
            if answered.refused:
                for at, outcome in answered.refused.items():
                    no_time, event_id = self._arrivals.interpreter.no_time, batch.event_ids[places[at]]
                    handled.refusals[places[at]] = no_time() if outcome == NO_TIME else _unknown(event_id)
                places = [place for at, place in enumerate(places) if at not in answered.refused]
            is_heard = (~answered.is_quiet).tolist()
            handled.places.extend(compress(places, is_heard))
            handled.replies.extend(compress(answered.replies, is_heard))
            if learns:
                odd = answered.anomalous(self._options.anomaly_level) & (answered.admitted["repeats"] != SAME)
                handled.anomalies.extend(places[at] for at in np.flatnonzero(odd).tolist() if is_heard[at])
                self._note(answered)
            admitted.append((places, answered.admitted))
        return handled, admitted

    def _release(self, batch: Batch, admitted: Admitted, handled: Handled, now: float) -> None:
        """Labels whose events have just come. One that a later label has overtaken is only answered."""
        overtaken = self.early.due(batch, admitted)
        for learns in (False, True):
            if labels := self.early.take(key for key, by in overtaken.items() if (by is None) == learns):
                own, _ = self._answer(batch_of(labels, self._table.names), now, learns)
                if not learns:
                    self._context.tally.events["answered"] += len(labels) - len(own.refusals)
                first = len(batch) + len(handled.released)
                handled.add_released(own, first, [overtaken[label.event] for label in labels])
                handled.released.extend(label.arrival for label in labels)

    def _erase(self, task_ids: list[str]) -> None:
        if task_ids:
            numbers = np.unique(self._table.numbers(task_ids, adds=False))
            self._table.drop(numbers[numbers != NOBODY])
            self._exchange.erase(task_ids)
            for task_id in task_ids:
                self._offers.erase(task_id)
                self.early.erase(task_id)

    def _note(self, answered: Answered) -> None:
        homes, tally = self._context.homes, self._context.tally
        admitted, model, tasks = answered.admitted, answered.model, self._table.heap.tasks
        if not homes.are_one:
            new = admitted["task"][tasks["parts"][admitted["task"]] == 0].tolist()
            tasks["partition"][new] = [homes.of(self._table.ids[number].encode()) for number in new]
        outcomes, repeats = admitted["outcome"], admitted["repeats"]
        learned = (outcomes == LEARNED) & (repeats != SAME)
        self.learned += (count := int(np.count_nonzero(learned)))
        tally.abandoned_events += int(admitted["abandoned"].sum())
        tally.events += Counter(learned=count, answered=len(learned) - count)
        tally.count_routes(admitted["seen"] >= self._settings.fit.heavy_rows)
        self._offers.add(admitted["task"][learned], answered.numbers[3, learned & (model is not None)])
        for task_id, amendment in answered.amendments():
            self._offers.amend(task_id, amendment)
        if model:
            tally.count_kinds(model, answered.probabilities, answered.outlier)
            y, served = answered.found.by_answer[JUDGED], answered.served.T
            counted = learned & (repeats == FIRST) & (answered.outlier <= 0.5) & ~answered.is_quiet
            pooled = pooled_labels(model, answered.found.by_answer[POOLED])
            score(tally, y, served, pooled, served[LAST_LABEL], counted & ~np.isnan(served[0]), WILD_MISS)

    def _dead_letter(self, arrival: Arrival, refusal: Refusal) -> Outgoing:
        self._context.tally.dead_letters[refusal.reason.value] += 1
        return arrival.dead_letter(refusal, self._context.room[Topic.DEAD_LETTER])


def _unknown(event_id: Value) -> Refusal:
    return Refusal(
        Reason.UNKNOWN_EVENT,
        f"it is a label for the event {quote(as_id(event_id))}, which has not come, or was erased, "
        f"or is not among the {MAX_WAITING} latest of its task that wait for one: "
        "redrive it once that event has come, or send the whole event again",
    )
