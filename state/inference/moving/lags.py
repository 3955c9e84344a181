"""What a row's past looks like to the shared correction. A stored correction depends on these columns."""

from math import floor, log1p
from typing import Any

from ...compiling import part

# How many labels back the correction looks: the last few, and the same weekday of daily rows.
LAGS = (1, 2, 3, 7)
DEPTH = LAGS[-1]
# The columns that hold the last label less the prediction, and log(1 + the gap over the usual one).
LAST, GAP = 0, len(LAGS) + 6
# So many columns after the features mean nothing to a straight line: the deviation and the calendar.
BENT = 4
# What it sees of each key: the level's two parts, its variance, its last error, and the gap.
KEY_INPUTS = 5
YEAR = 365.2425
# A task's past is the sum of its labels, the latest ones, their errors, its last features and their sums.
_LABELS, _MISSES, _FEATURES = 1, 1 + DEPTH, 1 + 2 * DEPTH


@part
def width_of(features: int, keys: int = -1) -> int:
    """With shared levels, each key's inputs follow, then the shared part, that with the mean, and by how
    much the levels alone expect more than that.
    """
    return GAP + 1 + 3 * features + BENT + (0 if keys < 0 else KEY_INPUTS * keys + 3)


def past_size(features: int) -> int:
    return _FEATURES + 2 * features


@part
def remember(past: Any, count: float, x: Any, mean: float, error: float) -> None:
    """After so many labels. A task's first also stands for those before it."""
    for i in range(DEPTH - 1, -1, -1):
        is_new = i == 0 or count == 0
        past[_LABELS + i] = mean + error if is_new else past[_LABELS + i - 1]
        past[_MISSES + i] = error if is_new else past[_MISSES + i - 1]
    past[0] += mean + error
    for j in range(len(x)):
        past[_FEATURES + j] = x[j]
        past[_FEATURES + len(x) + j] += x[j]


@part
def recall(
    past: Any, count: float, x: Any, mean: float, gaps: float, deviation: float, day: float, out: Any
) -> None:
    """The inputs for a row after so many labels. `day` is 0 without a calendar."""
    last, at, rows = past[_LABELS], len(LAGS), max(count, 1.0)
    for i in range(at):
        out[i] = past[_LABELS + LAGS[i] - 1] - (last if i else mean)
    out[at], out[at + 1], out[at + 2] = past[_MISSES], past[_MISSES + 1], past[_MISSES + DEPTH - 1]
    out[at + 3], out[at + 4], out[at + 5], out[GAP] = past[0] / rows - last, mean, 1 / rows, log1p(gaps)
    for j in range(len(x)):
        out[GAP + 1 + j] = x[j]
        out[GAP + 1 + len(x) + j] = x[j] - past[_FEATURES + j]
        out[GAP + 1 + 2 * len(x) + j] = x[j] - past[_FEATURES + len(x) + j] / rows
    at = GAP + 1 + 3 * len(x)
    if not count:
        out[:GAP].fill(0)
        out[GAP + 1 + len(x) : at].fill(0)
        out[len(LAGS) + 4], out[len(LAGS) + 5] = mean, 2
    out[at], out[at + 1], out[at + 2] = deviation, phase(day, 1.0), phase(day, 7.0)
    out[at + 3] = phase(day, YEAR)


@part
def phase(time: float, period: float) -> float:
    return time - period * floor(min(max(time / period, -1e18), 1e18)) if abs(time) < 1e15 else 0.0
