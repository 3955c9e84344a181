"""Typed values that hold arrays, as msgpack. An array is [dtype, shape, bytes]; nothing is ever pickled."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeVar

import msgspec
import numpy as np

from ..errors import InputError
from .formats import PARSE_ERRORS

T = TypeVar("T")

_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_MAP, _ARRAY = b"\xdf", b"\xdd"  # msgpack's, for a length of four bytes


def pack(value: object) -> bytes:
    return msgspec.msgpack.encode(value, enc_hook=_pack_array)


def pack_in_pieces(value: object) -> Iterator[bytes]:
    """The same value, with no copy of it all at once."""
    return _pieces(msgspec.to_builtins(value, builtin_types=(bytes, memoryview), enc_hook=_pack_array))


def _pieces(node: Any) -> Iterator[bytes]:
    if isinstance(node, dict):
        yield _MAP + len(node).to_bytes(4)
        for key, value in node.items():
            yield msgspec.msgpack.encode(key)
            yield from _pieces(value)
    elif isinstance(node, list):
        yield _ARRAY + len(node).to_bytes(4)
        for value in node:
            yield from _pieces(value)
    else:
        yield msgspec.msgpack.encode(node)


def unpack(data: bytes | memoryview, type: type[T]) -> T:
    """The arrays of the result are read-only. Raises InputError unless the data is of that type."""
    try:
        return msgspec.msgpack.decode(data, type=type, dec_hook=_unpack_array)
    except PARSE_ERRORS as error:
        raise InputError(f"it is malformed: {error}") from error


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    dtype = _DTYPES[value.dtype.kind]
    return dtype, value.shape, np.ascontiguousarray(value, dtype).reshape(-1).view(np.uint8).data


def _unpack_array(kind: Any, value: Any) -> Any:
    dtype, shape, data = value
    if dtype not in _DTYPES.values():
        raise ValueError("an array has an unknown type")
    try:
        return np.frombuffer(data, dtype).reshape(shape)
    except OverflowError as error:
        raise ValueError("an array has an impossible shape") from error
