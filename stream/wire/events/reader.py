"""The way in for events: a record's value as one flat record, and its key as a task's id."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Annotated, Any
from uuid import UUID

import msgspec
from msgspec.structs import astuple

from taskmix.state.features.values import Value, as_id, joined_id
from taskmix.state.storage.formats import PARSE_ERRORS

from ...records.topics import Headers
from ..refusals import MAX_ENVELOPE_BYTES, Refusal, too_large
from . import connect
from .decoding import DROP_FIELDS, LARGEST_INTEGER, MAX_EVENT_BYTES, Decode, decoded, flat
from .envelopes import MARKS, header_attributes, no_event, unwrapped
from .registry import FRAME_BYTES, Registry, RegistryCodec, framed, is_framed

_INTEGER_BYTES = (2, 4, 8)
_UUID_BYTES = 16
_JSON_STARTS = ('"', "{", "[")

# By their names: the events' places in their batch, and their values.
Groups = dict[tuple[str, ...], tuple[list[int], list[tuple[Value, ...]]]]

_VALUE = None | bool | Annotated[int, msgspec.Meta(ge=-LARGEST_INTEGER, le=LARGEST_INTEGER)] | float | str
_UNLIKE = (*PARSE_ERRORS, TypeError)


class EventReader:
    """Raises `Refusal` for what can't be read, and `Unreachable` while the registry can't be asked."""

    def __init__(
        self, registry: Registry | None = None, marked: Collection[str] = (), target: str = ""
    ) -> None:
        self._marked, self._registry = marked, registry
        # Keys that only look framed must not use up the values' lookups.
        self._framed, self._keys = RegistryCodec(registry, target=target), RegistryCodec(registry)

    def fields(self, value: bytes | None, headers: Headers = ()) -> dict[str, Value]:
        """The event's fields. A CloudEvent's `id`, `subject` and `time` join them, as `@id` and so on."""
        if value is None:
            raise no_event("a tombstone")
        if len(value) > MAX_EVENT_BYTES:
            raise too_large("bytes in an event", len(value), MAX_EVENT_BYTES, DROP_FIELDS)
        try:  # most events are plain JSON, which needs no schema, whatever its headers say
            content = msgspec.json.decode(value) if value[:1] == b"{" else None
        except PARSE_ERRORS:
            content = None
        if content is None:
            content = self._decode(framed(value, headers))
        return flatten(content, headers, self._marked, self._decode)

    def key(self, key: bytes | None) -> str | None:
        """The key as an id, or None if it holds none."""
        if not key:
            return None
        if len(key) > MAX_ENVELOPE_BYTES:
            raise too_large("bytes in a key", len(key), MAX_ENVELOPE_BYTES, "send a shorter key")
        if self._registry and is_framed(key):
            may_be_bare = len(key) in (*_INTEGER_BYTES, _UUID_BYTES)  # a long or a UUID can start with a zero
            try:
                content = self._keys.decode(key)
                if not may_be_bare or self._registry.may_be_key(int.from_bytes(key[1:FRAME_BYTES])):
                    return _id_of(content)
            except Refusal as refusal:
                if not may_be_bare:
                    raise Refusal(refusal.reason, f"the key: {refusal.problem}") from None
        return _bare_key(key)

    def _decode(self, value: bytes) -> Any:
        return self._framed.decode(value) if is_framed(value) else decoded(value)


def flatten(
    event: Any, headers: Headers = (), marked: Collection[str] = (), decode: Decode = decoded
) -> dict[str, Value]:
    """What `EventReader.fields` gives for the same event on the wire."""
    record = event if type(event) is dict and MARKS.isdisjoint(event) else unwrapped(event, decode, marked)
    return flat({**header_attributes(headers), **record} if headers else record)


def _bare_key(key: bytes) -> str | None:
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
                return _id_of(content)
    return key.hex() if text is None else text


def _id_of(content: Any) -> str | None:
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


def add_event(groups: Groups, place: int, fields: Mapping[str, Value]) -> None:
    places, rows = groups.setdefault(tuple(fields), ([], []))
    places.append(place)
    rows.append(tuple(fields.values()))


def add_alike(groups: Groups, names: tuple[str, ...], places: list[int], values: Sequence[Any]) -> list[int]:
    """Add the records that are flat JSON with just these names, as most are. Returns the others' places."""
    if (decode := _decoder(names)) is None:
        return places
    (found, rows), others = groups.setdefault(names, ([], [])), []
    for place in places:
        try:
            if len(value := values[place]) <= MAX_EVENT_BYTES:
                rows.append(astuple(decode(value)))
                found.append(place)
                continue
        except _UNLIKE:
            pass
        others.append(place)
    return others


@lru_cache(maxsize=16)
def _decoder(names: tuple[str, ...]) -> Callable[[bytes], Any] | None:
    if not MARKS.isdisjoint(names):
        return None
    spelled = {f"f{at}": name for at, name in enumerate(names)}
    try:
        fields: list[Any] = [(name, _VALUE) for name in spelled]
        shape = msgspec.defstruct("Alike", fields, rename=spelled, forbid_unknown_fields=True, gc=False)
    except ValueError:  # a name that JSON escapes
        return None
    return msgspec.json.Decoder(shape).decode
