"""The one place that writes: records and consumed offsets, all or nothing."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from kafka import OffsetAndMetadata, TopicPartition, errors

from ..records.hashing import hashes_of
from ..records.topics import MAX_RECORD_BYTES, Outgoing, Topic
from ..wire.deadletters import envelope_bytes
from .compat import producing
from .connection import Connection
from .failures import explained, without_transactions

START_MS = 15_000  # enough for a new cluster to create its transaction log; past it we ask afresh
ABORT_SECONDS = 1.0  # an abort is a courtesy: our next start, or the transaction's timeout, does it too
CHUNK_BYTES = 8 << 20  # in one transaction of a long series, which bounds memory


class Transactions:
    """A transactional producer. After any error, close it and drop all that was computed since a commit."""

    def __init__(
        self, connection: Connection, name: str, timeout_seconds: float, room: Mapping[Topic, int] = {}
    ) -> None:
        """`room` is the most bytes in a batch of each topic."""
        self._room = room
        self._name, self._seconds, self._commits = connection.topic, timeout_seconds, 0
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
        for topic in self._room:  # the first look-up blocks, and would otherwise do so inside a commit
            self._width(topic)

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
            tp = TopicPartition(self._name(topic), partition)
            room = min(self._room.get(topic, MAX_RECORD_BYTES), MAX_RECORD_BYTES)
            batches += producing.enqueue(self._producer, tp, share, now_ms, room)
        producing.confirm(self._producer, batches, self._seconds)
        places = {tp: OffsetAndMetadata(at, topic_ids.get(tp.topic, ""), -1) for tp, at in offsets.items()}
        producing.commit(self._producer, places, group, self._seconds)
        self._commits += 1

    def close(self) -> None:
        producing.discard(self._producer, ABORT_SECONDS)

    def _width(self, topic: Topic) -> int:
        return len(self._producer.partitions_for(self._name(topic)))


def by_partition(
    records: Iterable[Outgoing], width_of: Callable[[Topic], int], turn: int
) -> dict[tuple[Topic, int], list[Outgoing]]:
    """In their order. Keys go where Java's client puts them, and records without one go in `turn`."""
    topics: dict[Topic, list[Outgoing]] = defaultdict(list)
    for record in records:
        topics[record.topic].append(record)
    found: dict[tuple[Topic, int], list[Outgoing]] = {}
    for topic, own in topics.items():
        width, shares = width_of(topic), defaultdict(list)
        keys = [(record.placed_as or record.key) if record.partition is None else None for record in own]
        hashes = hashes_of({key for key in keys if key is not None}) if width > 1 else {}
        for record, key in zip(own, keys, strict=True):
            partition = record.partition
            shares[hashes.get(key, turn) % width if partition is None else partition].append(record)
        found |= {(topic, partition): share for partition, share in shares.items()}
    return found


def in_chunks(records: Iterable[Outgoing], most: int | None = None) -> Iterator[list[Outgoing]]:
    """For one transaction each, with no record read ahead. The last may be empty."""
    chunk, size = [], 0
    for record in records:
        chunk.append(record)
        size += envelope_bytes(record.key, record.headers) + len(record.value or b"")
        if len(chunk) == most or size >= CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    yield chunk


def write_alone(connection: Connection, record: Outgoing, seconds: float) -> int:
    """Outside any transaction. Returns its offset."""
    producer = connection.producer(max_block_ms=int(seconds * 1000))
    try:
        with explained(connection.bootstrap):
            name = connection.topic(record.topic)
            sent = producer.send(name, record.value, record.key, partition=record.partition)
            return int(sent.get(seconds).offset)
    finally:
        producing.discard(producer, 0)
