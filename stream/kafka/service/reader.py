"""Read partitions, alone or as a member of a group, and say so when records left before they were read."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Collection, Mapping
from itertools import chain
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, TopicPartition
from kafka.errors import OffsetOutOfRangeError

from taskmix.state.errors import Unreachable

from ...records.topics import Record
from ..cluster import Offsets
from ..compat import fetching, groups

log = logging.getLogger(__name__)

POLL_RECORDS = 4096  # enough to spread the cost of a poll, and of a call into numpy


class StartAfresh(Exception):
    """A loop can't go on with what it holds, though nothing is wrong with it."""


class TopicsChanged(StartAfresh):
    """A topic has come or gone, gained partitions or lost records."""


class Reader:
    """Wraps a consumer that has no policy for resetting offsets."""

    def __init__(self, consumer: KafkaConsumer, count_expired: Callable[[str], None]) -> None:
        self.consumer = consumer
        self._count_expired = count_expired

    def seek(self, starts: Mapping[TopicPartition, int | None]) -> None:
        """To the earliest record, where the start is None."""
        fresh = [tp for tp, offset in starts.items() if offset is None]
        earliest = self.consumer.beginning_offsets(fresh) if fresh else {}
        for tp, offset in starts.items():
            self.consumer.seek(tp, earliest[tp] if offset is None else offset)

    def poll(self, seconds: float, limit: int = POLL_RECORDS) -> list[Record]:
        try:
            return list(chain.from_iterable(self.consumer.poll(seconds * 1000, limit).values()))
        except OffsetOutOfRangeError as error:
            for tp, offset in error.args[0].items():
                self._resume_from_earliest(tp, offset)
            return []

    def positions(self) -> Offsets:
        return fetching.positions(self.consumer)

    def progress(self) -> Offsets:
        return fetching.progress(self.consumer)

    def reached(self, ends: Offsets) -> bool:
        """By position: the last offsets may be transaction markers, or deleted, and yield no record."""
        progress = self.progress()
        return all(progress.get(tp, -1) >= end for tp, end in ends.items())

    def lag(self, done: Offsets) -> int:
        return sum(max((self.consumer.highwater(tp) or 0) - offset, 0) for tp, offset in done.items())

    def _resume_from_earliest(self, tp: TopicPartition, offset: int) -> None:
        earliest = self.consumer.beginning_offsets([tp])[tp]
        place, remedy = f"{tp.topic} [{tp.partition}]", ""
        if earliest > offset:
            loss = f"offsets {offset} to {earliest - 1} of {place} expired before they were read"
            remedy = ". Raise the topic's retention, or keep the lag lower"
        else:
            loss = f"{place} ends before offset {offset}, so it was truncated or made anew"
        log.error("RECORDS LOST: %s. Going on from the earliest record, with all state kept%s", loss, remedy)
        self._count_expired(tp.topic)
        self.consumer.seek(tp, earliest)


class Member(Reader, ConsumerRebalanceListener):  # type: ignore[misc]
    """Of a consumer group. Partitions arrive paused; their owner seeks and resumes them.

    The three callbacks run on the consumer's own thread, while ours waits inside `poll`.
    """

    proof: Any = None  # that a commit needs: the group's metadata, as of the latest assignment
    assigned: set[TopicPartition] | None = None  # after a rebalance, until it is taken
    _error: Exception | None = None

    def join(self, topics: list[str], patience: float, on_revoke: Callable[[], None]) -> None:
        for topic in topics:
            self.consumer.partitions_for_topic(topic)  # or the first assignment may be empty
        self._patience, self._on_revoke, self._contact = patience, on_revoke, time.monotonic()
        self.consumer.subscribe(topics, listener=self)

    @property
    def in_contact(self) -> bool:
        return groups.in_contact(self.consumer)

    def poll(self, seconds: float, limit: int = POLL_RECORDS) -> list[Record]:
        records = super().poll(seconds, limit)
        if self._error:
            raise self._error
        if self.in_contact:
            self._contact = time.monotonic()
        elif time.monotonic() - self._contact > self._patience:
            raise Unreachable(f"Kafka has not answered for {self._patience:g} s")
        return records

    def take_assignment(self) -> set[TopicPartition] | None:
        """All our partitions, once after each rebalance."""
        assigned, self.assigned = self.assigned, None
        return assigned

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self.consumer.pause(*assigned)
        self.seek(dict.fromkeys(assigned, 0))  # without any position, `poll` would raise
        # Not taken later: once we are expelled it has no generation, and the broker then checks nothing.
        self.proof = self.consumer.group_metadata()
        self.assigned = set(assigned)

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        try:
            if revoked and not self._error:
                self._on_revoke()
        except Exception as error:
            self._error = error

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self._error = StartAfresh("the group went on without it")
