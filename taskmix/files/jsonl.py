"""The tasks of a JSON Lines file, decoded a batch at a time."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from taskmix.files.lines import read_lines
from taskmix.files.source import Source
from taskmix.state.errors import InputError
from taskmix.stream.wire.decoding import decode
from taskmix.stream.wire.labels import with_possible_labels
from taskmix.stream.wire.refusals import Reason, Refusal, wrong_features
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
        features = features or _commonest(decoded.groups)
        usable = [group for group in decoded.groups if group.features in (0, features)]
        refusals = decoded.refusals + [
            group.refuse(task, wrong_features(group.features, features, whose))
            for group in decoded.groups
            if group.features not in (0, features)
            for task in range(len(group))
        ]
        for place, group in enumerate(usable):
            usable[place], impossible = with_possible_labels(group, family)
            refusals += impossible
        for refusal in sorted(refusals, key=lambda refusal: (refusal.message, refusal.index or 0)):
            problem = f"{source.name}, line {numbers[refusal.message]}: {_explain(refusal, lines)}"
            if not skip_bad:
                raise InputError(f"{problem} (--skip-bad goes on without such tasks)")
            if (skipped := skipped + 1) <= _SHOWN_REFUSALS:
                log.warning("skipped %s", problem)
        if usable:
            yield Requests.merge([group if group.features else group.widened(features) for group in usable])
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


def _commonest(groups: list[Requests]) -> int:
    counts = Counter({group.features: len(group) for group in groups if group.features})
    return max(counts, key=counts.__getitem__, default=0)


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
