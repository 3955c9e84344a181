"""Polls that are bounded in bytes, that no record can stall, and that receive without copies."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from math import ceil
from operator import attrgetter
from socket import socket
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError, KafkaConnectionError, KafkaError
from kafka.protocol.consumer import IsolationLevel
from kafka.protocol.frame import KafkaBytes

from ...records.topics import Record
from .batches import read_batch

POLL_BYTES = 4 << 20  # one poll returns about this much at most, which bounds a worker's memory
BACKLOG_BYTES = 512 << 10  # after a poll of this much, more is likely to be waiting
RECEIVE_BYTES = 64 << 10  # the rest of a longer response is received in place


class _Records(Fetcher.PartitionRecords):  # type: ignore[misc]
    """One partition's share of a fetch.

    The original raises at a header name that is not UTF-8, and then spins for ever. It raises at the empty
    control batch that compaction leaves behind. And it decompresses a batch whole, however large.
    """

    def __init__(self, fetch_offset: int, tp: TopicPartition, records: Any, **options: Any) -> None:
        super().__init__(fetch_offset, tp, records, **options)
        self.record_iterator = self._runs(tp, records)
        self._rest: list[Record] = []  # of the latest run
        self._each = 0.0  # the bytes of a record there

    def _runs(self, tp: TopicPartition, batches: Any) -> Iterator[tuple[list[Record], int]]:
        for batch in batches:
            if not batch.validate_crc():
                raise CorruptRecordError(f"{tp.topic} [{tp.partition}] fails its checksum")
            if batch.magic < 2 or self._is_visible(batch):
                yield from read_batch(batch, tp.topic, tp.partition)
            if batch.magic >= 2:
                self.next_fetch_offset = batch.next_offset
        self.drain()

    def _is_visible(self, batch: Any) -> bool:
        self.leader_epoch = batch.leader_epoch
        if self.isolation_level == IsolationLevel.READ_COMMITTED and batch.has_producer_id():
            self._consume_aborted_transactions_up_to(batch.last_offset)
            if batch.records_count and self._contains_abort_marker(batch):
                self.aborted_producer_ids.discard(batch.producer_id)
            elif self._is_batch_aborted(batch):
                return False
        return not batch.is_control_batch

    def take(self, count: int) -> list[Record]:
        records: list[Record] = []
        limit = self.bytes_read + self.room
        while len(records) < count and self.bytes_read < limit:
            if self._rest:
                taken = self._rest[: min(count - len(records), ceil((limit - self.bytes_read) / self._each))]
                del self._rest[: len(taken)]
                records += taken
                self.bytes_read += ceil(len(taken) * self._each)
                self.next_fetch_offset = taken[-1].offset + 1
            elif found := next(self.record_iterator, None):
                run, size = found
                self._each = size / max(len(run), 1)
                self._rest = run[bisect_left(run, self.fetch_offset, key=attrgetter("offset")) :]
            else:
                break
        return records


class _Fetcher(Fetcher):  # type: ignore[misc]
    """The original limits a poll by its number of records only, however large each is.

    When it had to wait for records, it asks for the next ones only after we have dealt with these.
    And while one partition's records are in hand, it may wait on the idle ones, which holds up the busy one.
    """

    PartitionRecords = _Records
    stable_ends: dict[tuple[str, int], int]
    gaps: dict[tuple[TopicPartition, int], int]  # from a partition's offset to its end

    def _create_fetch_requests(self) -> Any:
        requests = super()._create_fetch_requests()
        if self._completed_fetches or self._next_partition_records:
            for request, _ in requests.values():
                request.max_wait_ms = 0
        return requests

    def _handle_fetch_response(
        self, node_id: int, fetch_offsets: dict[TopicPartition, int], send_time: float, response: Any
    ) -> None:
        """Note the partitions that have no record left, though they end further on.

        A broker sends a batch if any partition has one. Only such a response, with none at all, is proof.
        """
        super()._handle_fetch_response(node_id, fetch_offsets, send_time, response)
        parts = {(t.topic, part.partition_index): part for t in response.responses for part in t.partitions}
        # A partition is left out of a response while nothing about it changes.
        self.stable_ends |= {place: part.last_stable_offset for place, part in parts.items()}
        if response.error_code or response.throttle_time_ms:
            return
        if not any(
            part.records or part.error_code or part.preferred_read_replica >= 0 for part in parts.values()
        ):
            for tp, offset in fetch_offsets.items():
                if self.stable_ends.get(tp, 0) > offset:
                    self.gaps[tp, offset] = self.stable_ends[tp]

    def fetch_records(self, *args: Any, **options: Any) -> Any:
        fetched = super().fetch_records(*args, **options)
        if POLL_BYTES - self._room > BACKLOG_BYTES:
            self.send_fetches()
        return fetched

    def fetched_records(self, *args: Any, **options: Any) -> Any:
        self._room = POLL_BYTES
        return super().fetched_records(*args, **options)

    def _append(self, drained: Any, part: _Records, max_records: int, update_offsets: bool) -> int:
        part.room, before = self._room, part.bytes_read
        taken: int = super()._append(drained, part, max_records, update_offsets)
        self._room -= part.bytes_read - before
        return taken if self._room > 0 else max_records


def fetch_raw_records(consumer: KafkaConsumer) -> None:
    """Its polls then return `Record`s of raw bytes, and it can't be iterated."""
    consumer._fetcher.__class__ = _Fetcher
    consumer._fetcher.stable_ends, consumer._fetcher.gaps = {}, {}


def positions(consumer: KafkaConsumer) -> dict[TopicPartition, int]:
    """Where it will read next. `position` may block, and does work for every partition at each call."""
    return {tp: place.offset for tp, place in consumer._subscription.all_consumed_offsets().items()}


def progress(consumer: KafkaConsumer) -> dict[TopicPartition, int]:
    """The offset before which it has seen all. That is beyond its position if a log lacks its last batch."""
    return {tp: consumer._fetcher.gaps.get((tp, at), at) for tp, at in positions(consumer).items()}


def receive_in_bulk(consumer: KafkaConsumer) -> None:
    """It reads 4 KiB at a time, and after each read its thread must win the interpreter back from ours."""
    manager = consumer._manager
    build = manager._build_transport

    async def build_transport(*args: Any, **options: Any) -> Any:
        transport = await build(*args, **options)

        def receive() -> tuple[bytes, KafkaError | None]:
            try:
                _fill_frame(transport._sock, transport._protocol.parser)
                data = transport._sock.recv(RECEIVE_BYTES)
            except BlockingIOError:
                return b"", None
            except OSError as error:
                return b"", KafkaConnectionError(error)
            return data, None if data else KafkaConnectionError("socket disconnected")

        transport._sock_recv = receive
        return transport

    if not manager.ssl_enabled:  # TLS hands over one small record at a time, whatever is asked
        manager._build_transport = build_transport


class _Frame(KafkaBytes):  # type: ignore[misc]
    """A response. The original copies it twice over to have it decoded."""

    def read(self, nbytes: int | None = None) -> Any:
        return memoryview(self)[self.tell() :] if nbytes is None else super().read(nbytes)


def _fill_frame(sock: socket, parser: Any) -> None:
    """Receive a long response straight into its place, but for the last byte, which sets off the parser."""
    if parser is None or not parser._receiving:
        return
    frame = parser._rbuffer
    frame.__class__ = _Frame
    with memoryview(frame) as view:
        while (at := frame.tell()) < len(frame) - 1 and (count := sock.recv_into(view[at:-1])):
            frame.seek(at + count)
