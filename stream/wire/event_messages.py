"""An event as the service understands it, the header that marks one on our own topic, and its reply."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec import UNSET, Struct, UnsetType

from taskmix.state.features.discovery import Roles
from taskmix.state.features.spelling import name_key
from taskmix.state.features.values import Time, Value, as_id, as_number, as_time, joined_id, plain
from taskmix.state.model.family import LABELS, impossible_label, impossible_offset
from taskmix.state.storage.formats import PARSE_ERRORS, Format, LaterFormat
from taskmix.state.storage.windows import PackedWindow, unpacked
from taskmix.state.wording import named, quote, quote_all

from ..records.topics import Headers, Incoming
from .deadletters import DeadLetter
from .refusals import MAX_ENVELOPE_BYTES, MAX_ID_CHARACTERS, Reason, Refusal, too_large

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
    return bool(record.headers) and any(name == HEADER for name, _ in record.headers)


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


class Event(NamedTuple):
    task_id: str
    time: Time
    label: float | None
    fields: dict[str, float | str]  # those that may be features
    event_id: Value  # like the next two, as it was sent
    stated_time: Value
    kept: dict[str, Value] | None

    @classmethod
    def latest_of(cls, task_id: str, window: PackedWindow) -> Event:
        """A query with no fields, at the time of a task's latest event."""
        time = float(unpacked([window]).times.max())
        return cls(task_id, Time(time, False), None, {}, None, time, None)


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


class Interpreter:
    """Tells an event's task, time and target from its other fields."""

    def __init__(self, roles: Roles, event_id: str | None = None, keep: Sequence[str] = ()) -> None:
        self._roles, self._event_id, self._keep = roles, event_id, keep
        self._taken = {*roles.task, roles.target, roles.time, event_id} - set(roles.features)

    def interpret(self, fields: Mapping[str, Value], key: str | None = None, timestamp: int = -1) -> Event:
        """`key` and `timestamp` are the record's. A late label needs no time, so none is required."""
        roles = self._roles
        ids = [self._id(key if name == KEY else fields.get(name), name, fields) for name in roles.task]
        stated = fields.get(roles.time) if roles.time else None
        if roles.time == TIMESTAMP and TIMESTAMP not in fields and timestamp >= 0:
            stated = _iso(timestamp)
        features = {
            name: found
            for name, value in fields.items()
            if name not in self._taken
            and (_among(name, roles.features) if roles.features else not name.startswith("@"))
            and (found := plain(value)) is not None
        }
        for role, name in (("weight", roles.weight), ("offset", roles.offset)):
            if name and (value := plain(fields.get(name))) is not None:
                features[name] = _amount(role, name, value)
        event_id = fields.get(self._event_id) if self._event_id else None
        _check_length(as_id(event_id), self._event_id)
        for name, reason in ((roles.target, Reason.BAD_TARGET), (roles.time, Reason.BAD_TIME)):
            if (
                name
                and name not in fields
                and (inner := [own for own in fields if own.startswith(f"{name}.")])
            ):
                raise Refusal(
                    reason,
                    f"{quote(name)} is a record or a list: send one value, or name {quote(inner[-1])}",
                )
        label = self._label(fields.get(roles.target))
        return Event(
            joined_id(ids), self._time(stated), label, features, event_id, stated, self._kept(fields)
        )

    def no_time(self) -> Refusal:
        return Refusal(
            Reason.BAD_TIME, f"the time {quote(self._roles.time or '')} is missing: give every event one"
        )

    def _id(self, value: Value, name: str, fields: Mapping[str, Value]) -> str:
        if not (task_id := as_id(value)):
            raise Refusal(
                Reason.NO_TASK,
                f"the event has no task: {quote(name)} is {'empty' if name in fields else 'missing'}. "
                f"Its fields are {quote_all(list(fields)) or 'none'}. "
                f"Check {named('task')}, or give every event that field",
            )
        _check_length(task_id, name)
        return task_id

    def _label(self, value: Value) -> float | None:
        found = plain(value)
        label = as_number(found) if isinstance(found, str) else found
        if label != label or (label is None and isinstance(value, int | float) and value == value):
            raise Refusal(
                Reason.BAD_TARGET,
                f"the target {quote(self._roles.target)} is {quote(str(value))}, which is not "
                "plainly a finite number: send one, or leave it out to ask for a prediction",
            )
        return label

    def _time(self, value: Value) -> Time:
        if value is None:
            return NO_TIME
        time = as_time(value, self._roles.date_order)
        if math.isnan(time.value):
            raise Refusal(
                Reason.BAD_TIME,
                f"the time {quote(self._roles.time or '')} is {quote(str(value))}, which is no time, or "
                "could be two: send ISO 8601 text such as 2026-03-02T09:30:00Z, or a number, "
                f"or set {named('date_order')}",
            )
        return time

    def _kept(self, fields: Mapping[str, Value]) -> dict[str, Value] | None:
        if not self._keep:
            return None
        kept = {name: value for name, value in fields.items() if _among(name, self._keep)}
        if (size := len(msgspec.json.encode(kept))) > MAX_ENVELOPE_BYTES:
            raise too_large(
                "bytes of kept fields", size, MAX_ENVELOPE_BYTES, f"name fewer in {named('keep')}"
            )
        return kept


def respelled(event: Event, names: Mapping[str, str]) -> Event:
    """With the model's spelling of each field, so that Price and price are one. `names` is by `name_key`."""
    fields = event.fields
    changes = {own: name for own in fields if (name := names.get(name_key(own), own)) not in fields}
    return event._replace(fields={changes.get(own, own): fields[own] for own in fields}) if changes else event


def check_family(event: Event, roles: Roles, family: str | None) -> Event:
    """Raises a Refusal if a named family can't have the event's label or offset."""
    if family not in LABELS:
        return event
    if event.label is not None and (found := impossible_label(family, np.array([event.label]))):
        raise Refusal(Reason.BAD_LABEL, f"the target {quote(roles.target)} {found[1]}")
    offset = event.fields.get(roles.offset or "")
    if offset is not None and (found := impossible_offset(family, np.array([offset]))):
        raise Refusal(Reason.BAD_FIELD, f"the offset {quote(roles.offset or '')} {found[1]}")
    return event


def _amount(role: str, name: str, value: float | str) -> float:
    number = as_number(value) if isinstance(value, str) else value
    if not math.isfinite(number) or (role == "weight" and number < 0):
        wanted = "a number from 0 up" if role == "weight" else "a number"
        raise Refusal(Reason.BAD_FIELD, f"the {role} {quote(name)} is {quote(str(value))}: send {wanted}")
    return number


def _among(name: str, chosen: Sequence[str]) -> bool:
    """A nested record's name stands for all its fields."""
    return name in chosen or ("." in name and any(name.startswith(f"{other}.") for other in chosen))


def _check_length(text: str, name: str | None) -> None:
    if len(text) > MAX_ID_CHARACTERS:
        raise too_large(
            f"characters in {quote(name or '')}", len(text), MAX_ID_CHARACTERS, "send a shorter id"
        )


def _iso(milliseconds: int) -> str | int:
    try:
        return datetime.fromtimestamp(milliseconds / 1000, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
    except (ValueError, OverflowError, OSError):
        return milliseconds
