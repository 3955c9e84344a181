"""Which tasks' windows go to the trainer. A window is long, so what is sent is tied to what was learned."""

from __future__ import annotations

from collections.abc import Callable

from taskmix.state.features.discovery import Roles
from taskmix.state.online.reservoir import digests_of, draws_of
from taskmix.state.storage.windows import PackedWindow, encode_window

from ..records.control import Sampling
from ..records.event_summaries import EventSummary, encode_event_summary
from ..records.topics import Outgoing

# A worker may send this many bytes of windows: to begin with, for each labelled event, and for each commit.
OPENING_BYTES, BYTES_AN_EVENT, BYTES_A_COMMIT = 128 << 20, 1_000, 16_000
MOST_BYTES_A_COMMIT = 2 << 20


class Offers:
    """Tasks that have grown take turns. One that the trainer has no room for is passed over."""

    def __init__(self, roles: Roles, heavy_rows: int) -> None:
        self._roles, self._heavy_rows = roles, heavy_rows
        self._grown: dict[str, int] = {}  # the longest waiting first, with its number of labelled events
        self._events = 0
        self._credit = OPENING_BYTES

    def add(self, task_id: str, seen: int) -> None:
        self._grown[task_id] = seen
        self._events += 1

    def drain(self, sampling: Sampling | None, window_of: Callable[[str], PackedWindow]) -> list[Outgoing]:
        events, self._events = self._events, 0
        self._credit = min(self._credit + BYTES_A_COMMIT + BYTES_AN_EVENT * events, OPENING_BYTES)
        room, windows = min(self._credit, MOST_BYTES_A_COMMIT), {}
        while self._grown and room > 0:
            task_id = next(iter(self._grown))
            name, heavy = task_id.encode(), self._grown.pop(task_id) >= self._heavy_rows
            if _wanted(sampling, name, heavy) and (held := window_of(task_id)):
                window = windows[name] = encode_window(held)
                room -= len(window)
                self._credit -= len(window)
        return encode_event_summary(EventSummary(self._roles, events, windows)) if events or windows else []


def _wanted(sampling: Sampling | None, name: bytes, heavy: bool) -> bool:
    if sampling is None or sampling.features:
        return True
    threshold = (sampling.heavy if heavy else sampling.light).threshold
    return threshold == 1 or bool(draws_of(digests_of(sampling.secret, [name]))[0, 0] <= threshold)
