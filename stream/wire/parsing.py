"""One JSON or msgpack value, parsed into a task that is ready for numpy, or into a batch's parts."""

from __future__ import annotations

import codecs
import re
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Raw, Struct

from taskmix.state.storage.formats import PARSE_ERRORS

from .arrays import NUMBER_BYTES, opened, row_bytes
from .codec import Buffer
from .refusals import (
    ALONE,
    MAX_BATCH_TASKS,
    MAX_FEATURES,
    MAX_ID_CHARACTERS,
    MAX_NUMBERS,
    MAX_ROWS,
    Reason,
    Refusal,
    not_finite,
    too_large,
)

TaskId = Annotated[str, Meta(min_length=1, max_length=MAX_ID_CHARACTERS)]
_Matrix = Annotated[list[Annotated[list[float], Meta(max_length=MAX_FEATURES)]], Meta(max_length=MAX_ROWS)]
_NO_ROWS = Raw(b"\x90")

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


class Packed:
    """Stands for a packed batch, which has a parser of its own."""


class _Head(Struct, gc=False):
    task_id: TaskId | int | None = None
    append: bool | None = None
    forget: bool | None = None
    tasks: Annotated[list[Raw], Meta(max_length=MAX_BATCH_TASKS)] | None = None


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
_split_rows = msgspec.msgpack.Decoder(Annotated[list[Raw], Meta(max_length=MAX_ROWS)]).decode
_read_msgpack = msgspec.msgpack.Decoder(_Typed).decode
_read_json = msgspec.json.Decoder(_Typed).decode
_pack = msgspec.msgpack.Encoder().encode


def parse_msgpack(value: Buffer) -> Draft | list[Buffer] | Packed:
    """A task, or the original bytes of each task of a batch. Numbers are skipped over where that will do."""
    try:
        fields = _skim(value)
    except PARSE_ERRORS as error:
        raise explain(error) from None
    if fields.tasks is not None:
        return [memoryview(task) for task in _batch(fields)]
    if fields.task_id is None and fields.packed:
        return Packed()
    draft = _draft(fields, memoryview(fields.x), memoryview(fields.y), memoryview(fields.query), value)
    return draft or parse_msgpack_fully(value)


def parse_msgpack_fully(value: Buffer) -> Draft:
    """A task, with every number decoded and checked."""
    try:
        if len(value) > MAX_NUMBERS:
            check_numbers(_count_numbers(_skim(value)))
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
        return _parse_with_stand_ins(text)
    return _rewritten(fields, text) if fields.tasks is None else [bytes(task) for task in _batch(fields)]


def check_numbers(count: int) -> None:
    if count > MAX_NUMBERS:
        raise too_large("numbers in a message", count, MAX_NUMBERS, "send smaller messages")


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
        return not_finite(place)
    if "length <=" in problem:
        return Refusal(Reason.TOO_LARGE, f"{place} is too long ({problem}): send less at a time")
    if place.startswith(("x", "y", "query")) and "array" in problem:
        remedy = "send x and query as lists of rows of numbers, and y as a list of numbers"
        return Refusal(Reason.BAD_SHAPE, f"{place}: {problem}: {remedy}")
    return Refusal(Reason.BAD_FIELD, f"{place}: {problem}: send a value of the expected type")


def _parse_with_stand_ins(text: bytes) -> Draft | list[Buffer]:
    for word, number in _STAND_INS.items():
        text = text.replace(word, number)
    try:
        fields = _read_json(text)
    except PARSE_ERRORS as error:
        if position := re.search(r"(?<=\(byte )\d+", str(error)):
            original = len(_restored(text[: int(position[0])]))
            raise explain(ValueError(str(error).replace(position[0], str(original)))) from None
        raise explain(error) from None
    if fields.tasks is not None:
        return [_restored(bytes(task)) for task in _batch(fields)]
    if isinstance(fields.task_id, str):
        fields.task_id = _restored(fields.task_id.encode()).decode()
    return _rewritten(fields, text)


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


def _count_numbers(fields: _Skimmed) -> int:
    matrices = [matrix for matrix in (fields.x, fields.query) if opened(memoryview(matrix))[0] > 0]
    for name, matrix in (("x", fields.x), ("query", fields.query)):
        if (rows := opened(memoryview(matrix))[0]) > MAX_ROWS:
            raise too_large(f"rows in {name}", rows, MAX_ROWS, "send fewer")
    return sum(max(opened(memoryview(row))[0], 0) for matrix in matrices for row in _split_rows(matrix))


def _draft(head: _Head, x: Buffer, y: Buffer, query: Buffer, source: Buffer) -> Draft | None:
    """None unless the arrays have the lengths that well-shaped 64-bit floats would have."""
    if head.task_id is None:
        raise Refusal(Reason.BAD_FIELD, "task_id is missing: give every task an id")
    rows, x = opened(x)
    labels, y = opened(y)
    queries, query = opened(query)
    features = 0
    if rows > 0 or queries > 0:
        features = opened(x if rows > 0 else query)[0]
        if not 0 < features <= MAX_FEATURES or rows > MAX_ROWS or queries > MAX_ROWS:
            return None
    width = row_bytes(features)
    if (
        rows != labels
        or len(x) != rows * width
        or len(y) != rows * NUMBER_BYTES
        or len(query) != queries * width
    ):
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
                return (
                    f"{name}[{number}] has {len(row)} features but {first} has {features}: "
                    "send the same features in every row"
                )
    return f"{first} has no features: send at least one, or [] for no rows"
