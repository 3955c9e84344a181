"""The hash by which Kafka's default partitioner places a key: Austin Appleby's MurmurHash2, in 31 bits."""

import struct
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

# Numpy is the quicker for at least so many keys of one length.
MANY_KEYS = 16
_SEED, _FACTOR, _MASK = 0x9747B28C, 0x5BD1E995, 0xFFFFFFFF


@lru_cache(maxsize=2**15)
def hash_of(key: bytes) -> int:
    return int(_mixed(struct.unpack(f"<{len(key) // 4 + 1}I", key + _padding(len(key))), len(key)))


def hashes_of(keys: Iterable[bytes]) -> dict[bytes | None, int]:
    lengths = defaultdict(list)
    for key in keys:
        lengths[len(key)].append(key)
    hashes: dict[bytes | None, int] = {}
    for length, alike in lengths.items():
        if len(alike) < MANY_KEYS or not length:
            hashes.update(zip(alike, map(hash_of.__wrapped__, alike), strict=True))
        else:
            padding = _padding(length)
            words = np.frombuffer(padding.join(alike) + padding, "<u4").reshape(len(alike), -1).T
            hashes.update(zip(alike, _mixed(words, length).tolist(), strict=True))
    return hashes


def _padding(length: int) -> bytes:
    return bytes(4 - length % 4)


def _mixed(words: Any, length: int) -> Any:
    """Each word is a number, or an array with one for each key. The last has the padding."""
    state: Any = _SEED ^ length
    for word in words[:-1]:
        word = word * _FACTOR & _MASK
        state = (state * _FACTOR & _MASK ^ (word ^ word >> 24) * _FACTOR) & _MASK
    if length % 4:
        state = (state ^ words[-1]) * _FACTOR & _MASK
    state = (state ^ state >> 13) * _FACTOR & _MASK
    return (state ^ state >> 15) & 0x7FFFFFFF
