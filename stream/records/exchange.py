"""The levels topic: each worker writes what it has taught the shared levels, and all others learn it too."""

import secrets
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from typing import Annotated

import msgspec
import numpy as np

from taskmix.state.engine.shared_levels import SharedLevels
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import hash_of
from taskmix.state.inference.moving.levels import HASHES, LARGEST, RESIDUAL, TASK, VARIANCE
from taskmix.state.model.shared import MOST_KEYS
from taskmix.state.storage.formats import Format
from taskmix.state.tasks import Floats

from .topics import Outgoing, Record, Topic

FORMAT = Format("the record of lessons")
MOST_LESSONS = 4_096  # in a record


class Lessons(msgspec.Struct, omit_defaults=True):
    format: int
    unit: float
    keys: Annotated[int, msgspec.Meta(ge=1, le=MOST_KEYS)]
    rows: bytes  # little-endian doubles, a lesson after another
    erased: list[float] = []  # the hashes of tasks whose own levels go

    def checked_rows(self) -> Floats:
        if len(self.rows) % (8 * (HASHES + self.keys)):
            raise InputError("the record of lessons is malformed: its last row is cut short")
        rows = np.frombuffer(self.rows, "<f8").reshape(-1, HASHES + self.keys)
        are_hashes = (np.abs(np.abs(rows[:, TASK:]) - 2**52) < 2**52).all()
        are_sizes = (np.abs(rows[:, RESIDUAL]) <= LARGEST).all() and (rows[:, VARIANCE] > 0).all()
        if not (np.isfinite(rows[:, :TASK]).all() and are_hashes and are_sizes):
            raise InputError("the record of lessons has numbers that no worker writes")
        return rows


class Exchange:
    """A record's key names its writer, who has learned from it already."""

    def __init__(self) -> None:
        self.levels, self.skipped = SharedLevels(), 0
        self._name = secrets.token_hex(8)
        self._unsent: list[Outgoing] = []

    def erase(self, task_ids: Sequence[str]) -> None:
        if self.levels.shared:
            self.levels.erase(hashes := list(map(hash_of, task_ids)))
            erasure = Lessons(FORMAT.version, 0.0, 1, b"", hashes)
            self._unsent = [*self.drain(), self._record(self.levels.starts, erasure)]

    def drain(self) -> list[Outgoing]:
        """What must be committed with the events that taught it."""
        records, self._unsent = self._unsent, []
        for (start, unit, keys), runs in groupby(self.levels.drain(), itemgetter(0)):
            lessons = np.vstack([lessons for _, lessons in runs]).astype("<f8")
            for at in range(0, len(lessons), MOST_LESSONS):
                stored = Lessons(FORMAT.version, unit, len(keys), lessons[at : at + MOST_LESSONS].tobytes())
                records.append(self._record(start, stored))
        return records

    def follow(self, record: Record) -> None:
        """One that can't be read is logged, counted in `skipped`, and changes nothing else."""
        self.levels.offset = record.offset + 1
        if record.key == self._key(self.levels.starts):
            return
        try:
            stored = FORMAT.open(record.value or b"", Lessons, msgspec.msgpack.decode)
            self.levels.learn(stored.unit, stored.checked_rows())
            if stored.erased:
                self.levels.erase(stored.erased)
        except InputError as error:
            self.skipped += 1
            record.log_skipped(error)

    def _record(self, start: int, stored: Lessons) -> Outgoing:
        return Outgoing(Topic.LEVELS, self._key(start), msgspec.msgpack.encode(stored), partition=0)

    def _key(self, start: int) -> bytes:
        """What it taught before it last started from a snapshot is news to it."""
        return f"{self._name}/{start}".encode()
