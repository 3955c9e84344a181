"""The tasks of a JSON Lines file, decoded a batch at a time."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from itertools import chain

from taskmix.files.source import Source
from taskmix.files.text import read_lines
from taskmix.state.errors import InputError
from taskmix.stream.wire.decoding import decode
from taskmix.stream.wire.labels import with_possible_labels
from taskmix.stream.wire.refusals import Reason, Refusal
from taskmix.stream.wire.requests import Requests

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
