"""Central intervals of mixtures of normal distributions."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from taskmix.state.tasks import Floats

# A bound is good when the mass beyond it is right to this fraction: 0.0005 for a 90% interval.
TOLERANCE = 0.01
# Newton's method needs two or three steps; the rest are for bisection between far-apart kinds.
MAX_STEPS = 60


def widening(tail: Floats | float, level: float) -> Floats:
    """How much wider the interval of Student's t is than the normal one."""
    upper = (1 + level) / 2
    return np.asarray(stdtrit(tail, upper) / ndtri(upper))


def mixture_interval(
    weights: Floats, means: Floats, deviations: Floats, level: float
) -> tuple[Floats, Floats]:
    """Lower and upper bounds for each column of arrays of shape (components, n)."""
    beyond = (1 - level) / 2
    return _quantile(weights, means, deviations, beyond), -_quantile(weights, -means, deviations, beyond)


def _quantile(weights: Floats, means: Floats, deviations: Floats, mass: float) -> Floats:
    """Newton's method, which bisects when a step leaves the bracket. Finished columns drop out."""
    own = means + ndtri(mass) * deviations
    matters = weights > TOLERANCE * mass / len(weights)
    low, high = np.where(matters, own, np.inf).min(axis=0), np.where(matters, own, -np.inf).max(axis=0)
    result: Floats = np.clip((weights * own).sum(axis=0), low, high)
    active = np.flatnonzero(low < high)
    guess, low, high = result[active], low[active], high[active]
    for _ in range(MAX_STEPS):
        if not len(active):
            break
        weight, deviation = weights[:, active], deviations[:, active]
        z = np.clip((guess - means[:, active]) / deviation, -30, 30)
        below = np.maximum((weight * ndtr(z)).sum(axis=0), 1e-300)
        slope = (weight / deviation * np.exp(-0.5 * z * z)).sum(axis=0) / np.sqrt(2 * np.pi)
        miss = np.log(below / mass)
        low, high = np.where(miss < 0, guess, low), np.where(miss < 0, high, guess)
        step = guess - miss * below / np.maximum(slope, 1e-200)
        inside = (low <= step) & (step <= high)
        # Convergence is quadratic, so a step from a miss of √TOLERANCE lands within the tolerance.
        unfinished = np.abs(miss) > np.where(inside, np.sqrt(TOLERANCE), TOLERANCE)
        result[active] = guess = np.where(inside, step, np.where(unfinished, (low + high) / 2, guess))
        active, guess, low, high = active[unfinished], guess[unfinished], low[unfinished], high[unfinished]
    return result
