"""Any message, however broken, as text that a person can read and mend."""

from __future__ import annotations

import json
from itertools import pairwise
from typing import Any

from taskmix.state.errors import InputError
from taskmix.state.storage.formats import PARSE_ERRORS

from .codec import MSGPACK
from .packed import decode_packed


def as_text(value: bytes) -> str:
    """Msgpack becomes JSON. Anything else stays as it is, with bytes that are not UTF-8 as escapes."""
    if value and MSGPACK.recognises(value):
        try:
            return json.dumps(_fields(value), default=repr, ensure_ascii=False)
        except (*PARSE_ERRORS, TypeError):
            pass
    return value.decode(errors="backslashreplace")


def _fields(value: bytes) -> Any:
    try:
        batch = decode_packed(value)
    except InputError:
        return MSGPACK.decode(value)
    tasks, queries = batch.tasks, batch.queries
    spans = zip(batch.ids, pairwise(tasks.offsets), pairwise(queries.offsets), strict=True)
    fields = [
        {
            "task_id": task_id,
            "x": tasks.x[slice(*rows)].tolist(),
            "y": tasks.y[slice(*rows)].tolist(),
            "query": queries.x[slice(*asked)].tolist(),
        }
        for task_id, rows, asked in spans
    ]
    return fields[0] if len(fields) == 1 else {"tasks": fields}
