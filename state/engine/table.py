"""All held tasks of events in flat arrays. It knows its size, and can take back what is uncommitted."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ..compiling import record, reserved
from ..features.cells import MARKS, MOST_NAMES
from ..features.named import NamedRows, Names
from ..tasks import Ints
from . import admission, lists
from .admission import ADMITTED, FIRST_TASK, NOBODY
from .identities import OLDER, REMEMBERED_LABELS
from .lists import FIRST_ADDRESS, GONE, LINK, LISTS, ROWS, TASK, TOTALS, Heap

# What a task's id or a name takes beside its characters, with its entries in a dict and a list.
ID_BYTES = 160
# The heap is compacted once this share of it, and so many bytes, are rows that no longer count.
GARBAGE_SHARE, LEAST_GARBAGE = 1 / 8, 2**18
# Its arrays take no memory until they are written, so they may grow by a large factor, and are seldom copied.
GROWTH = 16
# Names that no row has are dropped when there are so many, and again whenever their number has doubled.
LEAST_NAMES = 4_096

_RECORD = np.dtype((np.void, TASK.itemsize))  # which numpy copies much more quickly
NO_FEATURES = np.zeros(0, np.uint8)


class Change(NamedTuple):
    numbers: Ints  # of tasks
    before: Any  # their records
    admitted: Any  # the events that changed them, if any did


class TaskTable:
    """A task has a number, and a record in `tasks`. Its id is the only Python object that it has."""

    def __init__(self, latest: int, timed: bool, ttl_seconds: float) -> None:
        self.names, self.ids = Names(), [""] * FIRST_TASK
        self.changes: list[Change] = []  # since the last `commit`
        self._numbers: dict[str, int] = {}
        self._free: list[int] = []
        self._committed: list[Change] = []  # before it, until that is sure to stand
        self._ttl_seconds, self._id_bytes, self._most_names = ttl_seconds, 0, LEAST_NAMES
        self._rules = record({"latest": latest, "timed": timed}, ttl=ttl_seconds)
        path = np.empty(max((1 + OLDER) * latest, REMEMBERED_LABELS) + 2, np.int64)
        self.heap = Heap(reserved((2**20,), np.uint8), reserved((2**12,), TASK), np.zeros(1, TOTALS), path)
        self._totals = self.heap.totals[0]
        self._counts = self.heap.totals.view(np.int64).data  # the same, which are much quicker to read so
        self._counts[0] = FIRST_ADDRESS

    def __len__(self) -> int:
        return int(self._totals["tasks"])

    @property
    def tasks(self) -> Any:
        return self.heap.tasks[: len(self.ids)]

    @property
    def top(self) -> int:
        return int(self._counts[0])

    @property
    def size(self) -> int:
        """In bytes, of what is held. The heap may be larger by GARBAGE_SHARE."""
        ids = self._id_bytes * len(self) // max(len(self._numbers), 1)
        return int(self._totals["bytes"]) + ids + ID_BYTES * len(self.names)

    def bytes_of(self, numbers: Ints) -> Ints:
        return np.asarray(self.tasks["sizes"][numbers].sum(axis=1) + self.tasks["id_bytes"][numbers])

    def find(self, task_id: str, now: float) -> int:
        """Its number, or NOBODY if it is not held."""
        task = self.tasks[number := self._numbers.get(task_id, NOBODY)]
        return number if task["held"] and now - task["used"] <= self._ttl_seconds else NOBODY

    def numbers(self, task_ids: Sequence[str], adds: bool) -> list[int]:
        """A task that `adds` gives a number must then have an event admitted, or it never loses that."""
        found = list(map(self._numbers.get, task_ids, repeat(NOBODY)))
        if adds and NOBODY in found:
            found = [number or self._add(task_id) for number, task_id in zip(found, task_ids, strict=True)]
        return found

    def admit(
        self,
        rows: NamedRows,
        numbers: list[int],
        now: float,
        features: Any,
        learns: bool,
        strict: bool = True,
        shift: int = 0,
        weight: int = -1,
    ) -> Any:
        """What became of each event. Unless it `learns`, call `rewind` once they are answered.

        Events that were admitted once before are not held to be `strict`, and can't be taken back.
        """
        out, done = np.zeros(len(numbers), ADMITTED), 0
        out["task"], how = numbers, (float(now), learns, strict, shift, weight)
        if learns and strict:
            self._note(out["task"], out)
        while done < len(out):
            events = len(out), done, rows.data, rows.starts
            done, needed = admission.admit(*events, self.heap, self._rules, features, how, out)
            if needed:
                self._reserve(needed)
        return out

    def rewind(self, top: int) -> None:
        self._counts[0] = top

    def load(self, task_id: str, rows: NamedRows) -> Any:
        """Let a task that is not held hold these rows. Returns its record."""
        self._reserve(len(rows.data) + LINK * len(rows))
        if len(rows) + 2 > len(self.heap.path):
            self.heap = self.heap._replace(path=np.empty(2 * len(rows) + 2, np.int64))
        number = self._add(task_id)
        lists.load(len(rows), rows.data, rows.starts, self.heap, number)
        return self.heap.tasks[number]

    def rows_at(self, addresses: Ints) -> NamedRows:
        """They last until the next event is admitted."""
        return NamedRows(self.names, self.heap.data, np.ascontiguousarray(addresses))

    def rows_of(self, numbers: Ints, everything: bool = False) -> tuple[NamedRows, Ints]:
        """These tasks' labelled rows by time, or all their rows; and how many each has."""
        listed = LISTS if everything else ROWS + 1
        sizes = self.tasks["counts"][numbers, :listed].sum(axis=1, dtype=np.int64)
        addresses = np.empty(sizes.sum(), np.int64)
        lists.list_rows(len(addresses), self.heap, np.array(numbers), listed, addresses)
        return self.rows_at(addresses), sizes

    def drop(self, numbers: Ints) -> None:
        """These different tasks hold nothing more. What the changelog has of them stays in their records."""
        self._note(numbers, None)
        self._empty(numbers)
        self.heap.tasks["renewed"][numbers] = True

    def forget(self, numbers: Ints) -> None:
        """The same for good: they lose their numbers, and nothing brings them back."""
        self._empty(numbers)
        self.heap.tasks.view(_RECORD)[numbers] = self.heap.tasks.view(_RECORD)[NOBODY]
        for number in numbers.tolist():
            if self._numbers.pop(task_id := self.ids[number], None):
                self.ids[number], self._id_bytes = "", self._id_bytes - _bytes_of(task_id)
                self._free.append(number)
        for changes in (self._committed, self.changes):
            for at, change in enumerate(changes):
                others = ~np.isin(change.numbers, numbers)
                changes[at] = Change._make(None if part is None else part[others] for part in change)

    def release(self, partition: int) -> None:
        self.forget(np.flatnonzero(self.tasks["partition"][FIRST_TASK:] == partition) + FIRST_TASK)

    def undo(self, kept: int = 0, last_commit_too: bool = False) -> None:
        """Take back all but the first so many of the changes."""
        changes = self._committed * last_commit_too + self.changes[kept:]
        for numbers, before, admitted in reversed(changes):
            self.heap.tasks.view(_RECORD)[numbers] = before.view(_RECORD)
            if admitted is not None:
                self.heap.data[admitted["gone"] + MARKS] &= 255 - GONE
        self.changes[kept:] = [change._replace(admitted=None) for change in changes]
        for change in self.changes[kept:]:
            change.before[:] = self.tasks[change.numbers]
        self._totals["tasks"], self._totals["bytes"] = self.tasks["held"].sum(), self.tasks["sizes"].sum()

    def commit(self) -> None:
        """The commit before this one is then taken to stand."""
        self._settle()
        self._committed, self.changes = self.changes, []

    @property
    def is_untidy(self) -> bool:
        """Whether `tidy` is worth its time, and may be called."""
        top, _, held, *_ = self._counts
        is_worth = top - held > max(GARBAGE_SHARE * top, LEAST_GARBAGE) or len(self.names) > self._most_names
        return is_worth and not self.changes

    def tidy(self, pins: Ints) -> Ints:
        """Drop the rows and the names that nothing needs. The last commit is taken to stand.

        Returns the new addresses of some rows, or 0.
        """
        self._settle()
        order, moved = np.argsort(pins), np.zeros(len(pins), np.int64)
        lists.compact(self.top, self.heap._replace(tasks=self.tasks), pins[order], moved)
        if len(self.names) > self._most_names:
            used = set[int]()
            for numbers in np.array_split(np.arange(len(self.ids)), self.top // 2**22 + 1):
                used.update(np.unique(self.rows_of(numbers, True)[0].cells(MOST_NAMES)["name"]).tolist())
            self.names.keep(used)
            self._most_names = max(2 * len(self.names), LEAST_NAMES)
        moved[order] = moved.copy()
        return moved

    def _settle(self) -> None:
        """Tasks that the last commit left with nothing lose their numbers, unless they have changed since."""
        numbers, self._committed = _numbers_in(self._committed), []
        if len(empty := numbers[~self.heap.tasks["held"][numbers]]):
            self.forget(np.setdiff1d(empty, _numbers_in(self.changes)))

    def _note(self, numbers: Ints, admitted: Any) -> None:
        self.changes.append(Change(numbers, self.heap.tasks.view(_RECORD).take(numbers).view(TASK), admitted))

    def _empty(self, numbers: Ints) -> None:
        tasks = self.heap.tasks
        self._totals["tasks"] -= np.count_nonzero(tasks["held"][numbers])
        self._totals["bytes"] -= tasks["sizes"][numbers].sum()
        for name in ("heads", "sizes", "counts", "seen", "last", "held", "untimed", "retimed"):
            tasks[name][numbers] = 0

    def _add(self, task_id: str) -> int:
        if number := self._numbers.get(task_id):
            return number
        number = self._numbers[task_id] = self._free.pop() if self._free else len(self.ids)
        self.ids[number : number + 1] = [task_id]
        if number == len(self.heap.tasks):
            self.heap = self.heap._replace(tasks=grown(self.heap.tasks, number, GROWTH * number))
        self._id_bytes += (size := _bytes_of(task_id))
        self.heap.tasks["id_bytes"][number] = size
        return number

    def _reserve(self, needed: int) -> None:
        if (size := self.top + needed) > len(self.heap.data):
            data = grown(self.heap.data, self.top, min(GROWTH * size, size + 2**32))
            self.heap = self.heap._replace(data=data)


def _numbers_in(changes: list[Change]) -> Ints:
    return np.concatenate([np.empty(0, np.int64), *(change.numbers for change in changes)])


def grown(values: Any, used: int, size: int) -> Any:
    larger = reserved((size, *values.shape[1:]), values.dtype)
    larger[:used] = values[:used]
    return larger


def _bytes_of(task_id: str) -> int:
    return len(task_id) + ID_BYTES + TASK.itemsize
