"""An event's bytes as plain values, and a nested record as a flat one, within the limits on events."""

from __future__ import annotations

import json
from base64 import b64decode, b64encode
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any
from uuid import UUID

import msgspec
import numpy as np
from msgspec.msgpack import Ext

from taskmix.state.features.values import Value
from taskmix.state.wording import quote

from ..codec import JSON, codec_of
from ..refusals import Reason, Refusal, too_large

MAX_EVENT_BYTES = 900_000  # with the largest key and headers, and ours, this still fits in a record
MAX_DEPTH = 16
MAX_FIELDS = 1_000
MAX_NAME_CHARACTERS = 256  # with the names of the objects around it
LIST_ITEMS = 32  # a list gives its length and this many items, so that a long one can't spoil its event
DROP_FIELDS = "drop the fields that are not used"

_FLAT = frozenset({str, float, bool, type(None)})
LARGEST_INTEGER = 2**63 - 1  # what every format of ours can store; larger ones become their digits
_EXACT_FLOATS = 2**53  # beyond this, two whole numbers may round to one float
_LONGEST_INTEGER_BITS = 1_024
_LONGEST_DECIMAL_BYTES = 512  # a database's widest has 1,000 digits

Decode = Callable[[bytes], Any]  # what each format makes of a schema


@dataclass(frozen=True)
class Schema:
    format: str  # AVRO, PROTOBUF or JSON
    text: str
    references: Mapping[str, Schema] = field(default_factory=dict)  # by the names that the text uses


def decoded(value: bytes) -> Any:
    if not value:
        raise Refusal(Reason.EMPTY, "the event is empty: send an object of named fields")
    codec = codec_of(value)
    try:
        try:
            return codec.decode(value)
        except msgspec.DecodeError:
            if codec is not JSON:
                raise
        # With a byte order mark, or the NaN and Infinity that Python writes. Ten times slower.
        content = json.loads(value.removeprefix(BOM_UTF8).decode(), parse_int=_integer)
        JSON.encode(content)  # refuses half a surrogate pair, as the strict decoder does
        return content
    except RecursionError:
        raise too_deep() from None
    except (msgspec.DecodeError, json.JSONDecodeError, UnicodeError, TypeError, OverflowError) as error:
        remedy = "send a JSON object in UTF-8, or a msgpack map"
        raise Refusal(
            Reason.UNDECODABLE, f"the event is not valid {codec.name} ({error}): {remedy}"
        ) from None


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 400 else float(digits)


def flat(record: Mapping[Any, Any]) -> dict[str, Value]:
    """Nested names are joined with dots. An empty object is a field without a value."""
    fields: dict[str, Value] = {}
    _add(fields, "", record.items(), 1)
    return fields


def too_deep() -> Refusal:
    return Refusal(Reason.TOO_LARGE, f"the event is nested more than {MAX_DEPTH} deep: {DROP_FIELDS}")


def _add(fields: dict[str, Value], prefix: str, items: Iterable[tuple[Any, Any]], depth: int) -> None:
    if depth > MAX_DEPTH:
        raise too_deep()
    for key, value in items:
        name = prefix + (key if type(key) is str else str(_plain(key, prefix + "…")))
        if len(name) > MAX_NAME_CHARACTERS:
            raise too_large(
                f"characters in the name {quote(name)}", len(name), MAX_NAME_CHARACTERS, "shorten it"
            )
        kind = type(value)
        if kind not in _FLAT and not (kind is int and abs(value) <= LARGEST_INTEGER):
            value = value if kind is dict or kind is list else _plain(value, name)
            if type(value) is list:
                _add(fields, name + ".", [("length", len(value)), *enumerate(value[:LIST_ITEMS])], depth + 1)
                continue
            if type(value) is dict and type(value := _scaled(value)) is dict:
                if value:
                    _add(fields, name + ".", value.items(), depth + 1)
                    continue
                value = None
        if name in fields:
            raise Refusal(Reason.BAD_FIELD, f"two fields are both named {quote(name)}: rename one of them")
        if len(fields) == MAX_FIELDS:
            raise Refusal(Reason.TOO_LARGE, f"the event has more than {MAX_FIELDS:,} fields: {DROP_FIELDS}")
        fields[name] = value


def _plain(value: Any, name: str) -> Any:
    try:
        return plain(value)
    except (TypeError, ValueError, ArithmeticError) as error:
        problem = f"the field {quote(name)} can't be read, as {error}"
        raise Refusal(Reason.BAD_FIELD, f"{problem}: send a number, text or a time") from None


def plain(value: Any) -> Any:
    """A `Value`, a dict or a list. Raises `TypeError`, `ValueError` or `ArithmeticError` if there is none."""
    match value:
        case Enum():
            return value.name if isinstance(value.value, int) else plain(value.value)
        case np.datetime64():
            return plain((value if value.dtype == "M8[D]" else value.astype("M8[us]")).item())
        case np.timedelta64():
            return plain(value.astype("m8[us]").item())
        case np.floating():
            return float(value)
        case np.generic():
            return plain(value.item())
        case None | bool():
            return value
        case int():
            if value.bit_length() > _LONGEST_INTEGER_BITS:
                return float("inf" if value > 0 else "-inf")
            return int(value) if abs(value) <= LARGEST_INTEGER else str(value)
        case str() | UUID():
            return str(value)
        case Decimal():
            whole = _EXACT_FLOATS <= abs(float(value)) < float("inf") and value == int(value)
            return plain(int(value)) if whole else float(value)
        case Real():
            return float(value)
        case date() | timedelta() if value != value:  # pandas's NaT
            return None
        case datetime():
            moment = value.astimezone(UTC) if value.tzinfo else value
            return datetime.isoformat(moment.replace(tzinfo=None)) + "Z"
        case date() | time():
            return value.isoformat()
        case timedelta():
            return value.total_seconds()
        case bytes() | bytearray() | memoryview():
            return b64encode(value).decode()  # as JSON producers write them
        case Ext():
            return plain(value.data)
        case Mapping():
            return dict(value)
        case list() | tuple():
            return list(value)
        case set() | frozenset():
            return sorted(value, key=str)
        case np.ndarray():
            return list(value) if value.ndim else plain(value[()])
    if type(value).__name__ == "NAType":  # pandas's, which we need not import
        return None
    raise TypeError(f"it is of type {type(value).__name__}")


def decimal(unscaled: bytes | str, scale: int) -> Decimal:
    """From a big-endian integer, which JSON has in base64."""
    data = b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    if not 0 < len(data) <= _LONGEST_DECIMAL_BYTES:
        raise ValueError(f"it has {len(data):,} bytes")
    return Decimal(f"{int.from_bytes(data, signed=True)}e{-int(scale)}")


def or_none(read: Callable[..., Any]) -> Callable[..., Any]:
    """An odd value of a logical type, such as infinity, 24:00 or an empty uuid, costs only its field."""

    def guarded(*given: Any) -> Any:
        try:
            return read(*given)
        except (ValueError, ArithmeticError, LookupError, TypeError):
            return None

    return guarded


def _scaled(value: dict[Any, Any]) -> Any:
    """Debezium's decimal of any scale is known by its shape, so it needs no schema or envelope."""
    unscaled, scale = value.get("value"), value.get("scale")
    if len(value) == 2 and type(scale) is int and isinstance(unscaled, str | bytes):
        with suppress(ValueError, ArithmeticError):
            return plain(decimal(unscaled, scale))
    return value
