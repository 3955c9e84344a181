"""Puts tasks in the form that their sender chose: keyed or batched, as JSON, msgpack or packed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from taskmix.state.errors import InputError

from ..records.topics import MAX_RECORD_BYTES
from .decoding import decode
from .packed import encode_packed
from .parsing import PARSE_ERRORS, encoding_of
from .refusals import MAX_BATCH_TASKS
from .requests import Encoding, Requests

PACKED_TASKS = 200  # in a packed batch by default: beyond this, the cost of a message is already negligible
_BATCH_BYTES = MAX_RECORD_BYTES - 2 * MAX_BATCH_TASKS  # leaves room for a batch's own punctuation


class Message(NamedTuple):
    key: bytes | None
    value: bytes
    tasks: int
    place: int  # of its first task in the sender's input
    problem: str | None = None  # why the service will refuse it, if that came to light here


class _Head(msgspec.Struct):
    task_id: str | int | None = None
    append: Any = False
    forget: Any = False
    tasks: list[msgspec.Raw] | None = None


_HEADS = {
    Encoding.JSON: msgspec.json.Decoder(_Head).decode,
    Encoding.MSGPACK: msgspec.msgpack.Decoder(_Head).decode,
}


class Poster:
    """A task that travels alone has its id as its key. An append or a forget always travels alone.

    Judging tasks is the service's job: one that can't be put in the chosen form goes as it is, and comes out
    as a dead letter.
    """

    def __init__(self, encoding: str = "json", batch: int | None = None) -> None:
        if encoding not in list(Encoding):
            raise InputError(f"the encoding is {encoding!r}: use one of {', '.join(Encoding)}")
        if batch is not None and not 1 <= batch <= MAX_BATCH_TASKS:
            raise InputError(f"a batch of {batch} tasks is not possible: use 1 to {MAX_BATCH_TASKS}")
        self._packed = encoding == Encoding.PACKED
        self.unpacked = Encoding.JSON if encoding == Encoding.JSON else Encoding.MSGPACK
        self._most = batch or (PACKED_TASKS if self._packed else 1)
        self._waiting: list[Message] = []
        self._waiting_bytes = 0

    def add(self, place: int, value: bytes) -> Iterator[Message]:
        """The messages that are ready once this task, in JSON or in the `unpacked` encoding, is added."""
        try:
            head = _HEADS[encoding_of(value)](value)
            if self.unpacked is not encoding_of(value) and self.unpacked is Encoding.MSGPACK:
                value = msgspec.msgpack.encode(msgspec.json.decode(value))
        except (*PARSE_ERRORS, OverflowError) as error:
            problems = decode([value]).refusals
            yield Message(None, value, 1, place, str(error) if problems else None)
            return
        key = None if head.task_id is None else str(head.task_id).encode()
        message = Message(key, value, 1 if head.tasks is None else len(head.tasks), place)
        if key is None or head.append or head.forget or (self._most == 1 and not self._packed):
            yield message
            return
        if self._waiting_bytes + len(value) > _BATCH_BYTES:
            yield from self.drain()
        self._waiting.append(message)
        self._waiting_bytes += len(value)
        if len(self._waiting) == self._most:
            yield from self.drain()

    def drain(self) -> Iterator[Message]:
        """The batch that is not yet full."""
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        if not waiting:
            return
        values = [message.value for message in waiting]
        if self._packed:
            decoded = decode(values)
            for refusal in decoded.refusals:
                yield waiting[refusal.message]._replace(problem=str(refusal))
            for group in decoded.groups:
                yield from _pack(group, waiting)
        else:
            encode = msgspec.json.encode if self.unpacked is Encoding.JSON else msgspec.msgpack.encode
            yield Message(
                None, encode({"tasks": list(map(msgspec.Raw, values))}), len(values), waiting[0].place
            )


def _pack(group: Requests, sources: list[Message]) -> Iterator[Message]:
    value = encode_packed(group.ids, group.tasks, group.queries)
    first = sources[int(group.messages[0])]
    if len(value) <= MAX_RECORD_BYTES:
        yield Message(None, value, len(group), first.place)
    elif len(group) == 1:
        yield first
    else:  # small integers grow when packed
        for half in np.array_split(np.arange(len(group)), 2):
            yield from _pack(group.take(half), sources)
