"""Membership of a consumer group: which partitions are ours, and the proof that a commit needs."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from typing import Any

from kafka import ConsumerRebalanceListener, TopicPartition

from ...records.topics import Record
from ..compat import groups
from .reader import POLL_RECORDS, Reader


class StartAfresh(Exception):
    """A loop can't go on with what it holds, though nothing is wrong with it."""


class TopicsChanged(StartAfresh):
    """A topic has come or gone, gained partitions or lost records."""


class OutOfContact(Exception):
    """The brokers have stopped answering."""


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """Partitions arrive paused; their owner seeks and resumes them.

    The three callbacks run on the consumer's own thread, while ours waits inside `poll`.
    """

    def __init__(
        self, reader: Reader, topics: list[str], patience: float, on_revoke: Callable[[], None]
    ) -> None:
        self.reader = reader
        self.proof: Any = None  # the group's metadata, as of the latest assignment
        self._patience = patience
        self._on_revoke = on_revoke
        self._assigned: set[TopicPartition] | None = None
        self._error: Exception | None = None
        self._contact = time.monotonic()
        reader.consumer.subscribe(topics, listener=self)

    @property
    def in_contact(self) -> bool:
        return groups.in_contact(self.reader.consumer)

    def poll(self, seconds: float, limit: int = POLL_RECORDS) -> list[Record]:
        records = self.reader.poll(seconds, limit)
        if self._error:
            raise self._error
        if self.in_contact:
            self._contact = time.monotonic()
        elif time.monotonic() - self._contact > self._patience:
            raise OutOfContact(f"Kafka has not answered for {self._patience:g} s")
        return records

    @property
    def rebalanced(self) -> bool:
        return self._assigned is not None

    def take_assignment(self) -> set[TopicPartition] | None:
        """All our partitions, once after each rebalance."""
        assigned, self._assigned = self._assigned, None
        return assigned

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        consumer = self.reader.consumer
        consumer.pause(*assigned)
        for tp in assigned:
            consumer.seek(tp, 0)  # without any position, `poll` would raise
        # Not taken later: once we are expelled it has no generation, and the broker then checks nothing.
        self.proof = consumer.group_metadata()
        self._assigned = set(assigned)

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        try:
            if revoked and not self._error:
                self._on_revoke()
        except Exception as error:
            self._error = error

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self._error = StartAfresh("the group went on without it")
