"""The log-densities that fitting and predicting share: of noise, of a bad row, of a task of no kind."""

from functools import lru_cache
from math import lgamma, log, pi

import numpy as np
from scipy.special import gammaln, ndtri, stdtrit

from ..tasks import Floats

# The prior chance that a row of a good task is garbage. A normal row is given up at about four deviations.
BAD_ROW_SHARE = 3e-4
# Where tasks vary, a row is judged by the task's other rows, and mere curvature can look like garbage.
VARIED_BAD_ROW_SHARE = 1e-5
# A label is wild beyond so many pooled noises. Before its task is called an outlier, it has this chance of
# being garbage: a few wild labels are commoner than a task of no known kind.
WILD_NOISES, WILD_ROW_SHARE = 4.0, 0.1
# Tasks of no kind scatter about the pooled regression at these multiples of its noise. The share of each is
# learned, or far-out garbage would raise the odds that an ordinary task is garbage too.
BACKGROUND_SIZES = np.array([1.0, 8.0, 64.0, 512.0])
# Each size has tails so heavy that garbage between and beyond the sizes fits as well.
BACKGROUND_TAIL = 2.0
# Heavy tails could explain labels in a wrong unit, so a kind's reach ends at this many pooled noises.
KIND_REACH = 10.0
# A task whose features lie further out than this (mean square, in units of scale) counts for less.
LEVERAGE_LIMIT = 25.0
_INVERSES = np.linspace(0, 1, 4097)


def log_density(squares: Floats, rows: Floats | float, tail: float | None) -> Floats:
    """Of so many rows of unit noise, from their sum of squares.

    With a `tail`, the rows share a precision drawn from Gamma(tail/2, tail/2): a multivariate Student's t.
    """
    if tail is None:
        return -0.5 * (squares + rows * log(2 * pi))
    peak: Floats = gammaln((tail + rows) / 2) - lgamma(tail / 2) - rows / 2 * log(tail * pi)
    return np.asarray(peak - (tail + rows) / 2 * np.log1p(squares / tail))


def precision(squares: Floats, rows: Floats, tail: float | None) -> Floats:
    """The posterior mean of that shared precision, which is the task's weight in least squares."""
    return np.ones_like(squares) if tail is None else (tail + rows) / (tail + squares)


def overreach(pooled_squares: Floats, rows: Floats) -> Floats:
    """What a task's log-likelihood loses, given its squared residuals from a kind in pooled noises."""
    return 0.5 * np.maximum(pooled_squares / KIND_REACH**2 - rows, 0)


def bad_row_log_density(pooled_squares: Floats, plain: bool) -> Floats:
    """Of a row being garbage and having its label, in units of the pooled noise: a Cauchy distribution."""
    return log((BAD_ROW_SHARE if plain else VARIED_BAD_ROW_SHARE) / pi) - np.log1p(pooled_squares)


def background_log_densities(pooled_squares: Floats, rows: Floats) -> Floats:
    """(sizes, tasks): of a task's labels under no kind, from the sum of its squared pooled residuals."""
    sizes = BACKGROUND_SIZES[:, None]
    return np.asarray(log_density(pooled_squares / sizes**2, rows, BACKGROUND_TAIL) - rows * np.log(sizes))


def trust(distances: Floats) -> Floats:
    """A weight that bounds a task's leverage. It depends on features alone, so it biases no regression."""
    return LEVERAGE_LIMIT / np.maximum(distances, LEVERAGE_LIMIT)


def normalise(log_joint: Floats) -> tuple[Floats, Floats]:
    """Probabilities along the first axis, and the log of the total that they were divided by."""
    top = log_joint.max(axis=0)
    # The clip keeps tiny probabilities out of the subnormal range, where arithmetic is very slow.
    probabilities = np.exp(np.maximum(log_joint - top, -50))
    total = probabilities.sum(axis=0)
    probabilities /= total
    return probabilities, top + np.log(total)


@lru_cache(maxsize=8)
def widenings(level: float) -> Floats:
    """How much wider the interval of Student's t is than the normal one, as 1/freedom goes from 0 to 1."""
    upper = (1 + level) / 2
    return np.append(1, stdtrit(1 / _INVERSES[1:], upper) / ndtri(upper))


def widening(freedom: Floats, level: float) -> Floats:
    return np.asarray(np.interp(1 / freedom, _INVERSES, widenings(level)))
