"""A task's own deviation from its kind: the posterior of u in residual = loadings·u + noise.

Everything here is in units of the kind's noise. Arrays hold a block of tasks on their last axes, and
broadcast over the kinds in front, so loadings that the kinds share are factorised once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..blocks import invert
from ..tasks import Floats, Ints, Mask

# A row whose loadings have a larger squared norm is weighted down to it, or it would swamp the identity
# in double precision.
MAX_LOADING = 1e11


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

    def condition(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """The tasks' deviations, their misfits, and what the deviations leave of the residuals."""
        deviation = self.deviation(residuals)
        remainder = self.remainder(residuals, deviation)
        return deviation, dot(self.weights * remainder, remainder) + dot(deviation, deviation), remainder

    def without(self, members: tuple[Ints, ...], rows: Ints) -> Conditioner:
        """For some members, each less one row. An axis of length 1 serves all members."""
        members = tuple(places % size for places, size in zip(members, self.log_det.shape, strict=True))
        weights = self.weights[members]
        weights[np.arange(len(rows)), rows] = 0
        return Conditioner.of(self.loadings[members], weights)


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


def total(values: Floats | Mask) -> Floats:
    """Sums along the last axis. When that is short, a product is much quicker than `sum`."""
    width = values.shape[-1]
    return (values.reshape(-1, width) @ np.ones(width)).reshape(values.shape[:-1])


def _plus_identity(matrices: Floats) -> Floats:
    """In place."""
    matrices += np.eye(matrices.shape[-1])
    return matrices
