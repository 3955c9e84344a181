"""What a worker tells the trainer of events, in msgpack: how many it learned from, and some windows."""

from __future__ import annotations

from typing import Annotated

import msgspec
from msgspec.structs import replace as amend

from taskmix.state.features.discovery import Roles
from taskmix.state.storage.formats import Format
from taskmix.state.storage.packing import pack, unpack

from .parts import WHOLE_BYTES, split
from .summaries import MAX_TASKS
from .topics import Outgoing, Topic

FORMAT = Format("the summary of events")
KEY = b"events"  # which tells it from the other records of the summaries topic
_FRAMING = 14  # the most bytes that an id and its window take beside their own


class EventSummary(msgspec.Struct, frozen=True):
    roles: Roles
    events: Annotated[int, msgspec.Meta(ge=0, le=MAX_TASKS)]
    windows: dict[bytes, bytes]  # by task id
    format: int = FORMAT.version


def encode_event_summary(summary: EventSummary) -> list[Outgoing]:
    """As several that each fit in a record, if need be. The count comes last, since it brings on refits."""
    shares, room = [dict[bytes, bytes]()], WHOLE_BYTES - len(pack(amend(summary, windows={})))
    left = room
    for task_id, window in summary.windows.items():
        if (size := len(task_id) + len(window) + _FRAMING) > left and shares[-1]:
            shares.append({})
            left = room
        shares[-1][task_id], left = window, left - size
    counts = [0] * (len(shares) - 1) + [summary.events]
    values = (pack(amend(summary, events=n, windows=own)) for n, own in zip(counts, shares, strict=True))
    return [Outgoing(Topic.SUMMARIES, KEY, part) for value in values for part in split(value)]


def decode_event_summary(value: bytes) -> EventSummary:
    summary: EventSummary = FORMAT.read(value, EventSummary, unpack)
    return summary
