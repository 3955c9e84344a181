"""What the value of a field with a role means, or why its event is refused."""

from __future__ import annotations

import math
from datetime import UTC, datetime

import msgspec

from taskmix.state.features import cells
from taskmix.state.features.discovery import Roles
from taskmix.state.features.values import Value, as_id, as_number, as_time, plain
from taskmix.state.wording import named, quote, quote_all

from ..records.held_events import id_number
from .refusals import MAX_ENVELOPE_BYTES, MAX_ID_CHARACTERS, Reason, Refusal, too_large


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
        problem = (
            f"the time {quote(roles.time or '')} is {quote(str(value))}, which is no time, or could be two"
        )
        remedy = f"send ISO 8601 text such as 2026-03-02T09:30:00Z, or a number, or set {named('date_order')}"
        raise Refusal(Reason.BAD_TIME, f"{problem}: {remedy}")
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
