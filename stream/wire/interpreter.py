"""From events' flat fields to a batch: their tasks, times, labels and packed rows."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache, partial
from operator import or_
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np

from taskmix.state.features import cells
from taskmix.state.features.discovery import Roles, is_among
from taskmix.state.features.encoding import Encoding
from taskmix.state.features.named import NamedRows, Names, Packer
from taskmix.state.features.values import (
    LEAST_EPOCH,
    Value,
    as_id,
    as_number,
    as_time,
    joined_id,
    name_key,
    plain,
)
from taskmix.state.model.family import LABELS, impossible_label, impossible_offset
from taskmix.state.wording import named, quote, quote_all

from ..records.held_events import id_number, stated_cell
from .event_messages import KEY, TIMESTAMP, Batch
from .events.envelopes import OPERATION
from .events.reader import Groups
from .refusals import MAX_ENVELOPE_BYTES, MAX_ID_CHARACTERS, Reason, Refusal, too_large

T = TypeVar("T")
Column = Sequence[Any]
Columns = tuple[Column, Column, Column, Column, Column]  # those of a `Batch`

MAX_LAYOUTS = 256
# Until a model says whether the times are dates, those that have come do, once there are so many.
LEAST_VOTES = 8
# The names of an order to erase an event, which no field can have: its task's id, and its own.
ERASURE = "", ""


class _Layout(NamedTuple):
    """For events with the same names."""

    names: tuple[str, ...]
    features: dict[str, int]  # with the number that each has in a row
    kept: list[str]
    is_simple: bool  # whether one field says its task, and its other roles need no checks but the time's


class _Group:
    """Events with the same names. The first fault of each is noted, and it gets a stand-in."""

    def __init__(
        self, layout: _Layout, places: list[int], rows: list[Any], refusals: dict[int, Refusal]
    ) -> None:
        self.layout, self.places, self._refusals = layout, places, refusals
        self.columns: dict[Any, Column] = dict(zip(layout.names, zip(*rows, strict=True), strict=True))
        self.nothing = [None] * len(places)

    def __getitem__(self, name: str | None) -> Column:
        return self.columns.get(name, self.nothing)

    def refuse(self, row: int, refusal: Refusal) -> None:
        self._refusals.setdefault(self.places[row], refusal.at(self.places[row]))

    def read(self, parse: Callable[[Any], T], column: Column, stand_in: T) -> list[T]:
        try:
            return list(map(parse, column))
        except Refusal:
            found = [stand_in] * len(column)
        for row, value in enumerate(column):
            try:
                found[row] = parse(value)
            except Refusal as refusal:
                self.refuse(row, refusal)
        return found


class Interpreter:
    """Tells an event's task, time and target from its other fields."""

    def __init__(
        self, roles: Roles, names: Names, event_id: str | None, keep: Sequence[str], retracts: bool
    ) -> None:
        self._marks = {"u": cells.UPDATE, "d": cells.RETRACTS * retracts}
        self._roles, self._names, self._event_id, self._keep = roles, names, event_id, keep
        self._taken = {*roles.task, roles.target, roles.time, event_id} - set(roles.features)
        self._amounts = {"weight": roles.weight, "offset": roles.offset}
        self._ids = {name: _remembered(partial(id_of, name)) for name in roles.task}
        self._layouts: dict[tuple[str, ...], _Layout] = {}
        self._drops = self._dates = self._times = 0
        self.follow(None, None)

    def follow(self, encoding: Encoding | None, family: str | None) -> None:
        """Read events as a model does: by its spellings, as Price for price, and its kind of time.

        A label or an offset that a named family can't have is refused.
        """
        names = {column.name for column in encoding.columns} if encoding else set()
        counts = Counter(map(name_key, names))
        self._spelling = {name_key(name): name for name in names if counts[name_key(name)] == 1}
        self._family = family if family in LABELS else None
        self._is_decided = bool(encoding and encoding.time)
        self._layouts.clear()
        self._read_times(math.inf if encoding and encoding.time and not encoding.calendar else 0)

    def batch(
        self, groups: Groups, refusals: dict[int, Refusal], count: int, keys: Column, stamps: Column
    ) -> Batch:
        """The records' `keys` and timestamps are looked at only if a role names them."""
        if self._drops != self._names.drops:
            self._layouts, self._drops = {}, self._names.drops
        packer, parts = Packer(self._names), list[tuple[list[int], Columns]]()
        for names, (places, rows) in groups.items():
            if names == ERASURE:
                (task_ids, event_ids), none = zip(*rows, strict=True), [None] * len(places)
                packer.group(places, [cells.RETRACTS | cells.QUIET] * len(places))
                packer.numbers(cells.ID, list(map(id_number, event_ids)))
                parts.append((places, (task_ids, event_ids, none, none, none)))
                continue
            try:
                layout = self._layouts.get(names) or self._layout(names)
            except Refusal as refusal:
                refusals.update((place, refusal.at(place)) for place in places)
            else:
                group = _Group(layout, places, rows, refusals)
                parts.append((places, self._read(group, packer, keys, stamps)))
        if len(parts) == 1 and parts[0][0] == list(range(count)):
            return Batch(packer.rows(count), *parts[0][1], refusals)
        columns: list[list[Any]] = [[None] * count for _ in range(5)]
        for places, own in parts:
            for column, values in zip(columns, own, strict=True):
                for place, value in zip(places, values, strict=True):
                    column[place] = value
        return Batch(packer.rows(count), *columns, refusals)  # type: ignore[call-arg,arg-type]

    def query(self, fields: Mapping[str, Value]) -> tuple[str, NamedRows] | None:
        """One event's task and row, for far less than a batch costs. None unless its layout is simple."""
        roles, layout = self._roles, self._layouts.get(tuple(fields))
        if not (layout and layout.is_simple) or self._drops != self._names.drops:
            return None
        if (label := fields.get(roles.target)) is not None:
            label_of(roles.target, label)
        task_id = self._ids[roles.task[0]](fields[roles.task[0]])
        time, marks = self._time(fields.get(roles.time or ""))
        packer, features = Packer(self._names), layout.features
        packer.row(marks, [cells.TIME, *features.values()], [time, *map(fields.__getitem__, features)])
        return (task_id, packer.rows(1)) if task_id else None

    def no_time(self) -> Refusal:
        problem = f"the time {quote(self._roles.time or '')} is missing: give every event one"
        return Refusal(Reason.BAD_TIME, problem)

    def _read(self, group: _Group, packer: Packer, keys: Column, stamps: Column) -> Columns:
        roles, event_id = self._roles, self._event_id
        task_ids, stated = self._task_ids(group, keys), group[roles.time]
        if roles.time == TIMESTAMP and TIMESTAMP not in group.columns:
            stated = [timestamp_of(stamps[place]) for place in group.places]
        for role, name in self._amounts.items():
            if name and name in group.columns:
                group.columns[name] = group.read(partial(amount_of, role, name), group[name], None)
        ids = group.read(partial(event_id_of, event_id), group[event_id], math.nan) if event_id else []
        changes = self._changes(group, ids) if ids else None
        labels, numbers = self._labels(group)
        times, marks = zip(*group.read(self._time, stated, (math.nan, 0)), strict=True)
        kept: Column = group.nothing
        if self._keep:
            kept = [{name: group[name][row] for name in group.layout.kept} for row in range(len(kept))]
            kept = group.read(checked_kept, kept, None)
        if self._family:
            self._check_family(group, numbers)
        if not self._is_decided:
            self._vote(stated, marks)

        packer.group(group.places, list(map(or_, marks, changes)) if changes else marks)
        packer.numbers(cells.TIME, times)
        packer.numbers(cells.LABEL, numbers)
        if ids:  # what a label that comes later will need
            packer.numbers(cells.ID, ids)
            echoes = zip(ids, map(stated_cell, stated, times, marks), strict=True)
            packer.texts(cells.STATED_TIME, [echo * (own == own) for own, echo in echoes])
            held = (fields if own == own else None for own, fields in zip(ids, kept, strict=True))
            packer.texts(cells.KEPT, [msgspec.msgpack.encode(fields) if fields else b"" for fields in held])
        for name, number in group.layout.features.items():
            packer.values(number, group.columns[name])
        return task_ids, group[event_id], stated, labels, kept

    def _changes(self, group: _Group, ids: list[float]) -> list[int] | None:
        """The marks of change events. A deleted row loses its label."""
        if not (operations := group.columns.get(OPERATION) or group.columns.get("__op")):
            return None
        marks = [self._marks.get(str(operation), 0) for operation in operations]
        labels = group.columns[self._roles.target] = list(group[self._roles.target])
        for row in (row for row, mark in enumerate(marks) if mark == cells.RETRACTS):
            labels[row] = None
            if math.isnan(ids[row]):
                problem = f"the deleted row has no {quote(self._event_id or '')}: set REPLICA IDENTITY FULL"
                group.refuse(row, Refusal(Reason.BAD_FIELD, problem))
        return marks

    def _layout(self, names: tuple[str, ...]) -> _Layout:
        roles, features, present = self._roles, {}, set(names)
        check_text("".join(names), "a field's name")
        for name, reason in ((roles.target, Reason.BAD_TARGET), (roles.time, Reason.BAD_TIME)):
            if name and name not in present and (inner := [own for own in names if is_among(own, [name])]):
                remedy = f"send one value, or name {quote(inner[-1])}"
                raise Refusal(reason, f"{quote(name)} is a record or a list: {remedy}")
        for own in names:
            chosen = is_among(own, roles.features) if roles.features else not own.startswith("@")
            if (chosen and own not in self._taken) or own in (roles.weight, roles.offset):
                name = self._spelling.get(name_key(own), own)
                features[own] = self._names.number(own if name in present else name)
                present.add(name)
        if len(self._layouts) >= MAX_LAYOUTS:
            self._layouts.clear()
        kept = [name for name in names if is_among(name, self._keep)]
        checked = {self._event_id, roles.weight, roles.offset, self._family and roles.target}
        is_simple = not (kept or checked & set(names) or {KEY, TIMESTAMP} & {*roles.task, roles.time})
        is_simple &= len(roles.task) == 1 and roles.task[0] in names
        return self._layouts.setdefault(names, _Layout(names, features, kept, is_simple))

    def _task_ids(self, group: _Group, keys: Column) -> Column:
        parts = []
        for name, parse in self._ids.items():
            column = [keys[place] for place in group.places] if name == KEY else group[name]
            parts.append(ids := group.read(parse, column, "?"))
            if not all(ids):
                group.read(partial(check_task, name, list(group.layout.names)), ids, None)
        return parts[0] if len(parts) == 1 else list(map(joined_id, zip(*parts, strict=True)))

    def _labels(self, group: _Group) -> tuple[Column, Column]:
        """With None where there is none, and with NaN."""
        column = group[self._roles.target]
        if set(map(type, column)) <= {float, int} and math.isfinite(sum(numbers := list(map(float, column)))):
            return numbers, numbers
        labels = group.read(partial(label_of, self._roles.target), column, None)
        return labels, [math.nan if label is None else label for label in labels]

    def _read_times(self, own_below: float) -> None:
        """Numbers below a size are times in the user's own unit, even if they look like dates."""
        self._own_below = own_below
        self._time = _remembered(partial(time_of, self._roles, own_below))

    def _vote(self, stated: Column, marks: Column) -> None:
        self._times += len(stated) - stated.count(None)
        self._dates += marks.count(cells.DATED)
        own_below = LEAST_EPOCH if self._times >= LEAST_VOTES and 2 * self._dates < self._times else 0
        if own_below != self._own_below:
            self._read_times(own_below)

    def _check_family(self, group: _Group, labels: Column) -> None:
        for role, name, reason, column, check in (
            ("target", self._roles.target, Reason.BAD_LABEL, labels, impossible_label),
            ("offset", self._roles.offset, Reason.BAD_FIELD, group[self._roles.offset], impossible_offset),
        ):
            rows = np.flatnonzero(~np.isnan(values := np.array(column, float)))
            while found := check(self._family, values[rows]):
                problem = f"the {role} {quote(name or '')} {found[1]}"
                group.refuse(int(rows[found[0]]), Refusal(reason, problem))
                rows = rows[found[0] + 1 :]


def _remembered(parse: Callable[[Value], T]) -> Callable[[Value], T]:
    return lru_cache(2**15, typed=True)(parse)


def id_of(name: str | None, value: Value) -> str:
    text = as_id(value)
    if (size := max(len(text), len(str(value)) // 4)) > MAX_ID_CHARACTERS:  # spaces around it count for less
        raise too_large(f"characters in {quote(name or '')}", size, MAX_ID_CHARACTERS, "send a shorter id")
    check_text(text, quote(name or ""))
    return text


def check_text(text: str, what: str) -> None:
    """Python's own text can hold half of a character, which nothing could store."""
    if text.encode(errors="replace").decode() != text:
        remedy = "decode its source with the right charset"
        raise Refusal(Reason.BAD_FIELD, f"{what} is not valid Unicode: {remedy}")


def event_id_of(name: str | None, value: Value) -> float:
    return id_number(text) if (text := id_of(name, value)) else math.nan


def check_task(name: str, fields: list[str], task_id: str) -> None:
    if not task_id:
        raise Refusal(
            Reason.NO_TASK,
            f"the event has no task: {quote(name)} is {'empty' if name in fields else 'missing'}. "
            f"Its fields are {quote_all(fields) or 'none'}. "
            f"Check {named('task')}, or give every event that field",
        )


def label_of(name: str, value: Value) -> float | None:
    found = plain(value)
    label = as_number(found) if isinstance(found, str) else found
    if label != label or (label is None and isinstance(value, int | float) and value == value):
        problem = f"the target {quote(name)} is {quote(str(value))}, which is not plainly a finite number"
        raise Refusal(Reason.BAD_TARGET, f"{problem}: send one, or leave it out to ask for a prediction")
    return label


def time_of(roles: Roles, own_below: float, value: Value) -> tuple[float, int]:
    """With the mark of a date."""
    if value is None:
        return math.nan, 0
    time, is_dated = as_time(value, roles.date_order)
    if is_dated and own_below and isinstance(number := plain(value), float) and abs(number) < own_below:
        return number, 0
    if math.isnan(time):
        problem = f"the time {quote(roles.time or '')} is {quote(str(value))}"
        remedy = f"send ISO 8601 text such as 2026-03-02T09:30:00Z, or a number, or set {named('date_order')}"
        raise Refusal(Reason.BAD_TIME, f"{problem}, which is no time, or could be two: {remedy}")
    return time, cells.DATED * is_dated


def checked_kept(kept: dict[str, Value]) -> dict[str, Value] | None:
    if (size := len(msgspec.json.encode(kept))) > MAX_ENVELOPE_BYTES:
        raise too_large("bytes of kept fields", size, MAX_ENVELOPE_BYTES, f"name fewer in {named('keep')}")
    return kept


def amount_of(role: str, name: str, given: Value) -> float | None:
    if (value := plain(given)) is None:
        return None
    number = as_number(value) if isinstance(value, str) else value
    if not math.isfinite(number) or (role == "weight" and number < 0):
        wanted = "a number from 0 up" if role == "weight" else "a number"
        raise Refusal(Reason.BAD_FIELD, f"the {role} {quote(name)} is {quote(str(value))}: send {wanted}")
    return number


def timestamp_of(milliseconds: int) -> str | int | None:
    if milliseconds < 0:
        return None
    try:
        return datetime.fromtimestamp(milliseconds / 1000, UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
    except (ValueError, OverflowError, OSError):
        return milliseconds
