"""The worker: task records go in; replies, dead letters and what the trainer needs come out. No I/O."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import TypeVar

import numpy as np

from taskmix.state.inference.prediction import Answers, predict
from taskmix.state.model.kinds import Model

from ..records.follower import Follower
from ..records.topics import Incoming, Outgoing
from ..settings import Settings
from ..wire.refusals import MAX_SERVED_QUERIES, Reason, Refusal, too_large, wrong_features
from ..wire.replies import Replies
from ..wire.requests import Requests
from .appends import Appends, Grown, Step
from .counts import Tally
from .feedback import Feedback
from .outbox import Outbox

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
        self._appends = Appends(settings)
        self._feedback = Feedback(settings, self.follower)
        self._tally = Tally()
        np.empty(REUSED_BYTES, np.uint8)

    @property
    def model(self) -> Model | None:
        return self.follower.model

    @property
    def growing_tasks(self) -> int:
        return len(self._appends.store)

    def follow(self, record: Incoming) -> None:
        """Take in a record of the models or the control topic."""
        if not self._appends.homes.follow(record):
            self.follower.follow(record)

    def assign(self, partition: int, partition_count: int) -> None:
        """Start on one of the tasks topic's partitions. Its changelog must be restored before its tasks."""
        self._appends.homes.partitions = partition_count
        self.release(partition)

    def restore(self, record: Incoming) -> None:
        self._appends.store.restore(record)

    def release(self, partition: int) -> None:
        self._appends.store.release(partition)

    def process(self, records: Sequence[Incoming], now: float) -> list[Outgoing]:
        """Replies, dead letters and forwarded appends, in the order of the records."""
        outgoing = []
        with np.errstate(all="ignore"):  # answers are checked instead
            for part in _slices(records):
                outgoing += self._process(Outbox(part, self._tally), now)
        return outgoing

    def flush(self, now: float) -> tuple[list[Outgoing], Tally]:
        """What must be committed together with everything that `process` returned since the last flush."""
        outgoing = self._appends.homes.drain() + self._appends.store.flush(now, self._tally)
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
                steps += self._appends.route(admitted.take(growing), outbox)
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
        def attempt(start: int, stop: int) -> tuple[int, tuple[Requests, Answers]]:
            part = requests.take(np.arange(start, stop))
            return stop, (part, self._answer(part))

        def give_up(task: int, refusal: Refusal) -> None:
            outbox.refuse(requests.refuse(task, refusal))

        for part, answers in _isolated(len(requests), attempt, give_up):
            heavy = part.tasks.sizes >= self._settings.fit.heavy_rows
            outbox.answer(part, Replies(part.ids, answers, part.queries, heavy, self.model))
            self._feedback.whole(part, answers.posterior)

    def _serve_growing(self, steps: list[Step], outbox: Outbox, now: float) -> None:
        features = self.model.features if self.model else None

        def attempt(start: int, stop: int) -> tuple[int, list[tuple[Grown, Answers]]]:
            with self._appends.store.all_or_nothing():
                groups, refusals = self._appends.apply(steps[start:stop], features, now)
                answered = [(grown, self._answer(grown.requests)) for grown in groups]
            for refusal in refusals:
                outbox.refuse(refusal)
            return start + len(refusals) + sum(len(grown.steps) for grown in groups), answered

        def give_up(step: int, refusal: Refusal) -> None:
            outbox.refuse(refusal.at(steps[step].message))

        for answered in _isolated(len(steps), attempt, give_up):
            for grown, answers in answered:
                part, heavy = grown.requests, grown.seen >= self._settings.fit.heavy_rows
                outbox.answer(
                    part, Replies(part.ids, answers, part.queries, heavy, self.model, grown.seen.tolist())
                )
                self._feedback.grown(grown, answers.posterior)

    def _answer(self, requests: Requests) -> Answers:
        # With neither a model nor a row, the number of features is unknown, and there are no coefficients.
        asked = requests if requests.features else requests.widened(1)
        answers = predict(self.model, asked.tasks, asked.queries, self._settings.predict)
        values = [answers.coefficients, answers.intercepts, answers.prediction, answers.lower, answers.upper]
        if answers.posterior:
            values += [answers.posterior.probabilities, answers.posterior.outlier]
        if not all(np.isfinite(value).all() for value in values):
            raise FloatingPointError("the answer is not finite")
        return replace(answers, coefficients=answers.coefficients[:, : requests.features])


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
