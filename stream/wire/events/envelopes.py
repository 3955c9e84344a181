"""The event inside what Kafka Connect, Debezium and CloudEvents wrap around it.

Each is known by its whole shape, so an event that merely has a `payload`, `data` or `after` stays whole.
"""

from base64 import b64decode
from collections.abc import Collection, Mapping
from typing import Any

from taskmix.state.features.values import UNAVAILABLE

from ...records.topics import Headers
from ..refusals import Reason, Refusal
from . import connect
from .decoding import MAX_DEPTH, Decode, too_deep

Record = Mapping[Any, Any]

# One of these is in every envelope, so most events are known to have none at a glance.
MARKS = frozenset({"payload", "op", "specversion", "__deleted"})
OPERATION = "@op"  # the field by which a row says that it is an update (u) or a delete (d)
_CHANGE_FIELDS = frozenset(
    {"before", "after", "source", "op", "ts_ms", "ts_us", "ts_ns", "transaction", "message"}
)
_NO_ROW = {"d": "a delete", "t": "a truncation", "m": "a message"}
_OPERATIONS = ("c", "r", "u", *_NO_ROW)
_ATTRIBUTES = ("id", "subject", "time")  # those of a CloudEvent that may say which event, whose and when
_ATTRIBUTE_HEADERS = {f"ce_{name}": f"@{name}" for name in _ATTRIBUTES}


def no_event(what: str) -> Refusal:
    remedy = "nothing needs mending, and nothing is unlearned"
    return Refusal(Reason.NO_EVENT, f"the record is {what}, which is no event: {remedy}")


def unwrapped(content: Any, decode: Decode, marked: Collection[str] = ()) -> Record:
    """The innermost record. `decode` reads one that an envelope holds as text or bytes.

    A change whose operation is `marked` says so in a field. If deletes are, the deleted row is an event too.
    """
    attributes: dict[str, Any] = {}
    for _ in range(MAX_DEPTH):
        if type(content) is not dict and not isinstance(content, Mapping):
            content = _opened(content, decode)
        elif MARKS.isdisjoint(content):
            break
        elif connect.is_envelope(content):
            schema, payload = content["schema"], content["payload"]
            is_bytes = schema and schema["type"] == "bytes" and isinstance(payload, str)
            content = _from_base64(payload, "payload") if is_bytes else connect.typed(payload, schema)
        elif _is_cloud_event(content):
            attributes |= {f"@{name}": content[name] for name in _ATTRIBUTES if name in content}
            content = _data(content, decode)
        elif _is_change(content):
            attributes |= {OPERATION: content["op"]} if content["op"] in marked else {}
            content = _row(content, "d" in marked)
        elif content.get("__deleted") is True or str(content.get("__deleted")) == "true":
            if "d" not in marked:
                raise no_event("a delete of Debezium's")
            attributes[OPERATION] = "d"
            break
        else:
            break
    else:
        raise too_deep()
    return {**attributes, **content} if attributes else content


def header_attributes(headers: Headers) -> dict[str, str]:
    """Those of a CloudEvent in binary mode, whose value is its data."""
    return {
        _ATTRIBUTE_HEADERS[name]: value.decode(errors="replace")
        for name, value in headers
        if name in _ATTRIBUTE_HEADERS and value is not None
    }


def _opened(content: Any, decode: Decode) -> Any:
    if content is None:
        raise no_event("null")
    if isinstance(content, bytes) and content:
        return decode(content)
    if isinstance(content, str) and content.lstrip("\ufeff \t\r\n").startswith("{"):
        return decode(content.encode(errors="replace"))  # JSON that was taken for text, and written again
    what = "a list" if isinstance(content, list) else "a single value"
    raise Refusal(Reason.BAD_SHAPE, f"the event is {what}: send one object of named fields in each record")


def _is_cloud_event(record: Record) -> bool:
    """One without data may be a flat event that borrows the names."""
    return ("data" in record or "data_base64" in record) and all(
        record.get(name) is not None for name in ("specversion", "id", "source", "type")
    )


def _data(event: Record, decode: Decode) -> Any:
    encoded = event.get("data_base64")
    data = event.get("data") if encoded is None else _from_base64(encoded, "data_base64")
    if "iodebeziumop" not in event:
        return data
    return {**unwrapped(data, decode), "op": event["iodebeziumop"]}  # Debezium moves it out of the change


def _is_change(record: Record) -> bool:
    operation, source = record.get("op"), record.get("source")
    if not isinstance(operation, str) or operation not in _OPERATIONS:
        return False
    if isinstance(source, Mapping) and "connector" in source:
        return "after" in record or operation in _NO_ROW
    row = record.get("before" if operation == "d" else "after")
    return record.keys() <= _CHANGE_FIELDS and isinstance(row, Mapping)


def _row(change: Record, deletes: bool) -> Any:
    is_delete = deletes and change["op"] == "d" and change.get("before") is not None
    if not is_delete and (what := _NO_ROW.get(change["op"])):
        raise no_event(f"{what} of Debezium's")
    row = change["before" if is_delete else "after"]
    if not isinstance(row, Mapping):
        return row
    return {name: None if value == UNAVAILABLE else value for name, value in row.items()}


def _from_base64(text: Any, name: str) -> bytes:
    try:
        return b64decode(text)
    except (TypeError, ValueError):
        problem = f"the field {name!r} is not base64: encode the event's bytes"
        raise Refusal(Reason.UNDECODABLE, problem) from None
