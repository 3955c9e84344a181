"""All the labelled rows of a file, in memory, for a batch fit."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from taskmix.files.jsonl import read_requests
from taskmix.files.options import TableOptions, is_table
from taskmix.files.source import Source
from taskmix.files.tables.grouping import read_grouped
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Encoding
from taskmix.state.tasks import Tasks, offsets_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class TrainingSet:
    tasks: Tasks  # each with at least one row
    encoding: Encoding | None = None


def read_training(
    source: Source, options: TableOptions, skip_bad: bool = False, family: str | None = None
) -> TrainingSet:
    if is_table(source, options):
        grouped = read_grouped(source, options, None)
        if queries := len(grouped.query_rows):
            log.info(
                "%s: rows without a target are queries, so %s are not fitted", source.name, f"{queries:,}"
            )
        found = TrainingSet(grouped.tasks, grouped.encoding)
    else:
        found = TrainingSet(_read_messages(source, options.charset, skip_bad, family))
    if not len(found.tasks.y):
        raise InputError(
            f"{source.name} has no labelled row that can be used: there is nothing to learn from"
        )
    filled = found.tasks.sizes > 0
    return found if filled.all() else replace(found, tasks=found.tasks.take(filled))


def _read_messages(source: Source, charset: str | None, skip_bad: bool, family: str | None) -> Tasks:
    parts: list[Tasks] = []
    heads: list[tuple[str, bool, bool]] = []
    for requests in read_requests(source, charset, None, skip_bad, family):
        parts.append(requests.tasks)
        heads += zip(requests.ids, requests.append.tolist(), requests.forget.tolist(), strict=True)
    if not parts:
        return Tasks.stack([], 0)
    features = parts[-1].features
    pieces = Tasks.concatenate([replace(part, x=part.x.reshape(len(part.y), features)) for part in parts])
    parts.clear()
    return _joined(pieces, heads) if any(append or forget for _, append, forget in heads) else pieces


def _joined(pieces: Tasks, heads: list[tuple[str, bool, bool]]) -> Tasks:
    """One task from all appends to an id, and none from what came before a forget of it."""
    forgotten = {task_id: piece for piece, (task_id, _, forget) in enumerate(heads) if forget}
    first_append: dict[str, int] = {}
    owner = np.full(len(heads), -1)
    for piece, (task_id, append, forget) in enumerate(heads):
        if piece >= forgotten.get(task_id, 0) and (append or not forget):
            owner[piece] = first_append.setdefault(task_id, piece) if append else piece
    order = np.argsort(owner, kind="stable")[np.count_nonzero(owner < 0) :]
    sizes = np.bincount(owner[order], pieces.sizes[order]).astype(np.int64)
    return replace(pieces.take(order), offsets=offsets_of(sizes))
