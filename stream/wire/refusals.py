"""The limits on messages and records, and the reasons for which one is refused."""

from __future__ import annotations

from collections.abc import Mapping
from enum import StrEnum

from taskmix.state.errors import InputError

from ..records.topics import MAX_RECORD_BYTES, Topic

MAX_MESSAGE_BYTES = 16 * 2**20  # sixteen times what a broker accepts by default
MAX_NUMBERS = 2_000_000  # in a message; a number sent in one byte takes about fifty while it is decoded
MAX_FEATURES = 1_024  # statistics grow with the square of this
MAX_ROWS = 100_000  # in a task's x, and in its query
MAX_BATCH_TASKS = 10_000
MAX_ID_CHARACTERS = 1_024

# On Kafka, these two keep the reply to any one task inside a record, whatever its encoding.
MAX_SERVED_QUERIES = 10_000
MAX_ENVELOPE_BYTES = 65_536  # a record's key and headers
MAX_BATCH_ENVELOPE_BYTES = 64 * 2**20  # their size times the tasks of a batch, which may all be dead letters

ALONE = -1  # the index of a task that is a message by itself, and of a whole message

# To tell in advance whether a reply will fit: its fixed fields and kinds, and each further number.
REPLY_BYTES, NUMBER_BYTES = 4_000, 25


class Reason(StrEnum):
    """Why a message or a task was refused. These are the `reason` labels of the dead-letter metric."""

    EMPTY = "empty"
    UNDECODABLE = "undecodable"
    TOO_LARGE = "too_large"
    BAD_FIELD = "bad_field"
    BAD_SHAPE = "bad_shape"
    NOT_FINITE = "not_finite"
    BAD_LABEL = "bad_label"
    FEATURE_COUNT = "feature_count"
    APPEND_KEY = "append_key"
    APPEND_IN_BATCH = "append_in_batch"
    NO_TASK = "no_task"
    BAD_TARGET = "bad_target"
    BAD_TIME = "bad_time"
    UNKNOWN_EVENT = "unknown_event"
    PARTITION = "partition"
    SCHEMA = "schema"
    NO_EVENT = "no_event"  # a tombstone or a delete: nobody's fault
    INTERNAL = "internal"


class Refusal(InputError):
    """A message, or one task of a batch, that can't be used."""

    def __init__(self, reason: Reason, problem: str, message: int = 0, index: int = ALONE) -> None:
        super().__init__(problem if index == ALONE else f"tasks[{index}]: {problem}")
        self.reason = reason
        self.problem = problem
        self.message = message  # its position among the values that were decoded together
        self.index = index  # the task's position in its batch, or ALONE

    def at(self, message: int, index: int = ALONE) -> Refusal:
        """The same refusal, placed. The copy has no traceback to keep decoded values alive."""
        return Refusal(self.reason, self.problem, message, index)

    def place(self) -> tuple[int, int]:
        return self.message, self.index


def too_large(what: str, count: int, limit: int, remedy: str) -> Refusal:
    return Refusal(Reason.TOO_LARGE, f"{count:,} {what} are over the limit of {limit:,}: {remedy}")


def check_numbers(count: int) -> None:
    if count > MAX_NUMBERS:
        raise too_large("numbers in a message", count, MAX_NUMBERS, "send smaller messages")


def not_finite(place: str) -> Refusal:
    remedy = "fill in the value or drop the row"
    return Refusal(Reason.NOT_FINITE, f"{place} is NaN, infinite or beyond 1e308: {remedy}")


def wrong_features(found: int, expected: int, whose: str) -> Refusal:
    problem = f"the task's rows have {found} features, but {whose} {expected}"
    return Refusal(Reason.FEATURE_COUNT, f"{problem}: send the same features in every row")


class Room:
    def __init__(self, limits: Mapping[Topic, int] = {}) -> None:
        """`limits` are in bytes of key, value and headers."""
        self._limits = dict.fromkeys(Topic, MAX_RECORD_BYTES) | dict(limits)

    def __getitem__(self, topic: Topic) -> int:
        """What a record that we can split or cut should stay within, so that any reader can take it."""
        return min(self._limits[topic], MAX_RECORD_BYTES)

    def check(self, topic: Topic, size: int) -> None:
        """Raises a `Refusal` unless a record of this size can be written."""
        if size > self._limits[topic]:
            remedy = f"raise max.message.bytes of the {topic} topic, then redrive"
            raise too_large(f"bytes to write to the {topic} topic", size, self._limits[topic], remedy)
