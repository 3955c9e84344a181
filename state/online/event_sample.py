"""The events that a refit looks at: whole tasks from the head of the job's, and what they show."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, cycle, islice

import numpy as np

from ..estimation.moving.design import SEASONS
from ..features.discovery import CONSTANT, RARE, discover
from ..features.encoder import encoded
from ..features.encoding import CrossedColumn, Encoding, TextColumn, hash_of
from ..features.named import NamedRows
from ..inference.posterior import classify
from ..model.kinds import Model
from ..storage.windows import Window, decode_window, unpacked
from ..tasks import Ints, Tasks, offsets_of, spans_of
from .jobs import EventJob, Fitness

# A refit takes so many events for each coefficient of each kind, within these bounds...
EVENTS_A_COEFFICIENT, LEAST_EVENTS, MOST_EVENTS = 300, 12_000, 60_000
# ...and this many for trees to learn from...
CORRECTION_EVENTS = 30_000
# ...and goes on toward the upper bound until it has so many tasks, and so many for each kind.
LEAST_TASKS, TASKS_A_KIND = 120, 30
# A check takes the latest events of that many tasks, so many of each, and more tasks until it has so many.
LATEST_EVENTS, CHECKED_EVENTS = 8, 1_000
# One task's score is clipped at this quantile of all, so that garbage can't hide a change.
LOWEST_QUANTILE = 0.1
# A change of unit is sought among blocks of rows by time. It needs so many before it, and so many after.
BLOCK_ROWS, MOST_BLOCKS, BEFORE, AFTER = 40, 400, 5, 3
# Every block on one side must then be so many times the size of every block on the other.
FACTOR = 5.0
# A block needs so many tasks, or half of all. A flood from a few is then no change.
BLOCK_TASKS = 5


@dataclass(frozen=True, eq=False)
class EventSample:
    job: EventJob
    rows: NamedRows
    offsets: Ints
    whole: bool  # whether it has all of the job's tasks
    digests: list[bytes]

    @classmethod
    def to_fit(cls, job: EventJob) -> EventSample:
        """A lone task counts as two halves."""
        wanted, tasks = _wanted(job.incumbent)
        windows = _head(job, wanted, tasks, MOST_EVENTS)
        sizes = list(map(len, windows))
        sizes = sizes if len(sizes) > 1 else [sizes[0] // 2, sizes[0] - sizes[0] // 2]
        digests = list(islice(cycle(job.windows), len(sizes)))
        whole = len(windows) == len(job.windows)
        return cls(job, unpacked(windows), offsets_of(sizes), whole, digests).current

    @classmethod
    def to_check(cls, job: EventJob) -> EventSample:
        windows = _head(job, CHECKED_EVENTS, LEAST_TASKS, np.inf)
        sizes = np.array(list(map(len, windows)))
        rows, offsets = spans_of(np.cumsum(sizes) - (latest := np.minimum(sizes, LATEST_EVENTS)), latest)
        digests = list(islice(job.windows, len(sizes)))
        return cls(job, unpacked(windows).take(rows), offsets, False, digests).current

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def owner(self) -> Ints:
        return np.repeat(np.arange(len(self.digests)), np.diff(self.offsets))

    @property
    def current(self) -> EventSample:
        """Without the rows from before the last change of unit, unless that would leave too few."""
        if not self.job.changes or (is_kept := ~(self.rows.times < self.job.changes[-1])).sum() < BLOCK_ROWS:
            return self
        sizes = np.bincount(self.owner[is_kept], minlength=len(self.digests))
        rows, digests = self.rows.take(is_kept), list(compress(self.digests, sizes))
        return EventSample(self.job, rows, offsets_of(sizes[sizes > 0]), self.whole, digests)

    @cached_property
    def encoding(self) -> Encoding:
        before = self.job.incumbent.encoding if self.job.incumbent else None
        return discover(self.job.roles, self.rows, self.owner, self.rows.calendar, before)

    @cached_property
    def encoded(self) -> Tasks:
        return self.tasks(self.encoding)

    def tasks(self, encoding: Encoding | None) -> Tasks:
        """With their shared parts as the model in use reads them."""
        shift = self.job.incumbent.shift_cell if self.job.incumbent else 0
        tasks = replace(encoded(self.rows, encoding, shift, ids_in(encoding)), offsets=self.offsets)
        for column, place in encoding.places if encoding else ():
            if isinstance(column, TextColumn):  # or an absent level would be learned from its tiny share
                tasks.x[:, place] *= (tasks.x[:, place] == 1).any(axis=0)
        names = (self.job.task_ids.get(digest, digest).decode(errors="replace") for digest in self.digests)
        assert tasks.ids is not None
        own = np.repeat(list(map(hash_of, names)), tasks.sizes)
        return replace(tasks, ids=np.column_stack([tasks.ids, own]))

    @property
    def reach(self) -> float:
        """Where the times end, strays aside."""
        times = self.rows.times[~np.isnan(self.rows.times)]
        return float(np.quantile(times, 0.95, method="lower")) if len(times) else 0.0

    def fitness(self, model: Model) -> Fitness:
        tasks = self.tasks(model.encoding)
        posterior = classify(model, tasks)
        scores = posterior.log_likelihood / tasks.sizes
        scores = np.maximum(scores, np.quantile(scores, LOWEST_QUANTILE))
        score = float(np.average(scores, weights=tasks.sizes))
        variance = np.sum((tasks.sizes * (scores - score)) ** 2) / len(tasks.y) ** 2
        return Fitness(score, float(variance), float(posterior.outlier.mean()), len(tasks))

    def has_news(self, model: Model) -> bool:
        """Whether there is a new field or level, a season has come round, or the times' span has doubled."""
        # What a larger sample found no use for is no news, unless it was only too rare or constant then.
        unused = model.encoding.unused if model.encoding else {}
        refused = {name for name, reason in unused.items() if not reason.startswith((RARE, CONSTANT))}
        columns = [column for column in self.encoding.columns if column.name not in refused]
        if {name for column in columns for name in column.feature_names} - set(model.feature_names):
            return True
        if model.dynamics is None:
            return False
        start = model.dynamics.clock.start
        before, span = self.job.pace.reached - start, self.reach - start
        seasons = [length for length, _ in SEASONS if self.rows.calendar]
        return span > 2 * before or any(before <= length < span for length in seasons)

    def change_of_unit(self) -> float | None:
        """The time from which the labels are in their present unit, if they were in another.

        Tasks would follow such a step, but their coefficients and their noise would stay wrong for as long as
        the earlier rows counted.
        """
        times, labels, owner = self.rows.times, self.rows.labels, self.owner
        if np.isnan(times).any() or len(times) < BLOCK_ROWS * (BEFORE + AFTER + 1):
            return None
        order, least = np.argsort(times, kind="stable"), min(BLOCK_TASKS, owner.max() / 2)
        blocks, sizes = [], []
        for rows in np.array_split(order, min(len(order) // BLOCK_ROWS, MOST_BLOCKS)):
            if len(one_each := np.unique(owner[rows], return_index=True)[1]) >= least:
                blocks.append(rows)
                sizes.append(np.sort(np.abs(labels[rows[one_each]]))[3 * len(one_each) // 4])
        if len(sizes) <= BEFORE + AFTER or not min(sizes):
            return None
        for sign in (1, -1):
            logs = sign * np.log(sizes)
            # One block between the two sides may hold both units.
            earlier, later = np.maximum.accumulate(logs)[:-2], np.minimum.accumulate(logs[::-1])[::-1][2:]
            margins = (later - earlier)[BEFORE - 1 : len(later) - AFTER + 1]
            if margins.max() > np.log(FACTOR):
                at = BEFORE - 1 + int(margins.argmax())
                rows = np.concatenate(blocks[at : at + 3])
                middle = np.exp(sign * (earlier[at] + later[at]) / 2)
                is_new = sign * np.sign(np.abs(labels[rows]) - middle)
                return float(times[rows[min(int(np.cumsum(is_new).argmin()) + 1, len(rows) - 1)]])
        return None


def ids_in(encoding: Encoding | None) -> list[str]:
    """The fields that may have shared levels."""
    columns = encoding.columns if encoding else ()
    return [column.name for column in columns if isinstance(column, TextColumn | CrossedColumn)]


def _wanted(model: Model | None) -> tuple[int, int]:
    """How many events and tasks."""
    if model is None or model.dynamics is None:
        return CORRECTION_EVENTS, LEAST_TASKS
    least = CORRECTION_EVENTS if model.dynamics.correction else LEAST_EVENTS
    events = max(EVENTS_A_COEFFICIENT * model.kinds * (1 + model.features), least)
    return events, max(TASKS_A_KIND * model.kinds, LEAST_TASKS)


def _head(job: EventJob, events: int, tasks: int, most: float) -> list[Window]:
    windows, found = [], 0
    for data in job.windows.values():
        windows.append(decode_window(data))
        found += len(windows[-1])
        if found >= most or (found >= events and len(windows) >= tasks):
            break
    return windows
