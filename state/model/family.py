"""How a label depends on its linear predictor η."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, expit, logit

from ..tasks import Floats, Mask
from ..wording import named

LABELS = {"binary": "0 or 1", "count": "a whole number from 0 up", "positive": "above 0"}
# Beyond this, double precision can't tell a count from the next.
MOST_COUNT = 2.0**53
# A mean on the edge of its range is moved this far in, where its link is finite.
EDGE = 1e-9
# Gauss-Hermite quadrature, for means over a normal η.
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(7)
_MASSES = _MASSES / _MASSES.sum()
# Newton's method overshoots where the likelihood is flat, so its point moves by at most this in a step.
LONGEST_STEP = 1.5
NEWTON_STEPS = 8


@dataclass(frozen=True)
class Family:
    """A label is η plus noise (gaussian), the exponential of that (positive), 1 with the log-odds η (binary),
    or negative binomial with the mean e^η (count).
    """

    name: str = "gaussian"
    named: bool = False  # by the user, so a label that it can't have is refused; else that is garbage
    size: float = 1.0  # a count of mean μ has the variance μ + μ²/size
    gain: float = 1.0  # positive labels' mean over what it would be if their logarithms were normal
    widest: float | None = None  # the most that the deviation of η counts for in an amount's or count's mean
    floor: float | None = None  # of gaussian labels that pile up there
    ceiling: float | None = None  # the logarithm of the largest label that was fitted, over its offset
    sparse: bool = False  # whether most labels lie at the floor, which is then 0

    @property
    def discrete(self) -> bool:
        return self.name in ("binary", "count")

    def admits(self, y: Floats) -> Mask:
        """Which labels are possible."""
        if self.name == "binary":
            return np.isin(y, (0, 1))
        if self.name == "count":
            return np.asarray((y >= 0) & (y <= MOST_COUNT) & (y == np.floor(y)))
        return y > 0 if self.name == "positive" else np.ones(len(y), bool)

    def nearest(self, y: Floats) -> Floats:
        """The possible labels that are nearest to these."""
        if self.discrete:
            return np.asarray(np.clip(np.round(y), 0, 1 if self.name == "binary" else MOST_COUNT))
        return np.where(self.admits(y), y, EDGE)

    def admits_means(self, means: Floats) -> Mask:
        """Which values are possible as a label's mean, and so as an offset."""
        if self.name == "gaussian":
            return np.ones(len(means), bool)
        return (means > 0) & ((means < 1) | (self.name != "binary"))

    def link(self, means: Floats) -> Floats:
        """From the target's units to those of η."""
        means = np.asarray(means, float)
        if self.name == "binary":
            return np.asarray(logit(np.clip(means, EDGE, 1 - EDGE)))
        return means if self.name == "gaussian" else np.log(np.where(means > 0, means, EDGE))

    def rough_link(self, y: Floats) -> Floats:
        """Discrete labels on about the scale of η."""
        return 4 * y - 2 if self.name == "binary" else np.log(y + 0.5)

    def inverse_link(self, eta: Floats) -> Floats:
        if self.name == "gaussian":
            return eta
        mean = expit(eta) if self.name == "binary" else np.exp(np.minimum(eta, np.log(MOST_COUNT)))
        return np.asarray(mean)

    def expected_log_mass(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        """The mean log-probability of discrete labels, for η ~ N(mean, variance)."""
        trials, odds = self._as_trials(y, mean, variance)
        mass: Floats = _MASSES @ (y * odds - trials * np.logaddexp(0, odds))
        return mass if self.name == "binary" else mass - np.log(trials) - betaln(y + 1, self.size)

    def slopes(self, y: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean slope of that log-probability in η, and its mean curvature, negated."""
        trials, odds = self._as_trials(y, mean, variance)
        chance = expit(odds)
        return y - trials * (_MASSES @ chance), trials * (_MASSES @ (chance * (1 - chance))) + EDGE

    def start(self, y: Floats, expected: Floats) -> Floats:
        """An η from which Newton's method finds its way: the expected one if the label agrees with it."""
        agreeing = np.maximum(expected, 1) if self.name == "binary" else np.log(np.maximum(y, 1))
        return np.where(y > 0, agreeing, np.minimum(expected, -1))

    def _as_trials(self, y: Floats, mean: Floats, variance: Floats) -> tuple[Floats | float, Floats]:
        """Both likelihoods are those of y successes in so many trials. The log-odds are (nodes, rows)."""
        odds = mean + _NODES[:, None] * np.sqrt(variance)
        return (1.0, odds) if self.name == "binary" else (y + self.size, odds - np.log(self.size))


def approach(point: Floats, doubt: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """A damped step of the normal η about which a likelihood is expanded, toward the newest posterior."""
    return point + np.clip(mean - point, -LONGEST_STEP, LONGEST_STEP), 0.3 * doubt + 0.7 * variance


def impossible_label(family: str | None, y: Floats) -> tuple[int, str] | None:
    """The first label that a named family can't have, and why, to follow its place. NaN is no label."""
    if family not in LABELS or not len(wrong := np.flatnonzero(~Family(family).admits(y) & ~np.isnan(y))):
        return None
    return int(wrong[0]), (
        f"is {y[wrong[0]]:.15g}, but a {family} label is {LABELS[family]}: "
        f"correct it, or use {named('family', 'auto')}"
    )


def impossible_offset(family: str | None, offsets: Floats) -> tuple[int, str] | None:
    """The same for offsets, each of which must be a possible mean."""
    if family not in LABELS or not len(wrong := np.flatnonzero(~Family(family).admits_means(offsets))):
        return None
    limits = "between 0 and 1" if family == "binary" else "above 0"
    return int(wrong[0]), (
        f"is {offsets[wrong[0]]:.15g}, but an offset is a prediction in the target's own units, "
        f"which for a {family} label is {limits}: correct it, and take no logarithm"
    )
