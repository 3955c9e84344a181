"""An event as the service understands it, the header that marks one on our own topic, and its reply."""

from __future__ import annotations

import math

import msgspec
from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from taskmix.state.features.named import Fields
from taskmix.state.features.values import Time, Value
from taskmix.state.storage.formats import PARSE_ERRORS, Format, LaterFormat
from taskmix.state.storage.windows import PackedWindow, Row, fields_of, row_of

from ..records.topics import Headers, Incoming
from .deadletters import DeadLetter
from .refusals import Reason, Refusal

HEADER = "taskmix.event"
ORIGIN_FORMAT = Format("the event's header")
KEY, TIMESTAMP = "@key", "@timestamp"
NO_TIME = Time(math.nan, False)


class Origin(Struct, frozen=True, omit_defaults=True):
    """Where an event was first read. One that is sent straight to the tasks topic has only a format."""

    format: int
    topic: str | None = None
    partition: int = 0
    offset: int = 0
    timestamp: int = -1
    topic_id: str = ""  # only while it is on its way from the source, where it counts once

    @classmethod
    def of(cls, record: Incoming, topic_id: str = "") -> Origin:
        place = record.topic, record.partition, record.offset, record.timestamp
        return cls(ORIGIN_FORMAT.version, *place, topic_id)


def event_header(origin: Origin | None = None) -> tuple[str, bytes]:
    """With this header, a record of the tasks topic is an event."""
    return HEADER, msgspec.json.encode(origin or Origin(ORIGIN_FORMAT.version))


def is_event(record: Incoming | DeadLetter) -> bool:
    return bool(record.headers) and HEADER in dict(record.headers)


def origin_of(record: Incoming) -> Origin:
    """What our header says, or else the record's own place."""
    value = dict(record.headers).get(HEADER)
    try:
        origin: Origin = ORIGIN_FORMAT.read(value or b"", Origin)
    except LaterFormat as error:
        raise Refusal(Reason.BAD_FIELD, str(error)) from None
    except (*PARSE_ERRORS, ValueError):
        return Origin.of(record)
    return Origin.of(record) if origin.topic is None else origin


def own_headers(record: Incoming) -> Headers:
    """The sender's."""
    return [header for header in record.headers if header[0] != HEADER]


class Event(Struct, array_like=True, gc=False):
    task_id: str
    time: Time
    label: float | None
    row: Row  # with the fields that may be features
    event_id: Value  # like the next two, as it was sent
    stated_time: Value
    kept: dict[str, Value] | None

    @classmethod
    def latest_of(cls, task_id: str, window: PackedWindow) -> Event:
        """A query with no fields, at the time of a task's latest event."""
        time = float(window.stamps()[0].max())
        return cls(task_id, Time(time, False), None, row_of({}, None, time), None, time, None)

    @property
    def fields(self) -> dict[str, float | str]:
        return fields_of(self.row)

    def amended(self, time: Time, stated_time: Value, fields: Fields) -> Event:
        return replace(self, time=time, stated_time=stated_time, row=row_of(fields, self.label, time.value))


class EventReply(Struct, kw_only=True, gc=False):
    task_id: str
    event_id: Value | UnsetType = UNSET
    time: Value | UnsetType = UNSET
    prediction: float | None
    lower: float | None
    upper: float | None
    rows: int
    component: int | None
    outlier: float
    model_version: int
    actual: float | UnsetType = UNSET
    p_value: float | UnsetType | None = UNSET
    event: dict[str, Value] | UnsetType = UNSET
