"""Hold back the partitions whose next record needs a schema registry that is down, and answer the rest."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from itertools import groupby

from kafka import TopicPartition

from taskmix.state.errors import Unreachable

from ...records.topics import Record
from .reader import Reader

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0


class HeldBack:
    """`answer` raises `Unreachable`, with nothing changed, if any of its records must wait."""

    def __init__(self, reader: Reader, answer: Callable[[list[Record]], None]) -> None:
        self._reader, self._answer = reader, answer
        self.outage: str | None = None
        self._held: set[TopicPartition] = set()
        self._retry_at: float | None = None

    def offer(self, records: list[Record]) -> None:
        """Each of a poll's records is answered, or will be polled again."""
        if not self._held and self._try(records):
            return
        deadline = time.monotonic() + RETRY_SECONDS  # each try may wait for a registry that is silent
        runs = groupby(records, lambda record: TopicPartition(record.topic, record.partition))
        shares = {tp: list(share) for tp, share in runs}
        for tp in sorted(shares, key=self._held.__contains__):
            if time.monotonic() > deadline:
                self._reader.consumer.seek(tp, shares[tp][0].offset)
            elif self._try(shares[tp]):
                self._held.discard(tp)
            else:
                self._held.add(tp)
                self._reader.consumer.seek(tp, shares[tp][0].offset)
                self._reader.consumer.pause(tp)
                self._retry_at = time.monotonic() + RETRY_SECONDS
        if self.outage and not self._held:
            self.outage = None
            log.info("The schema registry answers again")

    def retry(self) -> None:
        """Call it often."""
        if self._retry_at and time.monotonic() > self._retry_at:
            self._retry_at = None
            self._reader.consumer.resume(*self._held)

    def forget(self) -> None:
        """After a rebalance."""
        self._held, self._retry_at, self.outage = set(), None, None

    def _try(self, records: list[Record]) -> bool:
        try:
            self._answer(records)
        except Unreachable as error:
            if not self.outage:
                log.warning("%s. Its events wait until it answers", error)
            self.outage = str(error)
            return False
        return True
