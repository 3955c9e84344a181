"""Predictions as messages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from msgspec import Struct

from taskmix.state.errors import InputError
from taskmix.state.model.kinds import Model
from taskmix.state.storage.formats import PARSE_ERRORS
from taskmix.state.tasks import Ints, Mask, Rows, offsets_of

from .codec import MSGPACK, Form, codec_of
from .event_messages import EventReply
from .packed import COUNT, FLOAT, FORMAT, binary, upgraded

if TYPE_CHECKING:
    from taskmix.state.inference.explaining import Explanation
    from taskmix.state.inference.prediction import Answers

OF_QUERIES = ("prediction", "lower", "upper", "explanation", "quantiles")  # the rest is of the task


class QueryParts(Struct, gc=False):
    """Each part has a value for each query. They add up to the link of its prediction."""

    link: str
    parts: dict[str, list[float]]


class Prediction(Struct, gc=False, omit_defaults=True):
    """The reply to one task."""

    task_id: str
    model_version: int
    route: str
    component: int | None
    probabilities: dict[str, float]
    outlier: float
    coefficients: list[float]
    intercept: float
    prediction: list[float]
    lower: list[float]
    upper: list[float]
    rows: int | None = None  # only for a growing task: how many it has been sent
    explanation: QueryParts | None = None
    quantiles: dict[str, list[float]] | None = None


class PackedReply(Struct):
    """The reply to a packed batch. With its defaults, it answers no task."""

    packed: int = FORMAT.version
    task_ids: list[str] = []
    model_version: int = 0
    features: int = 0
    components: list[int] = []
    heavy: memoryview = memoryview(b"")  # (tasks,) of one byte
    probabilities: memoryview = memoryview(b"")  # (tasks, components)
    outlier: memoryview = memoryview(b"")  # (tasks,)
    coefficients: memoryview = memoryview(b"")  # (tasks, features)
    intercept: memoryview = memoryview(b"")  # (tasks,)
    queries: memoryview = memoryview(b"")  # (tasks,) of COUNT
    prediction: memoryview = memoryview(b"")  # (query rows,), like the next two
    lower: memoryview = memoryview(b"")
    upper: memoryview = memoryview(b"")


@dataclass(frozen=True, eq=False)
class Replies:
    """The answers to some tasks, ready to be put in either form."""

    ids: Sequence[str]
    answers: Answers
    queries: Rows
    heavy: Mask  # (tasks,)
    model: Model | None
    rows: Ints | None = None  # (tasks,): for growing tasks, how many each has been sent
    explanation: Explanation | None = None
    masses: Sequence[str] = ()  # the names of the quantiles

    def predictions(self) -> list[Prediction]:
        predictions = _unpacked(self._pack(0, len(self.ids)))
        edges = self.queries.offsets[1:-1]
        for prediction, rows in zip(predictions, () if self.rows is None else self.rows, strict=False):
            prediction.rows = int(rows)
        if self.explanation:
            link, names, parts = self.explanation
            for prediction, own in zip(predictions, np.split(parts, edges), strict=False):
                prediction.explanation = QueryParts(link, dict(zip(names, own.T.tolist(), strict=True)))
        if self.masses:
            for prediction, own in zip(predictions, np.hsplit(self.answers.numbers[3:], edges), strict=False):
                prediction.quantiles = dict(zip(self.masses, own.tolist(), strict=True))
        return predictions

    def packed(self, start: int, stop: int, room: int) -> list[bytes]:
        """The packed reply to these tasks, in as many parts as it takes for each to fit in `room` bytes."""
        value = MSGPACK.encode(self._pack(start, stop))
        if len(value) <= room or stop - start <= 1:
            return [value]
        middle = (start + stop) // 2
        return self.packed(start, middle, room) + self.packed(middle, stop, room)

    def _pack(self, start: int, stop: int) -> PackedReply:
        answers, posterior = self.answers, self.answers.posterior  # with no model, each task is of no kind
        tasks, rows = slice(start, stop), slice(self.queries.offsets[start], self.queries.offsets[stop])
        return PackedReply(
            task_ids=list(self.ids[tasks]),
            model_version=int(self.model.version) if self.model else 0,
            features=answers.coefficients.shape[1],
            components=self.model.ids.tolist() if self.model else [],
            heavy=binary(self.heavy[tasks], "u1"),
            probabilities=binary([] if posterior is None else posterior.probabilities[tasks], FLOAT),
            outlier=binary(np.ones(stop - start) if posterior is None else posterior.outlier[tasks], FLOAT),
            coefficients=binary(answers.coefficients[tasks], FLOAT),
            intercept=binary(answers.intercepts[tasks], FLOAT),
            queries=binary(self.queries.sizes[tasks], COUNT),
            prediction=binary(answers.prediction[rows], FLOAT),
            lower=binary(answers.lower[rows], FLOAT),
            upper=binary(answers.upper[rows], FLOAT),
        )


def encode_prediction(prediction: Prediction, form: Form = Form.JSON) -> bytes:
    return form.codec.encode(prediction)


def encode_predictions(predictions: Sequence[Prediction], form: Form, room: int) -> list[bytes]:
    """The reply to a batch, in as many parts as it takes for each to fit in `room` bytes."""
    if form == Form.PACKED:  # none of its tasks could be answered
        return [MSGPACK.encode(PackedReply())]
    value, middle = form.codec.encode({"predictions": predictions}), len(predictions) // 2
    if len(value) <= room or not middle:
        return [value]
    halves = predictions[:middle], predictions[middle:]
    return [part for half in halves for part in encode_predictions(half, form, room)]


def decode_predictions(value: bytes | None) -> list[dict[str, Any]]:
    """The predictions in a reply of any form."""
    remedy = "only taskmix should write to the predictions topic"
    if not value:
        raise InputError(f"a reply is empty: {remedy}")
    try:
        message = codec_of(value).decode(value, dict[str, Any])
        if "packed" in message:
            predictions = _unpacked(MSGPACK.decode(upgraded(value), PackedReply))
        elif "route" not in message and "rows" in message:
            return [msgspec.to_builtins(msgspec.convert(message, EventReply))]
        else:
            predictions = msgspec.convert(message.get("predictions", [message]), list[Prediction])
    except InputError:
        raise
    except (*PARSE_ERRORS, ValueError, TypeError) as error:
        raise InputError(f"a reply is malformed ({error}): {remedy}") from None
    return list(msgspec.to_builtins(predictions))


def _unpacked(reply: PackedReply) -> list[Prediction]:
    count, kinds = len(reply.task_ids), reply.components
    probabilities = np.frombuffer(reply.probabilities, FLOAT).reshape(count, len(kinds))
    names = [str(kind) for kind in kinds]
    spans = list(pairwise(offsets_of(np.frombuffer(reply.queries, COUNT)).tolist()))

    def by_task(data: memoryview) -> list[list[float]]:
        values = np.frombuffer(data, FLOAT).reshape(spans[-1][1] if spans else 0).tolist()
        return [values[start:stop] for start, stop in spans]

    columns = (
        reply.task_ids,
        [reply.model_version] * count,
        ["heavy" if heavy else "light" for heavy in reply.heavy],
        [kinds[best] for best in probabilities.argmax(axis=1).tolist()] if kinds else [None] * count,
        [dict(zip(names, row, strict=False)) for row in probabilities.tolist()],
        np.frombuffer(reply.outlier, FLOAT).tolist(),
        np.frombuffer(reply.coefficients, FLOAT).reshape(count, reply.features).tolist(),
        np.frombuffer(reply.intercept, FLOAT).tolist(),
        *map(by_task, (reply.prediction, reply.lower, reply.upper)),
    )
    return [Prediction(*fields) for fields in zip(*columns, strict=True)]
