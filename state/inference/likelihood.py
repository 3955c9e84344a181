"""A task's likelihood and posterior under each kind. Fitting and serving both get them here.

Densities are of labels in units of the pooled noise. Kinds run along the first axis, and rows along the last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import log, pi

import numpy as np

from ..model.densities import log_density, normalise, overreach
from ..tasks import Floats, Mask
from .effects import Conditioner, Whitener, manageable, total

# The most rows of one task that are given up as garbage. A task with more is of no known kind.
MAX_BAD_ROWS = 3
_along_rows = partial(np.add.reduce, axis=-1)


@dataclass(frozen=True, eq=False)
class Observed:
    """What is known of some tasks' rows, whatever their kind."""

    rows: Floats  # (tasks,): how many each has
    counts: Floats | None = None  # (tasks, width): of each row, 0 for padding; None if padding is zero
    bad: Floats | None = None  # (tasks, width): a row's log-density as garbage; None if none may be
    sums: Callable[[Floats], Floats] = _along_rows  # by task; independent rows may lie flat


@dataclass(frozen=True, eq=False)
class Explanation:
    """What each kind makes of each task."""

    likelihood: Floats  # (kinds, tasks): log
    weights: Floats | Mask  # (kinds, tasks, width): of each row; 0 for garbage
    rows: Floats  # (kinds, tasks): how many are left
    misfit: Floats  # (kinds, tasks): the squared Mahalanobis distance of their residuals
    deviation: Floats  # (kinds, tasks, rank): the posterior mean of u; from a `Whitener`, the rows' pulls
    given: Conditioner | None = None  # of all rows, garbage too; None without loadings


def explain(
    seen: Observed, residuals: Floats, noise: Floats, loadings: Floats | Whitener | None, tail: float | None
) -> Explanation:
    """Residuals and loadings are in units of each kind's noise. Without loadings, rows are independent."""
    log_noise = np.log(noise, dtype=residuals.dtype)[:, None]
    if loadings is None:
        misfit, weights = _independent(seen, residuals, log_noise)
        likelihood = log_density(misfit, seen.rows, None) - log_noise * seen.rows
        return Explanation(likelihood, weights, seen.rows, misfit, np.empty((*misfit.shape, 0)))

    if isinstance(loadings, Whitener):
        given: Whitener | Conditioner = loadings
    else:
        given = Conditioner(loadings, manageable(loadings) * (1 if seen.counts is None else seen.counts))
    deviation, misfit, remainder = given.condition(residuals)
    rows, log_det = seen.rows + np.zeros_like(misfit), given.log_det + np.zeros_like(misfit)
    weights, likelihood = given.weights, -log_noise * seen.rows
    if seen.bad is not None:
        weights = np.broadcast_to(weights, residuals.shape).copy()
        bad = np.where(seen.counts == 1, seen.bad, -np.inf) + log_noise[..., None]
        others, surprise = given, bad + _relief(given, remainder, misfit, rows, tail)
        hit = members = np.nonzero(total(surprise > 0))  # among all, and among the others
        for _ in range(MAX_BAD_ROWS):
            if not len(hit[0]):
                break
            worst = (*hit, surprise[members].argmax(axis=-1))
            likelihood[hit] += bad[worst]
            bad[worst], weights[worst], rows[hit] = -np.inf, 0, rows[hit] - 1
            others = others.without(members, worst[-1])
            deviation[hit], misfit[hit], remainder = others.condition(residuals[hit])
            log_det[hit] = others.log_det
            surprise = bad[hit] + _relief(others, remainder, misfit[hit], rows[hit], tail)
            members = np.nonzero(total(surprise > 0))
            hit = tuple(places[members] for places in hit)
    likelihood += log_density(misfit, rows, tail) - 0.5 * log_det
    squares = np.einsum("...r,...r,...r->...", weights, residuals, residuals) * noise[:, None] ** 2
    likelihood -= overreach(squares, rows)
    conditioner = given if isinstance(given, Conditioner) else None
    return Explanation(likelihood, weights, rows, misfit, deviation, conditioner)


def _independent(seen: Observed, residuals: Floats, log_noise: Floats) -> tuple[Floats, Floats | Mask]:
    """Each row is garbage or not by itself, so its square counts for at most what garbage costs."""
    assert seen.bad is not None
    squares = np.square(residuals)
    limit = -2 * seen.bad - (2 * log_noise + log(2 * pi)).reshape(-1, *[1] * seen.bad.ndim)
    good = squares <= limit
    if seen.counts is None:
        return seen.sums(np.minimum(squares, limit, out=squares)), good
    good |= seen.counts > 1
    return seen.sums(seen.counts * np.where(good, squares, limit)), seen.counts * good


def _relief(
    given: Conditioner | Whitener, remainder: Floats, misfit: Floats, rows: Floats, tail: float | None
) -> Floats:
    """What a task's log-likelihood gains without each of its rows."""
    free = np.clip(given.freedom(), 1e-12, 1)
    others = np.maximum(misfit[..., None] - given.weights * remainder**2 / free, 0)
    without = log_density(others, np.maximum(rows - 1, 0)[..., None], tail)
    return np.asarray(without - log_density(misfit, rows, tail)[..., None] - 0.5 * np.log(free))


def weigh(likelihoods: Floats, background: Floats, log_shares: Floats) -> tuple[Floats, Floats]:
    """Each task's probability of each kind and then of each size of outlier, and its log-likelihood."""
    return normalise(np.vstack([likelihoods, background]) + log_shares)
