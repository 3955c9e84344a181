"""Flat events in groups that have the same names, so that they can be read a column at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Annotated, Any

import msgspec
from msgspec.structs import astuple

from taskmix.state.features.values import Value
from taskmix.state.storage.formats import PARSE_ERRORS

from .envelopes import MARKS
from .flattening import LARGEST_INTEGER, MAX_EVENT_BYTES

# By their names: the events' places in their batch, and their values.
Groups = dict[tuple[str, ...], tuple[list[int], list[tuple[Value, ...]]]]

_VALUE = None | bool | Annotated[int, msgspec.Meta(ge=-LARGEST_INTEGER, le=LARGEST_INTEGER)] | float | str
_UNLIKE = (*PARSE_ERRORS, TypeError)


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
