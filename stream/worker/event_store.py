"""The tasks of events that one worker holds: which are evicted, and their records on the changelog.

A task's window is long, so a commit writes only the events that it added, as a step. Steps take turns under a
few keys, and the task is written whole before a key is used again. So compaction keeps all that is needed.
"""

from collections.abc import Iterator

import numpy as np

from taskmix.state.engine.admission import LEARNED, NOBODY, WAITS
from taskmix.state.engine.table import NO_FEATURES, TaskTable
from taskmix.state.storage.windows import unpacked, windows_of
from taskmix.state.tasks import Ints, Mask

from ..records.changelog import changelog_records, encode_events, event_prefix, last_used, parts_of
from ..records.held_events import Step, Whole, decode_held
from ..records.topics import Outgoing
from ..settings import EventOptions
from .context import Context
from .store import EVICTIONS_PER_FLUSH

STEP_KEYS = 16
MOST_STEP_EVENTS = 64  # with more in one commit, the task is written whole
# A task that is only asked about gets an empty step this often, or a restore would take it for idle.
STAMP_SECONDS, STAMP_SHARE = 60.0, 1 / 64
# A search for tasks to evict looks at all of them. So it makes room for this share more than it must, and one
# for idle tasks waits so long for each task that is held.
SPARE_SHARE, SECONDS_A_TASK = 1 / 512, 1e-5
WRITTEN_AT_ONCE = 1_024
_STEP_MARK = b"\xfd"  # never in UTF-8


class EventStore:
    def __init__(self, context: Context, options: EventOptions) -> None:
        self._context, self._ttl_seconds = context, options.event_ttl_seconds
        self.table = TaskTable(context.settings.whole_rows, options.time is not None, self._ttl_seconds)
        self._prefix = event_prefix(options.roles.target)
        self._searched_at = -np.inf

    def __len__(self) -> int:
        return len(self.table)

    def release(self, partition: int) -> None:
        self.table.release(partition)

    def salvage(self, last_flush_failed: bool) -> Iterator[Outgoing]:
        self.table.undo(0, last_flush_failed)
        return self.contents()

    def contents(self) -> Iterator[Outgoing]:
        """The changelog records of all that is held, from the least to the most recently used."""
        held = np.flatnonzero(self.table.tasks["held"])
        held = held[np.argsort(self._recency(held))]
        for start in range(0, len(held), WRITTEN_AT_ONCE):
            for number, data in self._wholes(held[start : start + WRITTEN_AT_ONCE]):
                yield from changelog_records(*self._place(number), data, 0)

    def flush(self, now: float, room: int, changelog: bool) -> list[Outgoing]:
        """Evict what is due or does not fit in so many bytes, and return the changelog's new records."""
        self._evict(now, room)
        records = self._records() if changelog and self.table.changes else []
        self.table.commit()
        return records

    def _recency(self, numbers: Ints) -> Ints:
        return np.asarray(self.table.tasks["used"][numbers] + 1e-9 * self.table.tasks["turn"][numbers])

    def _evict(self, now: float, room: int) -> None:
        table, most_tasks = self.table, self._context.settings.grow.max_growing_tasks
        is_full = len(table) > most_tasks or table.size > room
        if not is_full and now - self._searched_at <= SECONDS_A_TASK * len(table):
            return
        held, self._searched_at = np.flatnonzero(table.tasks["held"]), now
        is_idle = now - table.tasks["used"][held] > self._ttl_seconds
        spare = table.size - table.bytes_of(held[is_idle]).sum() - room
        self._drop(held[is_idle][: None if is_full else EVICTIONS_PER_FLUSH // STEP_KEYS], "idle")
        excess = len(table) - most_tasks
        if is_full and max(excess, spare) > 0:
            held = held[~is_idle]
            held = held[np.argsort(self._recency(held))]
            needed = np.searchsorted(np.cumsum(table.bytes_of(held)), spare) + 1 if spare > 0 else 0
            self._drop(held[: max(excess, needed) + int(SPARE_SHARE * len(held))], "capacity")

    def _drop(self, numbers: Ints, cause: str) -> None:
        if len(numbers):
            self.table.drop(numbers)
            self._context.tally.growing_evictions[cause] += len(numbers)

    def _records(self) -> list[Outgoing]:
        changes, tasks = self.table.changes, self.table.tasks
        numbers = np.unique(np.concatenate([change.numbers for change in changes]))
        events = [change.admitted for change in changes if change.admitted is not None]
        owners, rows, outcomes = (
            np.concatenate([numbers[:0], *(each[name] for each in events)])
            for name in ("task", "row", "outcome")
        )
        new = np.flatnonzero((outcomes == LEARNED) | (outcomes == WAITS))
        new = new[np.argsort(owners[new], kind="stable")]
        own, places = tasks[numbers], np.searchsorted(numbers, owners[new])
        counts = np.bincount(places, minlength=len(numbers))
        is_stale = own["used"] - own["written"] > min(STAMP_SECONDS, STAMP_SHARE * self._ttl_seconds)
        is_due = own["held"] & ((counts > 0) | is_stale | own["renewed"])
        is_step: Mask = is_due & (own["parts"] > 0) & ~own["renewed"]
        is_step &= (own["loose_steps"] < STEP_KEYS) & (counts <= MOST_STEP_EVENTS)

        records, chosen = list[Outgoing](), np.flatnonzero(is_step)
        windows = windows_of(self.table.rows_at(rows[new][is_step[places]]), counts[chosen])
        facts = chosen.tolist(), numbers[chosen].tolist(), own["steps"][chosen].tolist()
        for window, at, number, step, used in zip(windows, *facts, own["used"][chosen].tolist(), strict=True):
            if parts_of(data := encode_events(Step(step, window), used)) > 1:
                is_step[at] = False
            else:
                partition, key = self._place(number)
                records += changelog_records(partition, _step_key(key, step), data, 0)
        tasks["steps"][numbers[is_step]] += 1
        tasks["loose_steps"][numbers[is_step]] += 1
        whole = numbers[is_due & ~is_step]
        for number, data in self._wholes(whole):
            records += changelog_records(*self._place(number), data, int(tasks["parts"][number]))
            if tasks["renewed"][number]:  # its steps hold rows that it no longer has
                records += self._step_tombstones(number)
            tasks["parts"][number] = parts_of(data)
        tasks["loose_steps"][whole], tasks["renewed"][whole] = 0, False
        tasks["written"][numbers[is_due]] = own["used"][is_due]
        for number in numbers[~own["held"] & (own["parts"] > 0)].tolist():
            records += changelog_records(*self._place(number), None, int(tasks["parts"][number]))
            records += self._step_tombstones(number)
            tasks["parts"][number] = tasks["steps"][number] = 0
        return records

    def _wholes(self, numbers: Ints) -> Iterator[tuple[int, bytes]]:
        own, windows = self.table.tasks[numbers], windows_of(*self.table.rows_of(numbers, everything=True))
        facts = (own[name].tolist() for name in ("used", "steps", "seen", "last"))
        for number, window, used, steps, seen, last in zip(numbers.tolist(), windows, *facts, strict=True):
            yield number, encode_events(Whole(steps, seen, last, window), used)

    def _step_tombstones(self, number: int) -> Iterator[Outgoing]:
        partition, key = self._place(number)
        for step in range(min(self.table.tasks["steps"][number], STEP_KEYS)):
            yield from changelog_records(partition, _step_key(key, step), None, 1)

    def _place(self, number: int) -> tuple[int, bytes]:
        return int(self.table.heap.tasks["partition"][number]), self._prefix + self.table.ids[number].encode()

    def restore(self, partition: int, key: bytes, data: bytes | None) -> None:
        if not key.startswith(self._prefix):  # labels of another target are of no use
            return
        name, is_step, _ = key.removeprefix(self._prefix).partition(_STEP_MARK)
        table, task_id = self.table, name.decode(errors="replace")
        (number,) = table.numbers([task_id], adds=False)
        stored = decode_held(data, Step if is_step else Whole) if data else None
        # Any other step was written before the task was last written whole, or is followed by that.
        is_next = is_step and stored and stored.number == table.tasks["steps"][number]
        if is_step and not (is_next and table.tasks["held"][number]):
            return
        rows = unpacked([stored.window] if stored else [], table.names)
        if not is_step and number != NOBODY:
            table.forget(np.array([number]))
        if stored is None or data is None:
            return
        if is_step:
            table.admit(rows, [number] * len(rows), last_used(data), NO_FEATURES, learns=True, strict=False)
            task = table.tasks[number]
            task["steps"], task["loose_steps"] = task["steps"] + 1, task["loose_steps"] + 1
        else:
            task = table.load(task_id, rows)
            task["steps"], task["seen"], task["last"] = stored.steps, stored.seen, stored.last
            task["partition"], task["parts"] = partition, parts_of(data)
        task["used"] = task["written"] = last_used(data)


def _step_key(key: bytes, step: int) -> bytes:
    return b"%s%s%d" % (key, _STEP_MARK, step % STEP_KEYS)
