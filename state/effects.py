"""A task's own deviation from its kind: the posterior of u in residual = loadings·u + noise.

Everything here is in units of the kind's noise. Arrays hold a block of tasks on their last axes, and
broadcast over the kinds in front, so loadings that the kinds share are factorised once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taskmix.state.blocks import invert
from taskmix.state.densities import noise_log_density, noise_precision
from taskmix.state.tasks import Floats

# A row whose loadings have a larger squared norm is weighted down to it, or it would swamp the identity
# in double precision.
MAX_LOADING = 1e11
# The most rows of one task that are given up as garbage. A task with more is of no known kind.
MAX_BAD_ROWS = 3
# Rounds of reweighting under heavy-tailed noise; more no longer move a prediction.
TAIL_ROUNDS = 3


def dot(a: Floats, b: Floats) -> Floats:
    """Inner products along the last axis."""
    products: Floats = np.einsum("...i,...i->...", a, b)
    return products


@dataclass(frozen=True, eq=False)
class Conditioner:
    """The linear map from a task's residuals to its deviation, for given weights of its rows."""

    loadings: Floats  # (..., rows, rank)
    weights: Floats  # (..., rows)
    gain: Floats  # (..., rank, rows)
    log_det: Floats  # (...): of the posterior precision

    @classmethod
    def of(cls, loadings: Floats, weights: Floats) -> Conditioner:
        """Invert whichever is smaller: the rank × rank precision, or the rows × rows covariance."""
        rows, rank = loadings.shape[-2:]
        root = np.sqrt(weights)[..., None, :]
        scaled = np.multiply(loadings.mT, root, order="C")
        if rank <= rows:
            inverse, log_det = invert(scaled @ scaled.mT.copy() + np.eye(rank))
            return cls(loadings, weights, (inverse @ scaled) * root, log_det)
        inverse, log_det = invert(scaled.mT.copy() @ scaled + np.eye(rows))
        return cls(loadings, weights, scaled @ (inverse * root), log_det)

    def deviation(self, residuals: Floats) -> Floats:
        mean: Floats = (self.gain @ residuals[..., None])[..., 0]
        return mean

    def remainder(self, residuals: Floats, deviation: Floats) -> Floats:
        left: Floats = residuals - (self.loadings @ deviation[..., None])[..., 0]
        return left

    @cached_property
    def leverage(self) -> Floats:
        """How far each row's fitted value follows its own label, from 0 to 1."""
        return np.clip(dot(self.loadings, self.gain.mT), 0, 1 - 1e-12)

    def project(self, columns: Floats) -> Floats:
        """The inverse of the rows' covariance, times columns of shape (..., rows, n)."""
        projected: Floats = self.weights[..., None] * (columns - self.loadings @ (self.gain @ columns))
        return projected


@dataclass(frozen=True, eq=False)
class Effects:
    conditioner: Conditioner
    deviation: Floats  # (..., rank): the posterior mean of u
    remainder: Floats  # (..., rows): the residuals that it leaves

    @classmethod
    def of(cls, loadings: Floats, residuals: Floats, weights: Floats) -> Effects:
        conditioner = Conditioner.of(loadings, weights)
        deviation = conditioner.deviation(residuals)
        return cls(conditioner, deviation, conditioner.remainder(residuals, deviation))

    def precision(self, tail: float | None) -> Floats:
        """Each row's expected noise precision, given the posterior of u."""
        weights = np.maximum(self.conditioner.weights, 1e-300)
        return noise_precision(self.remainder**2 + self.conditioner.leverage / weights, tail)

    def log_likelihood(self, counts: Floats, tail: float | None) -> Floats:
        """Of the rows, each counted so often. Exact for normal noise, and the variational bound for t."""
        weights = self.conditioner.weights
        misfit = dot(weights * self.remainder, self.remainder) + dot(self.deviation, self.deviation)
        peak = float(noise_log_density(np.zeros(()), tail))
        total: Floats = peak * counts.sum(axis=-1) - 0.5 * (misfit + self.conditioner.log_det)
        if tail is None:
            return total
        relative = np.maximum(weights / np.maximum(counts, 1e-300) * tail / (tail + 1), 1e-300)
        return total + (tail + 1) / 2 * dot(counts, np.log(relative) + 1 - relative)

    def surprise(self, bad: Floats, tail: float | None) -> Floats:
        """The log-odds that each row is garbage, from how well the task's other rows predict it."""
        free = 1 - self.conditioner.leverage
        return bad - noise_log_density(self.remainder**2 / free, tail) - 0.5 * np.log(free)


def infer(
    loadings: Floats, residuals: Floats, counts: Floats, bad: Floats, tail: float | None
) -> tuple[Floats, Floats, Floats]:
    """Each task's log-likelihood and deviation, and the weights of its rows, with garbage rows given up.

    `counts` says how often each row counts, 0 for padding; `bad` is its log-density as garbage.
    """
    reach = dot(loadings, loadings)
    usable = counts * (MAX_LOADING / np.maximum(reach, MAX_LOADING))
    effects = Effects.of(loadings, residuals, usable)
    shape = residuals.shape
    kept, weights = np.broadcast_to(counts, shape).copy(), np.broadcast_to(usable, shape).copy()
    likelihood, deviation = effects.log_likelihood(counts, None), effects.deviation

    every = np.broadcast_to(loadings, (*shape, loadings.shape[-1]))
    surprise = np.where(counts == 1, effects.surprise(bad, tail), -np.inf)
    for _ in range(MAX_BAD_ROWS):
        hit = np.nonzero(surprise.max(axis=-1) > 0)
        if not len(hit[0]):
            break
        worst = (*hit, surprise[hit].argmax(axis=-1))
        kept[worst] = weights[worst] = 0
        again = Effects.of(every[hit], residuals[hit], weights[hit])
        likelihood[hit], deviation[hit] = again.log_likelihood(kept[hit], None), again.deviation
        surprise[hit] = np.where(kept[hit] == 1, again.surprise(bad[hit], tail), -np.inf)

    if tail is not None:
        effects = Effects.of(loadings, residuals, weights)
        for _ in range(TAIL_ROUNDS):
            effects = Effects.of(
                loadings, residuals, weights * np.where(kept == 1, effects.precision(tail), 1)
            )
        likelihood, deviation = effects.log_likelihood(kept, tail), effects.deviation
        weights = effects.conditioner.weights
    return likelihood + dot(counts - kept, bad), deviation, weights
