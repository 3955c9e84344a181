"""The compiled Kalman filter.

What it believes of a task is one matrix: the state's covariance, and beside that a column of the state's mean
for the label and for each other column that is filtered.
"""

from __future__ import annotations

from math import inf
from typing import Any

from ...compiling import compiled
from ...model.dynamics import LEVEL, MOVING, SLOPE
from .algebra import blend, dot, observe, product, reflect, transition
from .judging import judge
from .sizes import SCALARS


@compiled
def forward(system: Any, labels: Any, caution: Any, chosen: Any, carry: Any, scratch: Any, out: Any) -> None:
    """Filter the chosen tasks into `out`, a `Filtered` that starts with the means and the columns.

    With a carry, each task goes on from its row there, and leaves in it where it has got to.
    """
    offsets, times, loadings, noise, motion, memories, wear = system
    tail, surprises = caution
    table, slots = carry
    belief, spare, seen, shared, gain, kept, gained = scratch
    size, last_gap = len(belief), 0.0
    for task in chosen:
        if len(slots) and table[slots[task], 0]:
            freedom, now, misfit, total, pending, run = _resume(table[slots[task]], belief)
        else:
            _start(belief, motion)
            # The state waits for the first label. A run is one of surprises that agree.
            freedom, now, misfit, total, pending, run = tail, inf, tail, 0.0, 0.0, 0.0
        for row in range(offsets[task], offsets[task + 1]):
            gap, present = times[row] - now, belief
            if gap > 0:
                if gap != last_gap:
                    transition(gap, motion, memories, kept, gained)
                    last_gap = gap
                if not labels[0][row]:  # the next label may be earlier than this query
                    present = _copy(belief, spare)
                _advance(present, kept, gained, wear, gap)
            observe(seen, loadings, row)
            product(present, seen, shared)
            shared[size] += out.means[row]
            mean = out.means[row] = shared[size]
            for j in range(out.errors.shape[1]):
                out.errors[row, j] -= shared[size + j]
            variance, scale = max(dot(seen, shared, size), 0) + noise[row], misfit / freedom
            out.variances[row], out.scales[row], out.freedoms[row] = variance, scale, freedom
            out.before[row] = out.after[row] = total
            if not labels[0][row]:
                continue

            now = times[row]
            limit = surprises.limit**2 * (1 + surprises.limit**2 / (2 * freedom))
            error, blur, square, density = judge(
                labels, row, out.errors[row, 0], mean, variance * scale, freedom, limit
            )
            whole, total = variance + blur / scale, total + density
            out.errors[row, 0], out.blur[row], out.after[row] = error, blur, total
            agrees = run > 0 and 0.5 < error / pending < 2 and square > 4
            if agrees and run + 1 >= (surprises.patience if abs(error) < surprises.far else 3):
                gain.fill(0)
                gain[LEVEL], out.spent[row], out.kept[row] = 1, inf, True  # a step: the level takes the error
                run = 0
            elif square > limit or agrees:
                trust = surprises.belief * (abs(error) < surprises.usual)
                _scale(shared, trust / whole, gain, size)
                # Two in a row that disagree say that the task is noisy.
                misfit += scale * max(trust * square, limit * (run > 0 and not agrees))
                out.spent[row] = max(error**2 / scale, whole)
                pending = error * (1 - dot(seen, gain, size))
                run = run + 1 if agrees else 1
            else:
                _scale(shared, 1 / whole, gain, size)
                out.spent[row], out.kept[row] = whole, True
                misfit += square * scale
                freedom += 1
                run = 0
            if len(out.gains):
                _scale(gain, 1.0, out.gains[row], size)
            for j in range(out.errors.shape[1]):  # so the same step moves the means
                shared[size + j] = -out.errors[row, j]
            reflect(belief, gain, shared, whole)
        for i in range(size):
            out.ends[task, i] = belief[i, size]
        out.totals[task], out.misfits[task, 0], out.misfits[task, 1] = total, misfit - tail, freedom - tail
        if len(slots):
            _suspend(table[slots[task]], (freedom, now, misfit, total, pending, run), belief)


@compiled
def _start(belief: Any, motion: Any) -> None:
    belief.fill(0)
    for i in range(SLOPE, len(belief)):
        belief[i, i] = motion[i] if i < MOVING else 1


@compiled
def _suspend(saved: Any, scalars: Any, belief: Any) -> None:
    """The scalars, and then the mean and the covariance's lower triangle, row by row."""
    for i in range(SCALARS):
        saved[i] = scalars[i]
    at, size = SCALARS, len(belief)
    for i in range(size):
        saved[at] = belief[i, size]
        for j in range(i + 1):
            saved[at + 1 + j] = belief[i, j]
        at += i + 2


@compiled
def _resume(saved: Any, belief: Any) -> Any:
    at, size = SCALARS, len(belief)
    for i in range(size):
        belief[i, size] = saved[at]
        for j in range(i + 1):
            belief[i, j] = belief[j, i] = saved[at + 1 + j]
        at += i + 2
    return saved[0], saved[1], saved[2], saved[3], saved[4], saved[5]


@compiled
def _advance(belief: Any, kept: Any, gained: Any, wear: Any, gap: float) -> None:
    """Move it across a gap."""
    blend(belief, LEVEL, 1.0, SLOPE, kept[LEVEL])
    for i in range(SLOPE, MOVING):
        blend(belief, i, kept[i], i, 0.0)
    for i in range(len(belief)):
        belief[i, LEVEL] += kept[LEVEL] * belief[i, SLOPE]
        for j in range(SLOPE, MOVING):
            belief[i, j] *= kept[j]
        belief[i, i] += gained[i] if i < MOVING else wear[i - MOVING] * gap
    belief[LEVEL, LEVEL] += gained[MOVING]
    belief[LEVEL, SLOPE] += gained[MOVING + 1]
    belief[SLOPE, LEVEL] += gained[MOVING + 1]


@compiled
def _copy(matrix: Any, result: Any) -> Any:
    for i in range(len(matrix)):
        _scale(matrix[i], 1.0, result[i], matrix.shape[1])
    return result


@compiled
def _scale(vector: Any, factor: float, result: Any, size: int) -> None:
    for i in range(size):
        result[i] = factor * vector[i]
