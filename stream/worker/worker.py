"""The worker: task records go in; replies, dead letters and what the trainer needs come out. No I/O."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from typing import TypeVar

import numpy as np

from taskmix.state.model.kinds import Model

from ..records.follower import Follower
from ..records.topics import Incoming, Outgoing
from ..settings import Settings
from ..wire.refusals import MAX_SERVED_QUERIES, Reason, Refusal, too_large, wrong_features
from ..wire.replies import Replies
from ..wire.requests import Requests
from .answering import answer
from .appends import Appends, Grown, Step, route
from .counts import Tally
from .feedback import Feedback
from .outbox import Outbox
from .placement import Homes
from .store import Store

log = logging.getLogger(__name__)
T = TypeVar("T")

# Records are handled about this many bytes at a time: enough to spread the cost of each numpy call, and
# little enough that the arrays stay in the processor's cache.
SLICE_BYTES = 4 * 2**20
# glibc hands large arrays back to the kernel when they are freed, and faulting them in again took a quarter
# of the worker's time. Once a block of this size has been freed, it keeps smaller ones for reuse.
REUSED_BYTES = 31 * 2**20


class Worker:
    """After a failed commit it holds changes that did not happen, so the driver must make a new one."""

    def __init__(self, settings: Settings) -> None:
        self.follower = Follower()
        self._settings = settings
        self._homes, self._store = Homes(), Store(settings.grow)
        self._appends = Appends(settings, self._store)
        self._feedback = Feedback(settings, self.follower)
        self._tally = Tally()
        np.empty(REUSED_BYTES, np.uint8)

    @property
    def model(self) -> Model | None:
        return self.follower.model

    @property
    def growing_tasks(self) -> int:
        return len(self._store)

    def follow(self, record: Incoming) -> None:
        """Take in a record of the models or the control topic."""
        if not self._homes.follow(record):
            self.follower.follow(record)

    def assign(self, partition: int, partition_count: int) -> None:
        """Start on one of the tasks topic's partitions. Its changelog must be restored before its tasks."""
        self._homes.partitions = partition_count
        self.release(partition)

    def restore(self, record: Incoming) -> None:
        self._store.restore(record)

    def release(self, partition: int) -> None:
        self._store.release(partition)

    def process(self, records: Sequence[Incoming], now: float) -> list[Outgoing]:
        """Replies, dead letters and forwarded appends, in the order of the records."""
        outgoing = []
        with np.errstate(all="ignore"):  # answers are checked instead
            for part in _slices(records):
                outgoing += self._process(Outbox(part, self._tally), now)
        return outgoing

    def flush(self, now: float) -> tuple[list[Outgoing], Tally]:
        """What must be committed together with everything that `process` returned since the last flush."""
        outgoing = self._homes.drain() + self._store.flush(now, self._tally)
        outgoing += self._feedback.flush(self._tally)
        tally, self._tally = self._tally, Tally()
        return outgoing, tally

    def _process(self, outbox: Outbox, now: float) -> list[Outgoing]:
        whole, steps = [], []
        for group in outbox.groups:
            admitted = self._admit(group, outbox)
            growing = admitted.append | admitted.forget
            whole.append(admitted.take(~growing))
            if growing.any():
                steps += route(admitted.take(growing), self._homes, outbox)
        steps.sort(key=attrgetter("message"))
        self._feedback.forget(steps)
        for requests in whole:
            self._serve_whole(requests, outbox)
        self._serve_growing(steps, outbox, now)
        return outbox.close()

    def _admit(self, requests: Requests, outbox: Outbox) -> Requests:
        model = self.model
        if model and not requests.features:
            requests = requests.widened(model.features)
        if model and requests.features != model.features:
            refusal = wrong_features(requests.features, model.features, "the model has")
            for task in range(len(requests)):
                outbox.refuse(requests.refuse(task, refusal))
            self._feedback.mismatched(requests)
            return requests.take(np.zeros(len(requests), bool))
        asked = requests.queries.sizes
        for task in np.flatnonzero(asked > MAX_SERVED_QUERIES).tolist():
            remedy = "its reply might not fit in a record, so ask in several messages"
            outbox.refuse(
                requests.refuse(task, too_large("queries", asked[task], MAX_SERVED_QUERIES, remedy))
            )
        return requests.take(asked <= MAX_SERVED_QUERIES)

    def _serve_whole(self, requests: Requests, outbox: Outbox) -> None:
        def attempt(start: int, stop: int) -> tuple[int, tuple[Requests, Replies]]:
            part = requests.take(np.arange(start, stop))
            return stop, (part, answer(self.model, part, self._settings))

        def give_up(task: int, refusal: Refusal) -> None:
            outbox.refuse(requests.refuse(task, refusal))

        for part, replies in _isolated(len(requests), attempt, give_up):
            outbox.answer(part, replies)
            self._feedback.whole(part, replies.answers.posterior)

    def _serve_growing(self, steps: list[Step], outbox: Outbox, now: float) -> None:
        features = self.model.features if self.model else None

        def attempt(start: int, stop: int) -> tuple[int, list[tuple[Grown, Replies]]]:
            with self._store.all_or_nothing():
                groups, refusals = self._appends.apply(steps[start:stop], features, now)
                answered = [
                    (grown, answer(self.model, grown.requests, self._settings, grown.seen))
                    for grown in groups
                ]
            for refusal in refusals:
                outbox.refuse(refusal)
            return start + len(refusals) + sum(len(grown.steps) for grown in groups), answered

        def give_up(step: int, refusal: Refusal) -> None:
            outbox.refuse(refusal.at(steps[step].message))

        for answered in _isolated(len(steps), attempt, give_up):
            for grown, replies in answered:
                outbox.answer(grown.requests, replies)
                self._feedback.grown(grown, replies.answers.posterior)


def _slices(records: Sequence[Incoming]) -> Iterator[Sequence[Incoming]]:
    start = size = 0
    for stop, record in enumerate(records, 1):
        size += len(record.value or b"")
        if size >= SLICE_BYTES or stop == len(records):
            yield records[start:stop]
            start, size = stop, 0


def _isolated(
    count: int, attempt: Callable[[int, int], tuple[int, T]], give_up: Callable[[int, Refusal], None]
) -> Iterator[T]:
    """Results for all of `count` tasks, in order. A run that raises is halved until the culprit stands alone.

    `attempt(start, stop)` returns how far it got, and its result.
    """
    start, size = 0, count
    while start < count:
        size = min(size, count - start)
        try:
            start, result = attempt(start, start + size)
        except Exception as error:
            if size == 1:
                log.error("A task could not be answered: %r", error)
                problem = f"the task could not be answered ({error!r}): report this as a bug"
                give_up(start, Refusal(Reason.INTERNAL, problem))
                start += 1
            size = max(size // 2, 1)
        else:
            size *= 2
            yield result
