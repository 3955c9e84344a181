"""A task's own deviation from its kind: the posterior of u in residual = loadings·u + noise.

Everything here is in units of the kind's noise. Arrays hold a block of tasks on their last axes, and
broadcast over the kinds in front, so loadings that the kinds share are factorised once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..blocks import invert
from ..model.densities import log_density
from ..tasks import Floats, Ints, Mask

# A row whose loadings have a larger squared norm is weighted down to it, or it would swamp the identity
# in double precision.
MAX_LOADING = 1e11
# The most rows of one task that are given up as garbage. A task with more is of no known kind.
MAX_BAD_ROWS = 3


def dot(a: Floats, b: Floats) -> Floats:
    """Inner products along the last axis."""
    products: Floats = np.einsum("...i,...i->...", a, b)
    return products


def manageable(loadings: Floats) -> Floats:
    """Weights for rows that keep the linear algebra sound: 1 for all but absurd ones."""
    return MAX_LOADING / np.maximum(dot(loadings, loadings), MAX_LOADING)


@dataclass(frozen=True, eq=False)
class Conditioner(ABC):
    """The linear map from a task's residuals to its deviation, for given weights of its rows."""

    loadings: Floats  # (..., rows, rank)
    weights: Floats  # (..., rows)
    log_det: Floats  # (...): of the posterior precision

    @staticmethod
    def of(loadings: Floats, weights: Floats) -> Conditioner:
        """Invert whichever is smaller: the rank × rank precision, or the rows × rows covariance."""
        rows, rank = loadings.shape[-2:]
        if rank <= rows:
            weighted = np.multiply(loadings.mT, weights[..., None, :], order="C")
            covariance, log_det = invert(_plus_identity(weighted @ loadings))
            return _ByRank(loadings, weights, log_det, covariance, weighted)
        root = np.sqrt(weights)
        scale = np.einsum("...i,...j->...ij", root, root)
        # Without the copy numpy takes a routine for symmetric products, which is slower at this size.
        inverse, log_det = invert(_plus_identity(loadings @ loadings.copy().mT * scale))
        return _ByRows(loadings, weights, log_det, inverse * scale, np.einsum("...ii->...i", inverse))

    @property
    @abstractmethod
    def gain(self) -> Floats:
        """(..., rank, rows): the map itself."""

    @abstractmethod
    def deviation(self, residuals: Floats) -> Floats:
        """The posterior mean of u."""

    @abstractmethod
    def freedom(self) -> Floats:
        """1 less each row's leverage, which is how far its fitted value follows its own label."""

    @abstractmethod
    def variance(self, asked: Floats) -> Floats:
        """The posterior variance of asked·u, for loadings of shape (..., n, rank)."""

    @abstractmethod
    def project(self, columns: Floats) -> Floats:
        """The inverse of the rows' covariance, times columns of shape (..., rows, n)."""

    def remainder(self, residuals: Floats, deviation: Floats) -> Floats:
        return residuals - _times(self.loadings, deviation)


@dataclass(frozen=True, eq=False)
class _ByRank(Conditioner):
    covariance: Floats  # (..., rank, rank): of u
    weighted: Floats  # (..., rank, rows): the loadings times the weights

    @cached_property
    def gain(self) -> Floats:
        return self.covariance @ self.weighted

    def deviation(self, residuals: Floats) -> Floats:
        return _times(self.gain, residuals)

    def freedom(self) -> Floats:
        return 1 - dot(self.loadings, self.gain.mT)

    def variance(self, asked: Floats) -> Floats:
        return np.maximum(dot(asked @ self.covariance, asked), 0)

    def project(self, columns: Floats) -> Floats:
        projected: Floats = self.weights[..., None] * (columns - self.loadings @ (self.gain @ columns))
        return projected


@dataclass(frozen=True, eq=False)
class _ByRows(Conditioner):
    precision: Floats  # (..., rows, rows): of the residuals
    free: Floats  # (..., rows)

    @cached_property
    def gain(self) -> Floats:
        return self.loadings.mT @ self.precision

    def deviation(self, residuals: Floats) -> Floats:
        return _times(self.loadings.mT, _times(self.precision, residuals))

    def freedom(self) -> Floats:
        return self.free

    def variance(self, asked: Floats) -> Floats:
        shared = asked @ self.loadings.mT
        return np.maximum(dot(asked, asked) - dot(shared @ self.precision, shared), 0)

    def project(self, columns: Floats) -> Floats:
        return self.precision @ columns


def _times(matrices: Floats, vectors: Floats) -> Floats:
    products: Floats = (matrices @ vectors[..., None])[..., 0]
    return products


def _total(values: Floats | Mask) -> Floats:
    """Sums along the last axis. When that is short, a product is much quicker than `sum`."""
    width = values.shape[-1]
    return (values.reshape(-1, width) @ np.ones(width)).reshape(values.shape[:-1])


def _plus_identity(matrices: Floats) -> Floats:
    """In place."""
    matrices += np.eye(matrices.shape[-1])
    return matrices


@dataclass(frozen=True, eq=False)
class Effects:
    """What a block of tasks says under each kind."""

    deviation: Floats  # (..., rank): the posterior mean of u
    misfit: Floats  # (...): the squared Mahalanobis distance of the residuals
    log_det: Floats  # (...): of their covariance
    rows: Floats  # (...): how many count
    surprise: Floats  # (..., rows): the log-odds that a row is garbage, by how well the others predict it

    @classmethod
    def of(
        cls, given: Conditioner, residuals: Floats, counts: Floats, bad: Floats, tail: float | None
    ) -> Effects:
        deviation = given.deviation(residuals)
        remainder = given.remainder(residuals, deviation)
        squares = given.weights * remainder**2
        misfit = _total(squares) + dot(deviation, deviation)
        rows, free = _total(counts), np.clip(given.freedom(), 1e-12, 1)
        rest = np.maximum(misfit[..., None] - squares / free, 0)
        gain = (
            log_density(rest, np.maximum(rows - 1, 0)[..., None], tail)
            - log_density(misfit, rows, tail)[..., None]
        )
        surprise = np.where(counts == 1, bad + gain - 0.5 * np.log(free), -np.inf)
        each = np.zeros_like(misfit)
        return cls(deviation, misfit, each + given.log_det, each + rows, surprise)

    def put(self, places: tuple[Ints, ...], other: Effects) -> None:
        for spec in fields(self):
            getattr(self, spec.name)[places] = getattr(other, spec.name)


def infer(
    loadings: Floats, residuals: Floats, counts: Floats, bad: Floats, tail: float | None
) -> tuple[Effects, Floats, Floats]:
    """Each task's effects and log-likelihood, and the weights of its rows, with garbage rows given up.

    `counts` says how often each row counts, 0 for padding; `bad` is its log-density as garbage.
    """
    usable = counts * manageable(loadings)
    effects = Effects.of(Conditioner.of(loadings, usable), residuals, counts, bad, tail)
    shape = residuals.shape
    kept, weights = np.broadcast_to(counts, shape).copy(), np.broadcast_to(usable, shape).copy()
    every = np.broadcast_to(loadings, (*shape, loadings.shape[-1]))
    for _ in range(MAX_BAD_ROWS):
        hit = np.nonzero(_total(effects.surprise > 0) > 0)
        if not len(hit[0]):
            break
        worst = (*hit, effects.surprise[hit].argmax(axis=-1))
        kept[worst] = weights[worst] = 0
        effects.put(
            hit,
            Effects.of(Conditioner.of(every[hit], weights[hit]), residuals[hit], kept[hit], bad[hit], tail),
        )
    likelihood = (
        log_density(effects.misfit, effects.rows, tail) - 0.5 * effects.log_det + dot(counts - kept, bad)
    )
    return effects, likelihood, weights
