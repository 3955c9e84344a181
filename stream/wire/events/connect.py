"""Kafka Connect's schemas, and the logical types that it and Debezium name in them."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime, time, timedelta
from functools import partial
from typing import Any

from taskmix.state.wording import quote

from ..refusals import Reason, Refusal
from .decoding import MAX_DEPTH, decimal, or_none

Schema = Mapping[str, Any]  # as Connect's JSON converter writes one

_TYPES = ("struct", "map", "array", "string", "bytes", "boolean", "float", "double")
_INTEGERS = ("int8", "int16", "int32", "int64")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ENDLESS = 9_223_372_036_000_000_000  # PostgreSQL's infinity lies just beyond, in any unit
_CONNECT, _TIME = "org.apache.kafka.connect.data.", "io.debezium.time."


def is_envelope(record: Mapping[Any, Any]) -> bool:
    """Whether this is a `schema` of Connect's and a `payload`, and nothing else. The schema may be null."""
    if len(record) != 2 or "schema" not in record or "payload" not in record:
        return False
    schema = record["schema"]
    return schema is None or (isinstance(schema, Mapping) and schema.get("type") in _TYPES + _INTEGERS)


def moment(per_second: int, ticks: int) -> datetime | None:
    return _EPOCH + timedelta(microseconds=ticks * 10**6 // per_second) if abs(ticks) < _ENDLESS else None


def time_of_day(per_second: int, ticks: int) -> time | None:
    return found.time() if 0 <= ticks < 86_400 * per_second and (found := moment(per_second, ticks)) else None


_PER_SECOND = {_CONNECT: 10**3, _TIME: 10**3, _TIME + "Micro": 10**6, _TIME + "Nano": 10**9}
_FROM_INTEGERS: dict[str, Callable[[int], Any]] = {
    **{start + "Date": lambda days: _EPOCH.date() + timedelta(days) for start in (_CONNECT, _TIME)},
    **{start + "Time": partial(time_of_day, unit) for start, unit in _PER_SECOND.items()},
    **{start + "Timestamp": partial(moment, unit) for start, unit in _PER_SECOND.items()},
    _TIME + "MicroDuration": lambda ticks: ticks / 10**6,
    _TIME + "NanoDuration": lambda ticks: ticks / 10**9,
}
_DECIMAL, _SCALED_DECIMAL = _CONNECT + "Decimal", "io.debezium.data.VariableScaleDecimal"
_ZONED = _TIME + "ZonedTimestamp"
LOGICAL_TYPES = (*_FROM_INTEGERS, _DECIMAL, _SCALED_DECIMAL, _ZONED)


def typed(value: Any, schema: Any, place: str = "", depth: int = 0) -> Any:
    """The value with its logical types read. What does not fit its schema is left as it is."""
    if value is None or not isinstance(schema, dict) or depth > MAX_DEPTH:
        return value
    kind, name = schema.get("type"), schema.get("name")
    try:
        if name and (logical := _logical(value, name, schema)) is not value:
            return logical
        if kind == "struct" and isinstance(value, dict):
            return value | {
                field: typed(value[field], inner, field, depth + 1)
                for inner in schema["fields"]
                if ("name" in inner or inner["type"] in _TYPES[:3]) and (field := inner["field"]) in value
            }
        if kind == "array" and isinstance(value, list):
            return [typed(item, schema["items"], place, depth + 1) for item in value]
        if kind == "map":  # a list of pairs, unless its keys are text
            return {key: typed(item, schema["values"], place, depth + 1) for key, item in dict(value).items()}
    except Refusal:
        raise
    except (TypeError, LookupError):
        problem = "is not one of Kafka Connect's, or does not fit: write it with Connect's own converter"
        raise Refusal(Reason.BAD_FIELD, f"the schema of {quote(str(place or 'payload'))} {problem}") from None
    except (ValueError, ArithmeticError):
        problem = f"the field {quote(str(place))} is no valid {quote(str(name or kind))}"
        raise Refusal(Reason.BAD_FIELD, f"{problem}: mend it at its source") from None
    return value


def _logical(value: Any, name: str, schema: Schema) -> Any:
    if type(value) is int and name in _FROM_INTEGERS:
        return or_none(_FROM_INTEGERS[name])(value)  # a database's "infinity" overflows
    if name == _DECIMAL and isinstance(value, str | bytes):
        return decimal(value, schema["parameters"]["scale"])
    if name == _SCALED_DECIMAL:
        return decimal(value["value"], value["scale"])
    if name == _ZONED and isinstance(value, str):
        is_endless = value.endswith("infinity") or value.startswith(("+", "-", "0000"))  # or beyond our years
        return None if is_endless else datetime.fromisoformat(value)
    return value


def from_json_schema(schema: Any, depth: int = 0) -> dict[str, Any] | None:
    """The parts of a JSON Schema that lead to a logical type. Connect's converter names one in `title`."""
    if not isinstance(schema, dict) or depth > 2 * MAX_DEPTH:
        return None
    if schema.get("title") in LOGICAL_TYPES:
        return {"name": schema["title"], "parameters": schema.get("connect.parameters")}
    inner = {name: from_json_schema(own, depth + 1) for name, own in schema.get("properties", {}).items()}
    if fields := [own | {"field": name} for name, own in inner.items() if own]:
        return {"type": "struct", "fields": fields}
    if items := from_json_schema(schema.get("items"), depth + 1):
        return {"type": "array", "items": items}
    branches = (from_json_schema(branch, depth + 1) for branch in schema.get("oneOf", ()))
    return next(filter(None, branches), None)
