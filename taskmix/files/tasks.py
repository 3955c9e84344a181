"""A file's tasks: a batch at a time to be answered, or all labelled rows for a fit."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from taskmix.files.options import TableOptions, is_table
from taskmix.files.source import Numbered, Source, read_lines
from taskmix.files.tables.grouping import Grouped, read_grouped
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Encoding, LevelColumn
from taskmix.state.model.kinds import Model, named_family
from taskmix.state.tasks import Tasks, offsets_of
from taskmix.state.wording import quote, quote_all
from taskmix.stream.wire.decoding import decode
from taskmix.stream.wire.refusals import Reason, Refusal
from taskmix.stream.wire.requests import Requests, with_possible_labels

log = logging.getLogger(__name__)

# Enough to spread numpy's overhead thinly, and little enough to stay in the processor's cache.
_BATCH_LINES, _BATCH_BYTES = 1000, 1 << 20
_QUORUM_LINES = 3  # however long they are, so that one stray line is outvoted
_SHOWN_REFUSALS = 5
_BATCH_TASKS = 2000  # of a table


def read_for_model(source: Source, options: TableOptions, model: Model) -> Grouped:
    """A table, encoded as the model's was. If the model has no names, numeric columns count in order."""
    grouped = read_grouped(source, options, model.encoding).checked(named_family(None, model))
    text = [column.name for column in grouped.encoding.columns if isinstance(column, LevelColumn)]
    if model.encoding is None and text:
        raise InputError(
            f"{source.name}: column {quote(text[0])} is text, and the model does not say how to encode it: "
            "use a model that was fitted to a table, or pick the numeric columns with --features"
        )
    if len(names := grouped.encoding.feature_names) != model.features:
        raise InputError(
            f"{source.name} gives {len(names)} features ({quote_all(names)}) but the model has "
            f"{model.features}: name its columns, in order, with --features"
        )
    return grouped


def read_queries(
    source: Source, options: TableOptions, model: Model, skip_bad: bool
) -> tuple[Grouped | None, Iterator[Requests]]:
    """The table, if the file is one, and its tasks."""
    if not is_table(source, options, model.encoding):
        return None, _read_requests(
            source, options.charset, model.features, skip_bad, named_family(None, model)
        )
    grouped = read_for_model(source, options, model)
    if not len(grouped.query_rows):
        remedy = "leave the target empty in the rows that are to be predicted"
        log.warning("%s has no query: %s", source.name, remedy)
    grouped.warn_of_unknown_tasks(grouped.tasks, "put them in the file beside the queries")
    tasks = np.arange(len(grouped.ids))
    return grouped, map(grouped.requests.take, np.split(tasks, tasks[_BATCH_TASKS::_BATCH_TASKS]))


def _read_requests(
    source: Source, charset: str | None, features: int | None, skip_bad: bool, family: str | None
) -> Iterator[Requests]:
    """The file's tasks in order, with so many `features` or else as many as most of the first ones have.

    Batches that come before any row has told that number have 0 features.
    """
    whose, skipped = "the model has" if features else "most tasks in the file have", 0
    numbered = read_lines(source, charset)
    if not (batch := _next_batch(numbered)):
        raise InputError(f"{source.name} is empty: check the step that wrote it")
    while batch:
        numbers, lines = zip(*batch, strict=True)
        decoded = decode(lines)
        counts = {group.features: len(group) for group in decoded.groups if group.features}
        features = features or max(counts, key=counts.__getitem__, default=0)
        requests, impossible = with_possible_labels(decoded.merged(features, whose), family)
        for refusal in sorted(decoded.refusals + impossible, key=Refusal.place):
            problem = (
                f"{source.name}, line {numbers[refusal.message]}: {_explain(refusal, lines[refusal.message])}"
            )
            if not skip_bad:
                raise InputError(f"{problem} (--skip-bad goes on without such tasks)")
            if (skipped := skipped + 1) <= _SHOWN_REFUSALS:
                log.warning("skipped %s", problem)
        if len(requests):
            yield requests
        batch = _next_batch(numbered)
    if skipped:
        log.warning("%s: skipped %s lines or tasks that can't be used", source.name, f"{skipped:,}")


def _next_batch(numbered: Numbered) -> list[tuple[int, bytes]]:
    batch, size = [], 0
    for number, line in islice(numbered, _BATCH_LINES):
        batch.append((number, line))
        if (size := size + len(line)) >= _BATCH_BYTES and len(batch) >= _QUORUM_LINES:
            break
    return batch


def _explain(refusal: Refusal, line: bytes) -> str:
    """The refusal, with the remedy that suits a file."""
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
        ids, tasks = _joined(list(_read_requests(source, options.charset, features, skip_bad, family)))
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
