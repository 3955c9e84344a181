"""A task's own deviation from its kind: the posterior of u in residual = loadings·u + noise.

Everything here is in units of the kind's noise. Arrays hold a block of tasks on their last axes, and
broadcast over the kinds in front, so loadings that the kinds share are factorised once.

Tasks with fewer rows than their spread has directions need only their rows' covariance, a `Gram`. Those
matrices are small and many, so the tasks run along their last axes, and each step treats them all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..blocks import invert
from ..tasks import Floats, Ints, Mask

# A row whose loadings have a larger squared norm is weighted down to it, or it would swamp the identity
# in double precision.
MAX_LOADING = 1e11

# Tasks are multiplied so many numbers at a time, which stay in the processor's cache.
CACHED_VALUES = 40_000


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
            self._covariance, log_det = invert(self._weighted @ loadings)
        else:
            root = np.sqrt(weights)
            scale = np.einsum("...i,...j->...ij", root, root)
            # Without the copy numpy takes a routine for symmetric products, which is slower at this size.
            inverse, log_det = invert(loadings @ loadings.copy().mT * scale)
            self._precision, self._free = inverse * scale, np.einsum("...ii->...i", inverse)
        self.log_det: Floats = log_det  # (...): of the posterior precision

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


@dataclass(frozen=True, eq=False)
class Whitener:
    """What a `Conditioner` is to `explain`. It gives a deviation as pulls, where u = loadingsᵀ·pulls."""

    factor: Floats  # (rows, rows, ...): F, such that FᵀF is the precision of the residuals
    by_row: Floats  # (rows, ...): the weights
    log_det: Floats  # (...)

    @classmethod
    def of(cls, gram: Floats, by_row: Floats) -> Whitener:
        """Inverts the Cholesky factor of gram + diag(1 / weights), a row at a time."""
        factor, pivots = np.zeros(gram.shape), np.empty(by_row.shape)
        for i, weight in enumerate(by_row):
            known = factor[:i, :i]
            solved = np.einsum("ij...,j...->i...", known, gram[i, :i])
            pivots[i] = 1 + weight * np.maximum(gram[i, i] - np.einsum("i...,i...->...", solved, solved), 0)
            factor[i, i] = np.sqrt(weight / pivots[i])
            solved *= -factor[i, i]
            np.einsum("i...,ij...->j...", solved, known, out=factor[i, :i])
        return cls(factor, by_row, np.log(pivots).sum(axis=0))

    @property
    def weights(self) -> Floats:
        return _rows_last(self.by_row)

    def without(self, members: tuple[Ints, ...], rows: Ints) -> Whitener:
        """A row's column of F is projected out of the others."""
        factor, by_row = _take(self.factor, members), _take(self.by_row, members)
        each = np.arange(len(rows))
        column = np.ascontiguousarray(factor[:, rows, each])
        square = np.einsum("in,in->n", column, column)
        log_det = _take(self.log_det, members) + np.log(square / by_row[rows, each])
        factor -= np.einsum("in,jn->ijn", column / square, np.einsum("in,ijn->jn", column, factor))
        factor[:, rows, each] = by_row[rows, each] = 0
        return Whitener(factor, by_row, log_det)

    def condition(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        white = np.einsum("ij...,j...->i...", self.factor, _rows_first(residuals))
        pulls = np.einsum("ij...,i...->j...", self.factor, white)
        return _rows_last(pulls), np.einsum("i...,i...->...", white, white), self._unweighted(pulls)

    def freedom(self) -> Floats:
        return self._unweighted(np.einsum("ij...,ij...->j...", self.factor, self.factor))

    def _unweighted(self, values: Floats) -> Floats:
        return _rows_last(values / (self.by_row + 1e-300))


@dataclass(frozen=True, eq=False)
class Gram:
    """The covariance that each kind's spread gives each task's rows, in units of the noise."""

    design: Floats  # (tasks, rows, 1 + features)
    scatter: Floats  # (kinds or 1, 1 + features, 1 + features): spread·spreadᵀ
    values: Floats  # (rows, rows, kinds or 1, tasks): design·scatter·designᵀ
    given: Whitener  # of all rows

    @classmethod
    def of(cls, design: Floats, spread: Floats, counts: Floats) -> Gram:
        (tasks, rows, side), kinds, scatter = design.shape, len(spread), spread @ spread.mT
        beside, values = np.hstack(list(scatter)), np.empty((rows, rows, kinds, tasks))
        step = CACHED_VALUES // (rows * kinds * side) + 1
        for start in range(0, tasks, step):
            part = design[start : start + step]
            pulled = (part.reshape(-1, side) @ beside).reshape(len(part), -1, side)
            products = (pulled @ part.mT).reshape(len(part), rows, kinds, rows)
            values[..., start : start + step] = products.transpose(1, 3, 2, 0)
        # Rounding grows with the terms of these sums, so a bound on those says which rows are absurd.
        reach = np.sqrt(np.einsum("kii->ki", scatter)) @ np.abs(design).reshape(-1, side).T
        weights = MAX_LOADING / np.maximum(reach**2, MAX_LOADING).reshape(-1, tasks, rows) * counts
        return cls(design, scatter, values, Whitener.of(values, _rows_first(weights)))

    def whitening(self, pairs: tuple[Ints, Ints], weights: Floats) -> Floats:
        """(n, rows, rows): F for n pairs of a kind and a task, whose rows have these weights."""
        factor = _take(self.given.factor, pairs)
        if len(other := np.flatnonzero((_take(self.given.by_row, pairs) != weights.T).any(axis=0))):
            gram = _take(self.values, (pairs[0][other], pairs[1][other]))
            factor[..., other] = Whitener.of(gram, _rows_first(weights[other])).factor
        return np.ascontiguousarray(factor.transpose(2, 0, 1))


def _take(values: Floats, members: tuple[Ints, ...]) -> Floats:
    """By the last axes, of which one of length 1 serves all members."""
    front, shape = values.shape[: -len(members)], values.shape[-len(members) :]
    return values.reshape(*front, -1).take(np.ravel_multi_index(members, shape, mode="wrap"), axis=-1)


def _rows_first(values: Floats) -> Floats:
    return np.ascontiguousarray(values.transpose(-1, *range(values.ndim - 1)))


def _rows_last(values: Floats) -> Floats:
    return values.transpose(*range(1, values.ndim), 0)
