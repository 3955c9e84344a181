"""The records that pass between a driver and the worker or trainer."""

import logging
from collections.abc import Sequence
from enum import StrEnum

import msgspec

log = logging.getLogger(__name__)

Headers = Sequence[tuple[str, bytes | None]]

# Key, value and headers of a record that we write fit in this, which leaves room for framing under a
# broker's default limit of 1 MiB.
MAX_RECORD_BYTES = 1_000_000


class Topic(StrEnum):
    """Our topics. On Kafka each is named `<prefix>.<value>`."""

    TASKS = "tasks"
    PREDICTIONS = "predictions"
    DEAD_LETTER = "dead-letter"
    ANOMALIES = "anomalies"  # only with events
    LEVELS = "levels"  # likewise: what each worker has taught the shared levels
    RECLUSTER = "recluster"
    SUMMARIES = "summaries"
    MODELS = "models"
    CONTROL = "control"  # the sampling key and thresholds, and operators' orders
    CHANGELOG = "changelog"  # growing tasks, partitioned like TASKS

    def named(self, prefix: str) -> str:
        return f"{prefix}.{self.value}"


USUAL_TOPICS = tuple(topic for topic in Topic if topic not in (Topic.ANOMALIES, Topic.LEVELS))


class Record(msgspec.Struct, frozen=True, gc=False):
    """A consumed record."""

    topic: str  # the full name
    partition: int
    offset: int
    timestamp: int  # milliseconds since the epoch
    key: bytes | None
    value: bytes | None
    headers: Headers = ()

    def log_skipped(self, error: Exception) -> None:
        log.warning("Skipped offset %d of %s-%d: %r", self.offset, self.topic, self.partition, str(error))


class Outgoing(msgspec.Struct, frozen=True, gc=False):
    """A record to write."""

    topic: Topic
    key: bytes | None
    value: bytes | None
    headers: Headers = ()
    partition: int | None = None  # None leaves the choice to the driver
    placed_as: bytes | None = None  # a key to choose the partition by, in place of its own
