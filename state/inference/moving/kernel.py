"""The Kalman filter and its smoother, compiled by numba. Importing this takes a second, so do it late.

A task's state is the MOVING parts of `Dynamics`, then constants that are standard normal a priori. A row
observes the level, plus the disturbances, plus the constants times its loadings.
"""

from __future__ import annotations

from collections.abc import Callable
from math import exp, expm1, inf, lgamma, log, log1p, pi, sqrt
from typing import Any, TypeVar, cast

import numba
import numpy as np

from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, SLOPE

# The prior chance that a label is a surprise.
SURPRISE_SHARE = 0.02
NEWTON_STEPS, LARGEST_EXPONENT = 8, 36.0

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Machine code, which is kept on disk if there is anywhere to write it."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


@compiled
def _transition(gap: float, motion: Any, memories: Any, kept: Any, gained: Any) -> None:
    """Over a gap: the share of each part that is kept, and the variance that it gains.

    kept[LEVEL] is what a unit of slope adds to the level. Last in `gained` are the variance that the slope
    gives the level, and their covariance.
    """
    for i in range(SLOPE, MOVING):
        kept[i] = exp(-gap / memories[i - 1])
        gained[i] = -motion[i] * expm1(-2 * gap / memories[i - 1])
    memory = memories[0]
    ratio = gap / memory
    lost = -expm1(-ratio)
    kept[LEVEL], gained[LEVEL] = memory * lost, motion[LEVEL] * gap
    integral = 2 * ratio**3 / 3 if ratio < 1e-4 else 2 * (ratio - lost) - lost**2
    gained[MOVING], gained[MOVING + 1] = (
        motion[SLOPE] * memory**2 * integral,
        motion[SLOPE] * memory * lost**2,
    )


@compiled
def _carry(states: Any, kept: Any) -> None:
    """Move each column of the states across a gap."""
    for j in range(states.shape[1]):
        states[LEVEL, j] += kept[LEVEL] * states[SLOPE, j]
    for i in range(SLOPE, MOVING):
        for j in range(states.shape[1]):
            states[i, j] *= kept[i]


@compiled
def _start(states: Any, covariance: Any, motion: Any) -> None:
    states.fill(0)
    covariance.fill(0)
    for i in range(SLOPE, len(covariance)):
        covariance[i, i] = motion[i] if i < MOVING else 1


@compiled
def _advance(states: Any, covariance: Any, kept: Any, gained: Any, wear: Any, gap: float) -> None:
    _carry(states, kept)
    _carry(covariance, kept)
    _carry(covariance.T, kept)
    for i in range(len(covariance)):
        covariance[i, i] += gained[i] if i < MOVING else wear[i - MOVING] * gap
    covariance[LEVEL, LEVEL] += gained[MOVING]
    covariance[LEVEL, SLOPE] += gained[MOVING + 1]
    covariance[SLOPE, LEVEL] += gained[MOVING + 1]


@compiled
def _product(matrix: Any, vector: Any, result: Any) -> None:
    """vector·matrix."""
    for j in range(len(result)):
        result[j] = 0
    for i in range(len(vector)):
        for j in range(len(result)):
            result[j] += vector[i] * matrix[i, j]


@compiled
def _dot(a: Any, b: Any) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _scale(vector: Any, factor: float, result: Any) -> None:
    for i in range(len(vector)):
        result[i] = factor * vector[i]


@compiled
def _add_outer(matrix: Any, a: Any, b: Any) -> None:
    for i in range(len(a)):
        for j in range(len(b)):
            matrix[i, j] += a[i] * b[j]


@compiled
def _reflect(matrix: Any, a: Any, product: Any, corner: float) -> None:
    """matrix − a·productᵀ − product·aᵀ + corner·a·aᵀ: Joseph's form, which holds for any gain."""
    for i in range(len(a)):
        first, second = corner * a[i] - product[i], a[i]
        for j in range(len(a)):
            matrix[i, j] += first * a[j] - second * product[j]


@compiled
def _observer(size: int) -> Any:
    seen = np.ones(size)
    seen[SLOPE] = 0
    return seen


@compiled
def _student(square: float, freedom: float) -> float:
    peak = lgamma((freedom + 1) / 2) - lgamma(freedom / 2) - 0.5 * log(freedom * pi)
    return peak - (freedom + 1) / 2 * log1p(square / freedom)


@compiled
def _count(y: float, weight: float, mean: float, variance: float) -> tuple[float, float, float, float]:
    """A Poisson label whose η is N(mean, variance), by the best normal posterior of η.

    Returns the error and the variance of a normal observation that says as much, the label's squared
    distance, and its log-probability.
    """
    left = 1 / (1 / variance + weight * (y + 0.5))
    point = left * (mean / variance + weight * (y + 0.5) * log(y + 0.5))
    rate = y
    for _ in range(NEWTON_STEPS):
        rate = exp(min(max(point + left / 2, -LARGEST_EXPONENT), LARGEST_EXPONENT))
        left = (left + 1 / (1 / variance + weight * rate)) / 2
        point += min(left * (weight * (y - rate) - (point - mean) / variance), 1.0)
    moved, blur = (point - mean) ** 2 / variance, 1 / (weight * rate)
    square = moved + 2 * weight * (y * log(max(y, 1.0) / rate) - y + rate)
    mass = (
        weight * (y * point - rate - lgamma(y + 1)) - (moved + left / variance - 1 - log(left / variance)) / 2
    )
    return (point - mean) * (1 + blur / variance), blur, square, mass


@compiled
def _binary(y: float, weight: float, mean: float, variance: float) -> tuple[float, float, float, float]:
    """The same for a binary label, by the moments of the probit approximation. It is never a surprise."""
    sign, flatter = 2 * y - 1, 1 / sqrt(1 + pi * variance / 8)
    chance = 1 / (1 + exp(min(max(-sign * mean * flatter, -LARGEST_EXPONENT), LARGEST_EXPONENT)))
    total = max(1 / (weight * flatter**2 * chance * (1 - chance)), 1.1 * variance)
    return sign * weight * flatter * (1 - chance) * total, total - variance, 0.0, weight * log(chance)


@compiled
def _judge(
    labels: Any, row: int, error: float, mean: float, variance: float, freedom: float, limit: float
) -> Any:
    """The same for any label. A surprise has Cauchy's distribution, at the scale of the limit."""
    _, family, outcomes = labels
    if family:
        y, shift, weight = outcomes[row]
        given = y, weight, mean + shift, variance
        error, blur, square, density = _count(*given) if family == 1 else _binary(*given)
        width = log(variance + blur) / 2 + log(y + 1)
    else:
        blur, square, width = 0.0, error**2 / variance, log(variance) / 2
        density = _student(square, freedom) - width
    surprising = log(SURPRISE_SHARE / pi) - log(limit) / 2 - log1p(square / limit) - width
    return error, blur, square, surprising if square > limit else max(density, surprising)


@compiled
def _expect(out: Any, row: int, seen: Any, states: Any, expected: Any) -> None:
    _product(states, seen, expected)
    expected[0] += out.means[row]
    out.means[row] = expected[0]
    for j in range(len(expected)):
        out.errors[row, j] -= expected[j]


@compiled
def forward(system: Any, labels: Any, caution: Any, chosen: Any, out: Any) -> None:
    """Filter the chosen tasks into `out`, a `Filtered` that starts with the means and the columns."""
    offsets, times, loadings, noise, motion, memories, wear = system
    tail, surprises = caution
    size = MOVING + loadings.shape[1]
    states, covariance = np.empty((size, out.errors.shape[1])), np.empty((size, size))
    seen, shared, expected = _observer(size), np.empty(size), np.empty(out.errors.shape[1])
    kept, gained = np.empty(MOVING), np.empty(MOVING + 2)
    last_gap = 0.0
    for task in chosen:
        _start(states, covariance, motion)
        now = inf  # the state waits for the first label
        freedom = misfit = tail
        total = pending = 0.0
        run = 0  # of surprises that agree
        for row in range(offsets[task], offsets[task + 1]):
            gap = times[row] - now
            if gap > 0:
                if gap != last_gap:
                    _transition(gap, motion, memories, kept, gained)
                _advance(states, covariance, kept, gained, wear, gap)
                now = times[row]
                last_gap = gap
            for i in range(MOVING, size):
                seen[i] = loadings[row, i - MOVING]
            _product(covariance, seen, shared)
            _expect(out, row, seen, states, expected)
            variance, scale = max(_dot(seen, shared), 0) + noise[row], misfit / freedom
            out.variances[row], out.scales[row], out.freedoms[row], out.before[row] = (
                variance,
                scale,
                freedom,
                total,
            )
            if not labels[0][row]:
                continue

            now = times[row]
            limit = surprises.limit**2 * (1 + surprises.limit**2 / (2 * freedom))
            error, blur, square, density = _judge(
                labels, row, out.errors[row, 0], expected[0], variance * scale, freedom, limit
            )
            whole, gain = variance + blur / scale, out.gains[row]
            out.errors[row, 0], out.blur[row] = error, blur
            total += density
            agrees = run > 0 and 0.5 < error / pending < 2 and square > 4
            if agrees and run + 1 >= (surprises.patience if abs(error) < surprises.far else 3):
                gain[LEVEL], out.spent[row], out.kept[row] = 1, inf, True  # a step: the level takes the error
                run = 0
            elif square > limit or agrees:
                belief = surprises.belief * (abs(error) < surprises.usual)
                _scale(shared, belief / whole, gain)
                # Two in a row that disagree say that the task is noisy.
                misfit += scale * max(belief * square, limit * (run > 0 and not agrees))
                out.spent[row] = max(error**2 / scale, whole)
                pending = error * (1 - _dot(seen, gain))
                run = run + 1 if agrees else 1
            else:
                _scale(shared, 1 / whole, gain)
                out.spent[row], out.kept[row] = whole, True
                misfit += square * scale
                freedom += 1
                run = 0
            _reflect(covariance, gain, shared, whole)
            _add_outer(states, gain, out.errors[row])
            _scale(states[:, 0], 1.0, out.ends[task])
        out.totals[task], out.misfits[task, 0], out.misfits[task, 1] = total, misfit - tail, freedom - tail


@compiled
def backward(system: Any, filtered: Any, weights: Any, precisions: Any) -> Any:
    """For each part, its squared smoothed shocks and what they are expected to be, in an array (2, parts).

    Half their difference is the log-likelihood's derivative by the log of the part's variance. The parts are
    those of the state, the noise, and each constant's wear. All rows must be labelled.
    Durbin and Koopman (2012), 7.3.3.
    """
    offsets, times, loadings, noise, motion, memories, wear = system
    errors, spent, gains = filtered
    size = MOVING + loadings.shape[1]
    sums, pull, information = np.zeros((2, size + 1 + len(wear))), np.empty(size), np.empty((size, size))
    seen, product = _observer(size), np.empty(size)
    kept, gained, usual = np.empty(MOVING), np.empty(MOVING + 2), 0.0
    for task in np.flatnonzero(weights):
        pull[:], information[:] = 0, 0
        weight, tight = weights[task], weights[task] * precisions[task]
        for row in range(offsets[task + 1] - 1, offsets[task] - 1, -1):
            for i in range(MOVING, size):
                seen[i] = loadings[row, i - MOVING]
            _product(information, gains[row], product)
            shock = errors[row] / spent[row] - _dot(gains[row], pull)
            expected = 1 / spent[row] + _dot(gains[row], product)
            sums[0, size] += tight * noise[row] * shock**2
            sums[1, size] += weight * noise[row] * expected
            for i in range(size):
                pull[i] += shock * seen[i]
            _reflect(information, seen, product, expected)
            gap = times[row] - times[row - 1]
            if row > offsets[task] and gap > 0:
                if gap != usual:
                    _transition(gap, motion, memories, kept, gained)
                usual = gap
                _count_shocks(sums, pull, information, gained, weight, tight)
                for i in range(MOVING, size):
                    sums[0, i - size] += tight * wear[i - MOVING] * gap * pull[i] ** 2
                    sums[1, i - size] += weight * wear[i - MOVING] * gap * information[i, i]
                _retreat(pull, information, kept)
        for i in range(SLOPE, size):
            variance = motion[i] if i < MOVING else 1
            sums[0, i] += tight * variance * pull[i] ** 2
            sums[1, i] += weight * variance * information[i, i]
    return sums


@compiled
def _count_shocks(sums: Any, pull: Any, information: Any, gained: Any, weight: float, tight: float) -> None:
    for i in range(MOVING):
        sums[0, i] += tight * gained[i] * pull[i] ** 2
        sums[1, i] += weight * gained[i] * information[i, i]
    own, cross = gained[MOVING], 2 * gained[MOVING + 1]
    sums[0, SLOPE] += tight * pull[LEVEL] * (own * pull[LEVEL] + cross * pull[SLOPE])
    sums[1, SLOPE] += weight * (own * information[LEVEL, LEVEL] + cross * information[LEVEL, SLOPE])


@compiled
def _retreat(pull: Any, information: Any, kept: Any) -> None:
    """The transpose of `_carry`, on the pull and on both sides of the information."""
    _carry_back(pull.reshape(-1, 1), kept)
    _carry_back(information, kept)
    _carry_back(information.T, kept)


@compiled
def _carry_back(states: Any, kept: Any) -> None:
    for j in range(states.shape[1]):
        states[SLOPE, j] = kept[SLOPE] * states[SLOPE, j] + kept[LEVEL] * states[LEVEL, j]
    for i in range(DISTURBANCE, MOVING):
        for j in range(states.shape[1]):
            states[i, j] *= kept[i]


@compiled
def accumulate(offsets: Any, values: Any) -> Any:
    """In place, within each task. One sum over all would let a task's garbage swamp the next one's digits."""
    for task in range(len(offsets) - 1):
        for row in range(offsets[task] + 1, offsets[task + 1]):
            for j in range(values.shape[1]):
                values[row, j] += values[row - 1, j]
    return values
