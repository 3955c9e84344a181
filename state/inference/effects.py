"""A task's own deviation from its kind: the posterior of u in residual = loadings·u + noise.

Everything here is in units of the kind's noise. Arrays hold a block of tasks on their last axes, and
broadcast over the kinds in front, so loadings that the kinds share are factorised once.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..blocks import invert
from ..tasks import Floats, Ints, Mask

# A row whose loadings have a larger squared norm is weighted down to it, or it would swamp the identity
# in double precision.
MAX_LOADING = 1e11


def dot(a: Floats, b: Floats) -> Floats:
    """Inner products along the last axis."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def manageable(loadings: Floats) -> Floats:
    """Weights for rows that keep the linear algebra sound: 1 for all but absurd ones."""
    return MAX_LOADING / np.maximum(dot(loadings, loadings), MAX_LOADING)


class Conditioner:
    """The linear map from a task's residuals to its deviation, for given weights of its rows.

    It inverts whichever is smaller: the rank × rank precision of u, or the rows × rows covariance.
    """

    def __init__(self, loadings: Floats, weights: Floats) -> None:
        self.loadings, self.weights = loadings, weights  # (..., rows, rank) and (..., rows)
        self._by_rank = loadings.shape[-1] <= loadings.shape[-2]
        if self._by_rank:
            self._weighted = np.multiply(loadings.mT, weights[..., None, :], order="C")
            self._covariance, log_det = invert(_plus_identity(self._weighted @ loadings))
        else:
            root = np.sqrt(weights)
            scale = np.einsum("...i,...j->...ij", root, root)
            # Without the copy numpy takes a routine for symmetric products, which is slower at this size.
            inverse, log_det = invert(_plus_identity(loadings @ loadings.copy().mT * scale))
            self._precision, self._free = inverse * scale, np.einsum("...ii->...i", inverse)
        self.log_det: Floats = log_det  # (...): of the posterior precision

    @classmethod
    def of(cls, loadings: Floats, weights: Floats) -> Conditioner:
        return cls(loadings, weights)

    @cached_property
    def gain(self) -> Floats:
        """(..., rank, rows): the map itself."""
        return self._covariance @ self._weighted if self._by_rank else self.loadings.mT @ self._precision

    def deviation(self, residuals: Floats) -> Floats:
        """The posterior mean of u."""
        if self._by_rank:
            return _times(self.gain, residuals)
        return _times(self.loadings.mT, _times(self._precision, residuals))

    def freedom(self) -> Floats:
        """1 less each row's leverage, which is how far its fitted value follows its own label."""
        return 1 - dot(self.loadings, self.gain.mT) if self._by_rank else self._free

    def variance(self, asked: Floats) -> Floats:
        """The posterior variance of asked·u, for loadings of shape (..., n, rank)."""
        if self._by_rank:
            return np.maximum(dot(asked @ self._covariance, asked), 0)
        shared = asked @ self.loadings.mT
        return np.maximum(dot(asked, asked) - dot(shared @ self._precision, shared), 0)

    def project(self, columns: Floats) -> Floats:
        """The inverse of the rows' covariance, times columns of shape (..., rows, n)."""
        if self._by_rank:
            return np.asarray(self.weights[..., None] * (columns - self.loadings @ (self.gain @ columns)))
        return np.asarray(self._precision @ columns)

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
        return Conditioner(self.loadings[members], weights)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def total(values: Floats | Mask) -> Floats:
    """Sums along the last axis. When that is short, a product is much quicker than `sum`."""
    width = values.shape[-1]
    return (values.reshape(-1, width) @ np.ones(width)).reshape(values.shape[:-1])


def _plus_identity(matrices: Floats) -> Floats:
    """In place."""
    matrices += np.eye(matrices.shape[-1])
    return matrices
