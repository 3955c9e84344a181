"""What a worker tells the trainer of events, in msgpack: how many it learned from, and some windows."""

from __future__ import annotations

from typing import Annotated

import msgspec

from taskmix.state.features.discovery import Roles
from taskmix.state.storage.formats import Format
from taskmix.state.storage.packing import pack, unpack

from .parts import split
from .summaries import MAX_TASKS
from .topics import Outgoing, Topic

FORMAT = Format("the summary of events")
KEY = b"events"  # which tells it from the other records of the summaries topic


class EventSummary(msgspec.Struct, frozen=True):
    roles: Roles
    events: Annotated[int, msgspec.Meta(ge=0, le=MAX_TASKS)]
    windows: dict[bytes, bytes]  # by task id
    format: int = FORMAT.version


def encode_event_summary(summary: EventSummary) -> list[Outgoing]:
    return [Outgoing(Topic.SUMMARIES, KEY, value) for value in split(pack(summary))]


def decode_event_summary(value: bytes) -> EventSummary:
    summary: EventSummary = FORMAT.read(value, EventSummary, unpack)
    return summary
