"""What is remembered of a stretch of the stream: a sample of its tasks, and statistics of all of them.

The sample is bounded, favours recent tasks, and can't be steered by a sender. A task's priority is
log(u) − age, where u is a keyed hash of its id, uniform on (0, 1), and age is the stream's decay when it
arrived: log 2 more for every half-life. The smallest priorities stay.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from itertools import compress, pairwise
from math import exp, inf, log
from typing import NamedTuple

import msgspec
import numpy as np

from ..features.cells import ID
from ..storage.windows import Window, decode_window, encode_window, unpacked
from ..tasks import Floats, Ints, Mask, Tasks, offsets_of
from .statistics import Statistics

# A long task is thinned to its fair share of a reservoir's bytes, so that a few can't push out the rest,
# but never below this many rows, which place it among the kinds beyond doubt.
LEAST_ROWS_KEPT = 256
# A refit holds out one task in 16, of light and of heavy ones, once that gives 50 to judge by.
HELD_OUT_SHARE, LEAST_JUDGED = 1 / 16, 800
# A reservoir sheds tasks beyond about this many events, which no refit would look at, but keeps so many.
HELD_EVENTS, HELD_TASKS = 30_000, 240
# Few tasks share this many events of history. One of many gets at most this share of them.
HISTORY_EVENTS, LARGEST_SHARE = 60_000, 0.1

# An event's id as its row holds it, its time if that is known, and its label, or None if that is taken back.
Amendment = tuple[float, float | None, float | None]
Sent = Mapping[bytes, tuple[bytes, Window]]  # each task's window by its digest, as it came and as it was read
DIGEST_BYTES = 16
# A reservoir also fills up by size, so that wide or long tasks can't exhaust memory.
MAX_BYTES = 128 * 2**20
# Even where there is room, a task is kept for certain only for three half-lives, and then fades.
CEILING = log(8)
# A task's id is kept only to be shown, so a longer one is cut.
NAME_BYTES = 200


def digests_of(secret: bytes, ids: Iterable[bytes]) -> list[bytes]:
    keyed, digests = blake2b(key=secret, digest_size=DIGEST_BYTES), []
    for task_id in ids:
        state = keyed.copy()
        state.update(task_id)
        digests.append(state.digest())
    return digests


def draws_of(digests: Iterable[bytes]) -> Floats:
    """(tasks, 4): independent uniform numbers in (0, 1). The first sets a task's priority."""
    draws: Floats = (np.frombuffer(b"".join(digests), "<u4").reshape(-1, 4) + 0.5) / 2**32
    return draws


class Entry(NamedTuple):
    priority: float
    arrival: int  # how many tasks the stream had had
    rows: bytes  # little-endian doubles, row by row: the features, then the label; or a window of events


class Reservoir(msgspec.Struct, dict=True):
    """The entries of smallest priority, one for each digest of a task id."""

    capacity: int
    entries: dict[bytes, Entry] = {}
    cutoff: float = inf  # priorities from here up have lost their place, and get none
    names: dict[bytes, bytes] = {}  # the entries' task ids. Checkpoints of the first release have none

    def __post_init__(self) -> None:
        self._bytes = sum(len(entry.rows) for entry in self.entries.values())

    def __len__(self) -> int:
        return len(self.entries)

    @cached_property
    def _worst_first(self) -> list[tuple[float, bytes]]:
        """A heap that may also hold priorities which have since been revised or deleted."""
        return sorted((-entry.priority, digest) for digest, entry in self.entries.items())

    def threshold(self, age: float) -> float:
        """The largest hash with which a task arriving now would be admitted."""
        return exp(min(self.cutoff + age, 0.0))

    def offer(self, digest: bytes, entry: Entry) -> None:
        """Admit a task, or revise the one of that id. The same rows again change nothing."""
        if held := self.entries.get(digest):
            if held.rows == entry.rows:
                return
            entry = entry if entry.priority <= held.priority else entry._replace(priority=held.priority)
        elif entry.priority >= self.cutoff:
            return
        self._unlist(digest)
        heapq.heappush(self._worst_first, (-entry.priority, digest))
        self.entries[digest] = entry
        self._bytes += len(entry.rows)
        if len(self.entries) > self.capacity or self._bytes > MAX_BYTES:
            self.trim()

    def name(self, digest: bytes, task_id: bytes) -> None:
        if digest in self.entries:
            self.names[digest] = task_id[:NAME_BYTES]

    def delete(self, digest: bytes) -> None:
        self.names.pop(digest, None)
        self._unlist(digest)

    def _unlist(self, digest: bytes) -> None:
        if entry := self.entries.pop(digest, None):
            self._bytes -= len(entry.rows)
            if len(self._worst_first) > 2 * len(self) + 16:
                del self._worst_first

    def expire(self, age: float) -> None:
        self.cutoff = min(self.cutoff, CEILING - age)
        self.trim()

    def resize(self, capacity: int) -> None:
        """Change the capacity. What room there is then goes to the next tasks that arrive."""
        self.capacity, self.cutoff = capacity, inf
        self.trim()

    def merge(self, other: Reservoir, favoured: int = 0) -> None:
        """Take in the entries of `other`, moved up so that at least `favoured` of them find a place."""
        bonus = 0.0
        if best := sorted(entry.priority for entry in other.entries.values())[:favoured]:
            displaced = sorted(entry.priority for entry in self.entries.values())[self.capacity - len(best) :]
            bonus = max(best[-1] - min([self.cutoff, *displaced]) + 1e-9, 0.0)
        for digest, entry in other.entries.items():
            self.offer(digest, entry._replace(priority=entry.priority - bonus))
        for digest, task_id in other.names.items():
            self.name(digest, task_id)

    def trim(self, room: float = inf, least: int = 0) -> None:
        """Keep to the capacity and the cutoff, and to so many bytes unless that leaves too few tasks."""
        while self.entries:
            negated, digest = self._worst_first[0]
            entry = self.entries.get(digest)
            current = entry is not None and entry.priority == -negated
            most_bytes = MAX_BYTES if len(self) <= least else min(MAX_BYTES, room)
            fits = len(self) <= self.capacity and self._bytes <= most_bytes
            if current and -negated < self.cutoff and fits:
                return
            heapq.heappop(self._worst_first)
            if current:
                self.cutoff = min(self.cutoff, -negated)
                self.delete(digest)


@dataclass(frozen=True, eq=False)
class Sample:
    """Remembered tasks. Those that a refit may hold out come last, so that the others need no copy."""

    table: list[bytes]  # joined, it has each row's features and then its label, as the reservoirs do
    features: int
    sizes: Ints  # (tasks,)
    digests: list[bytes]
    arrivals: Ints  # (tasks,): the stream's clock
    fresh: Mask  # (tasks,): those that arrived since a drift alarm

    @cached_property
    def _rows(self) -> Floats:
        return np.frombuffer(b"".join(self.table), "<f8").reshape(-1, self.features + 1)

    @cached_property
    def tasks(self) -> Tasks:
        return Tasks(x=self._rows[:, :-1], y=self._rows[:, -1].copy(), offsets=offsets_of(self.sizes))

    def take(self, kept: Mask) -> Sample:
        table, digests = [self._rows[kept[self.tasks.owner]].tobytes()], list(compress(self.digests, kept))
        return Sample(table, self.features, self.sizes[kept], digests, self.arrivals[kept], self.fresh[kept])


class Memory(msgspec.Struct):
    light: Reservoir
    heavy: Reservoir
    statistics: Statistics | None = None

    @classmethod
    def empty(cls, light_tasks: int, heavy_tasks: int) -> Memory:
        return cls(Reservoir(light_tasks), Reservoir(heavy_tasks))

    @property
    def reservoirs(self) -> tuple[Reservoir, Reservoir]:
        return self.light, self.heavy

    @property
    def entries(self) -> dict[bytes, Entry]:
        """One for each task id: the heavy rather than the light."""
        return self.light.entries | self.heavy.entries

    def offer(self, digests: Sequence[bytes], tasks: Tasks, heavy: bool, arrival: int, age: float) -> None:
        reservoir = self.heavy if heavy else self.light
        table = np.column_stack([tasks.x, tasks.y]).astype("<f8", copy=False)
        most = max(LEAST_ROWS_KEPT, MAX_BYTES // (reservoir.capacity * table[:1].nbytes))
        kept = (
            rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(int)]
            for rows in (table[start:stop] for start, stop in pairwise(tasks.offsets.tolist()))
        )
        self._offer(digests, [rows.tobytes() for rows in kept], heavy, arrival, age)

    def _offer(
        self, digests: Sequence[bytes], tasks: Sequence[bytes], heavy: bool, arrival: int, age: float
    ) -> None:
        priorities: Floats = np.log(draws_of(digests)[:, 0]) - age
        for digest, priority, rows in zip(digests, priorities.tolist(), tasks, strict=True):
            (self.heavy if heavy else self.light).offer(digest, Entry(priority, arrival, rows))
            if heavy:
                self.light.delete(digest)

    def offer_windows(self, sent: Sent, heavy_rows: int, arrival: int, age: float) -> None:
        """Windows of events come by the thousand, so they stay packed."""
        for heavy, reservoir in ((False, self.light), (True, self.heavy)):
            own = {digest: both for digest, both in sent.items() if (len(both[1]) >= heavy_rows) == heavy}
            if not own:
                continue
            held, (packed, windows) = self.heavy.entries, zip(*own.values(), strict=True)
            event_bytes, rows = sum(map(len, packed)) / sum(map(len, windows)), []
            most = _longest(np.array([len(entry.rows) for entry in held.values()]) / event_bytes)
            for digest, (data, window) in own.items():
                earlier = held.get(digest) if most > len(window) else None
                rows.append((earlier and _with_history(window, decode_window(earlier.rows), most)) or data)
            self._offer(list(own), rows, heavy, arrival, age)
            reservoir.trim(HELD_EVENTS * event_bytes, HELD_TASKS)

    def amend(self, digest: bytes, amendments: Sequence[Amendment]) -> None:
        """Drop the rows that these outdate. One that a worker still holds comes back with its next window."""
        for reservoir in self.reservoirs:
            if entry := reservoir.entries.get(digest):
                rows = unpacked([decode_window(entry.rows)])
                ids, times, labels = rows.numbers(ID), rows.times, rows.labels
                is_outdated = np.zeros(len(rows), bool)
                for event, time, label in amendments:
                    is_outdated |= (ids == event) & ((times == time) | (time is None)) & (labels != label)
                if is_outdated.all():
                    reservoir.delete(digest)
                elif is_outdated.any():
                    reservoir.offer(digest, entry._replace(rows=encode_window(rows.take(~is_outdated))))

    def windows(self) -> dict[bytes, bytes]:
        """By priority. Only the first are sure to be up to date, since workers stop sending the others."""
        entries = sorted(self.entries.items(), key=lambda item: item[1].priority)
        return {digest: entry.rows for digest, entry in entries}

    def add(self, statistics: Statistics | None) -> None:
        """An increment that would overflow the sums is left out: every later refit would fail on them."""
        if statistics is None:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            merged = statistics if self.statistics is None else self.statistics.merge(statistics)
        if np.isfinite(merged.moments).all():
            self.statistics = merged

    def decay(self, factor: float, age: float) -> None:
        self.light.expire(age)
        self.heavy.expire(age)
        if self.statistics is not None:
            self.statistics = self.statistics.scaled(factor)

    def merge(self, other: Memory, favoured_share: float) -> None:
        """Take in a later stretch, whose tasks are sure of `favoured_share` of each reservoir."""
        self.light.merge(other.light, int(favoured_share * self.light.capacity))
        self.heavy.merge(other.heavy, int(favoured_share * self.heavy.capacity))
        self.add(other.statistics)


def sample_of(settled: Memory, fresh: Memory | None, features: int) -> Sample:
    """One entry for each task id: the fresh rather than the settled."""
    later = {} if fresh is None else fresh.entries
    entries = settled.entries | later
    digests = sorted(entries, key=lambda digest: entries[digest].arrival)
    late = (draws_of(digests)[:, 2] < HELD_OUT_SHARE) & (len(digests) >= LEAST_JUDGED)
    sizes = np.array([len(entries[digest].rows) for digest in digests], np.int64) // (8 * (features + 1))
    order = np.lexsort((-sizes * late, late))
    digests = [digests[task] for task in order.tolist()]
    rows = [entries[digest].rows for digest in digests]
    arrivals = np.array([entries[digest].arrival for digest in digests], np.int64)
    is_fresh = np.array([digest in later for digest in digests], bool)
    return Sample(rows, features, sizes[order], digests, arrivals, is_fresh)


def _longest(sizes: Floats) -> int:
    """A task's share of the history, with what shorter ones leave of theirs."""
    sizes, fair = np.sort(sizes), HISTORY_EVENTS // max(len(sizes), 1)
    shares = (HISTORY_EVENTS - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)
    return int(max(min(shares.max(initial=0), LARGEST_SHARE * HISTORY_EVENTS), fair))


def _with_history(window: Window, earlier: Window, most: int) -> bytes | None:
    """Seasons and slow movement need a longer history than a worker holds. None if there is no more."""
    if window.rows.startswith(earlier.rows):
        return None
    both = unpacked([earlier, window])
    before, times = np.split(both.times, [len(earlier)])
    if np.isnan(times).any():
        return None
    ids = both.numbers(ID)  # a row is known by its time, and by its event's id or else its label
    old, new = np.split(both.times + 1j * np.where(np.isnan(ids), both.labels, ids), [len(earlier)])
    rows = np.flatnonzero(np.append(~np.isin(old, new), np.ones(len(times), bool)))
    rows = rows[np.argsort(np.append(before, times)[rows], kind="stable")]
    return encode_window(both.take(rows[-most:]))
