"""Which partition holds a growing task, and which records have reached it there.

A task's home is where Kafka's default partitioner puts its id, among as many partitions as there were when
the first task grew. That number is pinned on the control topic, so adding partitions moves no history.
"""

import logging
from collections import defaultdict

import msgspec

from taskmix.state.storage.formats import PARSE_ERRORS, Format

from ..records.hashing import hash_of
from ..records.topics import Outgoing, Record, Topic
from ..wire.refusals import Reason, Refusal

log = logging.getLogger(__name__)

# The count is in the key, so compaction keeps each one; should two workers pin at once, the lower counts.
PIN_PREFIX = b"homes/"
_PIN_VALUE = b'{"type":"homes","format":1}'
FORMAT = Format("the changelog's offsets")
PROGRESS_KEY = b"\xffoffsets"  # which no task has, and which every release leaves alone
BACKFILL, MOST_BACKFILLS = "file:", 32  # how the names of files start, and how many are remembered


class Homes:
    def __init__(self) -> None:
        self.partitions = 1  # of the tasks topic, as far as this worker knows
        self.pinned: int | None = None  # the partitions that it must have for every home to be reachable
        self._unsent: list[Outgoing] = []

    @property
    def are_one(self) -> bool:
        return (self.pinned or self.partitions) == 1

    def follow(self, record: Record) -> None:
        """Take in a record of the control topic, if it is a pin."""
        if record.value and record.key and record.key.startswith(PIN_PREFIX):
            digits = record.key.removeprefix(PIN_PREFIX)
            if digits.isdigit() and len(digits) < 10 and (count := int(digits)):
                self.pinned = min(count, self.pinned or count)

    def of(self, key: bytes) -> int:
        if self.pinned is None:
            self.pinned = self.partitions
            self._unsent = [Outgoing(Topic.CONTROL, b"%s%d" % (PIN_PREFIX, self.pinned), _PIN_VALUE, (), 0)]
        return hash_of(key) % self.pinned if self.pinned > 1 else 0

    def reachable(self, home: int) -> int:
        """The home, if a record can be sent there."""
        if home >= self.partitions:
            raise Refusal(
                Reason.PARTITION,
                f"the task is held on partition {home}, but the tasks topic has {self.partitions} "
                "partitions: give it as many as it had before, then redrive",
            )
        return home

    def drain(self) -> list[Outgoing]:
        unsent, self._unsent = self._unsent, []
        return unsent


class _Stored(msgspec.Struct):
    next: dict[str, dict[int, int]] = {}  # by log and its partition, the first offset that is not reflected
    format: int = FORMAT.version


class Progress:
    """The offsets that the held tasks reflect, so that a record which is read again changes none twice.

    They are kept on the changelog, by partition, in the transaction that changes the tasks. A reset of the
    group's offsets does not move them. A log is named by its topic's id, so one that was made again is new.
    """

    def __init__(self) -> None:
        self.tasks_id = self.source_id = ""  # set by a driver whose records can come again
        self._homes: defaultdict[int, _Stored] = defaultdict(_Stored)
        self._restored: dict[int, int] = {}
        self._changed: set[int] = set()
        self.replayed, self._warned = 0, False  # records passed over, until the caller clears it

    def is_new(self, record: Record) -> bool:
        """For a record of the tasks topic that would change a task, or be forwarded to one.

        These are not asked about in order. They come again only after a restore, so that sets the mark.
        """
        home = record.partition
        return self._advance(home, self.tasks_id, home, record.offset, self._restored.get(home, 0))

    def is_new_from(self, source: str, partition: int, offset: int, home: int) -> bool:
        """For an event that has come from that place to its home. They arrive in order."""
        mark = self._homes[home].next.get(source, {}).get(partition, 0)
        return self._advance(home, source, partition, offset, mark)

    def _advance(self, home: int, name: str, partition: int, offset: int, mark: int) -> bool:
        if offset < mark:
            self.replayed += 1
        elif name:
            logs = self._homes[home].next
            if name not in logs:
                for old in [own for own in logs if own.startswith(BACKFILL)][:-MOST_BACKFILLS]:
                    del logs[old]
            offsets = logs.setdefault(name, {})
            offsets[partition] = max(offset + 1, offsets.get(partition, 0))
            self._changed.add(home)
        return offset >= mark

    def restore(self, record: Record) -> None:
        home = record.partition
        try:
            stored = self._homes[home] = FORMAT.read(record.value or b"", _Stored)
            self._restored[home] = stored.next.get(self.tasks_id, {}).get(home, 0)
        except PARSE_ERRORS as error:
            record.log_skipped(error)

    def release(self, home: int) -> None:
        self._homes.pop(home, None)
        self._restored.pop(home, None)
        self._changed.discard(home)

    def flush(self) -> list[Outgoing]:
        if self.replayed and not self._warned:
            self._warned = True
            log.warning(
                "Passing over appends and events that were handled before, since the group's offsets have "
                "gone back or a backfill was sent again. To process them again on purpose, serve under a new "
                "--prefix"
            )
        values = {home: msgspec.json.encode(self._homes[home]) for home in sorted(self._changed)}
        self._changed.clear()
        return [Outgoing(Topic.CHANGELOG, PROGRESS_KEY, value, (), home) for home, value in values.items()]
