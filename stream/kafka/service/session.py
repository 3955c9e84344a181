"""One life of a loop: the Kafka clients that it opens, and its watch over the topics."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from kafka import ConsumerRebalanceListener, KafkaConsumer, TopicPartition
from kafka.admin import MemberToRemove
from kafka.errors import KafkaError, OffsetOutOfRangeError

from taskmix.state.errors import Unreachable
from taskmix.state.model.kinds import Model

from ...http.health import GROUP, KAFKA, Pulse, Stall
from ...http.metrics import Metrics
from ...records.topics import USUAL_TOPICS, Record, Topic
from ...settings import Settings
from ...wire.events.registry import Registry
from ..cluster import Cluster, Offsets, Shape
from ..compat import fetching, groups
from ..compat.groups import StickyByTopic
from ..connection import Connection
from ..failures import explained
from ..topic_setup import ensure_topics, record_room
from ..transactions import Transactions
from .options import ServeOptions

WAIT_SECONDS = 0.02
LOOK_SECONDS = 2.0  # between looks at the topics
ABORT_DELAY_SECONDS = 15  # a broker looks for timed-out transactions every 10 s
CLOSE_MS = 2_000  # to leave a group; if the broker is away, our session times out by itself
REJOIN_MS = 45_000  # a rebalance waits this long for a member that does not come; the default is 5 minutes
HEARTBEAT_MS = 500  # a member hears of a rebalance through its heartbeat, and all the others wait for it

_CONSUMER = {
    "auto_offset_reset": "none",  # `Reader` resets, and says so
    "fetch_max_wait_ms": 200,  # other requests to that broker queue behind a fetch
    "fetch_max_bytes": 4 << 20,
    "metadata_max_age_ms": 3_000,  # how soon added partitions are noticed
}
log = logging.getLogger(__name__)

POLL_RECORDS = 4096  # enough to spread the cost of a poll, and of a call into numpy


class StartAfresh(Exception):
    """A loop can't go on with what it holds, though nothing is wrong with it."""


class TopicsChanged(StartAfresh):
    """A topic has come or gone, gained partitions or lost records."""


class Reader:
    """Wraps a consumer that has no policy for resetting offsets."""

    def __init__(self, consumer: KafkaConsumer, count_expired: Callable[[str], None]) -> None:
        self.consumer = consumer
        self._count_expired = count_expired

    def seek(self, starts: Mapping[TopicPartition, int | None]) -> None:
        """To the earliest record, where the start is None."""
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

    def positions(self) -> Offsets:
        return fetching.positions(self.consumer)

    def progress(self) -> Offsets:
        return fetching.progress(self.consumer)

    def reached(self, ends: Offsets) -> bool:
        """By position: the last offsets may be transaction markers, or deleted, and yield no record."""
        progress = self.progress()
        return all(progress.get(tp, -1) >= end for tp, end in ends.items())

    def lag(self, done: Offsets) -> int:
        return sum(max((self.consumer.highwater(tp) or 0) - offset, 0) for tp, offset in done.items())

    def _resume_from_earliest(self, tp: TopicPartition, offset: int) -> None:
        earliest = self.consumer.beginning_offsets([tp])[tp]
        place, remedy = f"{tp.topic} [{tp.partition}]", ""
        if earliest > offset:
            loss = f"offsets {offset} to {earliest - 1} of {place} expired before they were read"
            remedy = ". Raise the topic's retention, or keep the lag lower"
        else:
            loss = f"{place} ends before offset {offset}, so it was truncated or made anew"
        log.error("RECORDS LOST: %s. Going on from the earliest record, with all state kept%s", loss, remedy)
        self._count_expired(tp.topic)
        self.consumer.seek(tp, earliest)


class Member(Reader, ConsumerRebalanceListener):  # type: ignore[misc]
    """Of a consumer group. Partitions arrive paused; their owner seeks and resumes them.

    The three callbacks run on the consumer's own thread, while ours waits inside `poll`.
    """

    proof: Any = None  # that a commit needs: the group's metadata, as of the latest assignment
    assigned: set[TopicPartition] | None = None  # after a rebalance, until it is taken
    _error: Exception | None = None

    def join(self, topics: list[str], patience: float, on_revoke: Callable[[], None]) -> None:
        for topic in topics:
            self.consumer.partitions_for_topic(topic)  # or the first assignment may be empty
        self._patience, self._on_revoke, self._contact = patience, on_revoke, time.monotonic()
        self.consumer.subscribe(topics, listener=self)

    @property
    def in_contact(self) -> bool:
        return groups.in_contact(self.consumer)

    def poll(self, seconds: float, limit: int = POLL_RECORDS) -> list[Record]:
        records = super().poll(seconds, limit)
        if self._error:
            raise self._error
        if self.in_contact:
            self._contact = time.monotonic()
        elif time.monotonic() - self._contact > self._patience:
            raise Unreachable(f"Kafka has not answered for {self._patience:g} s")
        return records

    def take_assignment(self) -> set[TopicPartition] | None:
        """All our partitions, once after each rebalance."""
        assigned, self.assigned = self.assigned, None
        return assigned

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self.consumer.pause(*assigned)
        self.seek(dict.fromkeys(assigned, 0))  # without any position, `poll` would raise
        # Not taken later: once we are expelled it has no generation, and the broker then checks nothing.
        self.proof = self.consumer.group_metadata()
        self.assigned = set(assigned)

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        try:
            if revoked and not self._error:
                self._on_revoke()
        except Exception as error:
            self._error = error

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self._error = StartAfresh("the group went on without it")


class Stopped(Exception):
    """The service stops while a loop is getting ready, and has nothing to commit."""


@dataclass(frozen=True)
class Context:
    """What a loop keeps from one session to the next."""

    connection: Connection
    settings: Settings
    options: ServeOptions
    initial: Model | None
    registry: Registry | None
    metrics: Metrics
    pulses: Mapping[str, Pulse]  # of all the roles in this process
    stop: threading.Event
    role: str
    name: str  # unique among running processes, and the same after a restart
    # For topics whose limit we may not read: the room that is left to try, once a batch was refused.
    guessed_room: dict[str, int] = field(default_factory=dict)
    # The latest record of each key of the models and control topics, in case Kafka loses them.
    published: dict[tuple[str, bytes], Record] = field(default_factory=dict)

    @property
    def pulse(self) -> Pulse:
        return self.pulses[self.role]


class Session:
    """It holds only while the topics are what they were when it began. `cleanup` closes its clients."""

    def __init__(self, context: Context, cleanup: ExitStack) -> None:
        self.context, self.cleanup, self.pulse = context, cleanup, context.pulse
        connection, options, events = context.connection, context.options, context.settings.events
        self.options, self.metrics = options, context.metrics
        self.prefix, self.name = connection.prefix, connection.topic
        topics, source = (tuple(Topic), events.source) if events else (USUAL_TOPICS, None)
        self.source = source if context.role == "worker" else None
        self.partition_count = ensure_topics(connection, options.partitions, topics, options.replicas, source)
        self.cluster = Cluster(cleanup.enter_context(connection.admin()), self.prefix)
        ours = {self.name(topic): topic for topic in topics}
        self._names = [*ours, *filter(None, [self.source])]
        with explained(connection.bootstrap):
            self.shapes = self.cluster.shapes(self._names)
            cluster_id = self.cluster.admin.describe_cluster()["cluster_id"]
            settings = self.cluster.configs(ours)
        if ours.keys() - self.shapes.keys() or len(self.partitions(Topic.TASKS)) != self.partition_count:
            raise TopicsChanged("its topics changed while it connected")
        self.topic_ids = {name: f"{cluster_id}/{shape.id}" for name, shape in self.shapes.items()}
        guessed = {ours[name]: room for name, room in context.guessed_room.items() if not settings[name]}
        self.room = {topic: record_room(settings[name]) for name, topic in ours.items()} | guessed
        self._starts: Offsets = {}
        self._waiting: dict[tuple[TopicPartition, int], float] = {}  # since when a reader is at an offset
        self._looked_at, self._began = time.monotonic(), self.pulse.clock
        cleanup.callback(setattr, self.pulse, "blocked", None)

    def partitions(self, *topics: Topic | str) -> list[TopicPartition]:
        names = map(self.name, topics)
        return [TopicPartition(name, p) for name in names for p in range(self.shapes[name].partitions)]

    def running(self) -> bool:
        """The condition of every loop, which also tells the watchdog that it turns."""
        self.pulse.beat()
        return not self.context.stop.is_set()

    def keep_waiting(self) -> None:
        if not self.running():
            raise Stopped

    def report_contact(self, group: Member, otherwise: str | None = None) -> None:
        self.pulse.waiting_for = otherwise if group.in_contact else KAFKA

    def transactions(self, name: str) -> Transactions:
        transactions = Transactions(self.context.connection, name, self.options.session_seconds, self.room)
        self.cleanup.callback(transactions.close)
        transactions.fence()
        return transactions

    def reader(self, starts: Mapping[TopicPartition, int | None], **options: Any) -> Reader:
        reader = Reader(self._consumer(**options), self.count_expired)
        reader.consumer.assign(list(starts))
        reader.seek(starts)
        return reader

    def join(self, group: str, topics: list[str], on_revoke: Callable[[], None] = lambda: None) -> Member:
        self.pulse.waiting_for = GROUP
        name, session_ms = self.context.name, int(self.options.session_seconds * 1000)
        # If our predecessor was killed, it is still a member. Failing that, its session times out.
        with suppress(KafkaError):
            self.cluster.admin.remove_group_members(group, [MemberToRemove(group_instance_id=name)])
        consumer = self._consumer(
            group_id=group,
            group_instance_id=name,
            session_timeout_ms=session_ms,
            max_poll_interval_ms=max(REJOIN_MS, session_ms),
            heartbeat_interval_ms=min(HEARTBEAT_MS, session_ms // 4),
            # Whatever moves must be restored; and the trainer that publishes keeps its place.
            partition_assignment_strategy=[StickyByTopic],
        )
        member = Member(consumer, self.count_expired)
        member.join(topics, self.options.session_seconds, on_revoke)
        return member

    def _consumer(self, **options: Any) -> Any:
        consumer = self.context.connection.consumer(**_CONSUMER | options)
        self.cleanup.callback(consumer.close, autocommit=False, timeout_ms=CLOSE_MS)
        return consumer

    def count_expired(self, name: str) -> None:
        topic = "source" if name == self.source else name.rpartition(".")[2]
        self.metrics["expired_offsets_total"].labels(topic).inc()

    def read_to_end(self, reader: Reader, partitions: Iterable[TopicPartition]) -> Iterator[list[Record]]:
        """Each poll's records, up to the present. A dead process's open transaction can hold this up."""
        ends, positions, moved_at = self.cluster.ends(partitions), reader.positions(), time.monotonic()
        while not reader.reached(ends):
            self.keep_waiting()
            yield reader.poll(WAIT_SECONDS)
            if positions != (positions := reader.positions()):
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > self.options.session_seconds + ABORT_DELAY_SECONDS:
                names = ", ".join(sorted({tp.topic for tp in ends}))
                causes = "".join(f": {found}" for found in self.cluster.open_transactions(ends)[:1])
                raise StartAfresh(f"can't read to the end of {names}{causes}")

    def read_whole(self, topic: Topic, numbers: Container[int]) -> Iterator[list[Record]]:
        """The same from the start of these partitions, with a reader of its own."""
        ends = self.cluster.ends(tp for tp in self.partitions(topic) if tp.partition in numbers)
        if filled := [tp for tp, end in ends.items() if end]:
            reader = self.reader(dict.fromkeys(filled))
            with reader.consumer:
                yield from self.read_to_end(reader, filled)

    def is_stale(self, name: str, topic_id: str | None) -> bool:
        """Whether an offset that was stored with this id is of an earlier topic of that name.

        One from another cluster is trusted: a mirror has translated it.
        """
        cluster_id, slash, _ = self.topic_ids[name].rpartition("/")
        return bool(topic_id and topic_id.startswith(cluster_id + slash) and topic_id != self.topic_ids[name])

    def guard(self, partitions: Iterable[TopicPartition]) -> None:
        """These must lose no records from now on. Compaction does not move a partition's start."""
        self._starts |= self.cluster.starts(partitions)

    def losses(self) -> list[str]:
        starts = self.cluster.starts(self._starts)
        return [f"{tp.topic} has lost records" for tp, start in starts.items() if start > self._starts[tp]]

    def remade(self, names: list[str]) -> list[str]:
        """A consumer fetches by name, and goes on at its old offset in a topic that was made again."""
        before, now = self.shapes, self.cluster.shapes(names)
        gone = [name for name in names if name not in now or now[name].id != before[name].id]
        return [_change(name, before[name], now.get(name)) for name in gone]

    def check_topics(self) -> None:
        before, now = self.shapes, self.cluster.shapes(self._names)
        changed = [name for name in self._names if before.get(name) != now.get(name)]
        if changes := [_change(name, before.get(name), now.get(name)) for name in changed] or self.losses():
            raise TopicsChanged(", and ".join(dict.fromkeys(changes)))

    def look_out(self, reader: Reader | None, outage: str | None = None, awaited: str | None = None) -> None:
        """Call it often, with why the loop holds input back and what input it lacks. Raises TopicsChanged."""
        if time.monotonic() - self._looked_at < LOOK_SECONDS:
            return
        with suppress(KafkaError):  # the loop notices a broker that is away, and says so
            self.check_topics()
            blocked = self._blockage(reader.progress(), outage) if reader else None
            if not blocked and awaited and self.pulse.clock - self._began > self.options.stall_seconds:
                blocked = Stall("outage", f"still waits for {awaited}")
            self.pulse.blocked = blocked
        self._looked_at = time.monotonic()

    def _blockage(self, progress: Offsets, outage: str | None) -> Stall | None:
        """Why input waits in vain, if it does."""
        ends, now, patience = self.cluster.ends(progress), self.pulse.clock, self.options.stall_seconds
        behind = [(tp, offset) for tp, offset in progress.items() if offset < ends[tp]]
        self._waiting = {place: self._waiting.get(place, now) for place in behind}
        if not (stuck := sorted(tp for (tp, _), since in self._waiting.items() if now - since > patience)):
            return None
        for transaction in self.cluster.open_transactions(stuck):
            if transaction.offset <= progress[transaction.place]:
                return Stall("open_transaction", f"is blocked: {transaction}")
        tp = stuck[0]
        waiting = f"has not got past offset {progress[tp]} of {tp.topic} [{tp.partition}] for {patience:g} s"
        if outage:
            return Stall("outage", f"{waiting}: {outage}")
        return Stall("stuck", f"{waiting}, though it ends at {ends[tp]}: the broker sends nothing")


def _change(name: str, before: Shape | None, now: Shape | None) -> str:
    if before is None or now is None:
        return f"{name} has been {'created' if now else 'deleted'}"
    return f"{name} now has {now.partitions} partitions" if now.id == before.id else f"{name} was made again"
