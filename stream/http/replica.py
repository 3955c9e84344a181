"""What the HTTP API answers, from a worker that only follows what the others commit. No I/O."""

from __future__ import annotations

import threading
import time
from codecs import BOM_UTF8
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from math import inf
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from taskmix.state.errors import InputError
from taskmix.state.estimation.moving.screening import timely
from taskmix.state.features.values import Value, as_id
from taskmix.state.inference.horizon import rows_ahead, times_ahead, written
from taskmix.state.inference.prediction import clock_of
from taskmix.state.inference.quarantine import predict_screened
from taskmix.state.storage.formats import PARSE_ERRORS
from taskmix.state.tasks import Rows
from taskmix.state.wording import named, quote

from ..records.topics import Headers, Topic
from ..wire.codec import JSON, codec_of
from ..wire.deadletters import read_dead_letter
from ..wire.event_messages import EventReply
from ..wire.events.decoding import decoded
from ..wire.events.reader import flatten
from ..wire.refusals import Reason, Refusal, too_large
from ..wire.replies import OF_QUERIES
from ..wire.requests import Requests
from ..worker.answering import answer, isolated
from ..worker.worker import Worker
from .options import MAX_EVENTS

EVENTS_AT_ONCE = 100
_Fields = dict[str, Value]
_Events = tuple[list[_Fields], bool]  # of one request, and whether they came as a list


class _Named(msgspec.Struct):
    task_id: str | int


class _Ahead(msgspec.Struct, forbid_unknown_fields=True):
    horizon: Annotated[int, msgspec.Meta(ge=1, le=MAX_EVENTS)] = 1
    every: str | None = None
    quantiles: str | None = None
    cumulative: bool = False
    interval: float | None = None


class ForecastStep(msgspec.Struct, omit_defaults=True):
    time: Any
    prediction: float
    lower: float
    upper: float
    quantiles: dict[str, float] = {}


class ForecastReply(msgspec.Struct):
    task_id: str
    model_version: int
    assumed: dict[str, str]
    steps: list[ForecastStep]


class Missing(Exception):
    """There is no such task, or no model yet."""


class Replica:
    """One thread keeps `worker` up to date, and others ask it. Each holds the `lock` meanwhile."""

    def __init__(self) -> None:
        self.worker: Worker | None = None  # until one has caught up
        self.lock = threading.Lock()


class Asked(NamedTuple):
    """An event, a list of events or a task message, with what its record would have had on Kafka."""

    body: bytes
    key: str | None = None
    headers: Headers = ()
    explains: bool = False


def predict(
    worker: Worker, now: float, requests: Sequence[Asked], deadline: float = inf
) -> list[bytes | Refusal]:
    """Each request's reply. Events are answered together: numpy costs more by the call than by the row.

    Raises TimeoutError soon after the `deadline`, by the monotonic clock, so that others get their turn.
    """
    results: dict[int, bytes | Refusal] = {}
    by_key: defaultdict[tuple[str | None, bool], dict[int, _Events]] = defaultdict(dict)
    for place, asked in enumerate(requests):
        _keep_to(deadline)
        try:
            if worker.events is None or _is_task_message(content := decoded(asked.body)):
                results[place] = _task_reply(worker, now, asked.body, asked.explains)
            else:
                read = _events(content, asked.headers, worker.events.operations)
                by_key[asked.key, asked.explains][place] = read
        except Refusal as refusal:
            results[place] = refusal.at(place)
    for (key, explains), group in by_key.items():
        events = [one for fields, _ in group.values() for one in fields]
        replies = iter(_peek(worker, now, events, key, explains, deadline))
        for place, (fields, listed) in group.items():
            results[place] = _event_reply(list(islice(replies, len(fields))), listed)
    return [results[place] for place in range(len(requests))]


def task(worker: Worker, now: float, task_id: str) -> bytes:
    """A held task's kind, coefficients and rows."""
    fitted, rows, seen = worker.events.held(as_id(task_id), now) if worker.events else (None, None, None)
    if rows is not None:
        requests = Requests.plain([as_id(task_id)], rows, Rows.none(1, rows.features))
        with np.errstate(all="ignore"):
            (prediction,) = answer(fitted, requests, worker.settings.explaining(False), seen).predictions()
        found = msgspec.to_builtins(prediction)
    elif worker.appends.find(task_id.encode(), now):
        found = JSON.decode(_task_reply(worker, now, JSON.encode({"task_id": task_id, "append": True})))
    else:
        asks_ahead = task_id.endswith("/forecast")
        remedy = "for a forecast, add ?horizon=N" if asks_ahead else "send it labelled events, or appends"
        raise Missing(f"no rows are held for the task {quote(task_id)}: {remedy}")
    described = {name: value for name, value in found.items() if name not in OF_QUERIES}
    names = worker.model.feature_names if worker.model and worker.model.encoding else None
    if names is not None and len(names) == len(found["coefficients"]):
        described["features"] = names
    return JSON.encode(described)


def forecast(worker: Worker, now: float, task_id: str, query: Mapping[str, str]) -> bytes:
    """What `taskmix forecast` makes of a held task's rows, with the model in use."""
    fitted, rows, _ = worker.events.held(as_id(task_id), now) if worker.events else (None, None, None)
    if rows is None or fitted is None:
        raise Missing(
            f"there is no model yet, or no events of the task {quote(task_id)}: send labelled events"
        )
    try:
        clock, rows = clock_of(fitted, "a forecast"), timely(replace(rows, shared=None))
        asked = msgspec.convert(dict(query), _Ahead, strict=False)
        given = {name: getattr(asked, name) for name in ("interval", "quantiles") if name in query}
        options = replace(worker.settings.predict, explain=False, cumulative=asked.cumulative, **given)
        times = times_ahead(rows, clock, asked.horizon, asked.every)
    except (InputError, msgspec.ValidationError) as error:
        raise Refusal(Reason.BAD_FIELD, str(error)) from None
    queries, assumed = rows_ahead(fitted, rows, times)
    with np.errstate(all="ignore"):
        numbers = predict_screened(fitted, rows, queries, options).numbers.T.tolist()
    steps = [
        ForecastStep(time, own[0], own[1], own[2], dict(zip(options.masses, own[3:], strict=True)))
        for time, own in zip(written(times, clock), numbers, strict=True)
    ]
    return JSON.encode(ForecastReply(as_id(task_id), int(fitted.version), assumed, steps))


def model(worker: Worker, now: float) -> bytes:
    """The model in use, as the models topic and a model file have it."""
    if worker.model is None:
        raise Missing("there is no model yet: send labelled events or tasks, or start from --model")
    return worker.follower.versions[worker.model.version].data


def _is_task_message(content: Any) -> bool:
    """An event may well have a `task_id`, but not with a matrix or an order to append."""
    if not isinstance(content, dict):
        return False
    if "task_id" not in content:
        return content.keys() == {"tasks"} or {"packed", "task_ids"} <= content.keys()
    matrices = (content.get(name) for name in ("x", "query"))
    return (
        any(isinstance(rows, list) and all(isinstance(row, list) for row in rows[:1]) for rows in matrices)
        or content.get("append") is True
        or content.get("forget") is True
    )


def _task_reply(worker: Worker, now: float, body: bytes, explains: bool = False) -> bytes:
    outgoing = worker.peek(body, _task_id(body), now, explains)
    for letter in (read_dead_letter(one) for one in outgoing if one.topic is Topic.DEAD_LETTER):
        maybe_event = not worker.events and letter.error.startswith(("task_id is missing", "the message:"))
        hint = f". For events, start this process with {named('task')} and {named('target')}"
        raise Refusal(Reason(letter.reason), letter.error + hint * maybe_event)
    if len(outgoing) > 1:
        raise Refusal(Reason.TOO_LARGE, "the reply would not fit in a record: send fewer tasks at a time")
    return outgoing[0].value or b""


def _task_id(body: bytes) -> str:
    """On Kafka, the key of a message that appends. The worker says what is wrong with one that has none."""
    try:
        return str(codec_of(body or b" ").decode(body.removeprefix(BOM_UTF8), _Named).task_id)
    except PARSE_ERRORS:
        return ""


def _events(content: Any, headers: Headers, marked: Sequence[str]) -> _Events:
    if not isinstance(content, list):
        return [flatten(content, headers, marked)], False
    if len(content) > MAX_EVENTS:
        raise too_large("events in a list", len(content), MAX_EVENTS, "send several requests")
    fields: list[_Fields] = []
    try:
        fields.extend(flatten(event, (), marked) for event in content)
    except Refusal as refusal:
        raise _placed(refusal, len(fields)) from None
    return fields, True


def _peek(
    worker: Worker, now: float, events: list[_Fields], key: str | None, explains: bool, deadline: float
) -> list[EventReply | Refusal]:
    """An event that can't be answered spoils no other."""
    results: list[EventReply | Refusal] = []

    def attempt(start: int, stop: int) -> tuple[int, list[EventReply | Refusal]]:
        assert worker.events
        stop = min(stop, start + EVENTS_AT_ONCE)
        return stop, worker.events.peek(events[start:stop], now, key, explains)

    with np.errstate(all="ignore"):
        for replies in isolated(len(events), attempt, lambda _, refusal: results.append(refusal)):
            results.extend(replies)
            _keep_to(deadline)
    return results


def _keep_to(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise TimeoutError


def _event_reply(replies: list[EventReply | Refusal], listed: bool) -> bytes | Refusal:
    for place, reply in enumerate(replies):
        if isinstance(reply, Refusal):
            return _placed(reply, place) if listed else reply
    return JSON.encode(replies if listed else replies[0])


def _placed(refusal: Refusal, place: int) -> Refusal:
    return Refusal(refusal.reason, f"events[{place}]: {refusal}")
