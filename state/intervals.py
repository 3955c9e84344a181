"""Central intervals of mixtures of normal distributions."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri, stdtrit

from taskmix.state.tasks import Floats

# A bound is good when the mass beyond it is right to this fraction: 0.0005 for a 90% interval.
TOLERANCE = 0.01
# Newton's method needs two or three steps; the rest are for bisection between far-apart kinds.
MAX_STEPS = 60
# A step shorter than this share of the narrowest component lands within the tolerance, unchecked.
SHORT_STEP = 0.12
# The log-odds of the normal CDF as an odd polynomial, fitted by least squares out to 4.3 deviations. Its
# tail mass is right to 0.1% at a 90% interval and to 2% at the widest, and it costs a tenth of the real one.
LOG_ODDS = (1.59510, 0.074168, -0.00074815)
# The polynomial rises only this far.
REACH = 7.0


def widening(tail: Floats | float, level: float) -> Floats:
    """How much wider the interval of Student's t is than the normal one."""
    upper = (1 + level) / 2
    return np.asarray(stdtrit(tail, upper) / ndtri(upper))


def mixture_interval(
    weights: Floats, means: Floats, deviations: Floats, level: float
) -> tuple[Floats, Floats]:
    """Lower and upper bounds for each column of arrays of shape (components, n)."""
    centre = np.einsum("kn,kn->n", weights, means)
    unit = 1 / np.einsum("kn,kn->n", weights, 1 / deviations)
    # In these units single precision is enough. An upper bound is the lower bound of the mirror image.
    offsets = np.clip((means - centre) / unit, -1e15, 1e15).astype(np.float32)
    widths = np.clip(deviations / unit, 1e-15, 1e15).astype(np.float32)
    single, beyond = weights.astype(np.float32), (1 - level) / 2
    lower, upper = _quantile(single, offsets, widths, beyond), -_quantile(single, -offsets, widths, beyond)
    return centre + unit * lower, centre + unit * upper


def _quantile(weights: Floats, means: Floats, deviations: Floats, mass: float) -> Floats:
    """Newton's method, which bisects when a step leaves the bracket. Finished columns drop out."""
    own = means + float(ndtri(mass)) * deviations
    guess = np.einsum("kn,kn->n", weights, own)
    matters = weights > TOLERANCE * mass / (2 * len(weights))
    own += (guess - own) * ~matters
    low, high, sharpness = own.min(axis=0), own.max(axis=0), 1 / deviations
    short = SHORT_STEP / (sharpness * matters).max(axis=0)
    result, active = np.empty_like(guess), np.arange(len(guess))
    for _ in range(MAX_STEPS):
        below, slope = _mass_below(guess, weights, means, sharpness)
        miss = np.log(below / mass)
        low, high = np.where(miss < 0, guess, low), np.where(miss < 0, high, guess)
        step = guess - miss * below / slope
        inside = (low <= step) & (step <= high)
        lands = inside & (np.abs(step - guess) < short[active])
        unfinished = (np.abs(miss) > TOLERANCE) & (low < high) & ~lands
        halved = np.where(unfinished, (low + high) / 2, guess)
        result[active] = guess = np.where(lands | (inside & unfinished), step, halved)
        if not len(rest := np.flatnonzero(unfinished)):
            break
        active, guess, low, high = active[rest], guess[rest], low[rest], high[rest]
        weights, means, sharpness = (values.take(rest, axis=1) for values in (weights, means, sharpness))
    return result


def _mass_below(point: Floats, weights: Floats, means: Floats, sharpness: Floats) -> tuple[Floats, Floats]:
    """Each mixture's CDF at a point, and its density there."""
    first, third, fifth = LOG_ODDS
    z = np.clip((point - means) * sharpness, -REACH, REACH)
    square = z * z
    cdf = 1 / (1 + np.exp(z * (-first - square * (third + fifth * square))))
    mass = weights * cdf
    density = np.einsum(
        "kn,kn,kn->n", mass, (1 - cdf) * sharpness, first + square * (3 * third + 5 * fifth * square)
    )
    return mass.sum(axis=0), np.maximum(density, 1e-30)
