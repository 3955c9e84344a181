"""All the labelled rows of a file, in memory, for a batch fit."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taskmix.files.jsonl import read_requests
from taskmix.files.options import TableOptions, is_table
from taskmix.files.predictions import read_for_model
from taskmix.files.source import Source
from taskmix.files.tables.grouping import read_grouped
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Encoding
from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Tasks, offsets_of
from taskmix.stream.wire.requests import Requests

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    tasks: Tasks  # each with at least one row
    ids: list[str]
    keys: dict[str, NDArray[Any]]  # the ids as they were given, by column
    encoding: Encoding | None = None


def read_training(
    source: Source,
    options: TableOptions,
    skip_bad: bool = False,
    family: str | None = None,
    *,
    model: Model | None = None,
) -> TrainingSet:
    """The rows in the encoding of `model`, or else in one that is learned from them."""
    if is_table(source, options, model.encoding if model else None):
        grouped = read_for_model(source, options, model) if model else read_grouped(source, options, None)
        grouped = grouped.checked(family)
        if not model and (queries := len(grouped.query_rows)):
            log.info(
                "%s: rows without a target are queries, so %s are not fitted", source.name, f"{queries:,}"
            )
        found = TrainingSet(grouped.tasks, grouped.ids, grouped.keys, grouped.encoding)
    else:
        features = model.features if model else None
        ids, tasks = _joined(list(read_requests(source, options.charset, features, skip_bad, family)))
        found = TrainingSet(tasks, ids, {"task_id": np.array(ids, object)})
    if not len(found.tasks.y):
        raise InputError(
            f"{source.name} has no labelled row that can be used: there is nothing to learn from"
        )
    filled = found.tasks.sizes > 0
    if filled.all():
        return found
    keys = {name: values[filled] for name, values in found.keys.items()}
    return replace(found, tasks=found.tasks.take(filled), ids=list(compress(found.ids, filled)), keys=keys)


def _joined(parts: list[Requests]) -> tuple[list[str], Tasks]:
    """One task from all appends to an id, and none from what came before a forget of it.

    Each task stays in the place of its first piece, and the later pieces are left empty.
    """
    if not parts:
        return [], Tasks.stack([], 0)
    heads = [head for part in parts for head in zip(part.ids, part.append, part.forget, strict=True)]
    pieces = Tasks.concatenate([part.widened(parts[-1].features).tasks for part in parts])
    parts.clear()
    ids = [task_id for task_id, _, _ in heads]
    if not any(append or forget for _, append, forget in heads):
        return ids, pieces
    forgotten = {task_id: piece for piece, (task_id, _, forget) in enumerate(heads) if forget}
    first_append: dict[str, int] = {}
    owner = np.full(len(heads), -1)
    for piece, (task_id, append, forget) in enumerate(heads):
        if piece >= forgotten.get(task_id, 0) and (append or not forget):
            owner[piece] = first_append.setdefault(task_id, piece) if append else piece
    order = np.argsort(owner, kind="stable")[np.count_nonzero(owner < 0) :]
    sizes = np.bincount(owner[order], pieces.sizes[order]).astype(np.int64)
    return ids[: len(sizes)], replace(pieces.take(order), offsets=offsets_of(sizes))
