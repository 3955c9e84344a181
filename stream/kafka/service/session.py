"""One life of a loop: the Kafka clients that it opens, and that all close when it ends."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from kafka import TopicPartition
from kafka.admin import MemberToRemove, OffsetSpec
from kafka.errors import KafkaError

from ...http.health import GROUP, KAFKA, Pulse
from ...http.metrics import Metrics
from ...records.topics import Record, Topic
from ..compat import groups
from ..connection import Connection
from ..topic_setup import ensure_topics
from ..transactions import Transactions
from .membership import Membership, StartAfresh
from .options import ServeOptions
from .reader import Offsets, Reader

WAIT_SECONDS = 0.02
ABORT_DELAY_SECONDS = 15  # a broker looks for timed-out transactions every 10 s
CLOSE_MS = 2_000  # to leave a group; if the broker is away, our session times out by itself
REJOIN_MS = 45_000  # a rebalance waits this long for a member that does not come; the default is 5 minutes
HEARTBEAT_MS = 500  # a member hears of a rebalance through its heartbeat, and all the others wait for it

_CONSUMER = {
    "auto_offset_reset": "none",  # `Reader` resets, and says so
    "isolation_level": "read_committed",
    "enable_auto_commit": False,
    "fetch_max_wait_ms": 200,  # other requests to that broker queue behind a fetch
    "fetch_max_bytes": 8 << 20,
    "metadata_max_age_ms": 3_000,  # how soon added partitions are noticed
}


class Stopped(Exception):
    """The service stops while a loop is getting ready, and has nothing to commit."""


@dataclass(frozen=True)
class Context:
    """What a loop keeps from one session to the next."""

    role: str
    name: str  # unique among running processes, and the same after a restart
    connection: Connection
    options: ServeOptions
    metrics: Metrics
    pulse: Pulse
    stop: threading.Event

    @property
    def alone(self) -> bool:
        return self.options.role == self.role


class Session:
    def __init__(self, context: Context, cleanup: ExitStack) -> None:
        self.context, self.cleanup = context, cleanup
        self._connection = context.connection
        self.partition_count = ensure_topics(self._connection, context.options.partitions)
        self._admin = self._connection.admin()
        cleanup.callback(self._admin.close)

    def running(self) -> bool:
        """The condition of every loop, which also tells the watchdog that it turns."""
        self.context.pulse.beat()
        return not self.context.stop.is_set()

    def keep_waiting(self) -> None:
        if not self.running():
            raise Stopped

    def report_contact(self, group: Membership) -> None:
        self.context.pulse.waiting_for = None if group.in_contact else KAFKA

    def name(self, topic: Topic) -> str:
        return topic.named(self._connection.prefix)

    def partitions(self, *topics: Topic) -> list[TopicPartition]:
        described = self._admin.describe_topics([self.name(topic) for topic in topics])
        return [TopicPartition(t["name"], p["partition_index"]) for t in described for p in t["partitions"]]

    def ends(self, partitions: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        """Where these end, open transactions included.

        A `read_committed` consumer's own `end_offsets` stops at the first open transaction, and so would
        hide what was committed after it.
        """
        found = self._admin.list_partition_offsets(dict.fromkeys(partitions, OffsetSpec.LATEST))
        return {tp: place.offset for tp, place in found.items()}

    def read_to(self, reader: Reader, ends: Offsets) -> Iterator[list[Record]]:
        """Each poll's records, until `ends`. A dead process's open transaction can hold this up a while."""
        positions, moved_at = reader.positions(), time.monotonic()
        while not reader.reached(ends):
            self.keep_waiting()
            yield reader.poll(WAIT_SECONDS)
            if positions != (positions := reader.positions()):
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > self.context.options.session_seconds + ABORT_DELAY_SECONDS:
                raise StartAfresh(f"can't read to the end of {', '.join(sorted({tp.topic for tp in ends}))}")

    def transactions(self, name: str) -> Transactions:
        transactions = Transactions(self._connection, name, self.context.options.session_seconds)
        self.cleanup.callback(transactions.close)
        transactions.fence()
        transactions.look_up_topics()
        return transactions

    def reader(self, **options: Any) -> Reader:
        consumer = self._connection.consumer(**_CONSUMER | options)
        self.cleanup.callback(consumer.close, autocommit=False, timeout_ms=CLOSE_MS)
        return Reader(consumer, self.context.metrics)

    def join(self, group: str, topic: Topic, on_revoke: Callable[[], None] = lambda: None) -> Membership:
        self.context.pulse.waiting_for = GROUP
        seconds = self.context.options.session_seconds
        # If our predecessor was killed, it is still a member. Failing that, its session times out.
        with suppress(KafkaError):
            self._admin.remove_group_members(group, [MemberToRemove(group_instance_id=self.context.name)])
        reader = self.reader(
            group_id=group,
            group_instance_id=self.context.name,
            session_timeout_ms=int(seconds * 1000),
            max_poll_interval_ms=max(REJOIN_MS, int(seconds * 1000)),
            heartbeat_interval_ms=min(HEARTBEAT_MS, int(seconds * 1000 / 4)),
            # Whatever moves must be restored; and the trainer that publishes keeps its place.
            partition_assignment_strategy=[groups.ASSIGNOR],
        )
        reader.consumer.partitions_for_topic(self.name(topic))  # or the first assignment may be empty
        return Membership(reader, self.name(topic), seconds, on_revoke)
