"""JSON or msgpack as plain Python values."""

from __future__ import annotations

import json
from codecs import BOM_UTF8
from typing import Any

import msgspec

from ..codec import JSON, codec_of
from ..refusals import Reason, Refusal
from .flattening import too_deep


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
