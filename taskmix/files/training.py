"""A file's tasks: those of JSON Lines a batch at a time, and all labelled rows for a fit."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taskmix.files.options import TableOptions, is_table
from taskmix.files.predictions import read_for_model
from taskmix.files.source import Source
from taskmix.files.tables.grouping import read_grouped
from taskmix.files.text import read_lines
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Encoding
from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Tasks, offsets_of
from taskmix.stream.wire.decoding import decode
from taskmix.stream.wire.refusals import Reason, Refusal
from taskmix.stream.wire.requests import Requests, with_possible_labels

log = logging.getLogger(__name__)

# Enough to spread numpy's overhead thinly, and little enough to stay in the processor's cache.
_BATCH_LINES, _BATCH_BYTES = 1000, 1 << 20
_QUORUM_LINES = 3  # however long they are, so that one stray line is outvoted
_SHOWN_REFUSALS = 5


def read_requests(
    source: Source,
    charset: str | None,
    features: int | None = None,
    skip_bad: bool = False,
    family: str | None = None,
) -> Iterator[Requests]:
    """The file's tasks in order, with so many `features` or else as many as most of the first ones have.

    Batches that come before any row has told that number have 0 features.
    """
    whose, skipped = "the model has" if features else "most tasks in the file have", 0
    batches = _batches(read_lines(source, charset))
    if (first := next(batches, None)) is None:
        raise InputError(f"{source.name} is empty: check the step that wrote it")
    for numbers, lines in chain([first], batches):
        decoded = decode(lines)
        counts = {group.features: len(group) for group in decoded.groups if group.features}
        features = features or max(counts, key=counts.__getitem__, default=0)
        requests, impossible = with_possible_labels(decoded.merged(features, whose), family)
        for refusal in sorted(decoded.refusals + impossible, key=Refusal.place):
            problem = f"{source.name}, line {numbers[refusal.message]}: {_explain(refusal, lines)}"
            if not skip_bad:
                raise InputError(f"{problem} (--skip-bad goes on without such tasks)")
            if (skipped := skipped + 1) <= _SHOWN_REFUSALS:
                log.warning("skipped %s", problem)
        if len(requests):
            yield requests
    if skipped:
        log.warning("%s: skipped %s lines or tasks that can't be used", source.name, f"{skipped:,}")


def _batches(numbered: Iterable[tuple[int, bytes]]) -> Iterator[tuple[list[int], list[bytes]]]:
    numbers, lines, size = [], [], 0
    for number, line in numbered:
        numbers.append(number)
        lines.append(line)
        size += len(line)
        if len(lines) >= _BATCH_LINES or (size >= _BATCH_BYTES and len(lines) >= _QUORUM_LINES):
            yield numbers, lines
            numbers, lines, size = [], [], 0
    if lines:
        yield numbers, lines


def _explain(refusal: Refusal, lines: list[bytes]) -> str:
    """The refusal, with the remedy that suits a file."""
    line = lines[refusal.message]
    if line == b"{" or line.startswith(b"["):
        return "the file is JSON, not JSON Lines: write one task a line, as `jq -c '.[]'` does for an array"
    if line.startswith(b'{"format":') and b'"components":' in line:
        return "this is a model, not a task: name a file of tasks"
    if refusal.reason == Reason.UNDECODABLE:
        cause = refusal.problem.rpartition(": ")[0]
        return f"{cause}: write one JSON object a line, in UTF-8 or in the encoding named by --charset"
    return str(refusal)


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
