"""What Kafka alone can tell of a running service: its state, and the replies that it has served."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import msgspec
from kafka import TopicPartition
from msgspec.structs import replace as amend

from taskmix.state.storage.formats import PARSE_ERRORS

from ...records.control import stalls_in
from ...records.follower import Follower
from ...records.topics import USUAL_TOPICS, Record, Topic
from ...wire.deadletters import DeadLetter, read_dead_letter
from ...wire.event_messages import EventReply
from ...wire.refusals import Reason
from ..cluster import Cluster, Offsets, asking
from ..connection import Connection
from .client import predictions_in
from .orders import read_history
from .tail import NoSuchTopic, Tail, by_number

Status = dict[str, Any]  # by the names that `taskmix status --json` prints

RECENT_OFFSETS = 1_000  # how far back predictions and dead letters are sampled, over all partitions
RECENT_SECONDS = 3_600
OPEN_SECONDS = 10  # a transaction that stays open for longer is reported
_decode = msgspec.json.Decoder(EventReply).decode


def survey(connection: Connection, seconds: float) -> tuple[Status, Follower]:
    """The service's figures, with rates measured over `seconds`, and what it has published."""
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
    kinds, letters = _recent_kinds(connection, max(len(tasks), 1)), _recent_letters(connection)
    unexplained = history.model.unexplained_ids if history.model else []
    status = {
        "workers": workers,
        "trainers": trainers,
        **flow,
        "missing_topics": [name for name in ours if TopicPartition(name, 0) not in found],
        "missing_source": source if sources == [] else None,
        "field_problems": history.fields.problems() if history.fields else [],
        "blockages": [f"For {age(one.seconds)}, {one}" for one in transactions if one.seconds > OPEN_SECONDS],
        "stalls": stalls_in(_latest(connection, Topic.CONTROL, RECENT_OFFSETS), time.time()),
        "recent_predictions": kinds.total(),
        "recent_outliers": kinds[None],
        "recent_unexplained": sum(kinds[kind] for kind in unexplained),
        "recent_dead_letters": dict(Counter(letter.reason for letter in letters).most_common()),
        "last_error": letters[-1].error if letters else None,
    }
    return status, history


def age(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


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
) -> Status:
    """In messages, since an offset can't tell a task from a batch.

    An event passes through the tasks topic after its source, so the rates are those of that topic.
    """

    def look() -> tuple[float, int, int, Offsets]:
        lag = cluster.unread(ends := cluster.ends(tasks + sources))
        return time.monotonic(), sum(ends[tp] for tp in tasks), sum(ends[tp] - lag[tp] for tp in tasks), lag

    began, arrived_before, answered_before, _ = look()
    time.sleep(seconds)
    ended, arrived, answered, lag = look()
    return {
        "lag": sum(lag[tp] for tp in tasks),
        "lag_by_partition": [lag[tp] for tp in tasks],
        "source_lag": {sources[0].topic: sum(lag[tp] for tp in sources)} if sources else {},
        "arriving_per_second": (arrived - arrived_before) / (ended - began),
        "answered_per_second": (answered - answered_before) / (ended - began),
    }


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
