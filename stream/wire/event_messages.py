"""Events as the service understands them, the header that marks one on our own topic, and its reply."""

from __future__ import annotations

from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace as amend

from taskmix.state.features.named import NamedRows
from taskmix.state.features.values import Value
from taskmix.state.storage.formats import PARSE_ERRORS, Format, LaterFormat

from ..records.topics import Headers, Record
from .deadletters import DeadLetter
from .refusals import Reason, Refusal

HEADER = "taskmix.event"
ORIGIN_FORMAT = Format("the event's header")
KEY, TIMESTAMP = "@key", "@timestamp"


class Origin(Struct, frozen=True, omit_defaults=True):
    """Where an event was first read. One that is sent straight to the tasks topic has only a format."""

    format: int
    topic: str | None = None
    partition: int = 0
    offset: int = 0
    timestamp: int = -1
    topic_id: str = ""  # only while it is on its way from the source, where it counts once
    quiet: bool = False  # it is learned from, and gets no reply
    backfill: tuple[str, int] | None = None  # a digest of its file and its line, by which it counts once
    erases: tuple[str, str] | None = None  # it is an order to erase an event: the task's id and the event's

    @classmethod
    def of(cls, record: Record, topic_id: str = "") -> Origin:
        place = record.topic, record.partition, record.offset, record.timestamp
        return cls(ORIGIN_FORMAT.version, *place, topic_id)


def event_header(origin: Origin | None = None) -> tuple[str, bytes]:
    """With this header, a record of the tasks topic is an event."""
    return HEADER, msgspec.json.encode(origin or Origin(ORIGIN_FORMAT.version))


def is_event(record: Record | DeadLetter) -> bool:
    return bool(record.headers) and HEADER in dict(record.headers)


def origin_of(record: Record) -> Origin:
    """What our header says, or else the record's own place."""
    value = dict(record.headers).get(HEADER)
    try:
        origin: Origin = ORIGIN_FORMAT.read(value or b"", Origin)
    except LaterFormat as error:
        raise Refusal(Reason.BAD_FIELD, str(error)) from None
    except (*PARSE_ERRORS, ValueError):
        return Origin.of(record)
    if origin.topic is not None:
        return origin
    return amend(Origin.of(record), quiet=origin.quiet, backfill=origin.backfill, erases=origin.erases)


def own_headers(record: Record) -> Headers:
    """The sender's."""
    return [header for header in record.headers if header[0] != HEADER]


class Batch(Struct, gc=False):
    """Events as columns. One that was refused has nothing of use in them."""

    rows: NamedRows
    task_ids: Sequence[str]
    event_ids: Sequence[Value]  # like the next, as they were sent
    stated_times: Sequence[Value]
    labels: Sequence[float | None]
    kept: Sequence[dict[str, Value] | None]
    refusals: dict[int, Refusal]  # by place

    def __len__(self) -> int:
        return len(self.task_ids)

    def take(self, places: Sequence[int]) -> Batch:
        """They must rise, and none may have been refused."""
        if len(places) == len(self):
            return self
        columns = self.task_ids, self.event_ids, self.stated_times, self.labels, self.kept
        if isinstance(places, range):
            run = slice(places.start, places.stop)
            return Batch(self.rows.take(run), *(column[run] for column in columns), {})  # type: ignore[call-arg,arg-type]
        taken = ([column[place] for place in places] for column in columns)
        return Batch(self.rows.take(np.array(places, int)), *taken, {})  # type: ignore[call-arg,arg-type]


class Parts(Struct, gc=False):
    """They add up to the link of the prediction."""

    link: str
    parts: dict[str, float]


class ServedWith(Struct, gc=False):
    """The rest of an earlier reply, and the task's last label at that time."""

    lower: float | None
    upper: float | None
    component: int | None
    last_value: float | None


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
    served: float | UnsetType | None = UNSET
    served_with: ServedWith | UnsetType = UNSET
    counted: bool | UnsetType = UNSET
    retracted: bool | UnsetType = UNSET
    warnings: list[str] | UnsetType = UNSET
    explanation: Parts | UnsetType = UNSET
    quantiles: dict[str, float] | UnsetType = UNSET
