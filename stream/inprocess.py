"""The in-process driver: one worker and the trainer, joined without a broker or a clock."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from hashlib import blake2b
from itertools import chain, count, islice
from math import inf

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from taskmix.state.features.encoding import Encoding
from taskmix.state.features.values import Value
from taskmix.state.model.kinds import Model
from taskmix.state.online.jobs import Outcome
from taskmix.state.online.refit import refit
from taskmix.state.storage.model_file import decode_model

from .records.topics import Outgoing, Record, Topic
from .settings import Settings
from .trainer.publisher import model_records
from .trainer.stored_learning import Checkpoint
from .trainer.trainer import Trainer
from .wire.event_messages import Batch, EventReply
from .wire.refusals import Refusal
from .worker.event_arrivals import Arrival
from .worker.event_output import Handled
from .worker.events import RUN_EVENTS, Events
from .worker.worker import Worker

PREFIX = "taskmix"
# A commit holds this many records, or bytes. The first are smaller, so that the first model comes early.
COMMIT_RECORDS, FIRST_COMMIT_RECORDS = 256, 32
COMMIT_BYTES = 2**20
# In a long stream of events, a commit may hold this share of those before it, and more bytes.
LONG_COMMIT_SHARE, EVENT_COMMIT_BYTES = 1 / 32, 2**22
# Among many tasks it may hold this many events for each, which leaves the trainer's windows as fresh.
EVENTS_A_TASK = 2
# Time stands still, so that the same records and seed give the same answers and models.
NOW = 0.0

_FOR_THE_USER = (Topic.PREDICTIONS, Topic.ANOMALIES, Topic.DEAD_LETTER)


def secret_of(seed: int) -> bytes:
    """The key of the reservoirs' hash. It is as secret as the seed is."""
    return blake2b(str(seed).encode(), digest_size=32).digest()


def _arrival(lines: Sequence[tuple[int, bytes]], place: int) -> Arrival:
    """Its offset is its line."""
    return Arrival(Record(Topic.TASKS.named(PREFIX), 0, lines[place][0], 0, None, lines[place][1]))


class Snapshot(msgspec.Struct):
    """All that a service of events knows."""

    checkpoint: Checkpoint
    changelog: list[tuple[bytes | None, bytes | None]]
    events: tuple[int, int] | None = None  # before the last commit and since, which say when the next is due


class InProcess:
    def __init__(
        self,
        settings: Settings,
        *,
        initial: Model | None = None,
        encoding: Encoding | None = None,
        snapshot: Snapshot | None = None,
    ) -> None:
        secret = secret_of(settings.fit.seed)
        self.trainer = Trainer(settings, initial=initial, secret=secret, encoding=encoding)
        self.worker = Worker(settings)
        self.outcome: Outcome | None = None  # of the latest refit
        self.dead_letters: list[Outgoing] = []  # of labels that waited for their events in vain
        self._commit_bytes = EVENT_COMMIT_BYTES if settings.events else COMMIT_BYTES
        self._offsets = {topic: count() for topic in Topic}
        self._fed = self._uncommitted = 0
        if snapshot is not None:
            self.trainer.resume(snapshot.checkpoint)
            self._fed, self._uncommitted = snapshot.events or (snapshot.checkpoint.tasks, 0)
            if snapshot.checkpoint.model is not None:
                self._deliver(model_records(decode_model(snapshot.checkpoint.model)))
            for key, value in snapshot.changelog:
                self.worker.restore(self._record(Outgoing(Topic.CHANGELOG, key, value)))
        self._deliver(self.trainer.drain())

    @property
    def model(self) -> Model | None:
        return self.trainer.model

    def feed(self, records: Iterable[Record]) -> Iterator[Outgoing]:
        """The replies and dead letters for task records of partition 0. Refits happen as they fall due."""
        return chain.from_iterable(self.commits(records))

    def commits(self, records: Iterable[Record]) -> Iterator[list[Outgoing]]:
        """The same, a commit at a time."""
        batch: list[Record] = []
        size, most = 0, self._commit_size
        for record in records:
            batch.append(record)
            size += len(record.value or b"")
            if size >= self._commit_bytes or len(batch) >= most:
                yield self._commit(batch)
                batch, size, most = [], 0, self._commit_size
        if batch:
            yield self._commit(batch)

    def send(self, values: Iterable[bytes]) -> list[Outgoing]:
        """Feed messages that have no key."""
        return list(self.feed(self._record(Outgoing(Topic.TASKS, None, value)) for value in values))

    def replay(
        self, lines: Iterator[tuple[int, bytes]]
    ) -> Iterator[tuple[Sequence[int], Sequence[bytes], Handled]]:
        """The same for the numbered lines of a file of events: some lines, and what became of them."""
        most = FIRST_COMMIT_RECORDS
        while some := list(islice(lines, min(most, self._commit_size - self._uncommitted))):
            numbers, values = zip(*some, strict=True)
            most = min(max(len(values) * COMMIT_BYTES // sum(map(len, values)), 1), 2 * most, RUN_EVENTS)
            batch = self._events.ready().of_values(values)
            yield numbers, values, self._handle(batch, partial(_arrival, some))

    def step(self, event: Mapping[str, Value]) -> EventReply | Refusal:
        """Answer one flat event at once. Commits come as often as if the events were fed together."""
        self._events.watch.see(event)
        handled = self._handle(self._events.ready().of_fields([event], None, 0))
        return handled.replies[0] if handled.replies else handled.refusals[0]

    def snapshot(self) -> Snapshot:
        self._deliver(self._flush())
        held = [(record.key, record.value) for record in self._events.store.contents()]
        checkpoint = msgspec.structs.replace(self.trainer.checkpoint(), offsets=[])
        return Snapshot(checkpoint, held, (self._fed, self._uncommitted))

    def end(self) -> None:
        """No more events will come."""
        if events := self.worker.events:
            events.watch.run_out_of_patience()
            events.caught_up = inf
            self.dead_letters += self._deliver(self._flush())
            events.caught_up = None

    def finish(self) -> Model | None:
        """Refit once more, if anything is unlearned."""
        self.end()
        self._learn(last=True)
        return self.model

    @property
    def _events(self) -> Events:
        assert self.worker.events
        return self.worker.events

    @property
    def _commit_size(self) -> int:
        size = min(COMMIT_RECORDS, max(self._fed, FIRST_COMMIT_RECORDS))
        if events := self.worker.events:  # refitted more often: eight commits double a young stream
            most = max(COMMIT_RECORDS, EVENTS_A_TASK * len(events.store))
            young = min(most, max(self._fed // 8, FIRST_COMMIT_RECORDS))
            size = max(young, int(LONG_COMMIT_SHARE * self._fed))
        return min(size, self.worker.settings.learn.refit_tasks)

    def _handle(self, batch: Batch, arrival_of: Callable[[int], Arrival] | None = None) -> Handled:
        with np.errstate(all="ignore"):  # answers are checked instead
            handled = self._events.learn(batch, NOW, arrival_of)
        self._uncommitted += len(batch)
        if self._uncommitted >= self._commit_size:
            self.dead_letters += self._commit([])
        return handled

    def _flush(self) -> list[Outgoing]:
        return self.worker.flush(NOW, changelog=False)[0]

    def _commit(self, batch: list[Record]) -> list[Outgoing]:
        self._fed, self._uncommitted = self._fed + self._uncommitted + len(batch), 0
        answers = self._deliver(self.worker.process(batch, NOW) + self._flush())
        self._learn(last=False)
        return answers

    def _learn(self, last: bool) -> None:
        if job := self.trainer.due(NOW, last=last):
            with threadpool_limits(1, "blas"):  # on a busy machine, threads wait at every small product
                self.outcome = refit(job)
            self.trainer.finish(self.outcome)
        self._deliver(self.trainer.drain())

    def _deliver(self, records: list[Outgoing]) -> list[Outgoing]:
        """Hand records to those who would consume them, and return the ones that are for the user."""
        answers = []
        for outgoing in records:
            if outgoing.topic in _FOR_THE_USER:
                answers.append(outgoing)
            elif outgoing.topic is Topic.LEVELS:
                self.trainer.publisher.exchange.follow(self._record(outgoing))
            elif outgoing.topic is not Topic.CHANGELOG:
                record = self._record(outgoing)
                self.trainer.absorb(record)
                if outgoing.topic in (Topic.MODELS, Topic.CONTROL):
                    self.worker.follow(record)
        return answers

    def _record(self, outgoing: Outgoing) -> Record:
        topic, offset = outgoing.topic, next(self._offsets[outgoing.topic])
        return Record(topic.named(PREFIX), 0, offset, 0, outgoing.key, outgoing.value, outgoing.headers)
