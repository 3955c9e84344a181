"""Tasks and events in the form that their sender chose, and any message as text."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
import numpy as np

from taskmix.state.errors import InputError
from taskmix.state.features.values import as_id, joined_id
from taskmix.state.storage.formats import PARSE_ERRORS

from ..records.topics import MAX_RECORD_BYTES
from .codec import MSGPACK, Form, codec_of
from .decoding import decode
from .event_messages import ORIGIN_FORMAT, Origin
from .events.reader import EventReader, flatten
from .packed import decode_packed, encode_packed
from .refusals import MAX_BATCH_TASKS, Refusal
from .requests import Requests

PACKED_TASKS = 200  # in a packed batch by default: beyond this, the cost of a message is already negligible
_BATCH_BYTES = MAX_RECORD_BYTES - 2 * MAX_BATCH_TASKS  # leaves room for a batch's own punctuation


def encode_task(task: Mapping[str, Any], form: Form = Form.JSON) -> bytes:
    """In JSON or msgpack. JSON has no NaN or infinity: they become null, and the task will be refused."""
    try:
        return Form(form).codec.encode(dict(task))
    except (TypeError, OverflowError, UnicodeEncodeError) as error:
        raise InputError(f"a task can't be written as {form} ({error}): use text and plain numbers") from None


def encode_event(event: Mapping[str, Any]) -> bytes:
    """As msgpack, which unlike JSON can't turn an infinite label into a missing one."""
    if not isinstance(event, Mapping):
        raise InputError(f"it is a {type(event).__name__}: give a dict of fields")
    return encode_task(flatten(event), Form.MSGPACK)


def as_text(value: bytes) -> str:
    """Msgpack becomes JSON. Anything else stays as it is, with bytes that are not UTF-8 as escapes."""
    if value and codec_of(value) is MSGPACK:
        with suppress(*PARSE_ERRORS, TypeError):
            try:
                batch = decode_packed(value)
                tasks = [batch.as_message(task) for task in range(len(batch))]
                fields = tasks[0] if len(tasks) == 1 else {"tasks": tasks}
            except InputError:
                fields = MSGPACK.decode(value)
            return json.dumps(fields, default=repr, ensure_ascii=False)
    return value.decode(errors="backslashreplace")


class Message(NamedTuple):
    key: bytes | None
    value: bytes
    tasks: int
    place: int  # of its first task in the sender's input
    problem: str | None = None  # why the service will refuse it, if that came to light here
    origin: Origin | None = None  # if it is an event


class _Head(msgspec.Struct):
    task_id: str | int | None = None
    append: Any = False
    forget: Any = False
    tasks: list[msgspec.Raw] | None = None


class Poster:
    """A task that travels alone has its id as its key. An append or a forget always travels alone.

    Judging tasks is the service's job: one that can't be put in the chosen form goes as it is, and comes out
    as a dead letter.
    """

    def __init__(self, encoding: str = "json", batch: int | None = None) -> None:
        if encoding not in list(Form):
            raise InputError(f"the encoding is {encoding!r}: use one of {', '.join(Form)}")
        if batch is not None and not 1 <= batch <= MAX_BATCH_TASKS:
            raise InputError(f"a batch of {batch} tasks is not possible: use 1 to {MAX_BATCH_TASKS}")
        self._packed = encoding == Form.PACKED
        self.unpacked = Form.JSON if encoding == Form.JSON else Form.MSGPACK
        self._most = batch or (PACKED_TASKS if self._packed else 1)
        self._waiting: list[Message] = []
        self._waiting_bytes = 0

    def add(self, place: int, value: bytes) -> Iterator[Message]:
        """The messages that are ready once this task, in JSON or in the `unpacked` encoding, is added."""
        try:
            codec = codec_of(value)
            head = codec.decode(value, _Head)
            if codec is not MSGPACK and self.unpacked is Form.MSGPACK:
                value = MSGPACK.encode(codec.decode(value))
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

    def post(self, tasks: Iterable[tuple[int, bytes]]) -> Iterator[Message]:
        """The messages for all of these, each of which comes after its place."""
        for place, value in tasks:
            yield from self.add(place, value)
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
            batch = self.unpacked.codec.encode({"tasks": list(map(msgspec.Raw, values))})
            yield Message(None, batch, len(values), waiting[0].place)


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


def event_message(place: int, value: bytes, key_fields: Sequence[str] = ()) -> Message:
    """Its key is the id that those fields give, if the event has them all."""
    key = problem = None
    if key_fields:
        try:
            fields = EventReader(None).fields(value)
        except Refusal as refusal:
            problem = str(refusal)
        else:
            ids = [as_id(fields.get(name)) for name in key_fields]
            key = joined_id(ids).encode() if all(ids) else None
    return Message(key, value, 1, place, problem, Origin(ORIGIN_FORMAT.version))
