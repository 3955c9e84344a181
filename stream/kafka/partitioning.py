"""Which partition each record goes to. Keys go where Java's client would put them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from ..records.topics import Outgoing, Topic
from ..worker.placement import murmur2

# Numpy is the quicker for at least so many keys of one length.
MANY_KEYS = 16
_SEED, _MIX = 0x9747B28C, np.uint32(0x5BD1E995)


def by_partition(
    records: Iterable[Outgoing], width_of: Callable[[Topic], int], turn: int
) -> dict[tuple[Topic, int], list[Outgoing]]:
    """In their order. Records without a key share the partition whose turn it is."""
    topics: dict[Topic, list[Outgoing]] = defaultdict(list)
    for record in records:
        topics[record[0]].append(record)
    found: dict[tuple[Topic, int], list[Outgoing]] = {}
    for topic, own in topics.items():
        width, shares = width_of(topic), defaultdict(list)
        keys = {key for _, key, _, _, partition in own if partition is None and key is not None}
        hashes = hashes_of(keys) if width > 1 else {}
        for record in own:
            _, key, _, _, partition = record
            shares[hashes.get(key, turn) % width if partition is None else partition].append(record)
        found |= {(topic, partition): share for partition, share in shares.items()}
    return found


def hashes_of(keys: Iterable[bytes]) -> dict[bytes | None, int]:
    """Murmur2, without its top bit."""
    lengths = defaultdict(list)
    for key in keys:
        lengths[len(key)].append(key)
    hashes: dict[bytes | None, int] = {}
    for length, alike in lengths.items():
        if len(alike) < MANY_KEYS:
            hashes |= {key: murmur2(key) & 0x7FFFFFFF for key in alike}
            continue
        padding = bytes(4 - length % 4)
        words = np.frombuffer(padding.join(alike) + padding, "<u4").reshape(len(alike), -1).T
        state = np.full(len(alike), _SEED ^ length, np.uint32)
        for word in words[:-1] * _MIX:
            state = state * _MIX ^ (word ^ word >> 24) * _MIX
        if length % 4:
            state = (state ^ words[-1]) * _MIX
        state = (state ^ state >> 13) * _MIX
        hashes.update(zip(alike, ((state ^ state >> 15) & 0x7FFFFFFF).tolist(), strict=True))
    return hashes
