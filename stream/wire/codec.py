"""The interface that every wire format sits behind, and the two formats that need nothing to be read."""

from __future__ import annotations

from collections.abc import Sequence
from enum import StrEnum
from typing import Any, Protocol, TypeVar

import msgspec
import numpy as np

from taskmix.state.errors import InputError

Buffer = bytes | memoryview


class Codec(Protocol):
    """Turns a record's value into plain Python values."""

    name: str

    def recognises(self, value: Buffer) -> bool:
        """Whether a value, which is not empty, starts as this format does."""

    def decode(self, value: Buffer) -> Any: ...


def _plain(value: Any) -> Any:
    if hasattr(value, "__array__"):  # numpy's arrays and scalars, and data frames
        return np.asarray(value).tolist()
    raise InputError(f"a task holds a {type(value).__name__}: use text, numbers, lists or arrays")


class TwoWayCodec:
    """A codec that we write as well, and that can check types as it reads. It raises msgspec's errors."""

    def __init__(self, name: str, module: Any, first_bytes: Sequence[int]) -> None:
        self.name, self._module, self._first_bytes = name, module, frozenset(first_bytes)
        self._encode = module.Encoder(enc_hook=_plain).encode

    def recognises(self, value: Buffer) -> bool:
        return value[0] in self._first_bytes

    def decode(self, value: Buffer, kind: Any = Any) -> Any:
        return self._module.decode(value, type=kind)

    def encode(self, value: object) -> bytes:
        encoded: bytes = self._encode(value)
        return encoded


MSGPACK = TwoWayCodec("msgpack", msgspec.msgpack, [*range(0x80, 0x90), 0xDE, 0xDF])  # the markers of a map
JSON = TwoWayCodec("json", msgspec.json, range(256))  # it comes last, so its errors describe what is neither

C = TypeVar("C", bound=Codec)


def codec_of(value: Buffer, others: Sequence[C] = ()) -> C | TwoWayCodec:
    """The first of the `others` that recognises a value, or else msgpack or JSON."""
    for codec in others:
        if codec.recognises(value):
            return codec
    return MSGPACK if MSGPACK.recognises(value) else JSON


class Form(StrEnum):
    """How a sender writes tasks. The reply has the same form."""

    JSON = "json"
    MSGPACK = "msgpack"
    PACKED = "packed"  # a batch in msgpack, with its arrays as binary

    @property
    def codec(self) -> TwoWayCodec:
        return JSON if self is Form.JSON else MSGPACK
