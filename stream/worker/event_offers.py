"""Which tasks' windows go to the trainer. A window is long, so what is sent is tied to what was learned."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from taskmix.state.features.discovery import Roles
from taskmix.state.online.reservoir import digests_of, draws_of
from taskmix.state.storage.windows import encode_window

from ..records.control import Sampling
from ..records.event_summaries import EventSummary, encode_event_summary
from ..records.topics import Outgoing
from .event_tasks import Run
from .held import Held

# A worker may send this many bytes of windows: to begin with, for each labelled event, and for each commit.
OPENING_BYTES, BYTES_AN_EVENT, BYTES_A_COMMIT = 128 << 20, 200, 16_000
MOST_BYTES_A_COMMIT = 2 << 20
HASHED_AT_ONCE = 256


class Offers:
    """Tasks that have grown take turns. One that the trainer has no room for is passed over."""

    def __init__(self, roles: Roles, heavy_rows: int) -> None:
        self._roles, self._heavy_rows = roles, heavy_rows
        self._grown: dict[str, int] = {}  # the longest waiting first, with its number of labelled events
        self._events = 0
        self._credit = OPENING_BYTES

    def add(self, run: Run) -> None:
        self._grown.update((task_id, held.seen) for task_id, held in run.changes.items() if held.rows)
        self._events += int(run.learned.sum())

    def drain(self, sampling: Sampling | None, held_of: Callable[[str], Held | None]) -> list[Outgoing]:
        events, self._events = self._events, 0
        self._credit = min(self._credit + BYTES_A_COMMIT + BYTES_AN_EVENT * events, OPENING_BYTES)
        room, windows = min(self._credit, MOST_BYTES_A_COMMIT), {}
        turns = self._wanted(sampling)
        while room > 0 and (task_id := next(turns, None)) is not None:
            if held := held_of(task_id):
                window = windows[task_id.encode()] = encode_window(held.own_window())
                room -= len(window)
                self._credit -= len(window)
        return encode_event_summary(EventSummary(self._roles, events, windows)) if events or windows else []

    def _wanted(self, sampling: Sampling | None) -> Iterator[str]:
        """A task's turn is over once it is given, or passed over."""
        while names := list(islice(self._grown, HASHED_AT_ONCE)):
            wanted = np.ones(len(names), bool)
            if sampling and not sampling.features:
                is_heavy = np.array([self._grown[name] for name in names]) >= self._heavy_rows
                draws = draws_of(digests_of(sampling.secret, map(str.encode, names)))[:, 0]
                wanted = draws <= np.where(is_heavy, sampling.heavy.threshold, sampling.light.threshold)
            for name, is_wanted in zip(names, wanted.tolist(), strict=True):
                del self._grown[name]
                if is_wanted:
                    yield name
