"""A process's own copy of the shared levels. It starts from a model's snapshot, and then only learns."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..inference.moving.levels import HASHES, LARGEST, Table, learn
from ..model.kinds import Model
from ..model.shared import MOST_LEVELS, TAGS, Key, Shared
from ..tasks import Floats

# A process keeps many versions of the model, so each holds fewer levels: the freshest, and tasks' own last.
SNAPSHOT_LEVELS = 2**16
ERASURES_KEPT = 2**16  # a refit that was under way must not bring their levels back
NOBODYS = 0.5  # a hash that no level has

Era = tuple[int, float, tuple[Key, ...]]  # of lessons: the start, the unit and the keys that they were under


class SharedLevels:
    def __init__(self) -> None:
        self.shared: Shared | None = None
        self.table = Table.of(None)
        self.rows = self.offset = 0  # how many lessons it has had, and where those of others end
        self.starts = 0  # how often it has started from a snapshot
        self._lessons: list[tuple[Era, Floats]] = []
        self._erased = deque[float](maxlen=ERASURES_KEPT)
        self._facts: Any = None  # as they were before the last batch

    def adopt(self, model: Model | None, ids: int = 0) -> None:
        """Levels outlast a model, unless their unit changes. Its snapshot serves where it is fresher.

        It is so for a new key, and for the events that passed while the first model was being fitted.
        """
        self._close_batch()
        before, old, shared = self.shared, self.table, model.shared if model else None
        self.shared, self.table = shared, Table.of(shared, MOST_LEVELS * bool(shared), ids)
        if shared and before and before.unit == shared.unit:
            self.table.facts["clock"] = old.facts["clock"]
            # A copy that lags would learn the snapshot's last lessons twice, so it takes only new keys.
            given = shared.levels[~before.holds(shared.levels) | (self.rows >= shared.rows)]
            given = given[~(shared.is_own(given) & np.isin(given["task"] + 1.0, self._erased))]
            held = old.levels[old.levels["hash"] > NOBODYS]
            both = np.append(given, held[shared.holds(held)])
            self.table.add(both[np.argsort(np.maximum(both["time"], both["latest"]), kind="stable")])
        elif shared:
            self.table.add(shared.levels)
            self.rows, self.offset, self.starts = shared.rows, shared.offset, self.starts + 1

    def snapshot(self) -> Shared:
        assert self.shared
        self._close_batch()
        levels, clock = self.table.levels, tuple(self.table.facts["clock"][0].tolist())
        if len(held := levels[levels["hash"] > NOBODYS]) > SNAPSHOT_LEVELS:
            held = held[np.lexsort((-held["time"], self.shared.is_own(held)))[:SNAPSHOT_LEVELS]]
        return replace(self.shared, snapshot=held.tobytes(), rows=self.rows, offset=self.offset, clock=clock)

    def begin(self, events: int) -> Table:
        """The table for a batch of so many."""
        self._close_batch()
        if events > len(self.table.shifts):
            self.table = self.table._replace(**Table.batch(len(self.table.keys), 2 * events))
        self.table.shifts[:events], self._facts = np.nan, self.table.facts.copy()
        return self.table

    def undo(self) -> None:
        """Take back what the last batch taught."""
        table, count = self.table, self.table.facts["lessons"][0]
        if count:
            table.levels[table.places[:count].ravel()[::-1]] = table.journal[:count].ravel()[::-1]
            table.facts[:] = self._facts

    def drain(self) -> list[tuple[Era, Floats]]:
        """Its own lessons since the last time, in runs."""
        self._close_batch()
        lessons, self._lessons = self._lessons, []
        return lessons

    def learn(self, unit: float, lessons: Floats) -> None:
        """Those of another, whose model may have had other keys."""
        self._close_batch()
        self.rows += (count := len(lessons))
        if self.shared and self.shared.unit == unit and count:
            own, tags = np.zeros((count, HASHES + len(self.table.keys))), lessons[0, HASHES:] % TAGS
            ours, theirs = np.nonzero(self.table.keys["tag"][:, None] == tags)
            own[:, :HASHES], own[:, HASHES + ours] = lessons[:, :HASHES], lessons[:, HASHES + theirs]
            no_slots, no_inputs = np.empty((count, 0), np.int64), np.empty((count, 0))
            learn(count, self.table, own, no_slots, np.empty((2, count)), no_inputs)

    def erase(self, tasks: Sequence[float]) -> None:
        """These tasks' own levels, by their hashes. A place can't be emptied, so it becomes nobody's."""
        self._close_batch()
        self._erased.extend(tasks)
        levels, tags = self.table.levels, self.table.keys["tag"][self.table.keys["own"] > 0]
        (found,) = np.isin(levels["task"], np.array(tasks) - 1).nonzero()
        found = found[(levels["hash"][found] > 0) & np.isin(levels["hash"][found] % TAGS, tags)]
        levels[found] = 0
        levels["hash"][found], levels["time"][found] = NOBODYS, -LARGEST

    def _close_batch(self) -> None:
        if self.shared and (count := int(self.table.facts["lessons"][0])):
            lessons, self.table.facts["lessons"] = self.table.lessons[:count].copy(), 0
            self._lessons.append(((self.starts, self.shared.unit, self.shared.keys), lessons))
            self.rows += count
