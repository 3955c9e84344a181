"""Packed batches: the arrays of many tasks as msgpack binary, which numpy reads where they lie."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import ArrayLike, NDArray

from taskmix.state.errors import InputError
from taskmix.state.storage.formats import PARSE_ERRORS, Format
from taskmix.state.tasks import Rows, Tasks, offsets_of

from .parsing import TaskId, explain
from .refusals import MAX_BATCH_TASKS, MAX_FEATURES, MAX_ROWS, Reason, Refusal, check_numbers, too_large
from .requests import Requests

FORMAT = Format("the packed layout")
COUNT, FLOAT = "<u4", "<f8"
_FLOATS = {"float64": FLOAT, "float32": "<f4"}


class _Version(Struct):
    packed: int


class _Batch(Struct, kw_only=True):
    packed: int
    task_ids: Annotated[list[TaskId], Meta(max_length=MAX_BATCH_TASKS)]
    features: Annotated[int, Meta(ge=0, le=MAX_FEATURES)]
    dtype: Literal["float64", "float32"] = "float64"
    rows: memoryview
    queries: memoryview
    x: memoryview
    y: memoryview
    query: memoryview


_read_version = msgspec.msgpack.Decoder(_Version).decode
_read_batch = msgspec.msgpack.Decoder(_Batch).decode


def binary(values: ArrayLike, dtype: str) -> memoryview:
    return np.ascontiguousarray(values, dtype).reshape(-1).view(np.uint8).data


def upgraded(value: bytes) -> bytes:
    """A packed batch or reply, in the present layout."""
    try:
        return FORMAT.upgraded(value, _read_version(value).packed)
    except InputError as error:
        raise Refusal(Reason.BAD_FIELD, str(error)) from None


def encode_packed(ids: Sequence[str], tasks: Tasks, queries: Rows) -> bytes:
    """A packed batch. Its numbers take four bytes each if all the arrays are float32, else eight."""
    narrow = all(array.dtype == np.float32 for array in (tasks.x, tasks.y, queries.x))
    dtype: Literal["float64", "float32"] = "float32" if narrow else "float64"
    batch = _Batch(
        packed=FORMAT.version,
        task_ids=list(ids),
        features=tasks.features,
        dtype=dtype,
        rows=binary(tasks.sizes, COUNT),
        queries=binary(queries.sizes, COUNT),
        x=binary(tasks.x, _FLOATS[dtype]),
        y=binary(tasks.y, _FLOATS[dtype]),
        query=binary(queries.x, _FLOATS[dtype]),
    )
    return msgspec.msgpack.encode(batch)


def decode_packed(value: bytes, message: int = 0) -> Requests:
    """The tasks of a packed batch, as read-only views of `value`. They may hold NaN or infinity."""
    try:
        batch = _read_batch(upgraded(value))
    except PARSE_ERRORS as error:
        raise explain(error) from None
    count, features, dtype = len(batch.task_ids), batch.features, _FLOATS[batch.dtype]
    sizes, asked = _view(batch, "rows", COUNT, count), _view(batch, "queries", COUNT, count)
    if (longest := int(max(sizes.max(initial=0), asked.max(initial=0)))) > MAX_ROWS:
        raise too_large("rows in a task", longest, MAX_ROWS, "send fewer")
    rows, queries = int(sizes.sum()), int(asked.sum())
    if longest and not features:
        raise Refusal(Reason.BAD_SHAPE, "features is 0, but there are rows: send at least one feature")
    check_numbers(max(rows + queries, count) * features + rows)
    x = _view(batch, "x", dtype, rows * features).reshape(rows, features)
    tasks = Tasks(x=x, y=_view(batch, "y", dtype, rows), offsets=offsets_of(sizes))
    query = _view(batch, "query", dtype, queries * features).reshape(queries, features)
    return Requests.plain(batch.task_ids, tasks, Rows(query, offsets_of(asked)), message)


def _view(batch: _Batch, name: str, dtype: str, count: int) -> NDArray[Any]:
    data, width = getattr(batch, name), np.dtype(dtype).itemsize
    if len(data) != count * width:
        problem = f"{name} has {len(data)} bytes, where {count} numbers of {width} bytes were announced"
        raise Refusal(Reason.BAD_SHAPE, f"{problem}: check task_ids, rows, queries, features and dtype")
    return np.frombuffer(data, dtype)
