"""Read a Kafka record batch one record at a time, in bounded memory."""

from __future__ import annotations

import gzip
import io
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

import lz4.frame  # type: ignore[import-untyped]
import zstandard
from kafka.codec import snappy_decode
from kafka.record.util import decode_varint, encode_varint

from ...records.topics import Record
from ...wire.refusals import MAX_MESSAGE_BYTES

# A compressed batch of 1 MB can hold gigabytes. Of a longer value only this much is kept, which is more
# than any message that we accept: it becomes a dead letter, cut like any other that is too large.
MAX_KEPT_BYTES = MAX_MESSAGE_BYTES + 1
_SKIP_BYTES = 1 << 20

Read = Callable[[int], bytes]
Body = bytes | memoryview


def read_batch(batch: Any, topic: str, partition: int) -> Iterator[tuple[Record, int]]:
    """Each record of one of kafka-python's batches, with its size in bytes."""
    if batch.magic < 2:  # written before Kafka 0.11
        for old in batch:
            yield (
                Record(topic, partition, old.offset, old.timestamp or -1, old.key, old.value),
                old.size_in_bytes,
            )
        return
    base_offset, first_time = batch.base_offset, batch.first_timestamp
    appended = batch.max_timestamp if batch.timestamp_type == batch.LOG_APPEND_TIME else None
    for body in _bodies(batch):
        time_delta, at = decode_varint(body, 1)
        offset_delta, at = decode_varint(body, at)
        key, at = _field(body, at)
        value, at = _field(body, at)
        headers = _headers(body, at) if body[at] else []
        timestamp = first_time + time_delta if appended is None else appended
        yield Record(topic, partition, base_offset + offset_delta, timestamp, key, value, headers), len(body)


def _bodies(batch: Any) -> Iterator[Body]:
    """Each record after its length. Those of an uncompressed batch are not copied."""
    data, at = memoryview(batch._buffer)[batch.HEADER_STRUCT.size :], 0
    if batch.compression_type == batch.CODEC_NONE:
        for _ in range(batch.records_count):
            size, at = decode_varint(data, at)
            body, at = data[at : at + size], at + size
            yield body if size <= MAX_KEPT_BYTES else _shortened(io.BytesIO(body).read, size)
        return
    read = _decompressed(batch, bytes(data)).read
    for _ in range(batch.records_count):
        size = decode_varint(_varint(read))[0]
        yield read(size) if size <= MAX_KEPT_BYTES else _shortened(read, size)


def _decompressed(batch: Any, data: bytes) -> IO[bytes]:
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


def _headers(body: Body, at: int) -> list[tuple[str, bytes | None]]:
    while at < len(body) and body[at] & 0x80:  # their number; they run to the end of the record
        at += 1
    at += 1
    headers = []
    while at < len(body):
        name, at = _field(body, at)
        value, at = _field(body, at)
        headers.append(((name or b"").decode(errors="replace"), value))
    return headers
