"""Build record batches. The original checks, sizes and describes each record, which is slow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from kafka.record.memory_records import MemoryRecordsBuilder
from kafka.record.util import encode_varint

from ...records.topics import Headers, Outgoing

_ABSENT = b"\x01"  # the length -1


class _Varints(dict[int, bytes]):
    """It remembers the small ones."""

    def __missing__(self, number: int) -> bytes:
        encode_varint(number, (data := bytearray()).append)
        if number < 1 << 14:
            self[number] = bytes(data)
        return bytes(data)


_VARINTS = _Varints()


def build_batches(records: Iterable[Outgoing], now_ms: int, codec: int, batch_bytes: int) -> Iterator[Any]:
    """Open builders that hold the records. Only one with a single record may exceed `batch_bytes`."""
    varints, builder = _VARINTS, MemoryRecordsBuilder(2, codec, batch_bytes)
    buffer, count = builder._builder._buffer, 0
    last_headers: Headers = ()
    tail = _headers(last_headers)
    for record in records:
        key, value, headers = record.key, record.value, record.headers
        if headers != last_headers and (headers or last_headers):
            last_headers, tail = headers, _headers(headers)
        keyed = _ABSENT if key is None else varints[len(key)] + key
        length, value = (_ABSENT, b"") if value is None else (varints[len(value)], value)
        rest = 2 + len(keyed) + len(length) + len(value) + len(tail)
        size = varints[rest + len(offset := varints[count])]
        if count and len(buffer) + len(size) + len(offset) + rest > batch_bytes:
            yield _counted(builder, count, now_ms)
            builder = MemoryRecordsBuilder(2, codec, batch_bytes)
            buffer, count, offset, size = builder._builder._buffer, 0, varints[0], varints[rest + 1]
        # The two zeros: no attributes, and the batch's own timestamp.
        buffer += b"".join((size, b"\0\0", offset, keyed, length, value, tail))
        count += 1
    if count:
        yield _counted(builder, count, now_ms)


def _headers(headers: Headers) -> bytes:
    fields = [field for name, value in headers for field in (name.encode(), value)]
    sized = (_ABSENT if field is None else _VARINTS[len(field)] + field for field in fields)
    return _VARINTS[len(headers)] + b"".join(sized)


def _counted(builder: Any, count: int, now_ms: int) -> Any:
    batch = builder._builder
    batch._first_timestamp = batch._max_timestamp = now_ms
    batch._num_records, batch._last_offset = count, count - 1
    builder.skip(count)
    return builder
