"""The two formats that need no schema to be read, and the forms of task messages."""

from collections.abc import Callable
from enum import StrEnum
from typing import Any

import msgspec
import numpy as np

from taskmix.state.errors import InputError

Buffer = bytes | memoryview

_MAP_MARKERS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])  # of msgpack


def _plain(value: Any) -> Any:
    if hasattr(value, "__array__"):  # numpy's arrays and scalars, and data frames
        return np.asarray(value).tolist()
    raise InputError(f"a task holds a {type(value).__name__}: use text, numbers, lists or arrays")


class Codec:
    """It can check types as it reads, and raises msgspec's errors."""

    def __init__(self, name: str) -> None:
        self.name, self._module = name, getattr(msgspec, name)
        self.encode: Callable[[object], bytes] = self._module.Encoder(enc_hook=_plain).encode

    def decode(self, value: Buffer, kind: Any = Any) -> Any:
        return self._module.decode(value, type=kind)


MSGPACK, JSON = Codec("msgpack"), Codec("json")


def codec_of(value: Buffer) -> Codec:
    """For a value that is not empty. JSON's errors describe what is neither."""
    return MSGPACK if value[0] in _MAP_MARKERS else JSON


class Form(StrEnum):
    """How a sender writes tasks. The reply has the same form."""

    JSON = "json"
    MSGPACK = "msgpack"
    PACKED = "packed"  # a batch in msgpack, with its arrays as binary

    @property
    def codec(self) -> Codec:
        return JSON if self is Form.JSON else MSGPACK
