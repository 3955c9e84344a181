"""Tasks as messages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from taskmix.state.errors import InputError

from .decoding import decode_all
from .packed import encode_packed
from .requests import Encoding


def _plain(value: Any) -> Any:
    if hasattr(value, "__array__"):  # numpy's arrays and scalars, and data frames
        return np.asarray(value).tolist()
    raise InputError(f"a task holds a {type(value).__name__}: use text, numbers, lists or arrays")


_ENCODERS = {
    Encoding.JSON: msgspec.json.Encoder(enc_hook=_plain).encode,
    Encoding.MSGPACK: msgspec.msgpack.Encoder(enc_hook=_plain).encode,
}


def encode_task(task: Mapping[str, Any], encoding: Encoding = Encoding.JSON) -> bytes:
    """A task message. JSON has no NaN or infinity: they become null, and the task will be refused."""
    return encode_batch([task], encoding) if encoding == Encoding.PACKED else _encode(dict(task), encoding)


def encode_batch(tasks: Sequence[Mapping[str, Any]], encoding: Encoding = Encoding.JSON) -> bytes:
    """A batch message. Only usable tasks with one number of features can be packed."""
    batch = {"tasks": [dict(task) for task in tasks]}
    if encoding != Encoding.PACKED:
        return _encode(batch, encoding)
    requests = decode_all([_encode(batch, Encoding.MSGPACK)])
    return encode_packed(requests.ids, requests.tasks, requests.queries)


def _encode(message: dict[str, Any], encoding: Encoding) -> bytes:
    try:
        return _ENCODERS[encoding](message)
    except (TypeError, OverflowError, UnicodeEncodeError) as error:
        raise InputError(
            f"a task can't be written as {encoding} ({error}): use text and plain numbers"
        ) from None
