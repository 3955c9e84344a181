"""Avro, with its own logical types and those that Kafka Connect notes in a schema."""

from __future__ import annotations

import json
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import fastavro
from fastavro import _read_py

from . import connect
from .decoding import Decode, Schema, decimal, or_none

Named = dict[str, Any]  # the definitions of named types, by their full names

# Logical types are read under names of our own, so other users of fastavro in this process see no change.
_OURS, _READERS = "taskmix.", fastavro.read.LOGICAL_READERS
_OUR_READERS: dict[str, Any] = _READERS | {
    "long-timestamp-nanos": lambda ticks, *_: connect.moment(10**9, ticks),
    "long-local-timestamp-nanos": lambda ticks, *_: connect.moment(10**9, ticks),
    "bytes-decimal": lambda data, own, _: decimal(data, own.get("scale", 0)),
    "fixed-decimal": lambda data, own, _: decimal(data, own.get("scale", 0)),
    "int-time-millis": lambda ticks, *_: connect.time_of_day(10**3, ticks),
    "long-time-micros": lambda ticks, *_: connect.time_of_day(10**6, ticks),
}
for _type in ("int", "long", "bytes", "string"):
    _OUR_READERS[f"{_type}-connect"] = lambda value, own, _: connect.typed(value, own["connect"])
_READERS.update({name.replace("-", f"-{_OURS}", 1): or_none(read) for name, read in _OUR_READERS.items()})


def decoder(schema: Schema) -> Decode:
    named: Named = {}
    parsed = _parse(schema, named, set())
    parts = [(name, part) for name, definition in named.items() for part in _parts(definition)]
    arrays = (part for _, part in parts if isinstance(part, dict) and part.get("type") == "array")
    if any(_is_empty(array["items"], named) for array in arrays):
        raise ValueError("it has an array whose items hold nothing")  # a few bytes could be an endless list
    # The compiled reader has no limit on depth, and a deep enough value would crash the process.
    is_recursive = any(part == name for name, part in parts)
    read: Any = _read_py.schemaless_reader if is_recursive else fastavro.schemaless_reader

    def decode(data: bytes) -> Any:
        value = read(source := BytesIO(data), parsed)["value"]
        if left := len(data) - source.tell():
            raise ValueError(f"{left:,} bytes are left over")
        return value

    return decode


def _parse(schema: Schema, named: Named, done: set[str]) -> Any:
    """As the one field of a record, which has the same bytes: only a record carries named types with it."""
    for reference in schema.references.values():
        if reference.text not in done:
            done.add(reference.text)
            _parse(reference, named, done)
    field = {"name": "value", "type": json.loads(schema.text, object_hook=_prepared)}
    return fastavro.parse_schema({"type": "record", "name": f"_Root{len(named)}", "fields": [field]}, named)


def _prepared(part: dict[str, Any]) -> dict[str, Any]:
    """With our names for logical types, and with no default: a registry accepts one of the wrong type."""
    if "type" in part:
        part.pop("default", None)
        name, is_known = part.get("connect.name"), f"{part['type']}-{part.get('logicalType')}" in _OUR_READERS
        if name in connect.LOGICAL_TYPES and not is_known:
            part["connect"] = {"name": name, "parameters": part.get("connect.parameters")}
            part["logicalType"] = "connect"
        if isinstance(part.get("logicalType"), str):
            part["logicalType"] = _OURS + part["logicalType"]
    return part


def _parts(schema: Any) -> Iterator[Any]:
    """The schema and all that are written inside it. A name stands for one that was defined before."""
    yield schema
    inner = schema if isinstance(schema, list) else []
    if isinstance(schema, dict):
        inner = [field["type"] for field in schema.get("fields", ())]
        inner += [schema[key] for key in ("items", "values") if key in schema]
    for part in inner:
        yield from _parts(part)


def _is_empty(schema: Any, named: Named) -> bool:
    if isinstance(schema, str):
        return _is_empty(named[schema], named) if schema in named else schema == "null"
    if isinstance(schema, list):
        return False
    if schema["type"] == "record":
        return all(_is_empty(field["type"], named) for field in schema["fields"])
    return bool(schema["type"] == "null" or schema.get("size") == 0)
