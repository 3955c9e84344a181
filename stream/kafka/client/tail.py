"""Reads the committed records of a topic, outside any consumer group."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any

from kafka import TopicPartition

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.wording import named

from ...records.topics import Record, Topic
from ..cluster import asking
from ..compat.fetching import positions, progress
from ..connection import Connection
from ..failures import explained

STALL_SECONDS = 30  # records that are known to exist and don't come in this time mean trouble
_POLL_SECONDS = 0.1
_METADATA_MS = 5_000  # how soon an added partition is noticed


class NoSuchTopic(InputError):
    def __init__(self, connection: Connection, topic: Topic | str) -> None:
        super().__init__(
            f"Kafka at {connection.bootstrap} has no topic {connection.topic(topic)}: "
            f"check {named('prefix')}, or run `taskmix serve`, which creates it"
        )


class Tail(ExitStack):
    """It starts at the earliest record, unless told to seek."""

    def __init__(self, connection: Connection, topic: Topic | str) -> None:
        super().__init__()
        self._bootstrap, self.name = connection.bootstrap, connection.topic(topic)
        with asking(connection) as cluster:
            if not (count := len(cluster.partitions(self.name))):
                raise NoSuchTopic(connection, topic)
        self._consumer = connection.consumer(metadata_max_age_ms=_METADATA_MS, fetch_max_wait_ms=100)
        self.callback(self._consumer.close)
        self._assign(count)

    def starts(self) -> dict[int, int]:
        """The earliest offset that each partition still has."""
        with explained(self._bootstrap):
            return by_number(self._consumer.beginning_offsets(self._partitions))

    def ends(self) -> dict[int, int]:
        """The offset after each partition's last committed record."""
        with explained(self._bootstrap):
            return by_number(self._consumer.end_offsets(self._partitions))

    def seek(self, offsets: Mapping[int, int]) -> None:
        for partition, offset in offsets.items():
            self._consumer.seek(self._partitions[partition], offset)

    def poll(self, seconds: float = _POLL_SECONDS) -> list[Record]:
        with explained(self._bootstrap):
            fetched = self._consumer.poll(seconds * 1000)
            if len(known := self._consumer.partitions_for_topic(self.name)) > len(self._partitions):
                self._assign(len(known))
        return [record for records in fetched.values() for record in records]

    def between(self, starts: Mapping[int, int], ends: Mapping[int, int]) -> Iterator[Record]:
        """The records from `starts` up to `ends`. The last offsets may be markers, which yield nothing."""
        self.seek(starts)
        self._consumer.resume(*self._partitions)
        self._consumer.pause(*(place for place in self._partitions if place.partition not in starts))
        places, deadline = dict(starts), time.monotonic() + STALL_SECONDS
        while any(places[partition] < end for partition, end in ends.items()):
            yield from (record for record in self.poll() if record.offset < ends.get(record.partition, 0))
            if (moved := places | by_number(progress(self._consumer))) != places:
                places, deadline = moved, time.monotonic() + STALL_SECONDS
            elif time.monotonic() > deadline:
                raise Unreachable(
                    f"Kafka at {self._bootstrap} sent nothing of {self.name} for {STALL_SECONDS} s. "
                    "Check the cluster, and try again"
                )

    def since(self, offsets: Mapping[int, int]) -> Iterator[Record]:
        """All that the topic holds from these on. A partition that has none is read from its start."""
        return self.between({**self.starts(), **offsets}, self.ends())

    def latest(self, offsets: int | None = None) -> Iterator[Record]:
        """All that the topic holds now, or what the last so many offsets of each partition hold."""
        starts, ends = self.starts(), self.ends()
        if offsets is not None:
            starts = {partition: max(start, ends[partition] - offsets) for partition, start in starts.items()}
        return self.between(starts, ends)

    def _assign(self, count: int) -> None:
        places = by_number(positions(self._consumer))
        self._partitions = [TopicPartition(self.name, partition) for partition in range(count)]
        self._consumer.assign(self._partitions)
        self.seek(places)


def ends_of(connection: Connection, topic: Topic) -> dict[int, int] | None:
    """None if there is no such topic, or we may not read it."""
    with suppress(InputError), Tail(connection, topic) as tail:
        return tail.ends()
    return None


def by_number(offsets: Mapping[Any, int]) -> dict[int, int]:
    return {place.partition: offset for place, offset in offsets.items()}
