"""A record's key as a task's id, whichever serializer wrote it."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from uuid import UUID

from taskmix.state.features.values import as_id, joined_id

from ..refusals import Refusal
from . import connect
from .decoding import decoded
from .flattening import flat

_INTEGER_BYTES = (2, 4, 8)
_UUID_BYTES = 16
_JSON_STARTS = ('"', "{", "[")


def bare_key(key: bytes) -> str | None:
    """A key without a registry's frame. Bytes that are none of text, a number or a map come out in hex."""
    text = _text(key)
    if text is None and len(key) in _INTEGER_BYTES:
        return str(int.from_bytes(key, signed=True))
    if text is None and len(key) == _UUID_BYTES:
        return str(UUID(bytes=key))
    if text is None or text.startswith(_JSON_STARTS):
        with suppress(Refusal):
            content = decoded(key)
            if text or isinstance(content, Mapping):
                return id_of(content)
    return key.hex() if text is None else text


def may_be_bare(key: bytes) -> bool:
    """Whether a key that starts like a frame, with a zero, could as well be a long or a UUID."""
    return len(key) in (*_INTEGER_BYTES, _UUID_BYTES)


def id_of(content: Any) -> str | None:
    """A struct's values are joined in the order of their names."""
    if isinstance(content, Mapping) and connect.is_envelope(content):
        content = connect.typed(content["payload"], content["schema"])
    if isinstance(content, list):
        content = dict(enumerate(content))
    fields = flat(content if isinstance(content, Mapping) else {"key": content})
    parts = [as_id(fields[name]) for name in sorted(fields)]
    return joined_id(parts) if any(parts) else None


def _text(key: bytes) -> str | None:
    """None for bytes with control characters. Only JSON has tabs and line ends, or an integer by chance."""
    try:
        text = key.decode()
    except UnicodeDecodeError:
        return None
    allowed = "" if len(key) in _INTEGER_BYTES and not text.startswith(_JSON_STARTS) else "\t\r\n"
    return text if text.isprintable() or all(c >= " " or c in allowed for c in text) else None
