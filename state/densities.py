"""The log-densities that fitting and predicting share: of noise, of a bad row, of a task of no kind."""

from __future__ import annotations

from math import lgamma, log, pi

import numpy as np

from taskmix.state.tasks import Floats

# The prior chance that a row of a good task is garbage. A normal row is given up at about four deviations.
BAD_ROW_SHARE = 3e-4
# A task of no kind has its own noise level, with a prior so vague that garbage of any size fits.
BACKGROUND_TAIL = 1.0
# A task whose features lie further out than this (mean square, in units of scale) counts for less.
LEVERAGE_LIMIT = 25.0


def noise_log_density(squares: Floats, tail: float | None) -> Floats:
    """Of unit noise, given its squares: normal, or Student's t with `tail` degrees of freedom."""
    if tail is None:
        return -0.5 * squares - 0.5 * log(2 * pi)
    peak = lgamma((tail + 1) / 2) - lgamma(tail / 2) - 0.5 * log(tail * pi)
    return peak - (tail + 1) / 2 * np.log1p(squares / tail)


def noise_precision(squares: Floats, tail: float | None) -> Floats:
    """The weight that least squares must give each row to maximise `noise_log_density`."""
    return np.ones_like(squares) if tail is None else (tail + 1) / (tail + squares)


def bad_row_log_density(pooled_squares: Floats) -> Floats:
    """Of a row being garbage and having its label, in units of the pooled noise."""
    return log(BAD_ROW_SHARE) + noise_log_density(pooled_squares, 1.0)


def background_log_density(pooled_squares: Floats, rows: Floats) -> Floats:
    """Of each task's labels under no kind, from the sum of its squared pooled residuals: a multivariate t."""
    tail = BACKGROUND_TAIL
    counts, which = np.unique(rows, return_inverse=True)
    peak = np.array([lgamma((tail + n) / 2) - lgamma(tail / 2) - n / 2 * log(tail * pi) for n in counts])
    density: Floats = peak[which] - (tail + rows) / 2 * np.log1p(pooled_squares / tail)
    return density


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
