"""What a worker waits for: a schema registry, a model for its backlog, and the other workers."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import groupby

from kafka import TopicPartition
from kafka.errors import KafkaError

from taskmix.state.errors import Unreachable

from ...records.follower import Follower
from ...records.topics import Record
from ...worker.events import Events
from ..cluster import Cluster, Offsets
from .session import Reader

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0  # between questions to a registry that is down, or about the other workers

# A worker waits once it has learned from so many events with no model, or so many times its model's.
FIRST_EVENTS, OUTGROWN = 256, 4
# A model of so many events is good enough for any backlog, and one of fewer records is soon over.
GROWN_EVENTS, BACKLOG_RECORDS = 8_000, 1_000
# The longest wait for the first model, whose code may have to be compiled, and for a later one.
FIRST_SECONDS, LATER_SECONDS = 120.0, 15.0
# Meanwhile it answers one record so often, which keeps it in its group and shows that it is alive.
PAUSE_SECONDS = 0.25


class HeldBack:
    """Holds back the partitions whose next record needs a schema registry that is down, and answers the rest.

    `answer` raises `Unreachable`, with nothing changed, if any of its records must wait.
    """

    def __init__(self, reader: Reader, answer: Callable[[list[Record]], None]) -> None:
        self._reader, self._answer = reader, answer
        self.outage: str | None = None
        self._held: set[TopicPartition] = set()
        self._retry_at: float | None = None

    def offer(self, records: list[Record]) -> None:
        """Each of a poll's records is answered, or will be polled again."""
        if not self._held and self._try(records):
            return
        deadline = time.monotonic() + RETRY_SECONDS  # each try may wait for a registry that is silent
        runs = groupby(records, lambda record: TopicPartition(record.topic, record.partition))
        shares = {tp: list(share) for tp, share in runs}
        for tp in sorted(shares, key=self._held.__contains__):
            if time.monotonic() > deadline:
                self._reader.consumer.seek(tp, shares[tp][0].offset)
            elif self._try(shares[tp]):
                self._held.discard(tp)
            else:
                self._held.add(tp)
                self._reader.consumer.seek(tp, shares[tp][0].offset)
                self._reader.consumer.pause(tp)
                self._retry_at = time.monotonic() + RETRY_SECONDS
        if self.outage and not self._held:
            self.outage = None
            log.info("The schema registry answers again")

    def retry(self) -> None:
        """Call it often."""
        if self._retry_at and time.monotonic() > self._retry_at:
            self._retry_at = None
            self._reader.consumer.resume(*self._held)

    def _try(self, records: list[Record]) -> bool:
        try:
            self._answer(records)
        except Unreachable as error:
            if not self.outage:
                log.warning("%s. Its events wait until it answers", error)
            self.outage = str(error)
            return False
        return True


class Pacing:
    """A worker could answer a whole backlog before the trainer had learned from its start. So it waits."""

    def __init__(self, follower: Follower, has_trainer: bool) -> None:
        """`has_trainer` says that this process runs one. Any other is known by what it has announced."""
        self._follower, self._has_trainer = follower, has_trainer
        self._waits: dict[int, float] = {}  # when it began to wait, by the version that it had

    def waits(self, learned: int, lag: Callable[[], int]) -> bool:
        """`learned` counts the worker's events so far, and `lag` the records that it has yet to read."""
        follower, now = self._follower, time.monotonic()
        version, rows = (int(model.version), model.training.rows) if (model := follower.model) else (0, 0)
        is_ahead = rows < GROWN_EVENTS and learned >= max(FIRST_EVENTS, OUTGROWN * rows)
        can_come = (self._has_trainer or follower.sampling is not None) and follower.ledger.held is None
        if not (is_ahead and can_come and lag() > BACKLOG_RECORDS):
            return False
        if version not in self._waits:
            self._waits = {version: now}
            log.info(
                "Slowing down until a model has learned from the first %d events of the backlog", learned
            )
        return now - self._waits[version] < (LATER_SECONDS if version else FIRST_SECONDS)


class Horizon:
    """A label's event may be in any worker's backlog. So its wait ends only once all have caught up."""

    def __init__(self, cluster: Cluster, events: Events, stages: list[list[TopicPartition]]) -> None:
        """An event may pass through the partitions of each stage in turn."""
        self._cluster, self._events, self._stages = cluster, events, stages
        self._looked_at, self._since, self._stage = 0.0, 0.0, len(stages)
        self._ends: Offsets = {}
        events.caught_up = -float("inf")

    def look(self) -> None:
        if not len(self._events.early) or time.monotonic() - self._looked_at < RETRY_SECONDS:
            return
        self._looked_at = time.monotonic()
        with suppress(KafkaError):  # the loop notices a broker that is away
            if any(self._cluster.unread(self._ends).values()):
                return
            if self._stage == len(self._stages):
                self._events.caught_up, self._since, self._stage = self._since, time.time(), 0
            self._ends, self._stage = self._cluster.ends(self._stages[self._stage]), self._stage + 1
