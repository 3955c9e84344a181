"""Any message, however broken, as text that a person can read and mend."""

from __future__ import annotations

import json
from contextlib import suppress
from typing import Any

from taskmix.state.errors import InputError
from taskmix.state.storage.formats import PARSE_ERRORS

from .codec import MSGPACK, codec_of
from .packed import decode_packed


def as_text(value: bytes) -> str:
    """Msgpack becomes JSON. Anything else stays as it is, with bytes that are not UTF-8 as escapes."""
    if value and codec_of(value) is MSGPACK:
        with suppress(*PARSE_ERRORS, TypeError):
            return json.dumps(_fields(value), default=repr, ensure_ascii=False)
    return value.decode(errors="backslashreplace")


def _fields(value: bytes) -> Any:
    try:
        batch = decode_packed(value)
    except InputError:
        return MSGPACK.decode(value)
    fields = [batch.as_message(task) for task in range(len(batch))]
    return fields[0] if len(fields) == 1 else {"tasks": fields}
