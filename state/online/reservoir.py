"""A bounded sample of a stream's tasks, which favours recent ones and which a sender can't steer.

A task's priority is log(u) − age, where u is a keyed hash of its id, uniform on (0, 1), and age is the
stream's decay when it arrived: log 2 more for every half-life. The smallest priorities stay.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable
from functools import cached_property
from hashlib import blake2b
from math import exp, inf, log
from typing import NamedTuple

import msgspec
import numpy as np

from ..tasks import Floats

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
