"""The settings that each of our topics needs. Creates the topics, and checks and mends those that exist."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from kafka import errors
from kafka.admin import ConfigResource

from taskmix.state.errors import InputError, Unreachable

from ..records.topics import MAX_RECORD_BYTES, USUAL_TOPICS, Topic
from .cluster import Cluster, asking
from .connection import Connection

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 4
MOST_REPLICAS = 3  # enough to lose one broker and still write to two
READY_SECONDS = 30  # for a new topic to be known and have its leaders
KAFKA_MESSAGE_BYTES = 1_048_588  # a broker's default limit
FRAMING_BYTES = 1_000  # around one record in its batch
LEAST_ROOM = 9_000  # in less, not even a dead letter's own headers are sure to fit
DAY_MS = 86_400_000

WIDE = (Topic.TASKS, Topic.PREDICTIONS, Topic.CHANGELOG)  # the others have one partition
COMPACTED = (Topic.MODELS, Topic.CONTROL, Topic.CHANGELOG)
SEGMENT_BYTES = 64 << 20  # of those: the newest segment is never compacted, and every start reads it
RETENTION_DAYS = {
    Topic.DEAD_LETTER: 30,  # time for a person to notice, fix and redrive
    Topic.RECLUSTER: 7,  # a trainer that lost its folder rebuilds from this and the summaries
    Topic.SUMMARIES: 7,
    Topic.LEVELS: 7,  # read from where a model's snapshot ends
}
# What is written there can't be a dead letter instead, so these must take our largest records.
INTERNAL = (Topic.RECLUSTER, Topic.SUMMARIES, Topic.LEVELS, *COMPACTED)

# Managed clusters refuse some settings. These are left out, one group after another, until a topic is made.
_DISPENSABLE = (("segment.bytes", "min.insync.replicas"), ("max.message.bytes",), ("retention.ms",))
_REFUSED_SETTING = (errors.InvalidConfigurationError, errors.PolicyViolationError, errors.InvalidRequestError)


def record_room(settings: dict[str, str]) -> int:
    """The most bytes of key, value and headers in a record of a topic with these settings."""
    return int(settings.get("max.message.bytes", KAFKA_MESSAGE_BYTES)) - FRAMING_BYTES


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
    ours = {connection.topic(topic): topic for topic in (Topic.TASKS, *topics)}
    tasks, changelog = connection.topic(Topic.TASKS), connection.topic(Topic.CHANGELOG)
    with asking(connection) as cluster:
        counts = cluster.widths(ours)
        # A tasks topic that was deleted comes back as wide as it was, since growing tasks keep their homes.
        width = counts.get(tasks) or max(partitions or 0, counts.get(changelog, 0))
        width = width or (source and len(cluster.partitions(source))) or DEFAULT_PARTITIONS
        if missing := [name for name in ours if name not in counts]:
            replicas = replicas or _replicas(cluster.admin, missing[0])
            _create(cluster.admin, {name: _layout(ours[name], width, replicas) for name in missing})
            counts = _await_partitions(cluster, dict.fromkeys(ours, 1))
            width = counts[tasks]  # another process may have been first
        if partitions and partitions != width:
            log.warning(
                "%s already has %d partitions, so --partitions %d has no effect", tasks, width, partitions
            )
        if faults := "; ".join(_faults(cluster, ours)):
            raise InputError(faults)
        if counts.get(changelog, width) < width:
            widen(cluster, changelog, width, "the tasks topic")
    return width


def widen(cluster: Cluster, name: str, width: int, like: str) -> None:
    """Add partitions to a topic that has fewer than `width`. `like` says who sets that."""
    [result] = cluster.admin.create_partitions({name: width}, raise_errors=False).results
    if refusal := _refusal(result.error_code, result.error_message, errors.InvalidPartitionsError):
        raise InputError(
            f"{name} has fewer partitions than {like}, and Kafka would not add any "
            f"({type(refusal).__name__}). Run: kafka-topics.sh --alter --topic {name} --partitions {width}"
        )
    _await_partitions(cluster, {name: width})
    log.info("%s now has %d partitions, as many as %s", name, width, like)


def _refusal(code: int, message: str | None, another_was_first: type[Exception]) -> Exception | None:
    """An error that may pass is raised instead."""
    failure = errors.for_code(code)
    if failure.retriable:
        raise failure(message)
    return None if failure in (errors.NoError, another_was_first) else failure(message or failure.__name__)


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


def _layout(topic: Topic, width: int, replicas: int) -> dict[str, Any]:
    configs = {"cleanup.policy": "delete", "min.insync.replicas": str(max(1, replicas - 1))}
    if topic in COMPACTED:
        configs |= {"cleanup.policy": "compact", "segment.bytes": str(SEGMENT_BYTES)}
    if topic in RETENTION_DAYS:
        configs["retention.ms"] = str(RETENTION_DAYS[topic] * DAY_MS)
    if topic is not Topic.TASKS:
        configs["max.message.bytes"] = str(KAFKA_MESSAGE_BYTES)
    count = width if topic in WIDE else 1
    return {"num_partitions": count, "replication_factor": replicas, "configs": configs}


def _create(admin: Any, wanted: dict[str, dict[str, Any]]) -> None:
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
        if not result["error_code"]:
            created.append(result["name"])
        elif error := _refusal(result["error_code"], result["error_message"], errors.TopicAlreadyExistsError):
            refused[result["name"]] = error
    if created:
        replicas = wanted[created[0]]["replication_factor"]
        log.info("Created %s, with replication factor %d", ", ".join(sorted(created)), replicas)
    return refused


def _describe(name: str, spec: dict[str, Any]) -> str:
    return f"{name} (partitions={spec['num_partitions']}, cleanup.policy={spec['configs']['cleanup.policy']})"


def _await_partitions(cluster: Cluster, least: dict[str, int]) -> dict[str, int]:
    deadline = time.monotonic() + READY_SECONDS
    while time.monotonic() < deadline:
        counts = cluster.widths(least)
        if all(counts.get(name, 0) >= count for name, count in least.items()):
            return counts
        time.sleep(0.05)
    raise Unreachable(f"Kafka has not set up {', '.join(least)} after {READY_SECONDS} s. Check the cluster")


def _faults(cluster: Cluster, ours: dict[str, Topic]) -> Iterator[str]:
    """The settings that would lose records and that we can't mend, each with its remedy."""
    for name, settings in cluster.configs(ours).items():
        if not settings:
            log.debug("The settings of %s can't be read, so they are not checked", name)
        alter = f"Run: kafka-configs.sh --alter --topic {name} --add-config"
        policy, harm = "delete", "records that share a key would be dropped"
        if ours[name] in COMPACTED:
            policy, harm = "compact", "its state would expire"
        if (actual := settings.get("cleanup.policy", policy)) != policy:
            yield f"{name} has cleanup.policy={actual}, so {harm}. {alter} cleanup.policy={policy}"
        least = MAX_RECORD_BYTES if ours[name] in INTERNAL else LEAST_ROOM
        if record_room(settings) < least and not _raise_limit(cluster.admin, name):
            yield (
                f"{name} has max.message.bytes={settings['max.message.bytes']}, and our records reach "
                f"{MAX_RECORD_BYTES}. {alter} max.message.bytes={KAFKA_MESSAGE_BYTES}"
            )


def _raise_limit(admin: Any, name: str) -> bool:
    with suppress(errors.KafkaError, ValueError):
        resource = ConfigResource("topic", name, {"max.message.bytes": str(KAFKA_MESSAGE_BYTES)})
        if admin.alter_configs([resource])["topic"][name] == "OK":
            log.warning("Raised max.message.bytes of %s to %d, for our records", name, KAFKA_MESSAGE_BYTES)
            return True
    return False
