"""Write whatever can be read, and end a transaction in bounded time or raise."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from kafka import KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError, KafkaTimeoutError, MessageSizeTooLargeError, RecordListTooLargeError
from kafka.producer.producer_batch import ProducerBatch
from kafka.record.memory_records import MemoryRecordsBuilder

from ...records.topics import Outgoing


class BatchTooLarge(KafkaError):  # type: ignore[misc]
    def __init__(self, topic: str, size: int) -> None:
        super().__init__(f"{topic} refused a batch of {size} bytes: raise its max.message.bytes")
        self.topic, self.size = topic, size


def enqueue(
    producer: KafkaProducer, tp: TopicPartition, records: Iterable[Outgoing], now_ms: int, batch_bytes: int
) -> list[Any]:
    """Hand records to a producer's open transaction as ready-made batches, for `confirm`.

    `send` refuses a header without a value and a record with neither key nor value, though both can be
    consumed. It also spends most of its time on a future for each record, where we need one for each batch.
    """
    # It would split a refused batch by its futures, which ours lack, and retry until the time was up.
    producer._sender._can_split = lambda batch, error: False
    accumulator = producer._accumulator
    builders = build_batches(records, now_ms, accumulator.config["compression_attrs"], batch_bytes)
    batches = [ProducerBatch(tp, builder) for builder in builders]
    producer._transaction_manager.maybe_add_partition_to_transaction(tp)
    with accumulator._tp_lock(tp):
        for batch in batches:
            accumulator._incomplete.add(batch)
            accumulator._batches[tp].append(batch)
    return batches


def build_batches(records: Iterable[Outgoing], now_ms: int, codec: int, batch_bytes: int) -> list[Any]:
    """Open builders that hold the records. Only one with a single record may exceed `batch_bytes`."""
    builders: list[Any] = []
    for record in records:
        fields = now_ms, record.key, record.value, record.headers
        if not builders or builders[-1].append(*fields) is None:
            builders.append(MemoryRecordsBuilder(2, codec, batch_bytes))
            builders[-1].append(*fields)
    return builders


def confirm(producer: KafkaProducer, batches: Iterable[Any], seconds: float) -> None:
    """Wait until the broker has every batch, or raise.

    Neither `flush` nor `commit_transaction` raises after a failed send: the offsets would commit alone.
    """
    with suppress(KafkaTimeoutError):  # which would not name the topic
        producer.flush(seconds)
    for batch in batches:
        if not batch.is_done:
            raise KafkaTimeoutError(f"{batch.topic_partition.topic} did not confirm a batch in {seconds:g} s")
        if error_of := batch.produce_future.value[2]:
            if isinstance(error := error_of(0), MessageSizeTooLargeError | RecordListTooLargeError):
                raise BatchTooLarge(batch.topic_partition.topic, batch.records.size_in_bytes())
            raise error


def commit(
    producer: KafkaProducer, offsets: Mapping[TopicPartition, OffsetAndMetadata], group: Any, seconds: float
) -> None:
    """`send_offsets_to_transaction`, then `commit_transaction`. The originals may wait for ever."""
    manager = producer._transaction_manager
    if offsets:
        _await(producer, manager.send_offsets_to_transaction(offsets, group), seconds)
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
