"""One life of a loop: the Kafka clients that it opens, and that all close when it ends."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from kafka import TopicPartition
from kafka.admin import MemberToRemove
from kafka.errors import KafkaError

from ...http.health import GROUP, KAFKA, Pulse
from ...http.metrics import Metrics
from ...records.topics import USUAL_TOPICS, Record, Topic
from ...settings import EventOptions
from ...wire.events.registry import Registry
from .. import cluster
from ..cluster import Shape
from ..compat.assignor import StickyByTopic
from ..connection import Connection
from ..failures import explained
from ..layouts import record_room
from ..topic_setup import ensure_topics
from ..transactions import Transactions
from .membership import Membership, StartAfresh, TopicsChanged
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
    "fetch_max_bytes": 4 << 20,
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
    _: KW_ONLY
    events: EventOptions | None = None
    registry: Registry | None = None
    # For topics whose limit we may not read: the room that is left to try, once a batch was refused.
    guessed_room: dict[str, int] = field(default_factory=dict)
    # The latest record of each key of the models and control topics, in case Kafka loses them.
    published: dict[tuple[str, bytes], Record] = field(default_factory=dict)

    @property
    def alone(self) -> bool:
        return self.options.role == self.role

    @property
    def topics(self) -> tuple[Topic, ...]:
        """Those of ours that it needs."""
        return tuple(Topic) if self.events else USUAL_TOPICS

    @property
    def source(self) -> str | None:
        return self.events.source if self.events and self.role == "worker" else None

    def ensure_topics(self) -> int:
        options, source = self.options, self.events.source if self.events else None
        return ensure_topics(self.connection, options.partitions, self.topics, options.replicas, source)


class Session:
    """It holds only while the topics are what they were when it began."""

    def __init__(self, context: Context, cleanup: ExitStack) -> None:
        self.context, self.cleanup = context, cleanup
        self._connection = context.connection
        self.partition_count = context.ensure_topics()
        self.admin = self._connection.admin()
        cleanup.callback(self.admin.close)
        ours = {topic: self.name(topic) for topic in context.topics}
        self._names = [*ours.values(), *filter(None, [context.source])]
        with explained(self._connection.bootstrap):
            self.shapes = cluster.shapes(self.admin, self._names)
            cluster_id = self.admin.describe_cluster()["cluster_id"]
            settings = cluster.configs(self.admin, ours.values())
        if set(ours.values()) - self.shapes.keys() or self.width(Topic.TASKS) != self.partition_count:
            raise TopicsChanged("its topics changed while it connected")
        self.topic_ids = {name: f"{cluster_id}/{shape.id}" for name, shape in self.shapes.items()}
        self.room = {topic: record_room(settings[name]) for topic, name in ours.items()}
        for topic, name in ours.items():
            if not settings[name]:
                self.room[topic] = context.guessed_room.get(name, self.room[topic])
        self._starts: dict[TopicPartition, int] = {}

    def width(self, topic: Topic) -> int:
        return self.shapes[self.name(topic)].partitions

    def is_stale(self, name: str, topic_id: str | None) -> bool:
        """Whether an offset that was stored with this id is of an earlier topic of that name.

        One from another cluster is trusted: a mirror has translated it.
        """
        cluster_id, slash, _ = self.topic_ids[name].rpartition("/")
        return bool(topic_id and topic_id.startswith(cluster_id + slash) and topic_id != self.topic_ids[name])

    def guard(self, partitions: Iterable[TopicPartition]) -> None:
        """These must lose no records from now on. Compaction does not move a partition's start."""
        self._starts |= cluster.starts(self.admin, partitions)

    def truncated(self) -> list[TopicPartition]:
        return [
            tp for tp, start in cluster.starts(self.admin, self._starts).items() if start > self._starts[tp]
        ]

    def check_topics(self) -> None:
        now = cluster.shapes(self.admin, self._names)
        changes = [_change(name, self.shapes.get(name), now.get(name)) for name in self._names]
        if not any(changes):
            changes = [f"{tp.topic} has lost records" for tp in self.truncated()]
        if any(changes):
            raise TopicsChanged(", and ".join(dict.fromkeys(filter(None, changes))))

    def check_ids(self, names: Collection[str]) -> None:
        """A consumer fetches by name, and goes on at its old offset in a topic that was made again."""
        now = cluster.shapes(self.admin, names)
        for name in names:
            if name not in now or now[name].id != self.shapes[name].id:
                raise TopicsChanged(_change(name, self.shapes[name], now.get(name)))

    def running(self) -> bool:
        """The condition of every loop, which also tells the watchdog that it turns."""
        self.context.pulse.beat()
        return not self.context.stop.is_set()

    def keep_waiting(self) -> None:
        if not self.running():
            raise Stopped

    def report_contact(self, group: Membership, otherwise: str | None = None) -> None:
        self.context.pulse.waiting_for = otherwise if group.in_contact else KAFKA

    def name(self, topic: Topic) -> str:
        return topic.named(self._connection.prefix)

    def partitions(self, *topics: Topic) -> list[TopicPartition]:
        return [TopicPartition(self.name(topic), p) for topic in topics for p in range(self.width(topic))]

    def ends(self, partitions: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        return cluster.ends(self.admin, partitions)

    def read_to(self, reader: Reader, ends: Offsets) -> Iterator[list[Record]]:
        """Each poll's records, until `ends`. A dead process's open transaction can hold this up a while."""
        positions, moved_at = reader.positions(), time.monotonic()
        while not reader.reached(ends):
            self.keep_waiting()
            yield reader.poll(WAIT_SECONDS)
            if positions != (positions := reader.positions()):
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > self.context.options.session_seconds + ABORT_DELAY_SECONDS:
                names = ", ".join(sorted({tp.topic for tp in ends}))
                causes = "".join(f": {found}" for found in cluster.open_transactions(self.admin, ends)[:1])
                raise StartAfresh(f"can't read to the end of {names}{causes}")

    def transactions(self, name: str) -> Transactions:
        transactions = Transactions(self._connection, name, self.context.options.session_seconds, self.room)
        self.cleanup.callback(transactions.close)
        transactions.fence()
        transactions.look_up_topics()
        return transactions

    def reader(self, **options: Any) -> Reader:
        consumer = self._connection.consumer(**_CONSUMER | options)
        self.cleanup.callback(consumer.close, autocommit=False, timeout_ms=CLOSE_MS)
        return Reader(consumer, self._count_expired)

    def join(self, group: str, topics: list[str], on_revoke: Callable[[], None] = lambda: None) -> Membership:
        self.context.pulse.waiting_for = GROUP
        seconds = self.context.options.session_seconds
        # If our predecessor was killed, it is still a member. Failing that, its session times out.
        with suppress(KafkaError):
            self.admin.remove_group_members(group, [MemberToRemove(group_instance_id=self.context.name)])
        reader = self.reader(
            group_id=group,
            group_instance_id=self.context.name,
            session_timeout_ms=int(seconds * 1000),
            max_poll_interval_ms=max(REJOIN_MS, int(seconds * 1000)),
            heartbeat_interval_ms=min(HEARTBEAT_MS, int(seconds * 1000 / 4)),
            # Whatever moves must be restored; and the trainer that publishes keeps its place.
            partition_assignment_strategy=[StickyByTopic],
        )
        for topic in topics:
            reader.consumer.partitions_for_topic(topic)  # or the first assignment may be empty
        return Membership(reader, topics, seconds, on_revoke)

    def _count_expired(self, name: str) -> None:
        self.context.metrics.count_expired("source" if name == self.context.source else name)


def _change(name: str, before: Shape | None, now: Shape | None) -> str:
    if before == now:
        return ""
    if before is None or now is None:
        return f"{name} has been {'created' if now else 'deleted'}"
    return f"{name} now has {now.partitions} partitions" if now.id == before.id else f"{name} was made again"
