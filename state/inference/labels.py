"""From a normal mixture on the scale of η to the label's own mean, interval and tail probability.

Mixtures are arrays of shape (components, query rows).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import betainc, expit, gammaincc, gammainccinv, ndtri, stdtr

from ..model.densities import widening
from ..model.family import EDGE, MOST_COUNT, Family
from ..model.shape import Shape
from ..tasks import Floats, Rows, Tasks, offsets_of
from .posterior import LARGEST
from .shaping import usable_rows

# An exponential runs away on a far-out feature, so a mean stays within this factor of the largest label.
OVERSHOOT = 3.0
# Exponents are clipped here, which keeps their results positive and finite.
LARGEST_EXPONENT = 300.0
# No deviation of η counts for more than this in a mean, which would then be all tail.
WIDEST = 4.0
# A component with less weight can't move a count's bound.
NEGLIGIBLE = 1e-6
# The tail of a component that weighs less is left out of a p-value.
UNCOUNTED = 1e-12
# This share of the variance of η goes into a count's size, which smooths the quadrature over the rest.
# More than the most would pile the counts up at 0.
ABSORBED, MOST_ABSORBED = 0.25, 0.5
# A sparse label's mean counts as at least so many deviations, or its rare sale would have to be huge.
LEAST_MEAN = 0.05
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)
_MASSES = _MASSES / _MASSES.sum()

# A bound is good when the mass beyond it is right to this fraction: 0.0005 for a 90% interval.
TOLERANCE = 0.01
# When all components but one weigh less than this share of the tolerance, that one gives the bounds.
IGNORED = 0.1
# Newton's method needs two or three steps; the rest are for bisection between far-apart kinds.
MAX_STEPS = 60
# A step shorter than this share of the narrowest component lands within the tolerance, unchecked.
SHORT_STEP = 0.12
# The log-odds of the normal CDF as an odd polynomial, fitted by least squares out to 4.3 deviations. Its
# tail mass is right to 0.1% at a 90% interval and to 2% at the widest, and it costs a tenth of the real one.
LOG_ODDS = (1.59510, 0.074168, -0.00074815)
# The polynomial rises only this far.
REACH = 7.0


@dataclass(eq=False)
class Mixture:
    """Each query's η as a mixture of Student's t: one for each kind, and last the background."""

    weights: Floats
    means: Floats
    scales: Floats
    freedom: Floats  # infinite for a normal distribution
    level: float  # of the interval
    # Its distances below and above its mean count so many times, in bounds and p-values.
    tails: tuple[float, float] = field(default=(1.0, 1.0), kw_only=True)

    @cached_property
    def deviations(self) -> Floats:
        """Of the normal distributions that have the same intervals."""
        normal = not np.isfinite(self.freedom).any()
        return self.scales if normal else self.scales * widening(self.freedom, self.level)

    @property
    def mean(self) -> Floats:
        return np.asarray(np.vecdot(self.weights.T, self.means.T))

    @property
    def variance(self) -> Floats:
        """Of that normal mixture."""
        return np.asarray(np.sum(self.weights * (self.deviations**2 + (self.means - self.mean) ** 2), axis=0))

    def interval(self, means: Floats) -> tuple[Floats, Floats]:
        lower, upper = mixture_interval(self.weights, means, self.deviations, self.level)
        return self._stretched(lower, means, 1), self._stretched(upper, means, 1)

    def _stretched(self, values: Floats, means: Floats, power: int) -> Floats:
        if self.tails == (1, 1):
            return values
        centre = np.vecdot(self.weights.T, means.T)
        return np.asarray(centre + (values - centre) * np.where(values < centre, *self.tails) ** power)

    def p_value(self, labels: Floats) -> Floats:
        """Twice the mass on the nearer side of each label."""
        labels = self._stretched(np.clip(labels, -LARGEST, LARGEST), self.means, -1)
        distances = (labels - self.means) / self.scales
        beyond, counted = np.zeros_like(distances), self.weights > UNCOUNTED
        beyond[counted] = stdtr(self.freedom[counted], -np.abs(distances[counted]))
        below = np.einsum("kr,kr->r", self.weights, np.where(distances < 0, beyond, 1 - beyond))
        above = np.einsum("kr,kr->r", self.weights, np.where(distances < 0, 1 - beyond, beyond))
        return np.asarray(np.minimum(2 * np.minimum(below, above), 1))


def mean_of(family: Family, found: Mixture, ceilings: Floats) -> Floats:
    """The prediction. `ceilings` are the logarithms of the largest labels that these rows' tasks have had."""
    if family.name == "gaussian":
        return found.mean if family.floor is None else np.maximum(found.mean, family.floor)
    means = _capped(found.means, ceilings)
    if family.name == "binary":
        return Chances(found, means).mean
    mean = family.gain * _mean_of_exponential(found, means, family.widest or WIDEST)
    return np.asarray(np.minimum(mean, np.exp(_capped(np.inf, ceilings))))


def answer(
    family: Family, found: Mixture, ceilings: Floats, y: Floats | None
) -> tuple[Floats, Floats, Floats, Floats | None]:
    """The prediction, its bounds, and the p-values of labels."""
    mean = mean_of(family, found, ceilings)
    if label := _distribution(family, found, ceilings):
        beyond = (1 - found.level) / 2
        lower, upper = label.quantile(beyond), label.quantile(1 - beyond)
        p_value = None if y is None else np.minimum(2 * np.minimum(*label.tails(family.nearest(y))), 1)
    else:
        lower, upper = _interval(family, found, ceilings)
        p_value = None if y is None else found.p_value(family.link(y))
    if y is not None and p_value is not None:
        if family.sparse:
            p_value = p_value * (y >= 0)
        elif family.name != "gaussian":
            # The edge stands for the zeros of a task that has stepped there, whatever its features say.
            p_value = np.where((y == EDGE) & (mean < np.sqrt(EDGE)), 1, p_value * family.admits(y))
        elif family.floor is not None:
            p_value[(y == family.floor) & (mean == family.floor)] = 1
    if family.sparse or family.name != "gaussian":
        lower, upper = np.minimum(lower, mean), np.maximum(upper, mean)
    return mean, lower, upper, p_value


def quantiles(family: Family, found: Mixture, ceilings: Floats, masses: Iterable[float]) -> Floats:
    """(masses, query rows), which rise with the masses. Each is a bound of a central interval."""

    def bound(mass: float) -> Floats:
        central = replace(found, level=max(abs(2 * mass - 1), 1e-4))
        return _interval(family, central, ceilings)[int(mass > 0.5)]

    label = _distribution(family, found, ceilings)
    result = list(map(label.quantile if label else bound, masses))
    return np.maximum.accumulate(np.reshape(result, (len(result), found.means.shape[1])))


def _distribution(family: Family, found: Mixture, ceilings: Floats) -> Amounts | Chances | Counts | None:
    """That of labels which are not just η or its exponential."""
    if family.sparse:
        return Amounts(mean_of(family, found, ceilings), found.variance)
    if not family.discrete:
        return None
    means = _capped(found.means, ceilings)
    return Chances(found, means) if family.name == "binary" else Counts(found, means, family.size)


def _interval(family: Family, found: Mixture, ceilings: Floats) -> list[Floats]:
    """The bounds of the other labels."""
    if family.name == "positive":
        return [_exponential(bound) for bound in found.interval(_capped(found.means, ceilings))]
    floor = -np.inf if family.floor is None else family.floor
    return [np.maximum(bound, floor) for bound in found.interval(found.means)]


def tops_of(shape: Shape | None, tasks: Tasks) -> Floats:
    """(tasks,): the logarithm of the largest label over its offset, be it the task's or the fit's."""
    if shape is None or shape.family.ceiling is None:
        return np.full(len(tasks), np.inf)
    tasks, tops = tasks.keep_rows(usable_rows(shape, tasks)), np.full(len(tasks), shape.family.ceiling)
    np.maximum.at(tops, tasks.owner, shape.family.link(tasks.y) - shape.offsets(tasks))
    return tops


def _capped(eta: Floats | float, ceilings: Floats) -> Floats:
    """The most that η counts for."""
    return np.asarray(np.minimum(eta, np.minimum(ceilings + np.log(OVERSHOOT), LARGEST_EXPONENT)))


def _exponential(values: Floats) -> Floats:
    return np.asarray(np.exp(np.clip(values, -LARGEST_EXPONENT, LARGEST_EXPONENT)))


def _mean_of_exponential(found: Mixture, means: Floats, widest: float) -> Floats:
    lifted = means + np.minimum(found.deviations, widest) ** 2 / 2
    return np.asarray(np.einsum("kr,kr->r", found.weights, _exponential(lifted)))


class Amounts:
    """Labels from 0 up with this mean and variance: 0 or else exponential, or gamma where 0 is not needed."""

    def __init__(self, mean: Floats, variance: Floats) -> None:
        variance = np.maximum(variance, 1e-300)
        mean = np.maximum(mean, LEAST_MEAN * np.sqrt(variance))
        self._chance = np.minimum(2 / (variance / mean / mean + 1), 1)
        self._shape = np.clip(mean * mean / variance, 1, 1e12)
        self._scale = mean / self._chance / self._shape

    def quantile(self, mass: float) -> Floats:
        return np.asarray(self._scale * gammainccinv(self._shape, np.minimum((1 - mass) / self._chance, 1)))

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        above = self._chance * gammaincc(self._shape, np.clip(y, 0, LARGEST) / self._scale)
        return 1 - above, np.where(y > 0, above, 1)


class Chances:
    """Of binary labels."""

    def __init__(self, found: Mixture, means: Floats) -> None:
        chances = expit(means[..., None] + found.deviations[..., None] * _NODES) @ _MASSES
        self.mean: Floats = np.clip(np.einsum("kr,kr->r", found.weights, chances), 0, 1)

    def quantile(self, mass: float) -> Floats:
        return (1 - self.mean < mass).astype(float)

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        """The chances of a label that is at most y, and of one that is at least y."""
        return np.where(y > 0, 1, 1 - self.mean), np.where(y > 0, self.mean, 1)


class Counts:
    """A mixture of negative binomial distributions for each query."""

    def __init__(self, found: Mixture, means: Floats, size: float) -> None:
        kept = found.weights.T > NEGLIGIBLE
        centres, variances = means.T[kept], np.minimum(found.deviations.T[kept], WIDEST) ** 2
        absorbed = np.minimum(ABSORBED * variances, MOST_ABSORBED)
        sizes = 1 / (np.expm1(absorbed) * (1 + 1 / size) + 1 / size)
        nodes = np.outer(np.sqrt(variances - absorbed), _NODES) + (centres + absorbed / 2)[:, None]
        table = np.column_stack([found.weights.T[kept], sizes, np.minimum(_exponential(nodes), MOST_COUNT)])
        # By query; x is the weight, the size, and then the mean at each node.
        self.parts = Rows(table, offsets_of(kept.sum(axis=1)))
        self.mean = _mean_of_exponential(found, means, WIDEST)

    def quantile(self, mass: float) -> Floats:
        """The least count with so much mass at or below it, by bisection of its logarithm."""
        low = np.full(len(self.mean), -1.0)
        high = np.floor(np.minimum(self.mean / (1 - mass), MOST_COUNT / 2)) + 1  # Markov's inequality
        while len(open_ := np.flatnonzero(high - low > np.maximum(1, 1e-4 * high))):
            middle = np.floor(np.sqrt((low[open_] + 2) * (high[open_] + 2))) - 2
            middle = np.clip(middle, low[open_] + 1, high[open_] - 1)
            enough = _at_most(self.parts.take(open_), middle) >= mass
            high[open_[enough]], low[open_[~enough]] = middle[enough], middle[~enough]
        return np.asarray(high)

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        (weights, sizes), means = self.parts.x[:, :2].T[..., None], self.parts.x[:, 2:]
        above = betainc(np.maximum(y, 1)[self.parts.owner, None], sizes, means / (sizes + means))
        return _at_most(self.parts, y), np.where(y > 0, self.parts.sums((weights * above) @ _MASSES), 1)


def _at_most(parts: Rows, y: Floats) -> Floats:
    (weights, sizes), means = parts.x[:, :2].T[..., None], parts.x[:, 2:]
    return parts.sums((weights * betainc(sizes, y[parts.owner, None] + 1, sizes / (sizes + means))) @ _MASSES)


def mixture_interval(
    weights: Floats, means: Floats, deviations: Floats, level: float
) -> tuple[Floats, Floats]:
    """Lower and upper bounds for each column of arrays of shape (components, n)."""
    beyond, columns = (1 - level) / 2, weights.shape[1]
    bounds, mixed = np.empty((2, columns)), np.ones(columns, bool)
    leaders = np.flatnonzero(weights > 1 - IGNORED * TOLERANCE * beyond)
    sure = leaders % columns
    mean, reach = means.take(leaders), -ndtri(beyond) * deviations.take(leaders)
    bounds[0, sure], bounds[1, sure], mixed[sure] = mean - reach, mean + reach, False
    if len(rest := np.flatnonzero(mixed)):
        weights, means, deviations = (values.take(rest, axis=1) for values in (weights, means, deviations))
        bounds[0, rest], bounds[1, rest] = _solve(weights, means, deviations, beyond)
    return bounds[0], bounds[1]


def _solve(weights: Floats, means: Floats, deviations: Floats, beyond: float) -> tuple[Floats, Floats]:
    centre = np.einsum("kn,kn->n", weights, means)
    unit = 1 / np.einsum("kn,kn->n", weights, 1 / deviations)
    # In these units single precision is enough. An upper bound is the lower bound of the mirror image.
    offsets = np.clip((means - centre) / unit, -1e15, 1e15)
    widths = np.clip(deviations / unit, 1e-15, 1e15)
    weights, offsets, widths = (
        np.concatenate(pair, axis=1, dtype=np.float32)
        for pair in ((weights, weights), (offsets, -offsets), (widths, widths))
    )
    lower, mirrored = _quantile(weights, offsets, widths, beyond).reshape(2, -1)
    return centre + unit * lower, centre - unit * mirrored


def _quantile(weights: Floats, means: Floats, deviations: Floats, mass: float) -> Floats:
    """Newton's method, which bisects when a step leaves the bracket. Finished columns drop out."""
    own = means + float(ndtri(mass)) * deviations
    guess = np.einsum("kn,kn->n", weights, own)
    matters = weights > TOLERANCE * mass / (2 * len(weights))
    own += (guess - own) * ~matters
    low, high, sharpness = own.min(axis=0), own.max(axis=0), 1 / deviations
    short = SHORT_STEP / (sharpness * matters).max(axis=0)
    result: Floats = np.empty_like(guess)
    active = np.arange(len(guess))
    for _ in range(MAX_STEPS):
        below, slope = _mass_below(guess, weights, means, sharpness)
        miss = np.log(below / mass)
        move = miss * below / slope
        step = guess - move
        inside = (low <= step) & (step <= high)
        lands = inside & (np.abs(move) < short[active])
        result[active] = np.where(lands, step, guess)
        if not len(rest := ((np.abs(miss) > TOLERANCE) & (low < high) & ~lands).nonzero()[0]):
            break
        active, guess, step, rising = active[rest], guess[rest], step[rest], miss[rest] < 0
        low, high = np.where(rising, guess, low[rest]), np.where(rising, high[rest], guess)
        guess = np.where(inside[rest], step, (low + high) / 2)
        weights, means, sharpness = weights.take(rest, 1), means.take(rest, 1), sharpness.take(rest, 1)
    return result


def _mass_below(point: Floats, weights: Floats, means: Floats, sharpness: Floats) -> tuple[Floats, Floats]:
    """Each mixture's CDF at a point, and its density there."""
    first, third, fifth = LOG_ODDS
    z = ((point - means) * sharpness).clip(-REACH, REACH)
    square = z * z
    odds = np.exp(z * (-first - square * (third + fifth * square)))
    cdf = 1 / (1 + odds)
    mass = weights * cdf
    density = mass * (1 - cdf) * sharpness * (first + square * (3 * third + 5 * fifth * square))
    return mass.sum(axis=0), np.maximum(density.sum(axis=0), 1e-30)
