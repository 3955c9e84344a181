"""What workers tell the trainer: the records of the summaries and recluster topics, in msgpack.

A summary covers the tasks of one commit that have one number of features and met one model. A record on
the recluster topic is a summary too, which holds one heavy task, or one id to forget, and nothing else.
"""

from __future__ import annotations

from typing import Annotated

import msgspec
import numpy as np

from taskmix.state.errors import InputError
from taskmix.state.online.drift_alarm import Scores
from taskmix.state.online.statistics import Statistics
from taskmix.state.storage.formats import Format
from taskmix.state.storage.packing import pack, unpack
from taskmix.state.tasks import Floats, Ints, Tasks

from .parts import split
from .topics import Outgoing, Topic

FORMAT = Format("the summary")
# Far beyond any real commit, and small enough that one record can't overflow the trainer's counts.
MAX_TASKS = 10**9
# Sums of products of values that were clipped to 1e60; what is larger would overflow when merged.
MAX_SUM = 1e200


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


def encode_summary(topic: Topic, key: bytes, summary: Summary) -> list[Outgoing]:
    return [Outgoing(topic, key, value) for value in split(pack(summary))]


def decode_summary(value: bytes) -> Summary:
    """Raises InputError unless every array has its right shape and finite values."""
    summary: Summary = FORMAT.read(value, Summary, unpack)
    features = summary.features
    if (scores := summary.scores) is not None:
        _check("scores", np.array(scores.tasks), (), 0, summary.tasks)
        _check("scores", scores.sums, (2,))
        _check("scores", scores.squares, (2,), 0)
    if (statistics := summary.statistics) is not None:
        kinds = _check_ids(statistics.ids)
        _check("counts", np.array(statistics.outliers), (), 0)
        _check("counts", statistics.tasks, (kinds,), 0)
        _check("counts", statistics.rows, (kinds,), 0)
        _check("origin", statistics.origin, (features + 1,), -np.inf, np.inf)
        _check("moments", statistics.moments, (kinds, features + 2, features + 2))
    if (rows := summary.classified) is not None:
        count = _check_tasks(rows.tasks, features)
        _check("shares", rows.shares, (count,), 0, 1)
        _check("outlier", rows.outlier, (count,), 0, 1.001)
        _check("probabilities", rows.probabilities, (count, _check_ids(rows.ids)), 0, 1.001)
    if (candidates := summary.candidates) and _check_tasks(candidates.tasks, features) != len(candidates.ids):
        raise InputError("its candidates and their ids differ in number")
    return summary


def _check(
    name: str, array: Floats | Ints, shape: tuple[int, ...], low: float = -MAX_SUM, high: float = MAX_SUM
) -> None:
    if array.shape != shape or not np.all(np.isfinite(array) & (low <= array) & (array <= high)):
        raise InputError(f"its {name} should be {shape} finite numbers from {low:g} to {high:g}")


def _check_ids(ids: Ints) -> int:
    if ids.dtype.kind != "i" or ids.ndim != 1 or len(np.unique(ids)) < len(ids):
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
