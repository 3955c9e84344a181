"""Questions to a cluster about its topics and our groups. None of them creates one."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from kafka import IsolationLevel, OffsetSpec, TopicPartition, errors
from kafka.admin import ConfigResource

from taskmix.state.wording import quote

from .connection import Connection
from .failures import explained

Offsets = dict[TopicPartition, int]


class Shape(NamedTuple):
    id: str  # a topic that is deleted and made again has another; empty before Kafka 2.8
    partitions: int


class OpenTransaction(NamedTuple):
    """No reader of committed records gets past `offset` until it ends."""

    place: TopicPartition
    offset: int
    held: int  # records from there on
    producer: str
    seconds: float  # that it is known to have been open

    def __str__(self) -> str:
        return (
            f"an open transaction of {self.producer} holds up {self.held:,} records of {self.place.topic} "
            f"[{self.place.partition}], from offset {self.offset}. Have that producer commit or stop, or run "
            "kafka-transactions.sh find-hanging"
        )


class Cluster:
    def __init__(self, admin: Any, prefix: str) -> None:
        self.admin, self._prefix = admin, prefix  # which is also the name of the workers' group

    def shapes(self, names: Iterable[str]) -> dict[str, Shape]:
        """Of those topics that exist."""
        found = {}
        for topic in self.admin.describe_topics(list(names)):
            failure = errors.for_code(topic["error_code"])
            if failure is errors.NoError:
                found[topic["name"]] = Shape(str(topic.get("topic_id") or ""), len(topic["partitions"]))
            elif failure is not errors.UnknownTopicOrPartitionError:
                raise failure(topic["name"])
        return found

    def widths(self, names: Iterable[str]) -> dict[str, int]:
        return {name: shape.partitions for name, shape in self.shapes(names).items()}

    def partitions(self, *names: str) -> list[TopicPartition]:
        return [TopicPartition(name, p) for name, width in self.widths(names).items() for p in range(width)]

    def source_partitions(self, source: str | None) -> list[TopicPartition] | None:
        """None without a source, or if we may not see it, as an operator need not."""
        with suppress(errors.TopicAuthorizationFailedError):
            return self.partitions(source) if source else None
        return None

    def configs(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        """Each topic's settings, or none if we may not read them."""
        resources = [ConfigResource("topic", name) for name in names]
        described = self.admin.describe_configs(resources, config_filter="all").get("topic", {})
        return {
            resource.name: {key: entry["value"] for key, entry in described.get(resource.name, {}).items()}
            for resource in resources
        }

    def starts(self, partitions: Iterable[TopicPartition]) -> Offsets:
        return self._offsets(partitions, OffsetSpec.EARLIEST)

    def ends(self, partitions: Iterable[TopicPartition]) -> Offsets:
        """Where these end, open transactions included.

        A `read_committed` consumer's own `end_offsets` stops at the first open transaction, and so would hide
        what was committed after it.
        """
        return self._offsets(partitions, OffsetSpec.LATEST)

    def starts_at(self, partitions: list[TopicPartition], milliseconds: int | None) -> Offsets:
        """Of the first records with this timestamp or a later one, or else where the committed ones end."""
        found = self._offsets(partitions, OffsetSpec.LATEST, IsolationLevel.READ_COMMITTED)
        return found if milliseconds is None else found | _known(self._offsets(partitions, milliseconds))

    def committed(self) -> Offsets:
        """By the workers."""
        places = self.admin.list_group_offsets(self._prefix)[self._prefix]
        return _known({tp: place.offset for tp, place in places.items()})

    def unread(self, ends: Mapping[TopicPartition, int]) -> Offsets:
        """How many offsets before these the workers have yet to commit."""
        done, first = (self.committed(), self.starts(ends)) if ends else ({}, {})
        return {tp: max(end - max(done.get(tp, 0), first[tp]), 0) for tp, end in ends.items()}

    def running(self) -> tuple[int, int]:
        """How many workers there are, and how many trainers."""
        return self._members(self._prefix), self._members(f"{self._prefix}.trainer")

    def open_transactions(self, partitions: Iterable[TopicPartition]) -> list[OpenTransaction]:
        """The earliest of each partition that has one."""
        last = self.ends(partitions)
        return [
            OpenTransaction(tp, offset, last[tp] - offset, *self._producer_at(tp, offset))
            for tp, offset in sorted(self.starts_at(list(last), None).items())
            if offset < last[tp]
        ]

    def _members(self, group: str) -> int:
        described = self.admin.describe_groups([group])[group]
        if described["error"] and "GroupIdNotFound" not in described["error"]:
            raise errors.KafkaError(f"{group}: {described['error']}")
        return len(described["members"])

    def _producer_at(self, tp: TopicPartition, offset: int) -> tuple[str, float]:
        """Who began the transaction at `offset`, and how long ago, as far as we may ask."""
        admin, name, since_ms = self.admin, "another producer", time.time() * 1000
        with suppress(errors.KafkaError):
            for state in admin.describe_producers([tp])[tp].active_producers:
                if state.current_transaction_start_offset == offset:
                    name, since_ms = f"producer {state.producer_id}", state.last_timestamp
                    for listed in admin.list_transactions(producer_id_filters=[state.producer_id]).values():
                        for owner in (one.transactional_id for one in listed):
                            name = f"producer {quote(owner)}"
                            began_ms = admin.describe_transactions([owner])[owner].transaction_start_time_ms
                            since_ms = began_ms if began_ms > 0 else time.time() * 1000
        return name, time.time() - since_ms / 1000

    def _offsets(
        self, places: Iterable[TopicPartition], which: Any, isolation: Any = IsolationLevel.READ_UNCOMMITTED
    ) -> Offsets:
        found = self.admin.list_partition_offsets(dict.fromkeys(places, which), isolation)
        return {tp: place.offset for tp, place in found.items()}


def _known(offsets: Offsets) -> Offsets:
    return {tp: offset for tp, offset in offsets.items() if offset >= 0}


@contextmanager
def asking(connection: Connection) -> Iterator[Cluster]:
    """Kafka's errors in the block are `explained`."""
    with explained(connection.bootstrap), connection.admin() as admin:
        yield Cluster(admin, connection.prefix)
