"""JSON or msgpack as plain Python values, and the schemas that other formats need."""

from __future__ import annotations

import json
from codecs import BOM_UTF8
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from ..codec import JSON, codec_of
from ..refusals import Reason, Refusal
from .flattening import too_deep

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
            return _lenient_json(value)
    except RecursionError:
        raise too_deep() from None
    except (msgspec.DecodeError, json.JSONDecodeError, UnicodeError, TypeError, OverflowError) as error:
        problem = f"the event is not valid {codec.name} ({error})"
        raise Refusal(
            Reason.UNDECODABLE, f"{problem}: send a JSON object in UTF-8, or a msgpack map"
        ) from None


def _lenient_json(value: bytes) -> Any:
    """With a byte order mark, or the NaN and Infinity that Python writes. Ten times slower."""
    content = json.loads(value.removeprefix(BOM_UTF8).decode(), parse_int=_integer)
    JSON.encode(content)  # refuses half a surrogate pair, as the strict decoder does
    return content


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 400 else float(digits)
