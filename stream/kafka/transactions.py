"""The one place that writes: records and consumed offsets, all or nothing."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from typing import Any

from kafka import OffsetAndMetadata, TopicPartition, errors

from ..records.topics import MAX_RECORD_BYTES, Outgoing, Topic
from .compat import producing
from .connection import Connection
from .failures import without_transactions
from .partitioning import by_partition

START_MS = 15_000  # enough for a new cluster to create its transaction log; past it we ask afresh
ABORT_SECONDS = 1.0  # an abort is a courtesy: our next start, or the transaction's timeout, does it too


class Transactions:
    """A transactional producer. After any error, close it and drop all that was computed since a commit."""

    def __init__(
        self, connection: Connection, name: str, timeout_seconds: float, room: Mapping[Topic, int] = {}
    ) -> None:
        """`room` is the most bytes in a batch of each topic."""
        self._room = {topic.named(connection.prefix): size for topic, size in room.items()}
        self._names = {topic: topic.named(connection.prefix) for topic in Topic}
        self._seconds = timeout_seconds
        self._commits = 0
        self._producer = connection.producer(
            transactional_id=f"{connection.prefix}.{name}",
            transaction_timeout_ms=int(timeout_seconds * 1000),
            max_block_ms=START_MS,
            linger_ms=0,
            retry_backoff_ms=10,  # a transaction that follows another closely is often told to retry
        )

    def fence(self) -> None:
        """Abort what an earlier producer of this name left open, and bar it from writing again."""
        try:
            self._producer.init_transactions()
        except errors.KafkaError as error:
            raise without_transactions(error) or error from None

    def look_up_topics(self) -> None:
        """The first look-up of a topic blocks, and would otherwise do so inside a commit."""
        for name in self._room:
            self._producer.partitions_for(name)

    def commit(
        self,
        records: Iterable[Outgoing],
        offsets: Mapping[TopicPartition, int],
        group: Any,
        topic_ids: Mapping[str, str] = {},
    ) -> None:
        """The broker refuses all of it unless `group` still describes a member of the current generation.

        The transaction opens only now, when all is computed. Slow work can't time it out, and a crash
        seldom leaves one open for readers to wait on. Each offset is stored with the id of its topic.
        """
        shares = by_partition(records, self._width, self._commits)
        now_ms = int(time.time() * 1000)
        self._producer.begin_transaction()
        batches = []
        for (topic, partition), share in shares.items():
            tp = TopicPartition(self._names[topic], partition)
            room = min(self._room.get(tp.topic, MAX_RECORD_BYTES), MAX_RECORD_BYTES)
            batches += producing.enqueue(self._producer, tp, share, now_ms, room)
        producing.confirm(self._producer, batches, self._seconds)
        places = {tp: OffsetAndMetadata(at, topic_ids.get(tp.topic, ""), -1) for tp, at in offsets.items()}
        producing.commit(self._producer, places, group, self._seconds)
        self._commits += 1

    def close(self) -> None:
        producing.discard(self._producer, ABORT_SECONDS)

    def _width(self, topic: Topic) -> int:
        return len(self._producer.partitions_for(self._names[topic]))
