"""Read partitions from given offsets, and say so when records have left before they were read."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from itertools import chain

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import OffsetOutOfRangeError

from ...records.topics import Record
from ..compat import fetching

log = logging.getLogger(__name__)

Offsets = Mapping[TopicPartition, int]

POLL_RECORDS = 4096  # enough to spread the cost of a poll, and of a call into numpy


class Reader:
    """Wraps a consumer that has no policy for resetting offsets."""

    def __init__(self, consumer: KafkaConsumer, count_expired: Callable[[str], None]) -> None:
        self.consumer = consumer
        self._count_expired = count_expired

    def add(self, starts: Mapping[TopicPartition, int | None]) -> None:
        """Read these partitions too; from the earliest record, where the start is None."""
        if starts:
            self.consumer.assign([*self.consumer.assignment(), *starts])
            self.seek(starts)

    def seek(self, starts: Mapping[TopicPartition, int | None]) -> None:
        fresh = [tp for tp, offset in starts.items() if offset is None]
        earliest = self.consumer.beginning_offsets(fresh) if fresh else {}
        for tp, offset in starts.items():
            self.consumer.seek(tp, earliest[tp] if offset is None else offset)

    def poll(self, seconds: float, limit: int = POLL_RECORDS) -> list[Record]:
        try:
            return list(chain.from_iterable(self.consumer.poll(seconds * 1000, limit).values()))
        except OffsetOutOfRangeError as error:
            for tp, offset in error.args[0].items():
                self._resume_from_earliest(tp, offset)
            return []

    def positions(self) -> dict[TopicPartition, int]:
        return fetching.positions(self.consumer)

    def progress(self) -> dict[TopicPartition, int]:
        return fetching.progress(self.consumer)

    def reached(self, ends: Offsets) -> bool:
        """By position: the last offsets may be transaction markers, or deleted, and yield no record."""
        progress = self.progress()
        return all(progress.get(tp, -1) >= end for tp, end in ends.items())

    def lag(self, done: Offsets) -> int:
        return sum(max((self.consumer.highwater(tp) or 0) - offset, 0) for tp, offset in done.items())

    def report_unknown_start(self, tp: TopicPartition, earliest: int) -> None:
        log.warning(
            "The group has no offset for %s [%d], and the records before offset %d have expired. Starting "
            "there. If the group's own offsets expired, some tasks will be answered again",
            *(tp.topic, tp.partition, earliest),
        )
        self._count_expired(tp.topic)

    def _resume_from_earliest(self, tp: TopicPartition, offset: int) -> None:
        earliest = self.consumer.beginning_offsets([tp])[tp]
        if earliest > offset:
            log.error(
                "RECORDS LOST: offsets %d to %d of %s [%d] expired before they were read. Going on from the "
                "earliest record, with all state kept. Raise the topic's retention, or keep the lag lower",
                *(offset, earliest - 1, tp.topic, tp.partition),
            )
        else:
            log.error(
                "RECORDS LOST: %s [%d] ends before offset %d, so it was truncated or made anew. Going on "
                "from the earliest record, with all state kept",
                *(tp.topic, tp.partition, offset),
            )
        self._count_expired(tp.topic)
        self.consumer.seek(tp, earliest)
