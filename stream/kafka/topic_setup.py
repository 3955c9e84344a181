"""Creates our topics, and checks and mends those that exist."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from kafka import errors
from kafka.admin import ConfigResource

from taskmix.state.errors import InputError, Unreachable

from ..records.topics import USUAL_TOPICS, Topic
from .cluster import KAFKA_MESSAGE_BYTES, configs, partition_counts
from .connection import Connection
from .failures import explained
from .layouts import LAYOUTS, faults, too_small

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 4
MOST_REPLICAS = 3  # enough to lose one broker and still write to two
READY_SECONDS = 30  # for a new topic to be known and have its leaders

# Managed clusters refuse some settings. These are left out, one group after another, until a topic is made.
_DISPENSABLE = (("segment.bytes", "min.insync.replicas"), ("max.message.bytes",), ("retention.ms",))
_REFUSED_SETTING = (errors.InvalidConfigurationError, errors.PolicyViolationError, errors.InvalidRequestError)


def ensure_topics(
    connection: Connection,
    partitions: int | None = None,
    topics: Iterable[Topic] = USUAL_TOPICS,
    replicas: int | None = None,
    source: str | None = None,
) -> int:
    """Create what is missing, check the rest, and return the tasks topic's partition count.

    `partitions` counts only when the tasks topic is new; without it, that is as wide as the `source`. Call
    again when it has grown: the changelog then grows to match. Nothing is asked of the cluster that is not
    needed, so a service whose topics were made for it needs no right to create or alter.
    """
    names = {topic: connection.topic(topic) for topic in (Topic.TASKS, *topics)}
    tasks, changelog = names[Topic.TASKS], names.get(Topic.CHANGELOG, "")
    with explained(connection.bootstrap), connection.admin() as admin:
        counts = partition_counts(admin, names.values())
        # A tasks topic that was deleted comes back as wide as it was, since growing tasks keep their homes.
        width = counts.get(tasks) or max(partitions or 0, counts.get(changelog, 0))
        if source and not width:
            width = partition_counts(admin, [source]).get(source, 0)
        width = width or DEFAULT_PARTITIONS
        if missing := {topic: name for topic, name in names.items() if name not in counts}:
            _create(admin, missing, width, replicas or _replicas(admin, next(iter(missing.values()))))
            counts = _await_partitions(admin, dict.fromkeys(names.values(), 1))
            width = counts[tasks]  # another process may have been first
        if partitions and partitions != width:
            log.warning(
                "%s already has %d partitions, so --partitions %d has no effect", tasks, width, partitions
            )
        _check(admin, names)
        if changelog and counts[changelog] < width:
            widen(admin, changelog, width, "the tasks topic")
    return width


def widen(admin: Any, name: str, width: int, like: str) -> None:
    """Add partitions to a topic that has fewer than `width`. `like` says who sets that."""
    [result] = admin.create_partitions({name: width}, raise_errors=False).results
    failure = errors.for_code(result.error_code)
    if failure.retriable:
        raise failure(result.error_message)
    another_was_first = failure is errors.InvalidPartitionsError
    if failure is not errors.NoError and not another_was_first:
        raise InputError(
            f"{name} has fewer partitions than {like}, and Kafka would not add any "
            f"({failure.__name__}). Run: kafka-topics.sh --alter --topic {name} --partitions {width}"
        )
    _await_partitions(admin, {name: width})
    log.info("%s now has %d partitions, as many as %s", name, width, like)


def _replicas(admin: Any, new_name: str) -> int:
    """The cluster's default. Kafka's own is 1, which nobody chose, and then we take more if we can."""
    [trial] = admin.create_topics([new_name], validate_only=True, raise_errors=False)["topics"]
    if errors.for_code(trial["error_code"]) is errors.InvalidReplicationFactorError:
        # Fewer replicas would stay so for good, after the missing brokers were back.
        raise InputError(
            f"Kafka has too few brokers for its default ({trial['error_message'].rstrip('.')}). "
            "Start the others, or give `taskmix serve` fewer --replicas"
        )
    default: int = trial.get("replication_factor") or 1
    return default if default > 1 else min(MOST_REPLICAS, len(admin.describe_cluster()["brokers"]))


def _create(admin: Any, names: dict[Topic, str], width: int, replicas: int) -> None:
    wanted: dict[str, dict[str, Any]] = {}
    for topic, name in names.items():
        settings = LAYOUTS[topic].configs | {"min.insync.replicas": str(max(1, replicas - 1))}
        if topic is not Topic.TASKS:
            settings["max.message.bytes"] = str(KAFKA_MESSAGE_BYTES)
        count = width if LAYOUTS[topic].wide else 1
        wanted[name] = {"num_partitions": count, "replication_factor": replicas, "configs": settings}
    refused = _request(admin, wanted)
    for keys in _DISPENSABLE:
        if again := [name for name, error in refused.items() if isinstance(error, _REFUSED_SETTING)]:
            log.warning("Kafka refused a setting (%s). Leaving out %s", refused[again[0]], ", ".join(keys))
            for name in again:
                del refused[name]
                wanted[name]["configs"] = {k: v for k, v in wanted[name]["configs"].items() if k not in keys}
            refused |= _request(admin, {name: wanted[name] for name in again})
    if refused:
        needs = "; ".join(_describe(name, wanted[name]) for name in wanted if name in refused)
        reason = next(iter(refused.values())).args[0].rstrip(".")
        raise InputError(f"Kafka would not create missing topics ({reason}). Have these made: {needs}")


def _request(admin: Any, wanted: dict[str, dict[str, Any]]) -> dict[str, Exception]:
    """Returns the error for each topic that Kafka refused to create."""
    created, refused = [], {}
    for result in admin.create_topics(wanted, raise_errors=False)["topics"]:
        failure = errors.for_code(result["error_code"])
        if failure is errors.NoError:
            created.append(result["name"])
        elif failure.retriable:
            raise failure(result["error_message"])
        elif failure is not errors.TopicAlreadyExistsError:
            refused[result["name"]] = failure(result["error_message"] or failure.__name__)
    if created:
        replicas = wanted[created[0]]["replication_factor"]
        log.info("Created %s, with replication factor %d", ", ".join(sorted(created)), replicas)
    return refused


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


def _check(admin: Any, names: dict[Topic, str]) -> None:
    described, found = configs(admin, names.values()), []
    for topic, name in names.items():
        if not (settings := described[name]):
            log.debug("The settings of %s can't be read, so they are not checked", name)
        if too_small(topic, settings) and _raise_limit(admin, name):
            del settings["max.message.bytes"]
        found += faults(topic, name, settings)
    if found:
        raise InputError("; ".join(found))


def _raise_limit(admin: Any, name: str) -> bool:
    with suppress(errors.KafkaError, ValueError):
        resource = ConfigResource("topic", name, {"max.message.bytes": str(KAFKA_MESSAGE_BYTES)})
        if admin.alter_configs([resource])["topic"][name] == "OK":
            log.warning("Raised max.message.bytes of %s to %d, for our records", name, KAFKA_MESSAGE_BYTES)
            return True
    return False
