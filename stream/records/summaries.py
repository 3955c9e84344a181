"""What workers tell the trainer: the records of the summaries and recluster topics, in msgpack.

A summary covers the tasks of one commit that have one number of features and met one model. A record on
the recluster topic is a summary too, which holds one heavy task, or one id to forget, and nothing else.
Of events, a summary says how many the worker learned from, and has some tasks' windows.
"""

from dataclasses import replace
from functools import lru_cache
from math import isfinite
from typing import Annotated

import msgspec
import numpy as np
from msgspec.structs import replace as amend

from taskmix.state.errors import InputError
from taskmix.state.features.discovery import Roles
from taskmix.state.online.drift_alarm import Scores
from taskmix.state.online.memory import Amendment
from taskmix.state.online.statistics import Statistics
from taskmix.state.storage.formats import Format, pack, unchanged, unpack
from taskmix.state.tasks import Floats, Ints, Tasks

from .parts import WHOLE_BYTES, split
from .topics import Outgoing, Topic

FORMAT = Format("the summary")
EVENTS_FORMAT = Format("the summary of events", (unchanged,))  # version 2 may hold scores and amendments
EVENTS_KEY = b"events"  # which tells it from the other records of the summaries topic
# Far beyond any real commit, and small enough that one record can't overflow the trainer's counts.
MAX_TASKS = 10**9
# Sums of products of values that were clipped to 1e60; what is larger would overflow when merged.
MAX_SUM = 1e200
# Python checks this many quicker than numpy does.
FEW_NUMBERS = 40
_FRAMING = 14  # the most bytes that an id and its window take beside their own
_Sum = Annotated[float, msgspec.Meta(ge=0, le=1e3 * MAX_TASKS)]


class Candidates(msgspec.Struct, frozen=True):
    """Tasks that may enter a reservoir."""

    ids: list[bytes]  # UTF-8
    tasks: Tasks


class Classified(msgspec.Struct, frozen=True):
    """An increment of the statistics, as its rows, for when they are smaller than its moments."""

    tasks: Tasks
    shares: Floats  # (tasks,): how much of a task each counts as
    ids: Ints  # (kinds,)
    probabilities: Floats  # (tasks, kinds)
    outlier: Floats  # (tasks,)


class Summary(msgspec.Struct, frozen=True, omit_defaults=True):
    format: int
    features: Annotated[int, msgspec.Meta(ge=0)] = 0  # 0 when it only forgets
    tasks: Annotated[int, msgspec.Meta(ge=0, le=MAX_TASKS)] = 0  # with rows; each append counts as one
    version: int = 0  # of the model that classified them
    scores: Scores | None = None
    statistics: Statistics | None = None
    classified: Classified | None = None
    forgotten: list[bytes] = []  # to delete before the candidates are offered
    candidates: Candidates | None = None
    # On the topic, in place of `statistics`: the same with only the lower triangle of each kind's moments.
    triangles: Statistics | None = None


class EventSummary(msgspec.Struct):
    roles: Roles
    events: Annotated[int, msgspec.Meta(ge=0, le=MAX_TASKS)]
    windows: dict[bytes, bytes]  # by task id
    format: int = EVENTS_FORMAT.version
    version: int = 0  # of the model that answered them
    # For the drift alarm: how many labels it scored, the sums of their two scores, and those of the squares.
    scores: tuple[_Sum, _Sum, _Sum, _Sum, _Sum] | None = None
    # By task id. Both count before the windows do.
    erased: list[bytes] = []
    amended: dict[bytes, list[Amendment]] = {}

    def opened_scores(self) -> Scores | None:
        return self.scores and Scores(self.scores[0], np.array(self.scores[1:3]), np.array(self.scores[3:]))


def encode_summary(topic: Topic, key: bytes, summary: Summary, short: bool = False) -> list[Outgoing]:
    """Only a trainer that has announced a share below 1 is sure to read the `short` form."""
    if short and (whole := summary.statistics) is not None:
        lower = whole.moments[:, np.tri(summary.features + 2, dtype=bool)]
        summary = amend(summary, statistics=None, triangles=replace(whole, moments=lower))
    return [Outgoing(topic, key, value) for value in split(pack(summary))]


def decode_summary(value: bytes) -> Summary:
    """Raises InputError unless every array has its right shape and finite values."""
    summary: Summary = FORMAT.read(value, Summary, unpack)
    features = summary.features
    if (scores := summary.scores) is not None:
        _check("scores", np.array(scores.tasks), (), 0, summary.tasks)
        _check("scores", scores.sums, (2,))
        _check("scores", scores.squares, (2,), 0)
    if (statistics := summary.triangles or summary.statistics) is not None:
        side, kinds = features + 2, _check_ids(statistics.ids)
        _check("counts", np.array(statistics.outliers), (), 0)
        _check("counts", statistics.tasks, (kinds,), 0)
        _check("counts", statistics.rows, (kinds,), 0)
        _check("origin", statistics.origin, (features + 1,), -np.inf, np.inf)
        each = (side * (side + 1) // 2,) if summary.triangles else (side, side)
        _check("moments", statistics.moments, (kinds, *each))
        if summary.triangles and kinds:
            whole = replace(statistics, moments=statistics.moments.take(_mirror(side), axis=1))
            summary = amend(summary, statistics=whole, triangles=None)
    if (rows := summary.classified) is not None:
        count = _check_tasks(rows.tasks, features)
        _check("shares", rows.shares, (count,), 0, 1)
        _check("outlier", rows.outlier, (count,), 0, 1.001)
        _check("probabilities", rows.probabilities, (count, _check_ids(rows.ids)), 0, 1.001)
    if (candidates := summary.candidates) and _check_tasks(candidates.tasks, features) != len(candidates.ids):
        raise InputError("its candidates and their ids differ in number")
    return summary


def encode_event_summary(summary: EventSummary) -> list[Outgoing]:
    """As several that each fit in a record, if need be. The count comes last, since it brings on refits."""
    shares, room = [dict[bytes, bytes]()], WHOLE_BYTES - len(pack(amend(summary, windows={})))
    left = room
    for task_id, window in summary.windows.items():
        if (size := len(task_id) + len(window) + _FRAMING) > left and shares[-1]:
            shares.append({})
            left = room
        shares[-1][task_id], left = window, left - size
    heads = [amend(summary, events=0, scores=None)] * (len(shares) - 1) + [summary]
    heads[1:] = [amend(head, erased=[], amended={}) for head in heads[1:]]
    values = (pack(amend(head, windows=own)) for head, own in zip(heads, shares, strict=True))
    return [Outgoing(Topic.SUMMARIES, EVENTS_KEY, part) for value in values for part in split(value)]


def decode_event_summary(value: bytes) -> EventSummary:
    summary: EventSummary = EVENTS_FORMAT.read(value, EventSummary, unpack)
    return summary


@lru_cache(4)
def _mirror(side: int) -> Ints:
    """(side, side): where each entry of a symmetric matrix is in its lower triangle."""
    places = np.cumsum(np.tri(side, dtype=int)).reshape(side, side) - 1
    return np.asarray(np.tril(places) + np.tril(places, -1).T)


def _check(
    name: str, array: Floats | Ints, shape: tuple[int, ...], low: float = -MAX_SUM, high: float = MAX_SUM
) -> None:
    values = array.ravel().tolist() if array.size <= FEW_NUMBERS else [array.min(), array.max()]
    sound = not values or (all(map(isfinite, values)) and low <= min(values) and max(values) <= high)
    if array.shape != shape or not sound:
        raise InputError(f"its {name} should be {shape} finite numbers from {low:g} to {high:g}")


def _check_ids(ids: Ints) -> int:
    if ids.dtype.kind != "i" or ids.ndim != 1 or len(set(ids.tolist())) < len(ids):
        raise InputError("its kinds' ids should be distinct whole numbers")
    return len(ids)


def _check_tasks(tasks: Tasks, features: int) -> int:
    offsets, rows = tasks.offsets, tasks.y.size
    if offsets.dtype.kind != "i" or offsets.ndim != 1 or len(offsets) < 2 or tasks.weights is not None:
        raise InputError("its tasks are malformed")
    _check("offsets", offsets, offsets.shape, 0, rows)
    if offsets[0] != 0 or offsets[-1] != rows or np.any(tasks.sizes < 1) or not features:
        raise InputError("its tasks' offsets do not fit their rows")
    _check("features", tasks.x, (rows, features), -np.inf, np.inf)
    _check("labels", tasks.y, (rows,), -np.inf, np.inf)
    return len(tasks)
