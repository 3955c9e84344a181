"""Read a Kafka record batch one record at a time, in bounded memory."""

from __future__ import annotations

import gzip
import io
from collections.abc import Iterator
from typing import IO, Any, cast

import lz4.frame  # type: ignore[import-untyped]
import zstandard
from kafka.codec import snappy_decode
from kafka.record.util import decode_varint

from taskmix.stream.records import Record
from taskmix.stream.wire.refusals import MAX_ENVELOPE_BYTES, MAX_MESSAGE_BYTES

# A compressed batch of 1 MB can hold gigabytes. Of a longer record only this much is kept, which is more
# than any message that we accept: it becomes a dead letter, cut like any other that is too large.
MAX_KEPT_BYTES = MAX_MESSAGE_BYTES + 2 * MAX_ENVELOPE_BYTES
_SKIP_BYTES = 1 << 20


def read_batch(batch: Any, topic: str, partition: int) -> Iterator[tuple[Record, int]]:
    """Each record of one of kafka-python's batches, with its size in bytes."""
    if batch.magic < 2:  # written before Kafka 0.11
        for old in batch:
            yield (
                Record(topic, partition, old.offset, old.timestamp or -1, old.key, old.value),
                old.size_in_bytes,
            )
        return
    read = _open(batch).read
    base_offset, first_time = batch.base_offset, batch.first_timestamp
    appended = batch.max_timestamp if batch.timestamp_type == batch.LOG_APPEND_TIME else None
    for _ in range(batch.records_count):
        prefix = read(1)
        while prefix[-1] & 0x80 and len(prefix) < 5:
            prefix += read(1)
        size = decode_varint(prefix)[0]
        body = read(min(size, MAX_KEPT_BYTES))
        for done in range(MAX_KEPT_BYTES, size, _SKIP_BYTES):
            read(min(_SKIP_BYTES, size - done))
        time_delta, at = decode_varint(body, 1)
        offset_delta, at = decode_varint(body, at)
        key, at = _field(body, at)
        value, at = _field(body, at)
        headers = _headers(body, at) if at < len(body) and body[at] else []
        timestamp = first_time + time_delta if appended is None else appended
        yield Record(topic, partition, base_offset + offset_delta, timestamp, key, value, headers), len(body)


def _open(batch: Any) -> IO[bytes]:
    data = bytes(memoryview(batch._buffer)[batch.HEADER_STRUCT.size :])
    match batch.compression_type:
        case batch.CODEC_GZIP:
            return cast(IO[bytes], gzip.open(io.BytesIO(data)))
        case batch.CODEC_SNAPPY:  # which expands about twenty-fold at most
            return io.BytesIO(snappy_decode(data))
        case batch.CODEC_LZ4:
            return cast(IO[bytes], lz4.frame.open(io.BytesIO(data)))
        case batch.CODEC_ZSTD:
            stream = zstandard.ZstdDecompressor().stream_reader(io.BytesIO(data), read_across_frames=True)
            return io.BufferedReader(cast(io.RawIOBase, stream))
    return io.BytesIO(data)


def _field(body: bytes, at: int) -> tuple[bytes | None, int]:
    if at >= len(body):  # the record was cut before this field
        return None, at
    try:
        size, at = decode_varint(body, at)
    except IndexError:  # or inside its length
        return None, len(body)
    return (None, at) if size < 0 else (body[at : at + size], at + size)


def _headers(body: bytes, at: int) -> list[tuple[str, bytes | None]]:
    while at < len(body) and body[at] & 0x80:  # their number; they run to the end of the record
        at += 1
    at += 1
    headers = []
    while at < len(body):
        name, at = _field(body, at)
        value, at = _field(body, at)
        headers.append(((name or b"").decode(errors="replace"), value))
    return headers
