"""What Kafka alone can tell of a running service: its state, and the replies that it has served."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import msgspec
from kafka import TopicPartition
from msgspec.structs import replace as amend

from taskmix.state.storage.formats import PARSE_ERRORS

from ...records.follower import Follower
from ...records.stalls import stalls_in
from ...records.topics import USUAL_TOPICS, Record, Topic
from ...wire.deadletters import DeadLetter, read_dead_letter
from ...wire.event_messages import EventReply
from ...wire.refusals import Reason
from ..cluster import Cluster, Offsets, OpenTransaction, asking
from ..connection import Connection
from .client import predictions_in
from .orders import read_history
from .tail import NoSuchTopic, Tail, by_number

RECENT_OFFSETS = 1_000  # how far back predictions and dead letters are sampled, over all partitions
RECENT_SECONDS = 3_600
OPEN_SECONDS = 10  # a transaction that stays open for longer is reported
_decode = msgspec.json.Decoder(EventReply).decode


@dataclass(frozen=True)
class Flow:
    """In messages, since an offset can't tell a task from a batch."""

    lag: dict[int, int]  # by partition
    arriving: float  # a second
    answered: float
    source_lag: dict[str, int] = field(default_factory=dict)  # by topic of events


@dataclass(frozen=True)
class Survey:
    workers: int
    trainers: int
    flow: Flow
    history: Follower
    recent_predictions: int
    recent_outliers: int
    dead_letters: Counter[str]  # by reason, among the latest, from the last RECENT_SECONDS
    last_error: str | None
    missing_topics: Sequence[str] = ()
    blockages: Sequence[OpenTransaction] = ()
    stalls: Sequence[str] = ()  # as the processes themselves report them
    missing_source: str | None = None
    recent_unexplained: int = field(default=0, kw_only=True)  # predictions of such a kind, and no outliers


def survey(connection: Connection, seconds: float) -> Survey:
    """Rates are measured over `seconds`."""
    ours, history = [connection.topic(topic) for topic in USUAL_TOPICS], Follower()
    with suppress(NoSuchTopic):
        history = read_history(connection, 1)
    source = history.fields.source if history.fields else None
    with asking(connection) as cluster:
        if not (found := cluster.partitions(*ours)):
            raise NoSuchTopic(connection, Topic.TASKS)
        (workers, trainers), sources = cluster.running(), cluster.source_partitions(source)
        tasks = [tp for tp in found if tp.topic == connection.topic(Topic.TASKS)]
        flow = _flow(cluster, tasks, sources or [], seconds)
        transactions = cluster.open_transactions(found + (sources or []))
    kinds, letters = _recent_kinds(connection, max(len(flow.lag), 1)), _recent_letters(connection)
    unexplained = sum(kinds[kind] for kind in history.model.unexplained_ids) if history.model else 0
    return Survey(
        workers,
        trainers,
        flow,
        history,
        kinds.total(),
        kinds[None],
        Counter(letter.reason for letter in letters),
        letters[-1].error if letters else None,
        [name for name in ours if TopicPartition(name, 0) not in found],
        [transaction for transaction in transactions if transaction.seconds > OPEN_SECONDS],
        stalls_in(_latest(connection, Topic.CONTROL, RECENT_OFFSETS), time.time()),
        source if sources == [] else None,
        recent_unexplained=unexplained,
    )


def _recent_kinds(connection: Connection, partitions: int) -> Counter[int | None]:
    """Of the latest predictions. An outlier's is None."""
    records = _latest(connection, Topic.PREDICTIONS, max(RECENT_OFFSETS // partitions, 2))
    answers = (answer for record in records for answer in predictions_in(record) if answer["model_version"])
    return Counter(None if answer["outlier"] > 0.5 else answer["component"] for answer in answers)


def _recent_letters(connection: Connection) -> list[DeadLetter]:
    """Without their values, and without a source's deletes, which are nobody's fault."""
    letters = (
        read_dead_letter(amend(record, value=None))
        for record in _latest(connection, Topic.DEAD_LETTER, RECENT_OFFSETS)
        if record.timestamp / 1000 > time.time() - RECENT_SECONDS
    )
    return [letter for letter in letters if letter.reason != Reason.NO_EVENT]


def _latest(connection: Connection, topic: Topic, offsets: int) -> Iterable[Record]:
    with suppress(NoSuchTopic), Tail(connection, topic) as tail:
        yield from tail.latest(offsets)


def _flow(
    cluster: Cluster, tasks: list[TopicPartition], sources: list[TopicPartition], seconds: float
) -> Flow:
    """An event passes through the tasks topic after its source, so the rates are those of that topic."""

    def look() -> tuple[float, int, int, Offsets]:
        lag = cluster.unread(ends := cluster.ends(tasks + sources))
        return time.monotonic(), sum(ends[tp] for tp in tasks), sum(ends[tp] - lag[tp] for tp in tasks), lag

    began, arrived_before, answered_before, _ = look()
    time.sleep(seconds)
    ended, arrived, answered, lag = look()
    return Flow(
        {tp.partition: lag[tp] for tp in tasks},
        (arrived - arrived_before) / (ended - began),
        (answered - answered_before) / (ended - began),
        {sources[0].topic: sum(lag[tp] for tp in sources)} if sources else {},
    )


def served_replies(
    connection: Connection, since_ms: int | None, on_progress: Callable[[float, float], None]
) -> Iterator[tuple[Record, EventReply]]:
    """Up to the topic's present end. Other records, such as the replies to task messages, are passed over."""
    with Tail(connection, Topic.PREDICTIONS) as tail:
        starts, ends = tail.starts(), tail.ends()
        if since_ms is not None:
            with asking(connection) as cluster:
                starts = by_number(cluster.starts_at(cluster.partitions(tail.name), since_ms))
        total = sum(end - starts[partition] for partition, end in ends.items())
        for number, record in enumerate(tail.between(starts, ends)):
            if number % 1000 == 0:
                on_progress(number, total)
            try:
                reply = _decode(record.value or b"")
            except PARSE_ERRORS:
                continue
            yield record, reply
