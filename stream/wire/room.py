"""How large a record each topic takes."""

from __future__ import annotations

from collections.abc import Mapping

from ..records.topics import MAX_RECORD_BYTES, Topic
from .refusals import too_large

# To tell in advance whether a reply will fit: its fixed fields and kinds, and each further number.
REPLY_BYTES, NUMBER_BYTES = 4_000, 25


class Room:
    def __init__(self, limits: Mapping[Topic, int] = {}) -> None:
        """`limits` are in bytes of key, value and headers."""
        self._limits = dict.fromkeys(Topic, MAX_RECORD_BYTES) | dict(limits)

    def __getitem__(self, topic: Topic) -> int:
        """What a record that we can split or cut should stay within, so that any reader can take it."""
        return min(self._limits[topic], MAX_RECORD_BYTES)

    def check(self, topic: Topic, size: int) -> None:
        """Raises a `Refusal` unless a record of this size can be written."""
        if size > self._limits[topic]:
            remedy = f"raise max.message.bytes of the {topic} topic, then redrive"
            raise too_large(f"bytes to write to the {topic} topic", size, self._limits[topic], remedy)
