"""From the engine's output for a batch of events to its replies, and to their records."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import msgspec
import numpy as np
from msgspec import UNSET
from msgspec.structs import replace as amend

from taskmix.state.engine.admission import NO_TIME, RETRACTED, SAME, UNHELD
from taskmix.state.engine.engine import Engine
from taskmix.state.engine.inspection import Findings, Inspector
from taskmix.state.engine.tickets import KIND, LAST_LABEL, SERVED_NUMBERS, read_served, redeem_served
from taskmix.state.features import cells
from taskmix.state.inference import labels
from taskmix.state.inference.explaining import Explainer, Explanation
from taskmix.state.inference.moving.answers import Expected
from taskmix.state.inference.moving.step import CEILING, JUDGED, OUTLIER, POOLED, SHARES
from taskmix.state.inference.prediction import mixture_of, possible_means
from taskmix.state.model.family import Family
from taskmix.state.online.memory import Amendment
from taskmix.state.tasks import Floats, Ints, Mask

from ..records.held_events import restated
from ..records.topics import Outgoing, Topic
from ..settings import Settings
from ..wire.deadletters import envelope_bytes
from ..wire.event_messages import Batch, EventReply, Parts, ServedWith
from ..wire.refusals import REPLY_BYTES, Room
from .event_arrivals import Arrival, Refusals

encode_lines = msgspec.json.Encoder().encode_lines


class Answering:
    """What answers under one model."""

    def __init__(self, engine: Engine, settings: Settings) -> None:
        assert settings.events
        self.engine, self.settings, self.has_ids = engine, settings, bool(settings.events.event_id)
        model, roles = engine.model, settings.events.roles
        self.inspector = Inspector(model, engine.table.names, roles.chooses) if model else None

    @cached_property
    def explainer(self) -> Explainer | None:
        return Explainer(self.engine.model, self.settings.predict) if self.engine.model else None


class Answered:
    """A batch through the engine. All but `refused` is of the other events."""

    def __init__(self, answering: Answering, batch: Batch, now: float, learns: bool, explains: bool) -> None:
        engine, settings = answering.engine, answering.settings
        explainer, top = answering.explainer if explains else None, engine.table.top
        admitted, found = engine.run(batch.rows, batch.task_ids, now, learns, explainer)
        if explainer:
            is_real = np.arange(1, found.by_answer.shape[1] + 1) % (explainer.variants + 1) == 0
            found, varied = (Expected(*(each[..., own] for each in found)) for own in (is_real, ~is_real))
        self.refused: dict[int, int] = {}  # each one's outcome, by its place
        count, places = len(batch), slice(None)
        if found.by_answer.shape[1] < count:
            outcomes, usable = admitted["outcome"].tolist(), np.flatnonzero(admitted["outcome"] < NO_TIME)
            self.refused = {at: outcome for at, outcome in enumerate(outcomes) if outcome >= NO_TIME}
            batch, admitted, places = batch.take(usable.tolist()), admitted[usable], usable  # type: ignore[assignment]
        self.batch, self.admitted, self.found = batch, admitted, found
        self.rows, self.model = engine.table.rows_at(admitted["row"]), (model := engine.model)
        self.is_quiet: Mask = batch.rows.marks & cells.QUIET > 0
        self.probabilities, self.outlier = found.by_kind[SHARES, :-1].T, found.by_answer[OUTLIER]
        self.labelled: Mask = ~np.isnan(found.by_answer[JUDGED])
        self._family, self._rivals = model.family if model else Family(), list[tuple[Ints, labels.Mixture]]()
        # The predictions, their bounds, and the p-values.
        self.numbers = self._numbers_of(mixture := mixture_of(model, found, settings.predict), slice(None))
        if model is None:
            self.numbers[:3] = possible_means(self.numbers[:3], settings.fit.family)
        findings = answering.inspector and self._inspect(answering.inspector, mixture, learns)
        shares = self.probabilities.sum() + self.outlier.sum()
        if not (np.isfinite(self.numbers[:3]).all() and np.isfinite(shares)):
            raise FloatingPointError("the answer is not finite")
        kinds = model.ids[self.probabilities.argmax(axis=1)] if model else None
        self.replies = self._replies(repeat(None) if kinds is None else kinds.tolist())
        # (events, SERVED_NUMBERS): for a late label, those of its event.
        self.served = served = np.empty((len(batch), SERVED_NUMBERS))
        given = self.numbers[:3] if model else np.where(self.is_answered, self.numbers[:3], np.nan)
        served[:, :LAST_LABEL] = given.T
        served[:, LAST_LABEL], served[:, KIND] = admitted["last"], np.nan if kinds is None else kinds
        if answering.has_ids:
            if learns:
                (tickets := np.empty((count, SERVED_NUMBERS)))[places] = served
                redeem_served(count, engine.table.heap, top, tickets)
            self._recall()
        for at, warnings in zip(findings.rows.tolist(), findings.warnings(), strict=True) if findings else ():
            self.replies[at].warnings = warnings
        if settings.predict.masses:
            self._add_quantiles(mixture, settings)
        if explainer:
            mixtures = mixture_of(model, varied, settings.predict)
            means = labels.mean_of(self._family, mixtures, varied.by_answer[CEILING])
            self._explain(explainer.parts(self.numbers[0], means, self.rows.times, self.probabilities))
        elif explains:
            self._explain(Explanation.alone(self.numbers[0]))

    @property
    def is_answered(self) -> Mask:
        """Without a model, a task's first event has nothing to go on."""
        return np.asarray((self.admitted["rows"] > 0) | (self.model is not None))

    def _replies(self, kinds: Iterable[Any]) -> list[EventReply]:
        model, batch = self.model, self.batch
        numbers = (self.numbers if model else np.where(self.is_answered, self.numbers, None)).tolist()  # type: ignore[call-overload]
        version, echoes = int(model.version) if model else 0, (batch.stated_times, batch.labels, batch.kept)
        own = batch.task_ids, batch.event_ids, *echoes, self.admitted["seen"].tolist(), self.outlier.tolist()
        return [
            EventReply(
                task_id=task_id,
                event_id=UNSET if event_id is None else event_id,
                time=UNSET if time is None else time,
                prediction=mean,
                lower=low,
                upper=high,
                rows=rows,
                component=kind,
                outlier=outlier,
                model_version=version,
                actual=UNSET if label is None else label,
                p_value=UNSET if label is None else p_value,
                event=UNSET if fields is None else fields,
            )
            for task_id, event_id, time, label, fields, rows, outlier, kind, mean, low, high, p_value in zip(
                *own, kinds, *numbers, strict=False
            )
        ]

    def anomalous(self, level: float) -> Mask:
        """Which replies have a p-value, and one below the level."""
        return np.asarray(self.labelled & self.is_answered & (self.numbers[3] < level))

    def amendments(self) -> Iterator[tuple[str, Amendment]]:
        """By task: the labels that outdate an earlier one, and the retractions."""
        is_news = (self.admitted["repeats"] > SAME) | (self.admitted["outcome"] == RETRACTED)
        if len(own := np.flatnonzero(is_news)):
            rows = self.rows.take(own)
            ids, times = rows.numbers(cells.ID).tolist(), rows.times.tolist()
            for at, event, time in zip(own.tolist(), ids, times, strict=True):
                label = self.batch.labels[at]
                yield self.batch.task_ids[at], (event, None if label is None or time != time else time, label)

    def _numbers_of(self, mixture: labels.Mixture, rows: Any) -> Floats:
        labelled, facts = self.labelled[rows], self.found.by_answer
        y, ceilings = np.where(labelled, facts[JUDGED, rows], 1.0), facts[CEILING, rows]
        *numbers, p_value = labels.answer(self._family, mixture, ceilings, y if labelled.any() else None)
        return np.array([*numbers, y if p_value is None else p_value])

    def _inspect(self, inspector: Inspector, mixture: labels.Mixture, learns: bool) -> Findings | None:
        """An event with an odd field keeps its prediction, and gets an interval that covers its rivals."""
        assert self.model
        admitted = self.admitted
        is_whole = (admitted["outcome"] != RETRACTED) & (admitted["repeats"] != UNHELD)
        counted = is_whole & (admitted["earlier"] == 0) & learns
        if findings := inspector.inspect(self.rows, is_whole, counted):
            rows, numbers = findings.rows, self.numbers
            for rival in findings.rivals(mixture, self.found.by_answer[POOLED], self.model.background.noise):
                other = self._numbers_of(rival, rows)
                self._rivals.append((rows, rival))
                numbers[1, rows] = np.fmin(numbers[1, rows], other[1])
                numbers[2:, rows] = np.fmax(numbers[2:, rows], other[2:])
        return findings

    def _add_quantiles(self, mixture: labels.Mixture, settings: Settings) -> None:
        names, masses = settings.predict.masses, list(settings.predict.masses.values())
        family, ceilings = self._family, self.found.by_answer[CEILING]
        found, sides = labels.quantiles(family, mixture, ceilings, masses), np.sign(np.c_[masses] - 0.5)
        for rows, rival in self._rivals:
            other = labels.quantiles(family, rival, ceilings[rows], masses)
            found[:, rows] = np.where(sides * (other - found[:, rows]) > 0, other, found[:, rows])
        found = found if self.model else possible_means(found, settings.fit.family)
        for reply, own in zip(self.replies, found.T.tolist(), strict=True):
            if reply.prediction is not None:
                reply.quantiles = dict(zip(names, own, strict=True))

    def _recall(self) -> None:
        """A late label repeats its event's time, kept fields and answer."""
        admitted, is_unheld = self.admitted, self.admitted["repeats"] == UNHELD
        for at in np.flatnonzero(admitted["outcome"] == RETRACTED).tolist():
            self.replies[at].retracted = True
        if not len(late := np.flatnonzero((admitted["earlier"] > 0) | is_unheld)):
            return
        rows, served = self.rows.take(late), np.empty((len(late), SERVED_NUMBERS))
        read_served(len(rows), rows.data, rows.starts, served)
        self.served[late], times, fields = served, rows.texts(cells.STATED_TIME), rows.texts(cells.KEPT)
        known = np.where(np.isnan(served), None, served)  # type: ignore[call-overload]
        columns = (each.tolist() for each in (late, rows.times, rows.marks, is_unheld[late], known))
        for row, (at, time, marks, unheld, numbers) in enumerate(zip(*columns, strict=True)):
            reply, (mean, lower, upper, last, kind) = self.replies[at], numbers
            if time == time:
                reply.time = msgspec.msgpack.decode(times[row]) if row in times else restated(time, marks)
            if row in fields:
                reply.event = msgspec.msgpack.decode(fields[row])
            reply.served, reply.counted = mean, False if unheld else UNSET
            if mean is not None:
                reply.served_with = ServedWith(lower, upper, None if kind is None else int(kind), last)

    def _explain(self, explanation: Explanation) -> None:
        link, names, parts = explanation
        for reply, own in zip(self.replies, parts.tolist(), strict=True):
            if reply.prediction is not None:
                reply.explanation = Parts(link, dict(zip(names, own, strict=True)))


class Handled(msgspec.Struct):
    """What became of a batch, by its events' places. Those of labels that had waited come after its own."""

    places: list[int] = []  # of those that have a reply
    replies: list[EventReply] = []
    anomalies: list[int] = []
    refusals: Refusals = {}
    released: list[Arrival] = []

    def add_released(self, own: Handled, first: int, before: Sequence[int | None]) -> None:
        """Its places count from `first`. Each reply goes before that of this place, or else last."""
        for place, reply in zip(own.places, own.replies, strict=True):
            other = before[place]
            at = self.places.index(other) if other is not None and other in self.places else len(self.places)
            self.places.insert(at, first + place)
            self.replies.insert(at, reply)
        self.anomalies.extend(first + place for place in own.anomalies)
        self.refusals.update({first + place: why for place, why in own.refusals.items()})


def records_of(handled: Handled, arrivals: Sequence[Arrival], limits: Room) -> list[Outgoing]:
    """And the anomalies. Routing has made sure that a reply fits, but for what the engine adds."""
    values, room = encode_lines(handled.replies).splitlines(), limits[Topic.PREDICTIONS]
    room = min(room, limits[Topic.ANOMALIES])
    for at in np.flatnonzero(np.fromiter(map(len, values), int, len(values)) > REPLY_BYTES).tolist():
        arrival, reply = arrivals[handled.places[at]], handled.replies[at]
        if len(values[at]) + envelope_bytes(arrival.record.key, arrival.headers) > room:
            note = ["the reply is cut to fit in a record: raise max.message.bytes of its topic"]
            values[at] = msgspec.json.encode(amend(reply, explanation=UNSET, event=UNSET, warnings=note))
    replies = {}
    for at, reply, value in zip(handled.places, handled.replies, values, strict=True):
        key = arrivals[at].record.key
        task = None if key else reply.task_id.encode()  # or its replies would lose their order
        replies[at] = Outgoing(Topic.PREDICTIONS, key, value, arrivals[at].headers, None, task)
    return [*replies.values(), *(amend(replies[at], topic=Topic.ANOMALIES) for at in handled.anomalies)]
