"""Tasks and events as messages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from taskmix.state.errors import InputError

from .codec import Form
from .decoding import decode
from .events.reader import flatten
from .packed import encode_packed


def encode_task(task: Mapping[str, Any], form: Form = Form.JSON) -> bytes:
    """A task message. JSON has no NaN or infinity: they become null, and the task will be refused."""
    return encode_batch([task], form) if form == Form.PACKED else _encode(dict(task), form)


def encode_batch(tasks: Sequence[Mapping[str, Any]], form: Form = Form.JSON) -> bytes:
    """A batch message. Only usable tasks with one number of features can be packed."""
    batch = {"tasks": [dict(task) for task in tasks]}
    if form != Form.PACKED:
        return _encode(batch, form)
    decoded = decode([_encode(batch, Form.MSGPACK)])
    requests = decoded.merged(max((group.features for group in decoded.groups), default=0), "others have")
    if decoded.refusals:
        raise decoded.refusals[0]
    return encode_packed(requests.ids, requests.tasks, requests.queries)


def encode_event(event: Mapping[str, Any]) -> bytes:
    """As msgpack, which unlike JSON can't turn an infinite label into a missing one."""
    if not isinstance(event, Mapping):
        raise InputError(f"it is a {type(event).__name__}: give a dict of fields")
    return _encode(flatten(event), Form.MSGPACK)


def _encode(message: dict[str, Any], form: Form) -> bytes:
    try:
        return Form(form).codec.encode(message)
    except (TypeError, OverflowError, UnicodeEncodeError) as error:
        raise InputError(f"a task can't be written as {form} ({error}): use text and plain numbers") from None
