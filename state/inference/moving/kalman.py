"""The Kalman filter of one kind over a timeline: what goes into the compiled kernel, and what comes out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.dynamics import MOVING, Surprises
from ...tasks import Floats, Ints, Mask
from .sizes import LANES, SCALARS
from .timeline import Timeline, plain

FAMILIES = ("", "count", "binary")


@dataclass(frozen=True, eq=False)
class Process:
    """One kind's account of a timeline. Variances are those of a task whose precision τ is 1."""

    means: Floats  # (rows,): the kind's own
    others: Floats  # (rows, n): columns to be filtered as the labels are, for a regression on them
    loadings: Floats  # (rows, constants)
    noise: float  # a variance
    motion: Floats  # (MOVING,)
    memories: Floats  # (MOVING - 1,)
    wear: Floats  # (constants,): the variance that each gains in a unit of time
    tail: float
    surprises: Surprises


class Filtered(NamedTuple):
    """What was expected of each row from the labels before it, and what became of each task."""

    means: Floats  # (rows,)
    variances: Floats  # (rows,): were τ 1
    scales: Floats  # (rows,): the estimate of 1/τ
    freedoms: Floats  # (rows,): the degrees of freedom of the error, which is Student's t
    before: Floats  # (rows,): the log-likelihood of the labels before
    after: Floats  # (rows,): and of its own too
    errors: Floats  # (rows, 1 + n): of the label, or of a discrete one's working response, and of the others
    blur: Floats  # (rows,): the variance that a working response adds
    spent: Floats  # (rows,): the variance that the row was learned with; larger for a surprise or a step
    kept: Mask  # (rows,): labels that were no surprise, or that confirmed a step
    gains: Floats  # (rows, state), or no rows if they were not asked for
    totals: Floats  # (tasks,): the log-likelihood; -inf if the task was not chosen
    misfits: Floats  # (tasks, 2): the sum of squared standard errors, and their number
    ends: Floats  # (tasks, state): the state after the last label

    def precisions(self, tail: float) -> Floats:
        """(tasks,): the posterior mean of τ."""
        return (tail + self.misfits[:, 1]) / (tail + self.misfits[:, 0])


def run_filter(
    line: Timeline, process: Process, chosen: Mask | None = None, part: str | None = None
) -> Filtered:
    """`part` names the filter in the line's carry. Such a run is only for answers, so it has no gains."""
    from .kernel import forward

    rows, tasks, size = len(line.y), len(line), MOVING + process.loadings.shape[1]
    out = Filtered(
        means=np.array(process.means, float),
        variances=np.ones(rows),
        scales=np.ones(rows),
        freedoms=np.ones(rows),
        before=np.zeros(rows),
        after=np.zeros(rows),
        errors=plain(np.column_stack([line.y, process.others])),
        blur=np.zeros(rows),
        spent=np.ones(rows),
        kept=np.zeros(rows, bool),
        gains=np.zeros((0 if part else rows, size)),
        totals=np.full(tasks, -np.inf),
        misfits=np.zeros((tasks, 2)),
        ends=np.zeros((tasks, size)),
    )
    outcomes = plain(np.empty((0, 3)) if line.outcomes is None else line.outcomes)
    labels = line.labelled, FAMILIES.index(line.discrete), outcomes
    caution = float(process.tail), Surprises(*map(float, process.surprises))
    numbers = np.arange(tasks) if chosen is None else np.flatnonzero(chosen)
    carry = line.carried(part or "", SCALARS + size * (size + 3) // 2)
    forward(_system(line, process), labels, caution, numbers, carry, _scratch(size, out.errors.shape[1]), out)
    return out


def shocks(
    line: Timeline, process: Process, found: Filtered, errors: Floats, weights: Floats, tau: Floats
) -> Floats:
    """See `smoother.backward`. `errors` replace the filter's, and tasks count by their weights."""
    from .smoother import backward

    size, filtered = found.gains.shape[1], (plain(errors), found.spent, found.gains)
    sums = np.zeros((2, size + 1 + len(process.wear)))
    backward(_system(line, process), filtered, plain(weights), plain(tau), _scratch(size, 0), sums)
    return sums


def _scratch(size: int, columns: int) -> tuple[Floats, ...]:
    """Two matrices and five vectors for the kernel to work in."""
    width = -(-(size + columns) // LANES) * LANES
    return *np.zeros((2, size, width)), *np.zeros((5, width + LANES))


def _system(line: Timeline, process: Process) -> tuple[Ints | Floats, ...]:
    arrays = (
        line.at,
        process.loadings,
        process.noise * line.noise,
        process.motion,
        process.memories,
        process.wear,
    )
    return line.offsets, *map(plain, arrays)
