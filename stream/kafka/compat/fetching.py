"""Polls that are bounded in bytes, that no record can stall, and that receive without copies."""

from __future__ import annotations

import gzip
import io
from bisect import bisect_left
from collections.abc import Callable, Iterator
from math import ceil
from operator import attrgetter
from socket import socket
from typing import IO, Any, cast

import lz4.frame  # type: ignore[import-untyped]
import zstandard
from kafka import KafkaConsumer, TopicPartition
from kafka.codec import snappy_decode
from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError, KafkaConnectionError, KafkaError
from kafka.protocol.consumer import IsolationLevel
from kafka.protocol.frame import KafkaBytes
from kafka.record.util import decode_varint, encode_varint

from ...records.topics import Record
from ...wire.refusals import MAX_MESSAGE_BYTES

POLL_BYTES = 4 << 20  # one poll returns about this much at most, which bounds a worker's memory
BACKLOG_BYTES = 512 << 10  # after a poll of this much, more is likely to be waiting
RECEIVE_BYTES = 64 << 10  # the rest of a longer response is received in place
# A compressed batch of 1 MB can hold gigabytes. Of a longer value only this much is kept, which is more
# than any message that we accept: it becomes a dead letter, cut like any other that is too large.
MAX_KEPT_BYTES = MAX_MESSAGE_BYTES + 1
_SKIP_BYTES = 1 << 20
RUN_BYTES = 2 << 20  # a batch below this is read in one go
COPIED_BYTES = 2_000  # for records below this, slicing bytes is quicker than a view, despite the copy

Read = Callable[[int], bytes]
Body = bytes | memoryview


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


def read_batch(batch: Any, topic: str, partition: int) -> Iterator[tuple[list[Record], int]]:
    """The records of one of kafka-python's batches, in runs, each with its size in bytes."""
    if batch.magic < 2:  # written before Kafka 0.11
        for old in batch:
            record = Record(topic, partition, old.offset, old.timestamp or -1, old.key, old.value)
            yield [record], old.size_in_bytes
        return
    for data, count in _bodies(batch):
        yield _parsed(batch, topic, partition, data, count), len(data)


def _parsed(batch: Any, topic: str, partition: int, data: Body, count: int) -> list[Record]:
    base_offset, first_time = batch.base_offset, batch.first_timestamp
    appended = batch.max_timestamp if batch.timestamp_type == batch.LOG_APPEND_TIME else None
    records, end = [], 0
    last_tail: Body = b"\0"
    headers: list[tuple[str, bytes | None]] = []
    for _ in range(count):
        size, at = decode_varint(data, end)
        end = at + size
        delay, at = decode_varint(data, at + 1)  # after the attributes
        offset, at = decode_varint(data, at)
        key, at = _field(data, at)
        value, at = _field(data, at)
        if (tail := data[at:end]) != last_tail:
            last_tail, headers = tail, _headers(tail)
        stamp = first_time + delay if appended is None else appended
        records.append(Record(topic, partition, base_offset + offset, stamp, key, value, headers))
    return records


def _bodies(batch: Any) -> Iterator[tuple[Body, int]]:
    """Whole records, each after its length, and how many. A large batch comes one record at a time."""
    data, count = memoryview(batch._buffer)[batch.HEADER_STRUCT.size :], batch.records_count
    if not count:  # as compaction may leave it
        return
    whole = data if batch.compression_type == batch.CODEC_NONE else _decompressed(batch, data).read(RUN_BYTES)
    if len(whole) < min(RUN_BYTES, MAX_KEPT_BYTES):
        yield whole if len(whole) > count * COPIED_BYTES else bytes(whole), count
        return
    read = _decompressed(batch, data).read
    for _ in range(count):
        size = decode_varint(_varint(read))[0]
        body = read(size) if size <= MAX_KEPT_BYTES else _shortened(read, size)
        encode_varint(len(body), (length := bytearray()).append)
        yield bytes(length) + body, 1


def _decompressed(batch: Any, data: Body) -> IO[bytes]:
    match batch.compression_type:
        case batch.CODEC_GZIP:
            return cast(IO[bytes], gzip.open(io.BytesIO(data)))
        case batch.CODEC_SNAPPY:  # which expands about twenty-fold at most
            return io.BytesIO(snappy_decode(bytes(data)))
        case batch.CODEC_LZ4:
            return cast(IO[bytes], lz4.frame.open(io.BytesIO(data)))
        case batch.CODEC_ZSTD:
            stream = zstandard.ZstdDecompressor().stream_reader(io.BytesIO(data), read_across_frames=True)
            return io.BufferedReader(cast(io.RawIOBase, stream))
    return io.BytesIO(data)


def _varint(read: Read) -> bytes:
    data = read(1)
    while data[-1] & 0x80:
        data += read(1) or b"\0"
    return data


def _shortened(read: Read, size: int) -> bytes:
    """The body of a record that is too large, with its key, its value and its headers each cut."""
    body = bytearray(read(1) + _varint(read) + _varint(read))
    size -= len(body)
    for _ in ("key", "value"):
        length = decode_varint(prefix := _varint(read))[0]
        encode_varint(min(length, MAX_KEPT_BYTES), body.append)
        body += _head(read, max(length, 0))
        size -= len(prefix) + max(length, 0)
    return bytes(body + _head(read, size))


def _head(read: Read, size: int) -> bytes:
    head = read(min(size, MAX_KEPT_BYTES))
    for done in range(MAX_KEPT_BYTES, size, _SKIP_BYTES):
        read(min(_SKIP_BYTES, size - done))
    return head


def _field(body: Body, at: int) -> tuple[bytes | None, int]:
    try:
        size, at = decode_varint(body, at)
    except IndexError:  # among headers that were cut
        return None, len(body)
    return (None, at) if size < 0 else (bytes(body[at : at + size]), at + size)


def _headers(body: Body) -> list[tuple[str, bytes | None]]:
    at = 0
    while at < len(body) and body[at] & 0x80:  # their number; they run to the end of the record
        at += 1
    at += 1
    headers = []
    while at < len(body):
        name, at = _field(body, at)
        value, at = _field(body, at)
        headers.append(((name or b"").decode(errors="replace"), value))
    return headers
