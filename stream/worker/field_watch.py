"""Notices a field that is named in the options and that no event has, or that is no longer as it was."""

import logging
from collections.abc import Collection

import numpy as np

from taskmix.state.engine.inspection import FAR, MISSING, OUTSIDE, PROBLEMS, RETYPED, Inspector
from taskmix.state.tasks import Floats
from taskmix.state.wording import one_line

from ..records.control import Fields, encode_control
from ..records.topics import Outgoing
from ..settings import EventOptions
from .context import Tally

log = logging.getLogger(__name__)

# A stream may open with events that have no label yet, so the warning waits for so many, or so long.
PATIENCE_EVENTS, PATIENCE_SECONDS = 100, 5.0
MAX_NAMES = 100
RECENT_EVENTS, LEAST_EVENTS = 500, 20
# A field is broken once this share of events have a warning of it, or if it is mostly outside its range, or
# mostly absent where it used to be there.
WARNED, MOSTLY = 0.05, 0.5
MOST_BROKEN = 32


def roles_of(options: EventOptions) -> dict[str, list[str]]:
    """The fields by which held events are known."""
    others = {"target": options.target, "time": options.time, "event_id": options.event_id}
    return {"task": list(options.task)} | {role: [name] if name else [] for role, name in others.items()}


class FieldWatch:
    def __init__(self, options: EventOptions) -> None:
        roles = options.roles
        wanted = [*(("task", name) for name in roles.task), ("target", roles.target), ("time", roles.time)]
        wanted += [("event_id", options.event_id), ("weight", roles.weight), ("offset", roles.offset)]
        self._roles = roles_of(options)
        wanted += [("features", name) for name in roles.features] + [("keep", name) for name in options.kept]
        self._absent = [(role, name) for role, name in wanted if name and not name.startswith("@")]
        self._source, self._names = options.source, dict[str, None]()
        self._events, self._since = 0, float("inf")
        self._told: Fields | None = None
        self._broken: list[tuple[str, str]] = []
        self._recent: dict[str, Floats] = {}  # by field: fading counts of its states

    def see(self, names: Collection[str], events: int = 1) -> None:
        if self._absent:
            self._events += events
            self._absent = [(role, name) for role, name in self._absent if not _has(names, name)]
            if len(self._names) < MAX_NAMES:
                self._names.update(dict.fromkeys(list(names)[:MAX_NAMES]))

    def run_out_of_patience(self) -> None:
        """For a stream that has ended."""
        if self._events:
            self._events = max(self._events, PATIENCE_EVENTS)

    def take(self, inspector: Inspector | None, tally: Tally) -> None:
        """Tell the broken fields by its counts, which then start from 0."""
        if not (inspector and inspector.counts.any()):
            return
        counts, fields = inspector.counts, inspector.fields
        faded = [self._recent.get(name, 0 * own) for name, own in zip(fields, counts, strict=True)]
        recent = np.array(faded) * np.exp(-counts[0].sum() / RECENT_EVENTS) + counts
        events = recent.sum(axis=1, keepdims=True)
        shares, present = recent / events, np.array([each.present for each in inspector.usual])
        is_broken = (shares > WARNED) & inspector.warns
        is_broken[:, MISSING] |= 1 - shares[:, MISSING] < MOSTLY * present * (present > MOSTLY)
        is_broken[:, FAR] |= shares[:, [OUTSIDE, FAR]].sum(axis=1) > MOSTLY
        is_broken[:, [MISSING, RETYPED, FAR]] &= events >= LEAST_EVENTS
        for field, state in np.argwhere(counts * inspector.warns).tolist():
            tally.field_warnings[fields[field], PROBLEMS[state]] += int(counts[field, state])
        broken = np.argwhere(is_broken)[:MOST_BROKEN].tolist()
        self._broken = [(fields[field], PROBLEMS[state]) for field, state in broken]
        self._recent, counts[:] = dict(zip(fields, recent, strict=True)), 0

    def drain(self, now: float, labelled: bool, tally: Tally) -> list[Outgoing]:
        """A record for `status` whenever the news changes. `labelled` says that a model knows the target."""
        if self._events:
            self._since = min(self._since, now)
        waited, many = now - self._since >= PATIENCE_SECONDS, self._events >= PATIENCE_EVENTS
        urgent = ("task", "target", "time") if waited else ()
        absent = [(role, name) for role, name in self._absent if many or role in urgent]
        absent = [(role, name) for role, name in absent if not (labelled and role == "target")]
        tally.absent_fields, tally.broken_fields = len(absent), self._broken
        if self._told is not None and (absent, self._broken) == (self._told.absent, self._told.broken):
            return []
        known, seen = self._told.problems() if self._told else [], list(self._names) if absent else []
        self._told = Fields(self._source, absent, seen, self._roles, broken=self._broken)
        for problem in self._told.problems():
            if problem not in known:
                log.error("%s", one_line(problem))
        return [encode_control(self._told)]


def _has(names: Collection[str], name: str) -> bool:
    return name in names or any(own.startswith(f"{name}.") for own in names)
