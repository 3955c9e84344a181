"""The growing tasks that one worker holds, by partition, within a time to live and a cap on their number."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, TypeVar

from taskmix.state.inference.history import History

from ..records.changelog import (
    ChangelogReader,
    Damaged,
    changelog_records,
    decode_history,
    encode_history,
    last_used,
    parts_of,
)
from ..records.topics import Incoming, Outgoing
from ..settings import GrowOptions
from .counts import Tally

log = logging.getLogger(__name__)

# Each eviction is a tombstone to write. So many at a commit keep its transaction short; the rest wait.
EVICTIONS_PER_FLUSH = 10_000


T = TypeVar("T")


class Shelf(ABC, Generic[T]):
    """A task is changed by writing another value for it, so that the one before can be brought back."""

    _tombstones = 1  # that an eviction may write

    def __init__(self, options: GrowOptions, ttl_seconds: float | None = None) -> None:
        self._options, self._ttl_seconds = options, ttl_seconds or options.task_ttl_seconds
        # By partition and key, from the least to the most recently used.
        self._held: defaultdict[int, OrderedDict[bytes, T]] = defaultdict(OrderedDict)
        self._readers: defaultdict[int, ChangelogReader] = defaultdict(ChangelogReader)
        # What has changed since the last flush, in order, with what it was then; and the same before it.
        self._changed: dict[tuple[int, bytes], T | None] = {}
        self._flushed: dict[tuple[int, bytes], T | None] = {}
        self._count = 0
        self._evictions: Counter[str] = Counter()
        self._skipped = 0

    def __len__(self) -> int:
        return self._count

    def find(self, key: bytes, now: float) -> T | None:
        """What any partition holds under a key. Nothing is changed."""
        return self.find_all([key], now)[0]

    def find_all(self, keys: Sequence[bytes], now: float) -> list[T | None]:
        found: list[T | None] = [None] * len(keys)
        for held in self._held.values():
            found = list(map(held.get, keys, found))
        return [None if data is None or self._expired(data, now) else data for data in found]

    def write(self, partition: int, key: bytes, data: T, now: float) -> None:
        if self._count >= self._options.max_growing_tasks and key not in self._held[partition]:
            self._evict_oldest(now)
        self._change(partition, key, data)

    def delete(self, partition: int, key: bytes) -> None:
        self._change(partition, key, None)

    def restore(self, record: Incoming) -> None:
        """Apply a record of the changelog."""
        key, value, reader = record.key or b"", record.value, self._readers[record.partition]
        try:
            if not reader.is_part(key, value):
                self._restore(record.partition, key, None if value is None else reader.read(key, value))
        except Damaged as damage:
            self._skipped += 1
            log.warning(
                "Skipped offset %d of %s-%d: %s", record.offset, record.topic, record.partition, damage
            )

    def revert(self, last_flush_too: bool) -> None:
        """Take back what has changed since the last flush, or since the one before it."""
        for (partition, key), data in (self._changed | (self._flushed if last_flush_too else {})).items():
            self._set(partition, key, data)
        self._changed, self._flushed = {}, {}

    def contents(self) -> Iterator[Outgoing]:
        """The changelog records of all that is held."""
        return (
            record
            for partition, held in self._held.items()
            for key, data in held.items()
            for record in self._records(partition, key, data, None)
        )

    def release(self, partition: int) -> None:
        """Drop a partition's tasks, and any changes to them that were not flushed."""
        self._count -= len(self._held.pop(partition, ()))
        self._readers.pop(partition, None)
        self._changed = {place: data for place, data in self._changed.items() if place[0] != partition}
        self._flushed = {place: data for place, data in self._flushed.items() if place[0] != partition}

    def flush(self, now: float, tally: Tally, changelog: bool = True) -> list[Outgoing]:
        """Evict what is due, and return the changelog records of all that has changed."""
        for _ in range(EVICTIONS_PER_FLUSH // self._tombstones):
            oldest = self._oldest()
            if not oldest or not (
                self._count > self._options.max_growing_tasks or self._expired(oldest[2], now)
            ):
                break
            self._evict_oldest(now)
        records = [
            record
            for (partition, key), before in (self._changed.items() if changelog else ())
            for record in self._records(partition, key, self._held[partition].get(key), before)
        ]
        tally.evictions += self._evictions
        tally.skipped_records += self._skipped
        self._flushed = self._changed
        self._changed, self._evictions, self._skipped = {}, Counter(), 0
        return records

    @abstractmethod
    def _used(self, data: T) -> float:
        """When it was last written."""

    @abstractmethod
    def _records(self, partition: int, key: bytes, data: T | None, before: T | None) -> list[Outgoing]:
        """What takes the changelog from the one value to the other."""

    @abstractmethod
    def _restore(self, partition: int, key: bytes, data: bytes | None) -> None: ...

    def _expired(self, data: T, now: float) -> bool:
        return now - self._used(data) > self._ttl_seconds

    def _oldest(self) -> tuple[int, bytes, T] | None:
        heads = [(partition, *next(iter(held.items()))) for partition, held in self._held.items() if held]
        return min(heads, key=lambda head: self._used(head[2]), default=None)

    def _evict_oldest(self, now: float) -> None:
        if oldest := self._oldest():
            partition, key, data = oldest
            self._evict(partition, key, "idle" if self._expired(data, now) else "capacity")

    def _evict(self, partition: int, key: bytes, cause: str) -> None:
        self._change(partition, key, None)
        self._evictions[cause] += 1

    def _change(self, partition: int, key: bytes, data: T | None) -> None:
        place = partition, key
        self._changed[place] = self._changed.pop(place, self._set(partition, key, data))

    def _set(self, partition: int, key: bytes, data: T | None) -> T | None:
        held = self._held[partition]
        before = held.pop(key, None)
        if data is not None:
            held[key] = data
        self._count += (data is not None) - (before is not None)
        return before


class Store(Shelf[bytes]):
    """Of the tasks that grow by appends."""

    def __init__(self, options: GrowOptions) -> None:
        super().__init__(options)
        self._undo: list[tuple[int, bytes, bytes | None]] | None = None

    def get(self, partition: int, key: bytes, now: float) -> History | None:
        data = self._held[partition].get(key)
        if data is not None and self._expired(data, now):
            self._evict(partition, key, "idle")
            return None
        return None if data is None else decode_history(data)

    def put(self, partition: int, key: bytes, history: History, now: float) -> None:
        self.write(partition, key, encode_history(history, now), now)

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """If the block raises, every task is again what it was before."""
        evictions, self._undo = self._evictions.copy(), []
        try:
            yield
        except Exception:
            for partition, key, data in self._undo[::-1]:
                self._change(partition, key, data)
            self._evictions = evictions
            raise
        finally:
            self._undo = None

    def _change(self, partition: int, key: bytes, data: bytes | None) -> None:
        if self._undo is not None:
            self._undo.append((partition, key, self._held[partition].get(key)))
        super()._change(partition, key, data)

    def _used(self, data: bytes) -> float:
        return last_used(data)

    def _records(
        self, partition: int, key: bytes, data: bytes | None, before: bytes | None
    ) -> list[Outgoing]:
        return changelog_records(partition, key, data, parts_of(before))

    def _restore(self, partition: int, key: bytes, data: bytes | None) -> None:
        self._set(partition, key, data)
