"""Let an event whose home we hold skip the trip through the tasks topic.

A home passes over any event of a source partition that is older than the last one it has had from there. So
no event may take the shortcut until all that were forwarded before it have arrived, and the source waits.
"""

from __future__ import annotations

from kafka import TopicPartition

from ...worker.events import Events
from .reader import Offsets, Reader
from .session import Session


class Shortcut:
    def __init__(self, session: Session, reader: Reader, events: Events | None) -> None:
        self._session, self._reader, self._events = session, reader, events
        self._waiting: set[TopicPartition] = set()
        self._ends: Offsets = {}

    def begin(self, homes: set[TopicPartition], sources: set[TopicPartition]) -> None:
        """After a rebalance, while all are paused, and once the last owners' commits are settled."""
        if self._events:
            self._events.router.at_hand = set()
        self._waiting, self._ends = sources, self._session.ends(homes) if sources and homes else {}
        self._reader.consumer.resume(*homes)
        self.look(held_up=False)

    def look(self, held_up: bool) -> None:
        """After each poll is answered. While a home is `held_up`, events had better go the long way."""
        if not self._waiting or not self._events:
            return
        if not held_up:
            if not self._reader.reached(self._ends):
                return
            self._events.router.at_hand = {tp.partition for tp in self._ends}
        self._reader.consumer.resume(*self._waiting)
        self._waiting = set()
