"""The one place that writes: records and consumed offsets, all or nothing."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from kafka import TopicPartition
from kafka.partitioner import murmur2

from ..records.topics import USUAL_TOPICS, Outgoing, Topic
from .compat import producing
from .connection import Connection

START_MS = 15_000  # enough for a new cluster to create its transaction log; past it we ask afresh
ABORT_SECONDS = 1.0  # an abort is a courtesy: our next start, or the transaction's timeout, does it too


class Transactions:
    """A transactional producer. After any error, close it and drop all that was computed since a commit."""

    def __init__(self, connection: Connection, name: str, timeout_seconds: float) -> None:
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
        self._producer.init_transactions()

    def look_up_topics(self) -> None:
        """The first look-up of a topic blocks, and would otherwise do so inside a commit."""
        for topic in USUAL_TOPICS:
            self._producer.partitions_for(self._names[topic])

    def commit(self, records: Iterable[Outgoing], offsets: Mapping[TopicPartition, int], group: Any) -> None:
        """The broker refuses all of it unless `group` still describes a member of the current generation.

        The transaction opens only now, when all is computed. Slow work can't time it out, and a crash
        seldom leaves one open for readers to wait on.
        """
        shares = self._by_partition(records)
        now_ms = int(time.time() * 1000)
        self._producer.begin_transaction()
        batches = [
            batch
            for tp, share in shares.items()
            for batch in producing.enqueue(self._producer, tp, share, now_ms)
        ]
        producing.confirm(self._producer, batches, self._seconds)
        producing.commit(self._producer, offsets, group, self._seconds)
        self._commits += 1

    def close(self) -> None:
        producing.discard(self._producer, ABORT_SECONDS)

    def _by_partition(self, records: Iterable[Outgoing]) -> dict[TopicPartition, list[Outgoing]]:
        """Keys go where Java's client would put them. Records without one share a partition, in turn."""
        counts: dict[Topic, int] = {}
        shares: dict[tuple[Topic, int], list[Outgoing]] = defaultdict(list)
        for record in records:
            topic, key, _, _, partition = record
            if (count := counts.get(topic)) is None:
                count = counts[topic] = len(self._producer.partitions_for(self._names[topic]))
            if partition is None:
                spread = self._commits if key is None or count == 1 else murmur2(key) & 0x7FFFFFFF
                partition = spread % count
            shares[topic, partition].append(record)
        return {TopicPartition(self._names[topic], p): share for (topic, p), share in shares.items()}
