"""A growing task as bytes: the same in a worker's memory and on the changelog topic.

A header, then the history's table as little-endian doubles, or for a task of events, msgpack. On the topic
a checksum follows. The key is the task's id. What does not fit in a record is written just before it, under
keys that no id can have.
"""

import struct
from typing import TypeVar
from zlib import crc32

import msgspec
import numpy as np

from taskmix.state.errors import InputError
from taskmix.state.inference.history import History
from taskmix.state.storage.formats import Format, unchanged

from .topics import Outgoing, Topic

T = TypeVar("T")

FORMAT = Format("the changelog")
PART_BYTES = 900_000  # leaves room in a record for the longest key

_MAGIC = b"tmxgrow"
_HEADER = struct.Struct("<7sBdIIQQ")  # magic, format, time of last use, features, rows, folded, seen
_EVENTS_MAGIC = b"tmxevnt"
_STAMP = struct.Struct("<7sBd")  # how both start
EVENTS_FORMAT = Format("the changelog of events", (unchanged,))  # `held_events` reads either
_EVENTS_MARK = b"\xfe"  # never in UTF-8
_CHECKSUM_BYTES = 4
_PART_MARK = b"\xff"  # never in UTF-8


def encode_history(history: History, now: float) -> bytes:
    sizes = history.features, len(history.table), history.folded, history.seen
    header = _HEADER.pack(_MAGIC, FORMAT.version, now, *sizes)
    return header + history.table.astype("<f8", copy=False).tobytes()


def decode_history(data: bytes) -> History:
    _, _, _, features, rows, folded, seen = _HEADER.unpack_from(data)
    return History(np.ndarray((rows, features + 1), "<f8", data, _HEADER.size), folded, seen)


def event_prefix(target: str) -> bytes:
    """The start of its tasks' keys. Labels of one target are of no use for another."""
    return _EVENTS_MARK + target.encode() + _EVENTS_MARK


def task_of(key: bytes) -> bytes:
    return key.split(_EVENTS_MARK, 2)[-1] if is_event_key(key) else key


def is_event_key(key: bytes | None) -> bool:
    return key is not None and key.startswith(_EVENTS_MARK)


def encode_events(held: object, now: float) -> bytes:
    return _STAMP.pack(_EVENTS_MAGIC, EVENTS_FORMAT.version, now) + msgspec.msgpack.encode(held)


def decode_events(data: bytes, kind: type[T]) -> T:
    return msgspec.msgpack.decode(memoryview(data)[_STAMP.size :], type=kind)


def version_of(data: bytes) -> int:
    return data[len(_MAGIC)]


def last_used(data: bytes) -> float:
    return float(_STAMP.unpack_from(data)[2])


def parts_of(data: bytes | None) -> int:
    """How many records it takes to write this."""
    return -(-(len(data) + _CHECKSUM_BYTES) // PART_BYTES) if data else 0


def changelog_records(partition: int, key: bytes, data: bytes | None, old_parts: int) -> list[Outgoing]:
    """The records that replace `old_parts` earlier ones with `data`, or delete them."""
    value = data + _checksum(data) if data else b""
    records = []
    for part in reversed(range(max(parts_of(data), old_parts))):
        piece = value[part * PART_BYTES : (part + 1) * PART_BYTES]
        records.append(Outgoing(Topic.CHANGELOG, _part_key(key, part), piece or None, (), partition))
    return records


def is_part(key: bytes) -> bool:
    """Whether its record only continues a later one."""
    return _PART_MARK in key


def joined(key: bytes, value: bytes, parts: dict[bytes, bytes]) -> bytes:
    """The task in this record and in its earlier `parts`, which are taken out. Else an `InputError`."""
    of_events = is_event_key(key)
    magic, header = (_EVENTS_MAGIC, _STAMP) if of_events else (_MAGIC, _HEADER)
    if len(value) < header.size or not value.startswith(magic):
        raise InputError("it is no growing task")
    pieces = [value]
    while piece := parts.pop(_part_key(key, len(pieces)), None):
        pieces.append(piece)
    whole = (EVENTS_FORMAT if of_events else FORMAT).upgraded(b"".join(pieces), version_of(value))
    data = whole[:-_CHECKSUM_BYTES]
    if _checksum(data) != whole[-_CHECKSUM_BYTES:]:
        raise InputError("its checksum is wrong")
    if not of_events:
        _, _, _, features, rows, folded, _ = _HEADER.unpack_from(whole)
        if len(data) != _HEADER.size + 8 * rows * (features + 1) or (folded and rows < features + 2):
            raise InputError("its size is not what its header says")
    return data


def _part_key(key: bytes, part: int) -> bytes:
    return key + _PART_MARK + str(part).encode() if part else key


def _checksum(data: bytes) -> bytes:
    return crc32(data).to_bytes(_CHECKSUM_BYTES, "little")
