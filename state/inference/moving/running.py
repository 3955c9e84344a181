"""Compiled passes over each task's labels so far. Each goes on from a carry, as the filter does."""

from __future__ import annotations

from typing import Any

from ...compiling import compiled
from .sizes import DEPTH, GAP, LAGS


@compiled
def _open(carry: Any, task: int) -> Any:
    """The task's row of the carry's table. Its first number counts the labels."""
    table, slots = carry
    row = slots[task] if len(slots) else 0
    if not (len(slots) and table[row, 0]):
        table[row].fill(0)
    return row


@compiled
def so_far(line: Any, values: Any, carry: Any, out: Any) -> None:
    """Of the labelled rows before each row: their number, the last one's time, and the sums of the values."""
    offsets, labelled, times = line
    for task in range(len(offsets) - 1):
        held = carry[0][_open(carry, task)]
        for row in range(offsets[task], offsets[task + 1]):
            for j in range(len(held)):
                out[row, j] = held[j]
            if labelled[row]:
                held[0], held[1] = held[0] + 1, times[row]
                for j in range(values.shape[1]):
                    held[2 + j] += values[row, j]


@compiled
def lagged(line: Any, columns: Any, places: Any, carry: Any, out: Any) -> None:
    """The columns of `lag_inputs` that depend on earlier rows, for the rows that have a place in `out`."""
    (offsets, labelled, x), (means, errors) = line, columns
    width = x.shape[1]
    for task in range(len(offsets) - 1):
        held = carry[0][_open(carry, task)]
        labels, misses, rest = held[2 : 2 + DEPTH], held[2 + DEPTH : 2 + 2 * DEPTH], held[2 + 2 * DEPTH :]
        for row in range(offsets[task], offsets[task + 1]):
            if places[row] >= 0:
                _recall(out[places[row]], held[0], held[1], labels, misses, means[row])
                for j in range(width):
                    own, last, total = x[row, j], rest[j], rest[width + j]
                    out[places[row], GAP + 1 + j] = own
                    out[places[row], GAP + 1 + width + j] = own - last
                    out[places[row], GAP + 1 + 2 * width + j] = own - total / held[0]
            if labelled[row]:
                _push(labels, means[row] + errors[row], held[0] == 0)
                _push(misses, errors[row], held[0] == 0)
                held[0], held[1] = held[0] + 1, held[1] + labels[0]
                for j in range(width):
                    rest[j] = x[row, j]
                    rest[width + j] += x[row, j]


@compiled
def _push(latest: Any, value: float, is_first: bool) -> None:
    """A task's first value also stands for those before it."""
    for i in range(DEPTH - 1, 0, -1):
        latest[i] = value if is_first else latest[i - 1]
    latest[0] = value


@compiled
def _recall(out: Any, count: float, total: float, labels: Any, misses: Any, mean: float) -> None:
    out[0], at = labels[0] - mean, len(LAGS)
    for i in range(1, at):
        out[i] = labels[LAGS[i] - 1] - labels[0]
    out[at], out[at + 1], out[at + 2] = misses[0], misses[1], misses[DEPTH - 1]
    out[at + 3], out[at + 4], out[at + 5] = total / count - labels[0], mean, 1 / count
