"""Creates our topics, and checks the settings of those that exist."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from kafka import errors
from kafka.admin import ConfigResource

from taskmix.state.errors import InputError, Unreachable

from ..records.topics import MAX_RECORD_BYTES, USUAL_TOPICS, Topic
from .connection import Connection
from .failures import explained

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 4
MOST_REPLICAS = 3  # enough to lose one broker and still write to two
READY_SECONDS = 30  # for a new topic to be known and have its leaders

_KAFKA_MESSAGE_BYTES = 1_048_588  # a broker's default limit
_FRAMING_BYTES = 1_000  # around one record in its batch
_DAY_MS = 86_400_000


@dataclass(frozen=True)
class Layout:
    wide: bool = False  # it has the tasks topic's partition count; otherwise one partition
    compacted: bool = False
    retention_days: int | None = None  # None leaves it to the cluster

    @property
    def configs(self) -> dict[str, str]:
        configs = {"cleanup.policy": "compact" if self.compacted else "delete"}
        if self.compacted:  # the newest segment is never compacted, and every start reads it
            configs["segment.bytes"] = str(64 << 20)
        if self.retention_days:
            configs["retention.ms"] = str(self.retention_days * _DAY_MS)
        return configs


LAYOUTS = {
    Topic.TASKS: Layout(wide=True),
    Topic.PREDICTIONS: Layout(wide=True),
    Topic.DEAD_LETTER: Layout(retention_days=30),  # time for a person to notice, fix and redrive
    Topic.ANOMALIES: Layout(),
    Topic.RECLUSTER: Layout(retention_days=7),  # a trainer that lost its folder rebuilds from these two
    Topic.SUMMARIES: Layout(retention_days=7),
    Topic.MODELS: Layout(compacted=True),
    Topic.CONTROL: Layout(compacted=True),
    Topic.CHANGELOG: Layout(wide=True, compacted=True),
}


def ensure_topics(
    connection: Connection, partitions: int | None = None, topics: Iterable[Topic] = USUAL_TOPICS
) -> int:
    """Create what is missing, check the rest, and return the tasks topic's partition count.

    `partitions` counts only when the tasks topic is new. Call again when that topic has grown: the changelog
    then grows to match. Nothing is asked of the cluster that is not needed, so a service whose topics were
    made for it needs no right to create or alter.
    """
    names = {topic: connection.topic(topic) for topic in (Topic.TASKS, *topics)}
    tasks = names[Topic.TASKS]
    with explained(connection.bootstrap), connection.admin() as admin:
        counts = partition_counts(admin, names.values())
        width = counts.get(tasks) or partitions or DEFAULT_PARTITIONS
        if missing := {topic: name for topic, name in names.items() if name not in counts}:
            _create(admin, missing, width)
            counts = _await_partitions(admin, dict.fromkeys(names.values(), 1))
            width = counts[tasks]  # another process may have been first
        if partitions and partitions != width:
            log.warning(
                "%s already has %d partitions, so --partitions %d has no effect", tasks, width, partitions
            )
        _check(admin, names, counts)
        if Topic.CHANGELOG in names and counts[names[Topic.CHANGELOG]] < width:
            _widen(admin, names[Topic.CHANGELOG], width)
    return width


def partition_counts(admin: Any, names: Iterable[str]) -> dict[str, int]:
    """Of those topics that exist."""
    counts = {}
    for topic in admin.describe_topics(list(names)):
        failure = errors.for_code(topic["error_code"])
        if failure is errors.NoError:
            counts[topic["name"]] = len(topic["partitions"])
        elif failure is not errors.UnknownTopicOrPartitionError:
            raise failure(topic["name"])
    return counts


def _create(admin: Any, names: dict[Topic, str], width: int) -> None:
    replicas = min(MOST_REPLICAS, len(admin.describe_cluster()["brokers"]))
    wanted: dict[str, dict[str, Any]] = {}
    for topic, name in names.items():
        configs = LAYOUTS[topic].configs | {"min.insync.replicas": str(max(1, replicas - 1))}
        if topic is not Topic.TASKS:
            configs["max.message.bytes"] = str(_KAFKA_MESSAGE_BYTES)
        count = width if LAYOUTS[topic].wide else 1
        wanted[name] = {"num_partitions": count, "replication_factor": replicas, "configs": configs}
    created, refused = [], {}
    for result in admin.create_topics(wanted, raise_errors=False)["topics"]:
        failure = errors.for_code(result["error_code"])
        if failure is errors.NoError:
            created.append(result["name"])
        elif failure.retriable:
            raise failure(result["error_message"])
        elif failure is not errors.TopicAlreadyExistsError:
            refused[result["name"]] = result["error_message"] or failure.__name__
    if created:
        log.info("Created %s, with replication factor %d", ", ".join(sorted(created)), replicas)
    if refused:
        needs = "; ".join(_describe(name, wanted[name]) for name in wanted if name in refused)
        reason = next(iter(refused.values())).rstrip(".")
        raise InputError(f"Kafka would not create missing topics ({reason}). Have these made: {needs}")


def _describe(name: str, spec: dict[str, Any]) -> str:
    return f"{name} (partitions={spec['num_partitions']}, cleanup.policy={spec['configs']['cleanup.policy']})"


def _await_partitions(admin: Any, least: dict[str, int]) -> dict[str, int]:
    deadline = time.monotonic() + READY_SECONDS
    while True:
        counts = partition_counts(admin, least)
        if all(counts.get(name, 0) >= count for name, count in least.items()):
            return counts
        if time.monotonic() > deadline:
            raise Unreachable(
                f"Kafka has not set up {', '.join(least)} after {READY_SECONDS} s. Check the cluster"
            )
        time.sleep(0.05)


def _widen(admin: Any, name: str, width: int) -> None:
    [result] = admin.create_partitions({name: width}, raise_errors=False).results
    failure = errors.for_code(result.error_code)
    if failure.retriable:
        raise failure(result.error_message)
    if failure not in (
        errors.NoError,
        errors.InvalidPartitionsError,
    ):  # the latter: another process was first
        raise InputError(
            f"{name} has fewer partitions than the tasks topic, and Kafka would not add any "
            f"({failure.__name__}). Run: kafka-topics.sh --alter --topic {name} --partitions {width}"
        )
    _await_partitions(admin, {name: width})
    log.info("%s now has %d partitions, like the tasks topic", name, width)


def _check(admin: Any, names: dict[Topic, str], counts: dict[str, int]) -> None:
    resources = [ConfigResource("topic", name) for name in names.values()]
    described = admin.describe_configs(resources, config_filter="all").get("topic", {})
    faults = []
    for topic, name in names.items():
        configs = {key: entry["value"] for key, entry in described.get(name, {}).items()}
        if not configs:
            log.debug("The settings of %s can't be read, so they are not checked", name)
        faults += _faults(topic, name, counts[name], configs)
    if faults:
        raise InputError("; ".join(faults))


def _faults(topic: Topic, name: str, partitions: int, configs: dict[str, str]) -> list[str]:
    """The settings that would lose or reorder records."""
    layout, faults = LAYOUTS[topic], []
    alter = f"Run: kafka-configs.sh --alter --topic {name} --add-config"
    policy = layout.configs["cleanup.policy"]
    if (found := configs.get("cleanup.policy", policy)) != policy:
        harm = "its state would expire" if layout.compacted else "records that share a key would be dropped"
        faults.append(f"{name} has cleanup.policy={found}, so {harm}. {alter} cleanup.policy={policy}")
    limit = int(configs.get("max.message.bytes", _KAFKA_MESSAGE_BYTES))
    if topic is not Topic.TASKS and limit < MAX_RECORD_BYTES + _FRAMING_BYTES:
        faults.append(
            f"{name} has max.message.bytes={limit}, and our records reach {MAX_RECORD_BYTES}. "
            f"{alter} max.message.bytes={_KAFKA_MESSAGE_BYTES}"
        )
    if layout.compacted and not layout.wide and partitions > 1:
        faults.append(
            f"{name} has {partitions} partitions, so its records have no order. Create it anew with 1"
        )
    return faults
