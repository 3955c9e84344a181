"""A quick way to read the many events of a stream that are alike: flat JSON with the same names and types."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta
from msgspec.structs import astuple

from taskmix.state.features.discovery import Roles
from taskmix.state.features.values import Time, Value, as_id, as_time, joined_id, plain
from taskmix.state.storage.formats import PARSE_ERRORS
from taskmix.state.storage.windows import STAMPS, Layout

from .event_messages import KEY, NO_TIME, Event
from .events.envelopes import MARKS
from .events.flattening import MAX_EVENT_BYTES
from .events.scalars import LARGEST_INTEGER
from .refusals import MAX_ID_CHARACTERS

# For each value its event, or None if it must be read the long way, which also finds out what is wrong.
Template = Callable[[Sequence[bytes | None]], list[Event | None]]

_TEXT = Annotated[str, Meta(max_length=MAX_ID_CHARACTERS // 4)]  # normalising can make it three times as long
_SCALAR = _TEXT | Annotated[int, Meta(ge=-LARGEST_INTEGER, le=LARGEST_INTEGER)] | float
_WEIGHT = Annotated[float, Meta(ge=0)]


@lru_cache(maxsize=16)
def template_of(
    roles: Roles,
    event_id: str | None,
    names: tuple[str, ...],
    features: tuple[tuple[str, str], ...],
    layout: Layout,
) -> Template | None:
    """For events like one that had these `names` and this layout. `features` pairs sent and row's names."""
    sent = {name: own for own, name in features}
    numbered, named = ([sent.pop(name) for name in part] for part in layout)
    slots: list[tuple[str, Any]] = [(roles.target, float | None)]
    slots += [(own, _WEIGHT if own == roles.weight else float | bool) for own in numbered]
    slots += [(own, str) for own in named]
    slots += [(own, _SCALAR) for own in (*roles.task, roles.time, event_id) if own]
    used = dict(slots)
    if len(used) < len(slots) or used.keys() - {roles.target, *names} or {KEY, *MARKS} & {*names}:
        return None
    # A feature that this event had no value for must stay without one. Any other field is left unread.
    slots += [(own, None if own in sent.values() else Value) for own in names if own not in used]
    fields = [(f"f{at}", kind) if at else ("f0", kind, None) for at, (_, kind) in enumerate(slots)]
    spelled = {f"f{at}": own for at, (own, _) in enumerate(slots)}
    try:
        shape = msgspec.defstruct(
            "Alike", fields, rename=spelled, kw_only=True, forbid_unknown_fields=True, gc=False
        )
    except ValueError:  # a name that JSON escapes
        return None
    return _reader(msgspec.json.Decoder(shape).decode, roles, event_id is not None, layout)


def _reader(decode: Callable[[bytes], Any], roles: Roles, has_id: bool, layout: Layout) -> Template:
    """The decoded fields are the label, the numbers, the texts, the task's parts, the time and the id."""
    pack, parts = struct.Struct(f"<{STAMPS + len(layout[0])}d").pack, len(roles.task)
    texts_at = 1 + len(layout[0])
    task_at = texts_at + len(layout[1])
    time_at = task_at + parts
    id_at = time_at + bool(roles.time)

    def read(values: Sequence[bytes | None]) -> list[Event | None]:
        events: list[Event | None] = [None] * len(values)
        time, at, stated, texts = NO_TIME, NO_TIME.value, None, tuple[Any, ...]()
        times: dict[Value, Time] = {}
        for place, value in enumerate(values):
            if value is None or len(value) > MAX_EVENT_BYTES:
                continue
            try:
                found = astuple(decode(value))
            except PARSE_ERRORS:
                continue
            if parts == 1:
                task_id = as_id(found[task_at])
            else:
                task_id = joined_id(ids) if all(ids := list(map(as_id, found[task_at:time_at]))) else ""
            if id_at > time_at:
                stated = found[time_at]
                time = times.get(stated) or times.setdefault(stated, as_time(stated, roles.date_order))
                if (at := time[0]) != at:
                    continue
            if task_at > texts_at:
                texts = tuple(map(plain, found[texts_at:task_at]))
                if set(map(type, texts)) != {str}:
                    continue
            if task_id:
                label, own_id = found[0], found[id_at] if has_id else None
                row = layout, pack(at, label or 0.0, *found[1:texts_at]), texts
                events[place] = Event(task_id, time, label, row, own_id, stated, None)
        return events

    return read
