"""JSON with a JSON Schema. It is not validated: the schema only tells Kafka Connect's logical types."""

from __future__ import annotations

import json
from typing import Any

from . import connect
from .decoding import decoded
from .flattening import MAX_DEPTH
from .schema import Decode, Schema


def decoder(schema: Schema) -> Decode:
    logical = _connect_schema(json.loads(schema.text), 0)
    return lambda data: connect.typed(decoded(data), logical)


def _connect_schema(schema: Any, depth: int) -> dict[str, Any] | None:
    """The parts that lead to a logical type, if any. Connect's converter names one in `title`."""
    if not isinstance(schema, dict) or depth > 2 * MAX_DEPTH:
        return None
    if schema.get("title") in connect.LOGICAL_TYPES:
        return {"name": schema["title"], "parameters": schema.get("connect.parameters")}
    fields = [
        inner | {"field": name}
        for name, field in schema.get("properties", {}).items()
        if (inner := _connect_schema(field, depth + 1))
    ]
    if fields:
        return {"type": "struct", "fields": fields}
    if items := _connect_schema(schema.get("items"), depth + 1):
        return {"type": "array", "items": items}
    branches = (_connect_schema(branch, depth + 1) for branch in schema.get("oneOf", ()))
    return next(filter(None, branches), None)
