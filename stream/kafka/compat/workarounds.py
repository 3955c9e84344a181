"""All that reaches into kafka-python 3.0's internals, each part with its reason.

tests/integration/service/test_workarounds.py shows each fault on the plain client, and that it is gone with
ours. When one of those tests stops seeing its fault, the workaround can go. Only our own clients are changed.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from socket import socket
from typing import Any

from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError, KafkaConnectionError, KafkaError, KafkaTimeoutError
from kafka.producer.producer_batch import ProducerBatch
from kafka.protocol.consumer import IsolationLevel
from kafka.protocol.frame import KafkaBytes
from kafka.record.memory_records import MemoryRecordsBuilder
from kafka.structs import MemberState

from ...records.topics import MAX_RECORD_BYTES, Outgoing, Record
from .batches import read_batch

POLL_BYTES = 4 << 20  # one poll returns about this much at most, which bounds a worker's memory
BACKLOG_BYTES = 512 << 10  # after a poll of this much, more is likely to be waiting
RECEIVE_BYTES = 64 << 10  # the rest of a longer response is received in place
JOIN_MS = 60_000  # a join waits for silent members to time out; one that takes longer has gone wrong


class _Records(Fetcher.PartitionRecords):  # type: ignore[misc]
    """One partition's share of a fetch.

    The original raises at a header name that is not UTF-8, and then spins for ever. It raises at the empty
    control batch that compaction leaves behind. And it decompresses a batch whole, however large.
    """

    def _unpack_records(self, tp: TopicPartition, batches: Any, *deserializers: None) -> Iterator[Record]:
        for batch in batches:
            if not batch.validate_crc():
                raise CorruptRecordError(f"{tp.topic} [{tp.partition}] fails its checksum")
            if batch.magic < 2 or self._is_visible(batch):
                for record, size in read_batch(batch, tp.topic, tp.partition):
                    if record.offset >= self.fetch_offset:
                        self.bytes_read += size
                        self.next_fetch_offset = record.offset + 1
                        yield record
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
        records, limit = [], self.bytes_read + self.room
        for record in self.record_iterator:
            records.append(record)
            if len(records) >= count or self.bytes_read >= limit:
                break
        return records


class _Fetcher(Fetcher):  # type: ignore[misc]
    """The original limits a poll by its number of records only, however large each is.

    And when it had to wait for records, it asks for the next ones only after we have dealt with these.
    """

    PartitionRecords = _Records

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


def harden(consumer: KafkaConsumer) -> KafkaConsumer:
    """Make a consumer safe to poll. It then returns `Record`s of raw bytes, and can't be iterated."""
    consumer._fetcher.__class__ = _Fetcher
    _receive_in_bulk(consumer._manager)
    coordinator = consumer._coordinator
    join = coordinator.ensure_active_group

    # A join that outlasts one poll is thrown away if it ends before the next, and begins another rebalance.
    def join_to_the_end(timeout_ms: float | None = None) -> bool:
        coordinator.request_rejoin()
        # It has not yet noted the partitions that it knew before it subscribed, and would join twice.
        coordinator._handle_metadata_update(coordinator._cluster)
        if not join(JOIN_MS):
            # Not a KafkaTimeoutError, which `poll` would swallow.
            raise KafkaError(f"could not join the group {coordinator.group_id} in {JOIN_MS / 1000:g} s")
        return True

    coordinator.ensure_active_group = join_to_the_end
    # A member with a stable name would not leave on close, and its partitions would wait out its session.
    coordinator.is_dynamic_member = lambda: True
    return consumer


def _receive_in_bulk(manager: Any) -> None:
    """It reads 4 KiB at a time, and after each read its thread must win the interpreter back from ours."""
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


def in_contact(consumer: KafkaConsumer) -> bool:
    """Whether it is a member of its group, and can reach it. `poll` only returns nothing when it can't."""
    coordinator = consumer._coordinator
    return coordinator.state is MemberState.STABLE and not coordinator.coordinator_unknown()


def positions(consumer: KafkaConsumer) -> dict[TopicPartition, int]:
    """Where it will read next. `position` may block, and does work for every partition at each call."""
    return {tp: place.offset for tp, place in consumer._subscription.all_consumed_offsets().items()}


def committed(
    consumer: KafkaConsumer, partitions: Iterable[TopicPartition], timeout_ms: float
) -> dict[TopicPartition, int]:
    """The group's offsets, in one request, once no open transaction is about to change them."""
    found = consumer._coordinator.fetch_committed_offsets(list(partitions), timeout_ms)
    return {tp: place.offset for tp, place in found.items()}


def enqueue(
    producer: KafkaProducer, tp: TopicPartition, records: Iterable[Outgoing], now_ms: int
) -> list[Any]:
    """Hand records to a producer's open transaction as ready-made batches, for `confirm`.

    `send` refuses a header without a value and a record with neither key nor value, though both can be
    consumed. It also spends most of its time on a future for each record, where we need one for each batch.
    """
    accumulator = producer._accumulator
    builders: list[MemoryRecordsBuilder] = []
    for _, key, value, headers, _ in records:
        if not builders or builders[-1].append(now_ms, key, value, headers) is None:
            builders.append(
                MemoryRecordsBuilder(2, accumulator.config["compression_attrs"], MAX_RECORD_BYTES)
            )
            builders[-1].append(now_ms, key, value, headers)
    batches = [ProducerBatch(tp, builder) for builder in builders]
    producer._transaction_manager.maybe_add_partition_to_transaction(tp)
    with accumulator._tp_lock(tp):
        for batch in batches:
            accumulator._incomplete.add(batch)
            accumulator._batches[tp].append(batch)
    return batches


def confirm(producer: KafkaProducer, batches: Iterable[Any], seconds: float) -> None:
    """Wait until the broker has every batch, or raise.

    Neither `flush` nor `commit_transaction` raises after a failed send: the offsets would commit alone.
    """
    producer.flush(seconds)
    for batch in batches:
        if not batch.is_done:
            raise KafkaError(f"{batch.topic_partition.topic} refused a batch: raise its max.message.bytes")
        if error_of := batch.produce_future.value[2]:
            raise error_of(0)


def commit(
    producer: KafkaProducer, offsets: Mapping[TopicPartition, int], group: Any, seconds: float
) -> None:
    """`send_offsets_to_transaction`, then `commit_transaction`. The originals may wait for ever."""
    manager = producer._transaction_manager
    places = {tp: OffsetAndMetadata(offset, "", -1) for tp, offset in offsets.items()}
    _await(producer, manager.send_offsets_to_transaction(places, group), seconds)
    _await(producer, manager.begin_commit(), seconds)


def discard(producer: KafkaProducer, seconds: float) -> None:
    """Abort what is open, if the broker answers, and close.

    A producer is never used again after a failure: it would send the aborted offsets with its next commit.
    `close` would first flush, and raise without closing if that timed out.
    """
    with suppress(KafkaError):
        _await(producer, producer._transaction_manager.begin_abort(), seconds)
    producer._unregister_cleanup()
    producer._closed = True
    producer._sender.force_close()


def _await(producer: KafkaProducer, result: Any, seconds: float) -> None:
    producer._sender.wakeup()
    if not result.wait(seconds * 1000):
        raise KafkaTimeoutError(f"the transaction got no answer within {seconds:g} s")
