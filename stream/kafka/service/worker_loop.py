"""Drive a worker on Kafka: restore, answer, and commit outputs with their offsets."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

from kafka import TopicPartition

from ...records.topics import Outgoing, Record, Topic
from ...settings import Settings
from ...worker.worker import Worker
from ..compat import groups
from .membership import StartAfresh
from .model_feed import ModelFeed
from .reader import POLL_RECORDS
from .session import Session

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.1  # how soon a new model, or a signal to stop, is noticed
STEP_SECONDS = 0.25  # polls are sized to take this long to answer, so slow work can't hold up the group
GATHER_SECONDS = (
    0.01  # under light load, records gather this long: numpy costs more by the call than by the row
)
SWEEP_SECONDS = 1.0  # an idle worker is flushed this often, to let growing tasks expire


class WorkerLoop:
    def __init__(self, session: Session, settings: Settings, model_is_coming: Callable[[], bool]) -> None:
        self._session, self._context = session, session.context
        self._metrics = session.context.metrics
        self._interval = session.context.options.commit_ms / 1000
        self._worker = Worker(settings)
        self._transactions = session.transactions(self._context.name)
        self._feed = ModelFeed(session, self._worker.follower, self._worker.follow, reports=True)
        self._feed.catch_up()
        while self._worker.model is None and model_is_coming():  # the first answers should have it too
            session.keep_waiting()
            time.sleep(IDLE_SECONDS)
        self._group = session.join(self._context.connection.prefix, Topic.TASKS, on_revoke=self._commit)
        self._committed: dict[TopicPartition, int] = {}  # of the partitions whose state we hold
        self._done: dict[TopicPartition, int] = {}  # what the next commit will make of them
        self._outputs: list[Outgoing] = []
        self._timestamps: list[int] = []  # of the messages that those answer
        self._limit = 1
        self._committed_at = self._tended_at = -float("inf")
        self._serving = False

    def run(self) -> None:
        self._session.cleanup.callback(self._metrics.worker.partitions.set, 0)
        while self._session.running():
            self._tend()
            wait = min(self._until_commit(), IDLE_SECONDS) if self._timestamps else IDLE_SECONDS
            records = self._group.poll(wait, self._limit)
            while (assigned := self._group.take_assignment()) is not None:
                self._adopt(assigned)
            if not self._serving:
                continue
            drained = len(records) < self._limit
            self._answer(records)
            if self._commit_is_due():
                self._commit()
            elif records and drained:
                time.sleep(min(GATHER_SECONDS, self._until_commit()))
        self._commit()

    def _answer(self, records: list[Record]) -> None:
        if records:
            start = time.monotonic()
            self._outputs += self._worker.process(records, time.time())
            self._timestamps += [record.timestamp for record in records]
            if time.monotonic() - start > 2 * STEP_SECONDS:
                self._limit = max(len(records) // 2, 1)
            elif time.monotonic() - start < STEP_SECONDS and len(records) == self._limit:
                self._limit = min(2 * self._limit, POLL_RECORDS)
        self._done = self._group.reader.positions()  # which also pass over transaction markers

    def _until_commit(self) -> float:
        return max(self._committed_at + self._interval - time.monotonic(), 0)

    def _commit_is_due(self) -> bool:
        idle = self._done == self._committed and time.monotonic() - self._committed_at < SWEEP_SECONDS
        return not idle and self._until_commit() == 0

    def _commit(self) -> None:
        """Also called as our partitions are revoked, which is the last moment that the broker accepts it."""
        if not self._serving or not self._done:
            return
        self._committed_at = time.monotonic()
        closing, tally = self._worker.flush(time.time())
        if self._outputs or closing or self._done != self._committed:
            self._transactions.commit(self._outputs + closing, self._done, self._group.proof)
            self._metrics.worker.commits.inc()
            self._metrics.worker.latency.observe(self._timestamps, time.time())
        self._committed, self._outputs, self._timestamps = dict(self._done), [], []
        self._metrics.count(tally)
        self._metrics.worker.growing.set(self._worker.growing_tasks)
        self._metrics.worker.lag.set(self._group.reader.lag(self._committed))

    def _tend(self) -> None:
        if time.monotonic() - self._tended_at < IDLE_SECONDS:
            return
        self._tended_at = time.monotonic()
        self._feed.poll()
        self._check_width()
        if self._serving:
            self._session.report_contact(self._group)

    def _check_width(self, least: int = 0) -> None:
        known = self._group.reader.consumer.partitions_for_topic(self._session.name(Topic.TASKS))
        if max(len(known), least) > self._session.partition_count:
            self._commit()
            raise StartAfresh("the tasks topic has gained partitions")

    def _adopt(self, assigned: set[TopicPartition]) -> None:
        """Keep the state of partitions that nobody else has worked on since we did, and restore the rest."""
        self._serving = False
        self._context.pulse.waiting_for = "its growing tasks to be restored"
        self._check_width(max((tp.partition + 1 for tp in assigned), default=0))
        reader = self._group.reader
        starts = groups.committed(reader.consumer, assigned, groups.JOIN_MS)
        reader.seek({tp: starts.get(tp) for tp in assigned})
        self._done = reader.positions()
        for tp in list(self._committed):
            if self._done.get(tp) != self._committed[tp]:
                self._worker.release(tp.partition)
                del self._committed[tp]
        if not self._restore([tp.partition for tp in assigned - self._committed.keys()]):
            return
        for tp in assigned - starts.keys() - self._committed.keys():
            if self._done[tp] > 0:
                reader.report_unknown_start(tp, self._done[tp])
        self._committed, self._serving = dict(self._done), True
        reader.consumer.resume(*assigned)
        self._metrics.worker.partitions.set(len(assigned))
        self._metrics.worker.lag.set(reader.lag(self._committed))
        self._metrics.worker.growing.set(self._worker.growing_tasks)
        log.info("The worker answers partitions %s", sorted(tp.partition for tp in assigned))
        self._session.report_contact(self._group)

    def _restore(self, partitions: list[int]) -> bool:
        """False if a rebalance came in between. We go on polling, so the group does not wait for us."""
        if not partitions:
            return True
        self._feed.catch_up()  # what these partitions' last owner knew, we must know too
        for partition in partitions:
            self._worker.assign(partition, self._session.partition_count)
        ends = self._session.ends(TopicPartition(self._session.name(Topic.CHANGELOG), p) for p in partitions)
        if not (ends := {tp: end for tp, end in ends.items() if end}):
            return True
        reader = self._session.reader()
        with reader.consumer:
            reader.add(dict.fromkeys(ends))
            for records in self._session.read_to(reader, ends):
                for record in records:
                    self._worker.restore(record)
                self._group.poll(0)
                if self._group.rebalanced:
                    for partition in partitions:
                        self._worker.release(partition)
                    return False
        return True
