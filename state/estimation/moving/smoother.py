"""For EM: one kind's filter over a timeline, and the smoother that tells how to change its variances."""

from math import inf, log, pi
from typing import Any, NamedTuple

import numpy as np

from ...compiling import LANES, Kernel, part, record
from ...inference.moving import judging, kalman
from ...inference.moving.judging import COUNT, FREEDOM, LIKELIHOOD, POISSON_SIZE, SQUARES, SURPRISE_SHARE
from ...inference.moving.kalman import GAINED, KEPT, dot, observe, product
from ...inference.moving.timeline import Timeline, plain
from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, SLOPE, Surprises
from ...tasks import Floats, Ints, Mask


class Process(NamedTuple):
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
    variances: Floats  # (rows,): of the error
    errors: Floats  # (rows, 1 + n): of the label, or of a discrete one's working response, and of the others
    weights: Floats  # (rows,): its precision, were τ 1; less for a surprise or a step
    gains: Floats  # (rows, state)
    totals: Floats  # (tasks,): the log-likelihood; -inf if the task was not chosen
    misfits: Floats  # (tasks, 2): the sum of squared standard errors, and their number


def run_filter(line: Timeline, process: Process, chosen: Mask | None = None) -> Filtered:
    rows, tasks, size = len(line.y), len(line), MOVING + process.loadings.shape[1]
    out = Filtered(
        means=np.array(process.means, float),
        variances=np.ones(rows),
        errors=plain(np.column_stack([line.y, process.others])),
        weights=np.ones(rows),
        gains=np.zeros((rows, size)),
        totals=np.full(tasks, -np.inf),
        misfits=np.zeros((tasks, 2)),
    )
    outcomes = plain(np.empty((0, 3)) if line.outcomes is None else line.outcomes)
    family = {"family": judging.FAMILIES.index(line.discrete or "gaussian")}
    peak, surprises = log(SURPRISE_SHARE / pi), process.surprises._asdict()
    rules = record(family, size=POISSON_SIZE, tail=process.tail, peak=peak, **surprises)
    numbers = np.arange(tasks) if chosen is None else np.flatnonzero(chosen)
    _forward(rows, _system(line, process), outcomes, rules, numbers, _scratch(size, out.errors.shape[1]), out)
    return out


def shocks(
    line: Timeline, process: Process, found: Filtered, errors: Floats, weights: Floats, tau: Floats
) -> Floats:
    """(2, parts): each part's squared smoothed shocks, and what they are expected to be.

    Half their difference is the log-likelihood's derivative by the log of the part's variance. The parts are
    those of the state, the noise, and each constant's wear. `errors` replace the filter's, and tasks count by
    their weights. Durbin and Koopman (2012), 7.3.3.
    """
    size, filtered = found.gains.shape[1], (plain(errors), found.weights, found.gains)
    sums, scratch = np.zeros((2, size + 1 + len(process.wear))), _scratch(size, 0)
    _backward(len(errors), _system(line, process), filtered, plain(weights), plain(tau), scratch, sums)
    return sums


def _scratch(size: int, columns: int) -> tuple[Floats, ...]:
    """A belief, a transition and four vectors for a kernel to work in."""
    width = kalman.padded(size + columns)
    return np.zeros((size, width)), np.zeros((2, width)), *np.zeros((4, width + LANES))


def _system(line: Timeline, process: Process) -> tuple[Ints | Floats, ...]:
    rates = process.motion, process.memories, process.wear
    return line.offsets, *map(plain, (line.at, process.loadings, process.noise * line.noise, *rates))


@Kernel
def _forward(count: int, system: Any, labels: Any, rules: Any, chosen: Any, scratch: Any, out: Any) -> None:
    """Filter the chosen tasks into `out`, a `Filtered` that starts with the means and the columns."""
    offsets, times, loadings, noise, motion, memories, wear = system
    belief, transition, tally, seen, shared, gain = scratch
    size, rule = len(belief), rules[0]
    for task in chosen:
        kalman.start(belief, tally, motion, rule["tail"])
        for row in range(offsets[task], offsets[task + 1]):
            gap = times[row] - times[row - 1]
            if row > offsets[task] and gap > 0:
                kalman.cross(transition, gap, memories)
                kalman.advance(belief, transition, motion, wear)
            observe(seen, loadings, row)
            product(belief, seen, shared)
            mean, own = out.means[row] + shared[size], dot(seen, shared, size)
            variance, scale = max(own, 0) + noise[row], tally[SQUARES] / tally[FREEDOM]
            y, shift, weight = out.errors[row, 0], 0.0, 1.0
            if rule["family"] >= COUNT:
                y, shift, weight = labels[row, 0], labels[row, 1], labels[row, 2]
            error, blur, whole, trust, believed = judging.weigh_label(
                rule, tally, y, weight, mean + shift, variance, own
            )
            out.means[row], out.variances[row] = mean, variance * scale + blur
            usual = whole if believed else max(error * error / scale, whole)
            out.weights[row] = 0 if trust == inf else 1 / usual
            for j in range(out.errors.shape[1]):
                out.errors[row, j] = out.errors[row, j] - shared[size + j] if j else error
                shared[size + j] = -out.errors[row, j]  # so the same step moves the means
            kalman.learn(belief, shared, gain, whole, trust)
            kalman.scale_into(gain, 1.0, out.gains[row], size)
        out.totals[task] = tally[LIKELIHOOD]
        out.misfits[task, 0] = tally[SQUARES] - rule["tail"]
        out.misfits[task, 1] = tally[FREEDOM] - rule["tail"]


@Kernel
def _backward(
    count: int, system: Any, filtered: Any, weights: Any, tau: Any, scratch: Any, sums: Any
) -> None:
    offsets, times, loadings, noise, motion, memories, wear = system
    errors, precise, gains = filtered
    information, transition, seen, informed, pull, _ = scratch
    size = len(information)
    for task in range(len(weights)):
        if not weights[task]:
            continue
        pull.fill(0)
        information.fill(0)
        weight, tight = weights[task], weights[task] * tau[task]
        for row in range(offsets[task + 1] - 1, offsets[task] - 1, -1):
            observe(seen, loadings, row)
            product(information, gains[row], informed)
            shock = errors[row] * precise[row] - dot(gains[row], pull, size)
            expected = precise[row] + dot(gains[row], informed, size)
            sums[0, size] += tight * noise[row] * shock**2
            sums[1, size] += weight * noise[row] * expected
            for i in range(size):
                pull[i] += shock * seen[i]
            kalman.reflect(information, seen, informed, expected)
            gap = times[row] - times[row - 1]
            if row > offsets[task] and gap > 0:
                kalman.cross(transition, gap, memories)
                _count_shocks(sums, pull, information, transition[GAINED], motion, weight, tight)
                for i in range(MOVING, size):
                    sums[0, i - size] += tight * wear[i - MOVING] * gap * pull[i] ** 2
                    sums[1, i - size] += weight * wear[i - MOVING] * gap * information[i, i]
                _retreat(pull, information, transition[KEPT])
        for i in range(SLOPE, size):
            variance = motion[i] if i < MOVING else 1
            sums[0, i] += tight * variance * pull[i] ** 2
            sums[1, i] += weight * variance * information[i, i]


@part
def _count_shocks(
    sums: Any, pull: Any, information: Any, gained: Any, motion: Any, weight: float, tight: float
) -> None:
    for i in range(MOVING):
        sums[0, i] += tight * motion[i] * gained[i] * pull[i] ** 2
        sums[1, i] += weight * motion[i] * gained[i] * information[i, i]
    own, cross = motion[SLOPE] * gained[MOVING], 2 * motion[SLOPE] * gained[MOVING + 1]
    sums[0, SLOPE] += tight * pull[LEVEL] * (own * pull[LEVEL] + cross * pull[SLOPE])
    sums[1, SLOPE] += weight * (own * information[LEVEL, LEVEL] + cross * information[LEVEL, SLOPE])


@part
def _retreat(pull: Any, information: Any, kept: Any) -> None:
    """The transpose of the step across a gap, on the pull and on both sides of the information."""
    _carry_back(pull, kept)
    for i in range(SLOPE, MOVING):
        kalman.blend(information, i, kept[i], LEVEL, kept[LEVEL] * (i == SLOPE))
    for i in range(len(information)):
        _carry_back(information[i], kept)


@part
def _carry_back(state: Any, kept: Any) -> None:
    state[SLOPE] = kept[SLOPE] * state[SLOPE] + kept[LEVEL] * state[LEVEL]
    for i in range(DISTURBANCE, MOVING):
        state[i] *= kept[i]
