"""The in-process driver: one worker and the trainer, joined without a broker or a clock."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from hashlib import blake2b

from taskmix.state.features.encoding import Encoding
from taskmix.state.model.kinds import Model
from taskmix.state.online.jobs import Outcome
from taskmix.state.online.refit import refit

from .records.topics import Incoming, Outgoing, Record, Topic
from .settings import Settings
from .trainer.trainer import Trainer
from .worker.worker import Worker

PREFIX = "taskmix"
# A commit holds this many records, or bytes. The first are smaller, so that the first model comes early.
COMMIT_RECORDS, FIRST_COMMIT_RECORDS = 256, 32
COMMIT_BYTES = 2**20
# Time stands still, so that the same records and seed give the same answers and models.
NOW = 0.0


def secret_of(seed: int) -> bytes:
    """The key of the reservoirs' hash. It is as secret as the seed is."""
    return blake2b(str(seed).encode(), digest_size=32).digest()


class InProcess:
    def __init__(
        self, settings: Settings, *, initial: Model | None = None, encoding: Encoding | None = None
    ) -> None:
        secret = secret_of(settings.fit.seed)
        self.trainer = Trainer(settings, initial=initial, secret=secret, encoding=encoding)
        self.worker = Worker(settings)
        self.outcome: Outcome | None = None  # of the latest refit
        self._commit_records = min(COMMIT_RECORDS, settings.learn.refit_tasks)
        self._offsets: Counter[Topic] = Counter()
        self._fed = 0
        self.worker.assign(0, 1)
        self._deliver(self.trainer.drain())

    @property
    def model(self) -> Model | None:
        return self.trainer.model

    def feed(self, records: Iterable[Incoming]) -> Iterator[Outgoing]:
        """The replies and dead letters for task records of partition 0. Refits happen as they fall due."""
        batch: list[Incoming] = []
        size = 0
        for record in records:
            batch.append(record)
            size += len(record.value or b"")
            if size >= COMMIT_BYTES or len(batch) >= min(
                self._commit_records, self._fed or FIRST_COMMIT_RECORDS
            ):
                yield from self._commit(batch)
                batch, size = [], 0
        if batch:
            yield from self._commit(batch)

    def send(self, values: Iterable[bytes]) -> list[Outgoing]:
        """Feed messages that have no key."""
        return list(self.feed(self._record(Outgoing(Topic.TASKS, None, value)) for value in values))

    def finish(self) -> Model | None:
        """Refit once more, if anything is unlearned."""
        self._learn(last=True)
        return self.model

    def _commit(self, batch: list[Incoming]) -> list[Outgoing]:
        self._fed += len(batch)
        answers = self._deliver(self.worker.process(batch, NOW) + self.worker.flush(NOW)[0])
        self._learn(last=False)
        return answers

    def _learn(self, last: bool) -> None:
        if job := self.trainer.due(NOW, last=last):
            self.outcome = refit(job)
            self.trainer.finish(self.outcome)
        self._deliver(self.trainer.drain())

    def _deliver(self, records: list[Outgoing]) -> list[Outgoing]:
        """Hand records to those who would consume them, and return the ones that are for the user."""
        answers = []
        for outgoing in records:
            if outgoing.topic in (Topic.PREDICTIONS, Topic.DEAD_LETTER):
                answers.append(outgoing)
            elif outgoing.topic is not Topic.CHANGELOG:
                record = self._record(outgoing)
                self.trainer.absorb(record)
                if outgoing.topic in (Topic.MODELS, Topic.CONTROL):
                    self.worker.follow(record)
        return answers

    def _record(self, outgoing: Outgoing) -> Record:
        topic = outgoing.topic
        self._offsets[topic] += 1
        offset = self._offsets[topic] - 1
        return Record(topic.named(PREFIX), 0, offset, 0, outgoing.key, outgoing.value, outgoing.headers)
