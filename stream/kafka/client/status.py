"""What Kafka alone can tell of a running service."""

from __future__ import annotations

import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from kafka import errors

from ...records.follower import Follower
from ...records.topics import Topic
from ...wire.deadletters import read_dead_letter
from ..connection import Connection
from ..failures import explained
from .client import predictions_in
from .tail import Tail
from .versions import read_history

RECENT_OFFSETS = 1_000  # how far back predictions and dead letters are sampled, over all partitions
RECENT_SECONDS = 3_600


@dataclass(frozen=True)
class Flow:
    """In messages, since an offset can't tell a task from a batch."""

    lag: dict[int, int]  # by partition
    arriving: float  # a second
    answered: float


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
    recent_unexplained: int = field(default=0, kw_only=True)  # predictions of such a kind, and no outliers


def survey(connection: Connection, seconds: float) -> Survey:
    """Rates are measured over `seconds`."""
    with explained(connection.bootstrap), connection.admin() as admin:
        flow = _flow(connection, admin, seconds)
        workers, trainers = (_members(admin, connection.prefix + role) for role in ("", ".trainer"))
    with Tail(connection, Topic.PREDICTIONS) as tail:
        records = tail.latest(max(RECENT_OFFSETS // len(flow.lag), 2))
        answers = (answer for record in records for answer in predictions_in(record))
        # The kind of each, or None for an outlier.
        kinds = Counter(
            None if answer["outlier"] > 0.5 else answer["component"]
            for answer in answers
            if answer["model_version"]
        )
    reasons: Counter[str] = Counter()
    last_error = None
    with Tail(connection, Topic.DEAD_LETTER) as tail:
        for record in tail.latest(RECENT_OFFSETS):
            if record.timestamp / 1000 > time.time() - RECENT_SECONDS:
                letter = read_dead_letter(record)
                reasons[letter.reason] += 1
                last_error = letter.error
    history = read_history(connection, 1)
    unexplained = sum(kinds[kind] for kind in history.model.unexplained_ids) if history.model else 0
    return Survey(
        workers,
        trainers,
        flow,
        history,
        kinds.total(),
        kinds[None],
        reasons,
        last_error,
        recent_unexplained=unexplained,
    )


def _members(admin: Any, group: str) -> int:
    described = admin.describe_groups([group])[group]
    if described["error"] and "GroupIdNotFound" not in described["error"]:
        raise errors.KafkaError(f"{group}: {described['error']}")
    return len(described["members"])


def _flow(connection: Connection, admin: Any, seconds: float) -> Flow:
    with Tail(connection, Topic.TASKS) as tail:
        starts, name = tail.starts(), connection.topic(Topic.TASKS)

        def look() -> tuple[float, dict[int, int], dict[int, int]]:
            committed = admin.list_group_offsets(connection.prefix)[connection.prefix]
            done = dict(starts)
            for place, found in committed.items():
                if place.topic == name and place.partition in done:
                    done[place.partition] = max(found.offset, starts[place.partition])
            return time.monotonic(), done, tail.ends()

        began, done_before, ends_before = look()
        time.sleep(seconds)
        ended, done, ends = look()
    return Flow(
        lag={partition: max(ends[partition] - done[partition], 0) for partition in done},
        arriving=(sum(ends.values()) - sum(ends_before.values())) / (ended - began),
        answered=(sum(done.values()) - sum(done_before.values())) / (ended - began),
    )
