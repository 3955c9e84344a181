"""Avro, with its own logical types and those that Kafka Connect notes in a schema."""

from __future__ import annotations

import json
from io import BytesIO
from typing import Any

import fastavro
from fastavro import _read_py

from . import connect
from .flattening import decimal, or_none
from .schema import Decode, Schema

Named = dict[str, Any]  # the definitions of named types, by their full names


# Logical types are read under names of our own, so other users of fastavro in this process see no change.
_OURS, _READERS = "taskmix.", fastavro.read.LOGICAL_READERS
_STRICTER: dict[str, Any] = {
    "long-timestamp-nanos": lambda ticks, *_: connect.moment(10**9, ticks),
    "long-local-timestamp-nanos": lambda ticks, *_: connect.moment(10**9, ticks),
    "bytes-decimal": lambda data, own, _: decimal(data, own.get("scale", 0)),
    "fixed-decimal": lambda data, own, _: decimal(data, own.get("scale", 0)),
    "int-time-millis": lambda ticks, *_: connect.time_of_day(10**3, ticks),
    "long-time-micros": lambda ticks, *_: connect.time_of_day(10**6, ticks),
}
_READERS.update(
    {name.replace("-", f"-{_OURS}", 1): or_none(read) for name, read in (_READERS | _STRICTER).items()}
)


def _lenient(part: dict[str, Any]) -> dict[str, Any]:
    """A registry accepts a default of the wrong type. None is needed to read with the writer's schema."""
    if "type" in part:
        part.pop("default", None)
        if isinstance(part.get("logicalType"), str):
            part["logicalType"] = _OURS + part["logicalType"]
    return part


def decoder(schema: Schema) -> Decode:
    named: Named = {}
    parsed = _parse(schema, named, set())
    survey = _Survey(named)
    logical = survey.connect_schema(parsed["fields"][0]["type"])
    # The compiled reader has no limit on depth, and a deep enough value would crash the process.
    read: Any = _read_py.schemaless_reader if survey.recursive else fastavro.schemaless_reader

    def decode(data: bytes) -> Any:
        source = BytesIO(data)
        value = read(source, parsed)["value"]
        if left := len(data) - source.tell():
            raise ValueError(f"{left:,} bytes are left over")
        return connect.typed(value, logical) if survey.has_connect_types else value

    return decode


def _parse(schema: Schema, named: Named, done: set[str]) -> Any:
    """As the one field of a record, which has the same bytes: only a record carries named types with it."""
    for reference in schema.references.values():
        if reference.text not in done:
            done.add(reference.text)
            _parse(reference, named, done)
    field = {"name": "value", "type": json.loads(schema.text, object_hook=_lenient)}
    return fastavro.parse_schema({"type": "record", "name": f"_Root{len(named)}", "fields": [field]}, named)


class _Survey:
    """One walk through a parsed schema."""

    def __init__(self, named: Named) -> None:
        self._named = named
        self._records: dict[str, dict[str, Any]] = {}
        self._open: set[str] = set()
        self.recursive = self.has_connect_types = False

    def connect_schema(self, schema: Any) -> dict[str, Any]:
        """As much of Connect's own schema as `connect.typed` needs."""
        if isinstance(schema, list):
            branches = [self.connect_schema(branch) for branch in schema if branch != "null"]
            return branches[0] if len(branches) == 1 else {"type": "union"}
        if isinstance(schema, str):
            return self.connect_schema(self._named[schema]) if schema in self._named else {"type": schema}
        found = {"type": schema["type"], "parameters": schema.get("connect.parameters")}
        name = schema.get("connect.name") or schema.get("name")
        if name in connect.LOGICAL_TYPES:
            found["name"], self.has_connect_types = name, True
        if schema["type"] == "record":
            return self._record(schema, found)
        if schema["type"] == "array":
            if self._is_empty(schema["items"]):  # a few bytes could then stand for an endless list
                raise ValueError("it has an array whose items hold nothing")
            found["items"] = self.connect_schema(schema["items"])
        if schema["type"] == "map":
            found["values"] = self.connect_schema(schema["values"])
        return found

    def _record(self, schema: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
        name = schema["name"]
        self.recursive |= name in self._open
        if name not in self._records:
            fields: list[dict[str, Any]] = []
            self._records[name] = found | {"type": "struct", "fields": fields}
            self._open.add(name)
            fields += [self.connect_schema(one["type"]) | {"field": one["name"]} for one in schema["fields"]]
            self._open.remove(name)
        return self._records[name]

    def _is_empty(self, schema: Any) -> bool:
        if isinstance(schema, str):
            return self._is_empty(self._named[schema]) if schema in self._named else schema == "null"
        if isinstance(schema, list):
            return False
        if schema["type"] == "record":
            return all(self._is_empty(field["type"]) for field in schema["fields"])
        return bool(schema["type"] == "null" or schema.get("size") == 0)
