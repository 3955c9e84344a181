"""Msgpack arrays of 64-bit floats, read by numpy with no Python object for each number.

In such an array every number takes nine bytes, a marker and a big-endian double, so rows of one length
lie at a fixed stride. Arrays that arrive in any other form are first rewritten in this one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from taskmix.state.tasks import Floats, Mask

from .codec import Buffer

NUMBER_BYTES = 9
_FLOAT64 = 0xCB
_FIXARRAY, _ARRAY16, _ARRAY32 = 0x90, 0xDC, 0xDD
_NUMBER = np.dtype([("marker", "u1"), ("value", ">f8")])


def header(length: int) -> bytes:
    """The shortest header of an array."""
    if length < 16:
        return bytes([_FIXARRAY + length])
    if length < 2**16:
        return bytes([_ARRAY16]) + length.to_bytes(2)
    return bytes([_ARRAY32]) + length.to_bytes(4)


def opened(array: Buffer) -> tuple[int, Buffer]:
    """The length of a well-formed msgpack array and the bytes of its items. Any other value has length -1."""
    first = array[0]
    if first & 0xF0 == _FIXARRAY:
        return first & 0x0F, array[1:]
    if first == _ARRAY16:
        return array[1] << 8 | array[2], array[3:]
    if first == _ARRAY32:
        return int.from_bytes(array[1:5]), array[5:]
    return -1, array


def row_bytes(features: int) -> int:
    return (1 if features < 16 else 3) + NUMBER_BYTES * features


def read_numbers(items: Sequence[Buffer]) -> tuple[Floats, Mask]:
    """The numbers of some arrays, end to end, and which of them were not 64-bit floats after all."""
    numbers = np.frombuffer(b"".join(items), _NUMBER)
    return numbers["value"].astype(float), numbers["marker"] != _FLOAT64


def read_rows(items: Sequence[Buffer], features: int) -> tuple[Floats, Mask]:
    """The rows of some arrays of arrays, stacked, and which of them were not so many 64-bit floats."""
    expected = np.frombuffer(header(features), np.uint8)
    layout = np.dtype([("header", "u1", expected.shape), ("numbers", _NUMBER, (features,))])
    rows = np.frombuffer(b"".join(items), layout)
    headers, markers = rows["header"] != expected, rows["numbers"]["marker"].copy() != _FLOAT64
    misread = np.zeros(len(rows), bool)
    if headers.any() or markers.any():
        misread = headers.any(axis=1) | markers.any(axis=1)
    return rows["numbers"]["value"].astype(float), misread
