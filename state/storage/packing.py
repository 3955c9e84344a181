"""Typed values that hold arrays, as msgpack. An array is [dtype, shape, bytes]; nothing is ever pickled."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import msgspec
import numpy as np

from ..errors import InputError
from .formats import PARSE_ERRORS

T = TypeVar("T")

_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def pack(value: object, aside: list[Any] | None = None) -> bytes:
    """With `aside`, an array's bytes are put there uncopied, and their place in it stands for them."""
    return msgspec.msgpack.encode(value, enc_hook=partial(_pack_array, aside))


def unpack(data: bytes | memoryview, type: type[T], aside: Sequence[bytes] = ()) -> T:
    """The arrays of the result are read-only. Raises InputError unless the data is of that type."""
    try:
        return msgspec.msgpack.decode(data, type=type, dec_hook=partial(_unpack_array, aside))
    except PARSE_ERRORS as error:
        raise InputError(f"it is malformed: {error}") from error


def _pack_array(aside: list[Any] | None, value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    dtype = _DTYPES[value.dtype.kind]
    data = np.ascontiguousarray(value, dtype).reshape(-1).view(np.uint8).data
    if aside is None or not data:
        return dtype, value.shape, data
    aside.append(data)
    return dtype, value.shape, len(aside) - 1


def _unpack_array(aside: Sequence[bytes], kind: Any, value: Any) -> Any:
    dtype, shape, data = value
    if dtype not in _DTYPES.values():
        raise ValueError("an array has an unknown type")
    data = aside[data] if aside and isinstance(data, int) else data
    try:
        return np.frombuffer(data, dtype).reshape(shape)
    except OverflowError as error:
        raise ValueError("an array has an impossible shape") from error
