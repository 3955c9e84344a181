"""One JSON or msgpack value, parsed into a task that is ready for numpy, or into a batch's parts.

In a msgpack array of 64-bit floats every number takes nine bytes, a marker and a big-endian double. So rows
of one length lie at a fixed stride, and numpy reads them with no Python object for each number. Arrays that
arrive in any other form are first rewritten in this one.
"""

import codecs
import re
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Raw, Struct

from taskmix.state.storage.formats import PARSE_ERRORS
from taskmix.state.tasks import Floats, Mask

from . import refusals
from .codec import Buffer
from .refusals import ALONE, MAX_FEATURES, MAX_NUMBERS, MAX_ROWS, Reason, Refusal, check_numbers

TaskId = Annotated[str, Meta(min_length=1, max_length=refusals.MAX_ID_CHARACTERS)]
_Matrix = Annotated[list[Annotated[list[float], Meta(max_length=MAX_FEATURES)]], Meta(max_length=MAX_ROWS)]

_FLOAT64, _FIXARRAY, _ARRAY16, _ARRAY32 = 0xCB, 0x90, 0xDC, 0xDD  # msgpack's markers
_NUMBER, _NUMBER_BYTES = np.dtype([("marker", "u1"), ("value", ">f8")]), 9
_NO_ROWS = Raw(bytes([_FIXARRAY]))

# Python's json module writes these words, though they are not JSON. Numbers that overflow stand in for them
# while a value is parsed, so that they spoil only their own task and the error names their place.
_STAND_IN = b"9e9990"
_STAND_INS = {b"NaN": _STAND_IN + b"1", b"Infinity": _STAND_IN + b"2"}


class Draft(Struct, gc=False):
    """A task whose arrays have the lengths of 64-bit floats in msgpack. They are yet to be read."""

    task_id: str
    features: int
    rows: int
    queries: int
    x: Buffer  # the array's items, without its header; likewise y and query
    y: Buffer
    query: Buffer
    append: bool
    forget: bool
    source: Buffer
    message: int = 0
    index: int = ALONE


class _Head(Struct, gc=False):
    task_id: TaskId | int | None = None
    append: bool | None = None
    forget: bool | None = None
    tasks: Annotated[list[Raw], Meta(max_length=refusals.MAX_BATCH_TASKS)] | None = None


class _Skimmed(_Head, gc=False):
    x: Raw = _NO_ROWS
    y: Raw = _NO_ROWS
    query: Raw = _NO_ROWS
    packed: Raw = Raw()


class _Typed(_Head, gc=False):
    x: _Matrix | None = None
    y: Annotated[list[float], Meta(max_length=MAX_ROWS)] | None = None
    query: _Matrix | None = None


_skim = msgspec.msgpack.Decoder(_Skimmed).decode
_split_rows = msgspec.msgpack.Decoder(list[Raw]).decode
_read_msgpack = msgspec.msgpack.Decoder(_Typed).decode
_read_json = msgspec.json.Decoder(_Typed).decode
_pack = msgspec.msgpack.Encoder().encode


def parse_msgpack(value: Buffer, skims: bool = True) -> Draft | list[Buffer] | None:
    """A task, the original bytes of each task of a batch, or None for a packed batch.

    If it `skims`, numbers are skipped over where their lengths are right.
    """
    try:
        fields = _skim(value)
        if fields.tasks is not None:
            return [memoryview(task) for task in _batch(fields)]
        if fields.task_id is None and fields.packed:
            return None
        x, y, query = memoryview(fields.x), memoryview(fields.y), memoryview(fields.query)
        if skims and (draft := _draft(fields, x, y, query, value)):
            return draft
        if len(value) > MAX_NUMBERS:
            check_numbers(_count_numbers("x", x) + _count_numbers("query", query))
        return _rewritten(_read_msgpack(value), value)
    except PARSE_ERRORS as error:
        raise explain(error) from None


def parse_json(value: Buffer) -> Draft | list[Buffer]:
    """A task, or the original bytes of each task of a batch."""
    text = bytes(value).removeprefix(codecs.BOM_UTF8)
    if len(text) > MAX_NUMBERS:
        check_numbers(text.count(b","))
    try:
        fields = _read_json(text)
    except PARSE_ERRORS as error:
        if isinstance(error, msgspec.ValidationError) or _STAND_IN in text:
            raise explain(error) from None
        fields = _read_with_stand_ins(text)
    return _rewritten(fields, text) if fields.tasks is None else [bytes(task) for task in _batch(fields)]


def explain(error: Exception) -> Refusal:
    """One of PARSE_ERRORS as a refusal that names the place."""
    if isinstance(error, RecursionError):
        return Refusal(
            Reason.TOO_LARGE, "the message is nested too deeply: drop the fields that are not used"
        )
    if not isinstance(error, msgspec.ValidationError):
        return Refusal(Reason.UNDECODABLE, f"{error}: send a JSON object in UTF-8, or a msgpack map")
    problem, _, path = str(error).partition(" - at ")
    place = path.strip("`$.") if path.startswith("`$") else "a field's name" if path else "the message"
    problem = problem.replace("`", "").replace("Expected", "expected")
    if problem == "Number out of range":
        return refusals.not_finite(place)
    if "length <=" in problem:
        return Refusal(Reason.TOO_LARGE, f"{place} is too long ({problem}): send less at a time")
    if place.startswith(("x", "y", "query")) and "array" in problem:
        remedy = "send x and query as lists of rows of numbers, and y as a list of numbers"
        return Refusal(Reason.BAD_SHAPE, f"{place}: {problem}: {remedy}")
    return Refusal(Reason.BAD_FIELD, f"{place}: {problem}: send a value of the expected type")


def _read_with_stand_ins(text: bytes) -> _Typed:
    for word, number in _STAND_INS.items():
        text = text.replace(word, number)
    try:
        fields = _read_json(text)
    except PARSE_ERRORS as error:
        if position := re.search(r"(?<=\(byte )\d+", str(error)):
            original = len(_restored(text[: int(position[0])]))
            raise explain(ValueError(str(error).replace(position[0], str(original)))) from None
        raise explain(error) from None
    if fields.tasks:
        fields.tasks = [Raw(_restored(bytes(task))) for task in fields.tasks]
    if isinstance(fields.task_id, str):
        fields.task_id = _restored(fields.task_id.encode()).decode()
    return fields


def _restored(text: bytes) -> bytes:
    for word, number in _STAND_INS.items():
        text = text.replace(number, word)
    return text


def _batch(fields: _Head) -> list[Raw]:
    if fields.task_id is not None:
        raise Refusal(Reason.BAD_FIELD, "the message has both task_id and tasks: send a task or a batch")
    if fields.append or fields.forget:
        raise Refusal(Reason.APPEND_IN_BATCH, "a batch can't append or forget: send each task by itself")
    return fields.tasks or []


def _opened(array: Buffer) -> tuple[int, Buffer]:
    """The length of a well-formed msgpack array and the bytes of its items. Any other value has length -1."""
    if (first := array[0]) & 0xF0 == _FIXARRAY:
        return first & 0x0F, array[1:]
    if first == _ARRAY16:
        return array[1] << 8 | array[2], array[3:]
    return (int.from_bytes(array[1:5]), array[5:]) if first == _ARRAY32 else (-1, array)


def _count_numbers(name: str, matrix: Buffer) -> int:
    if (rows := _opened(matrix)[0]) > MAX_ROWS:
        raise refusals.too_large(f"rows in {name}", rows, MAX_ROWS, "send fewer")
    return sum(max(_opened(memoryview(row))[0], 0) for row in _split_rows(matrix)) if rows > 0 else 0


def _draft(head: _Head, x: Buffer, y: Buffer, query: Buffer, source: Buffer) -> Draft | None:
    """None unless the arrays have the lengths that well-shaped 64-bit floats would have."""
    if head.task_id is None:
        raise Refusal(Reason.BAD_FIELD, "task_id is missing: give every task an id")
    (rows, x), (labels, y), (queries, query) = _opened(x), _opened(y), _opened(query)
    features = 0
    if rows > 0 or queries > 0:
        features = _opened(x if rows > 0 else query)[0]
        if not 0 < features <= MAX_FEATURES or rows > MAX_ROWS or queries > MAX_ROWS:
            return None
    width = (1 if features < 16 else 3) + _NUMBER_BYTES * features
    if (labels, len(x), len(y), len(query)) != (rows, rows * width, rows * _NUMBER_BYTES, queries * width):
        return None
    task_id, append, forget = str(head.task_id), head.append is True, head.forget is True
    return Draft(task_id, features, rows, queries, x, y, query, append, forget, source)


def _rewritten(fields: _Typed, source: Buffer) -> Draft:
    x, y, query = fields.x or [], fields.y or [], fields.query or []
    draft = _draft(fields, _pack(x), _pack(y), _pack(query), source)
    if draft is None or len({*map(len, x), *map(len, query)}) > 1:
        raise Refusal(Reason.BAD_SHAPE, _misshapen(x, y, query))
    return draft


def _misshapen(x: list[Any], y: list[Any], query: list[Any]) -> str:
    if len(x) != len(y):
        return f"x has {len(x)} rows but y has {len(y)} labels: send one label for each row"
    first, features = ("x[0]", len(x[0])) if x else ("query[0]", len(query[0]))
    for name, rows in (("x", x), ("query", query)):
        for number, row in enumerate(rows):
            if len(row) != features:
                problem = f"{name}[{number}] has {len(row)} features but {first} has {features}"
                return f"{problem}: send the same features in every row"
    return f"{first} has no features: send at least one, or [] for no rows"


def read_rows(items: Sequence[Buffer], features: int | None = None) -> tuple[Floats, Mask]:
    """The rows of drafts' arrays, stacked, and which of them were not so many 64-bit floats after all.

    Without `features`, each row is a bare number.
    """
    header = b"" if features is None else _pack([0] * features)[: 1 if features < 16 else 3]
    shape = () if features is None else (features,)
    rows = np.frombuffer(b"".join(items), [("header", "u1", (len(header),)), ("numbers", _NUMBER, shape)])
    headers = rows["header"] != np.frombuffer(header, np.uint8)
    markers = rows["numbers"]["marker"].copy() != _FLOAT64
    misread: Any = np.zeros(len(rows), bool)
    if headers.any() or markers.any():
        misread = np.column_stack([headers, markers]).any(axis=1)
    return rows["numbers"]["value"].astype(float), misread
