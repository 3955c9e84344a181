"""Which tasks' windows go to the trainer. A window is long, so what is sent is tied to what was learned."""

from __future__ import annotations

import msgspec
import numpy as np

from taskmix.state.engine.lists import ROWS
from taskmix.state.engine.table import TaskTable
from taskmix.state.features.discovery import Roles
from taskmix.state.online.drift_alarm import Scores
from taskmix.state.online.memory import Amendment
from taskmix.state.online.reservoir import digests_of, draws_of
from taskmix.state.storage.windows import windows_of
from taskmix.state.tasks import Floats, Ints, Mask

from ..records.control import Sampling
from ..records.summaries import EventSummary, encode_event_summary
from ..records.topics import Outgoing

# A worker may send this many bytes of windows: to begin with, for each labelled event, and for each commit.
OPENING_BYTES, BYTES_AN_EVENT, BYTES_A_COMMIT = 64 << 20, 100, 16_000
MOST_BYTES_A_COMMIT = 1 << 20
TURNS_A_COMMIT = 2**16
WINDOW_BYTES = 128  # about what one takes beside its rows


class Offers:
    """Tasks that have grown take turns. One that the trainer has no room for is passed over."""

    def __init__(self, table: TaskTable, roles: Roles, heavy_rows: int) -> None:
        self._table, self._roles, self._heavy_rows = table, roles, heavy_rows
        self._grown: list[Ints] = []  # the longest waiting first
        self._p_values: list[Floats] = []
        self._events, self._credit, self._secret = 0, OPENING_BYTES, b""
        self._erased, self._amended = list[bytes](), dict[bytes, list[Amendment]]()
        self._has_spoken = False

    def add(self, numbers: Ints, p_values: Floats) -> None:
        """The task of each event that was learned, and the p-values that a model gave."""
        offered, self._events = self._table.heap.tasks["offered"], self._events + len(numbers)
        self._p_values.append(p_values)
        if len(new := numbers[~offered[numbers]]):
            self._grown.append(new[np.sort(np.unique(new, return_index=True)[1])])
            offered[new] = True

    def amend(self, task_id: str, amendment: Amendment) -> None:
        self._amended.setdefault(task_id.encode(), []).append(amendment)

    def erase(self, task_id: str) -> None:
        self._amended.pop(name := task_id.encode(), None)
        self._erased.append(name)

    def drain(self, sampling: Sampling | None, version: int) -> list[Outgoing]:
        table, events, p_values = self._table, self._events, np.concatenate([[], *self._p_values])
        self._events, self._p_values = 0, []
        self._credit = min(self._credit + BYTES_A_COMMIT + BYTES_AN_EVENT * events, OPENING_BYTES)
        numbers, later = np.split(np.concatenate([np.empty(0, np.int64), *self._grown]), [TURNS_A_COMMIT])
        table.tasks["offered"][numbers] = False
        numbers = numbers[table.tasks["counts"][numbers, ROWS] > 0]
        numbers = numbers[self._wanted(numbers, sampling)]
        sizes = table.tasks["sizes"][numbers, ROWS] + WINDOW_BYTES
        fitting = np.searchsorted(np.cumsum(sizes) - sizes, min(self._credit, MOST_BYTES_A_COMMIT))
        sent, left = numbers[:fitting], numbers[fitting:]
        self._grown, table.tasks["offered"][left] = [left, later], True
        self._credit -= int(sizes[: len(sent)].sum())
        # The first summary under a model tells the trainer the options, which may have changed.
        if not (events or len(sent) or self._erased or self._amended or (version and not self._has_spoken)):
            return []
        ids = [table.ids[number].encode() for number in sent.tolist()]
        windows = dict(zip(ids, map(msgspec.msgpack.encode, windows_of(*table.rows_of(sent))), strict=True))
        summary = EventSummary(self._roles, events, windows, version=version, erased=self._erased)
        summary.amended, summary.scores = self._amended, Scores.of_labels(p_values).as_tuple()
        self._erased, self._amended, self._has_spoken = [], {}, True
        return encode_event_summary(summary)

    def _wanted(self, numbers: Ints, sampling: Sampling | None) -> Mask:
        if not sampling or sampling.features:
            return np.ones(len(numbers), bool)
        draws = self._table.tasks["draw"]
        if self._secret != sampling.secret:
            draws[:], self._secret = 0, sampling.secret
        new = numbers[draws[numbers] == 0]
        ids = (self._table.ids[number].encode() for number in new.tolist())
        draws[new] = draws_of(digests_of(sampling.secret, ids))[:, 0]
        is_heavy = self._table.tasks["seen"][numbers] >= self._heavy_rows
        return sampling.admits(draws[numbers], is_heavy)
