"""From an event's flat fields to its task, its time, its label and its row."""

from __future__ import annotations

import math
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from taskmix.state.features.discovery import Roles
from taskmix.state.features.spelling import name_key
from taskmix.state.features.values import Time, Value, as_id, as_number, as_time, joined_id, plain
from taskmix.state.model.family import Family, impossible_label, impossible_offset
from taskmix.state.storage.windows import STAMPS, Layout, Row, row_of
from taskmix.state.wording import named, quote, quote_all

from .event_messages import KEY, NO_TIME, TIMESTAMP, Event
from .refusals import MAX_ENVELOPE_BYTES, MAX_ID_CHARACTERS, Reason, Refusal, too_large
from .templates import Template, template_of

MAX_PLANS = 256

_Getter = Callable[[Mapping[str, Any]], tuple[Any, ...]]


class _Plan:
    """For events with the same names: their features, and a quick way to a row like the last whole one."""

    _numbers: _Getter
    _texts: _Getter
    _pack: Callable[..., bytes]

    def __init__(self, features: dict[str, str]) -> None:
        self.features = features  # the row's name for each
        self._layout: Layout | None = None

    def row(self, fields: Mapping[str, Value], label: float | None, time: float) -> Row:
        if self._layout:
            try:
                numbers, texts = self._numbers(fields), self._texts(fields)
                texts = texts and tuple(map(plain, texts))
                if math.isfinite(sum(numbers)) and (not texts or set(map(type, texts)) == {str}):
                    return self._layout, self._pack(time, label or 0.0, *numbers), texts
            except TypeError:
                pass
        found = {
            name: value for own, name in self.features.items() if (value := plain(fields[own])) is not None
        }
        row = row_of(found, label, time)
        if len(found) == len(self.features) and row[0] != self._layout:
            sent, self._layout = {name: own for own, name in self.features.items()}, row[0]
            self._numbers, self._texts = (_getter([sent[name] for name in names]) for names in row[0])
            self._pack = struct.Struct(f"<{STAMPS + len(row[0][0])}d").pack
        return row


def _getter(names: list[str]) -> _Getter:
    if len(names) > 1:
        return itemgetter(*names)
    return (lambda fields: (fields[names[0]],)) if names else lambda _: ()


class Interpreter:
    """Tells an event's task, time and target from its other fields."""

    def __init__(self, roles: Roles, event_id: str | None = None, keep: Sequence[str] = ()) -> None:
        self._roles, self._event_id, self._keep = roles, event_id, keep
        self._taken = {*roles.task, roles.target, roles.time, event_id} - set(roles.features)
        self._amounts = [pair for pair in (("weight", roles.weight), ("offset", roles.offset)) if pair[1]]
        self._spelling: dict[str, str] = {}
        self._plans: dict[tuple[str, ...], _Plan] = {}
        self._last_time: tuple[Value, Time] = None, NO_TIME  # neighbours often share theirs

    def spell_as(self, names: Iterable[str]) -> None:
        """Rows get the model's spellings of their fields, so that Price and price are one."""
        names = set(names)
        counts = Counter(map(name_key, names))
        self._spelling = {name_key(name): name for name in names if counts[name_key(name)] == 1}
        self._plans.clear()

    def interpret(self, fields: Mapping[str, Value], key: str | None = None, timestamp: int = -1) -> Event:
        """`key` and `timestamp` are the record's. A late label needs no time, so none is required."""
        roles = self._roles
        if len(roles.task) == 1:
            task_id = self._id(roles.task[0], fields, key)
        else:
            task_id = joined_id([self._id(name, fields, key) for name in roles.task])
        stated = fields.get(roles.time) if roles.time else None
        if roles.time == TIMESTAMP and TIMESTAMP not in fields and timestamp >= 0:
            stated = _iso(timestamp)
        values, event_id = fields, None
        for role, name in self._amounts:
            if name and (value := plain(fields.get(name))) is not None:
                values = {**values, name: _amount(role, name, value)}
        if self._event_id:
            _check_length(as_id(event_id := fields.get(self._event_id)), self._event_id)
        plan = self._plans.get(names := tuple(fields)) or self._plan(names)
        label, time = self._label(fields.get(roles.target)), self._time(stated)
        kept = self._kept(fields) if self._keep else None
        return Event(task_id, time, label, plan.row(values, label, time.value), event_id, stated, kept)

    def template(self, fields: Mapping[str, Value], event: Event) -> Template | None:
        """For events like the one that these fields have just made."""
        if self._keep or not (plan := self._plans.get(names := tuple(fields))):
            return None
        return template_of(self._roles, self._event_id, names, tuple(plan.features.items()), event.row[0])

    def _plan(self, names: tuple[str, ...]) -> _Plan:
        roles, features, present = self._roles, {}, set(names)
        for name, reason in ((roles.target, Reason.BAD_TARGET), (roles.time, Reason.BAD_TIME)):
            if (
                name
                and name not in present
                and (inner := [own for own in names if own.startswith(f"{name}.")])
            ):
                remedy = f"send one value, or name {quote(inner[-1])}"
                raise Refusal(reason, f"{quote(name)} is a record or a list: {remedy}")
        for own in names:
            chosen = _among(own, roles.features) if roles.features else not own.startswith("@")
            if (chosen and own not in self._taken) or own in (roles.weight, roles.offset):
                name = self._spelling.get(name_key(own), own)
                features[own] = own if name in present else name
                present.add(name)
        if len(self._plans) >= MAX_PLANS:
            self._plans.clear()
        return self._plans.setdefault(names, _Plan(features))

    def no_time(self) -> Refusal:
        return Refusal(
            Reason.BAD_TIME, f"the time {quote(self._roles.time or '')} is missing: give every event one"
        )

    def _id(self, name: str, fields: Mapping[str, Value], key: str | None) -> str:
        if not (task_id := as_id(key if name == KEY else fields.get(name))):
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
        if value == self._last_time[0] and isinstance(value, str):
            return self._last_time[1]
        time = as_time(value, self._roles.date_order)
        if math.isnan(time.value):
            raise Refusal(
                Reason.BAD_TIME,
                f"the time {quote(self._roles.time or '')} is {quote(str(value))}, which is no time, or "
                "could be two: send ISO 8601 text such as 2026-03-02T09:30:00Z, or a number, "
                f"or set {named('date_order')}",
            )
        self._last_time = value, time
        return time

    def _kept(self, fields: Mapping[str, Value]) -> dict[str, Value]:
        kept = {name: value for name, value in fields.items() if _among(name, self._keep)}
        if (size := len(msgspec.json.encode(kept))) > MAX_ENVELOPE_BYTES:
            raise too_large(
                "bytes of kept fields", size, MAX_ENVELOPE_BYTES, f"name fewer in {named('keep')}"
            )
        return kept


def family_refusals(events: Sequence[Event], roles: Roles, family: str) -> dict[int, Refusal]:
    """By place, for the events whose label or offset a named family can't have."""
    labels, found = np.array([event.label for event in events], float), {}
    if roles.offset:
        offsets = np.array([event.fields.get(roles.offset) for event in events], float)
        for at in np.flatnonzero(~Family(family).admits_means(offsets)).tolist():
            if problem := impossible_offset(family, offsets[at : at + 1]):
                found[at] = Refusal(Reason.BAD_FIELD, f"the offset {quote(roles.offset)} {problem[1]}")
    for at in np.flatnonzero(~Family(family).admits(labels) & ~np.isnan(labels)).tolist():
        if problem := impossible_label(family, labels[at : at + 1]):
            found[at] = Refusal(Reason.BAD_LABEL, f"the target {quote(roles.target)} {problem[1]}")
    return found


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
