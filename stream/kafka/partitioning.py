"""Which partition each record goes to. Keys go where Java's client would put them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable

from ..records.hashing import hashes_of
from ..records.topics import Outgoing, Topic


def by_partition(
    records: Iterable[Outgoing], width_of: Callable[[Topic], int], turn: int
) -> dict[tuple[Topic, int], list[Outgoing]]:
    """In their order. Records without a key share the partition whose turn it is."""
    topics: dict[Topic, list[Outgoing]] = defaultdict(list)
    for record in records:
        topics[record.topic].append(record)
    found: dict[tuple[Topic, int], list[Outgoing]] = {}
    for topic, own in topics.items():
        width, shares = width_of(topic), defaultdict(list)
        keys = {record.key for record in own if record.partition is None and record.key is not None}
        hashes = hashes_of(keys) if width > 1 else {}
        for record in own:
            partition = record.partition
            shares[hashes.get(record.key, turn) % width if partition is None else partition].append(record)
        found |= {(topic, partition): share for partition, share in shares.items()}
    return found
