"""Protobuf messages as plain values, with their default values and well-known types."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, date, time
from decimal import Decimal
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message_factory import GetMessageClass

from . import connect
from .descriptors import compiled
from .flattening import LIST_ITEMS
from .schema import Decode, Schema

_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{name}Value": lambda wrapper: wrapper.value for name in _WRAPPED},
    **{f"google.protobuf.{name}": MessageToDict for name in ("Struct", "Value", "ListValue")},
    "google.protobuf.Timestamp": lambda stamp: stamp.ToDatetime(UTC),
    "google.protobuf.Duration": lambda span: span.seconds + span.nanos / 10**9,
    "google.type.Date": lambda day: date(day.year, day.month or 1, day.day or 1) if day.year else None,
    "google.type.TimeOfDay": lambda at: time(
        at.hours % 24, at.minutes, min(at.seconds, 59), at.nanos // 1000
    ),
    "google.type.Decimal": lambda number: Decimal(number.value or 0),
    "google.type.Money": lambda money: money.units + money.nanos / 10**9,
    "confluent.type.Decimal": lambda number: connect.decimal(number.value or b"\0", number.scale),
}


def decoder(schema: Schema) -> Decode:
    file, described = compiled(schema)

    def decode(data: bytes) -> Any:
        path, start = _path(data)
        names, choices = [described.package] if described.package else [], described.message_type
        for index in path:
            names.append(choices[index].name)
            choices = choices[index].nested_type
        kind = GetMessageClass(file.pool.FindMessageTypeByName(".".join(names)))
        return _message(kind.FromString(data[start:]))

    return decode


def _path(data: bytes) -> tuple[list[int], int]:
    """Which of the file's messages this is, as positions from the outermost, and where its bytes start."""
    count, start = _varint(data, 0)
    path = []
    for _ in range(count):
        index, start = _varint(data, start)
        path.append(index)
    return path or [0], start


def _varint(data: bytes, start: int) -> tuple[int, int]:
    """A number in zigzag form that is not negative, and where it ends."""
    number = 0
    for place, byte in enumerate(data[start : start + 3]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80 and not number & 1:
            return number >> 1, start + place + 1
    raise ValueError("they do not start with the position of a message")


def _message(message: Any) -> Any:
    if known := _WELL_KNOWN.get(message.DESCRIPTOR.full_name):
        return known(message)
    return {field.name: _field(message, field) for field in message.DESCRIPTOR.fields}


def _field(message: Any, field: Any) -> Any:
    """A zero is not written, so a field that can't tell it from no value is zero when it is absent."""
    if field.has_presence and not field.has_default_value and not message.HasField(field.name):
        return None
    value = getattr(message, field.name)
    if not field.is_repeated:
        return _value(value, field)
    if field.message_type and field.message_type.GetOptions().map_entry:
        return {key: _value(value[key], field.message_type.fields_by_name["value"]) for key in value}
    # Later items only count towards the length, and two bytes can stand for a message of many fields.
    return [_value(item, field) for item in value[:LIST_ITEMS]] + [None] * (len(value) - LIST_ITEMS)


def _value(value: Any, field: Any) -> Any:
    if field.message_type:
        return _message(value)
    if field.enum_type and (named := field.enum_type.values_by_number.get(value)):
        return named.name
    return value
