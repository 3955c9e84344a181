"""A model in whitened units, as the stages of a fit pass it along."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...inference.likelihood import weigh
from ...model.kinds import Model
from ...tasks import Floats, Ints, Mask
from ..whitening import Frame, Whitened

# The shares of outliers that EM starts from, and the least that it may find: even after clean data, a task
# may turn up that is of no known kind.
FIRST_OUTLIERS = np.array([0.02, 0.01, 0.01, 0.01])
LEAST_OUTLIERS = np.array([1e-3, 1e-4, 1e-5, 1e-5])
# Outliers are the minority by definition; past this share the kinds must stretch to cover the rest.
MOST_OUTLIER_SHARE = 0.5
SURE_OUTLIER = 0.999
# No kind's noise is below this fraction of the typical kind's, so none can thrive on a few exact fits.
LEAST_RELATIVE_NOISE = 0.02
# A kind's noise is pulled toward the typical kind's as if by this many rows.
NOISE_PRIOR_ROWS = 2.0


@dataclass(frozen=True, eq=False)
class Mixture:
    lines: Floats  # (kinds, columns): the intercept, then the slopes
    noise: Floats  # (kinds,)
    weights: Floats  # (kinds,), summing to 1
    outliers: Floats  # (sizes,): the share of all tasks that are of no kind, at each of BACKGROUND_SIZES
    spread: Floats  # (1 or kinds, columns, rank), in units of each kind's noise
    tail: float | None = None
    covariance: Floats | None = None  # (kinds, columns, columns): of the lines, once least squares gave it

    @classmethod
    def of(cls, lines: Floats, noise: Floats, weights: Floats, outliers: Floats = FIRST_OUTLIERS) -> Mixture:
        """Kinds without spread."""
        return cls(lines, noise, weights / weights.sum(), outliers, np.zeros((1, lines.shape[1], 0)))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def rank(self) -> int:
        return int(self.spread.shape[2])

    @property
    def plain(self) -> bool:
        return not self.rank and self.tail is None

    @property
    def outlier_share(self) -> float:
        return float(self.outliers.sum())

    @property
    def log_shares(self) -> Floats:
        """The prior of each kind, and then of each size of outlier."""
        return np.log(np.append(self.weights * (1 - self.outlier_share), self.outliers))

    @property
    def contrasts(self) -> Floats:
        """What turns a row [1, x, y] into its residual under each kind, in units of that kind's noise."""
        return np.column_stack([-self.lines, np.ones(len(self))]) / self.noise[:, None]

    @property
    def typical_noise(self) -> float:
        """The median over tasks. `np.quantile` would take a tenth of a small fit."""
        order = self.noise.argsort()
        below = self.weights[order].cumsum()
        return float(self.noise[order[below.searchsorted(below[-1] / 2)]])

    def take(self, kinds: Ints | Mask) -> Mixture:
        weights = self.weights[kinds]
        spread = self.spread if len(self.spread) == 1 else self.spread[kinds]
        return replace(
            self,
            lines=self.lines[kinds],
            noise=self.noise[kinds],
            weights=weights / weights.sum(),
            spread=spread,
            covariance=None if self.covariance is None else self.covariance[kinds],
        )

    def joined(self, other: Mixture, share: float) -> Mixture:
        """These kinds and the other's, which get `share` of the weight and the heaviest kind's spread."""
        padded = self.take(np.append(np.arange(len(self)), np.full(len(other), self.weights.argmax())))
        return replace(
            padded,
            lines=np.vstack([self.lines, other.lines]),
            noise=np.append(self.noise, other.noise),
            weights=np.append((1 - share) * self.weights, share * other.weights),
        )

    def reweighted(self, tasks: Floats) -> Mixture:
        """With the shares that these expected numbers of tasks imply, in the order of `log_shares`."""
        kinds = tasks[: len(self)] + 1e-6
        outliers = np.maximum(tasks[len(self) :] / tasks.sum(), LEAST_OUTLIERS)
        outliers *= min(1, MOST_OUTLIER_SHARE / outliers.sum())
        return replace(self, weights=kinds / kinds.sum(), outliers=outliers)

    def noise_from(self, squares: Floats, freedom: Floats, least: float) -> Floats:
        """Each kind's noise from its residuals, which have so many degrees of freedom left."""
        typical = self.typical_noise
        variance = (squares + NOISE_PRIOR_ROWS * typical**2) / (freedom + NOISE_PRIOR_ROWS)
        return np.maximum(np.sqrt(variance), max(least, LEAST_RELATIVE_NOISE * typical))

    @property
    def ridge(self) -> Floats:
        """Each line's prior precision, in rows: it is expected about one pooled noise from the pool's."""
        precision: Floats = self.noise**2 * self.lines.shape[1] / np.maximum((self.lines**2).sum(axis=1), 1)
        return precision


@dataclass(frozen=True, eq=False)
class Fit:
    """A mixture, and how it explains each task."""

    mixture: Mixture
    membership: Floats  # (kinds, tasks)
    outlier: Floats  # (tasks,): the rest of the probability
    likelihood: Floats  # (tasks,): log

    @classmethod
    def of(cls, mixture: Mixture, log_likelihoods: Floats, data: Whitened) -> Fit:
        shares, total = weigh(log_likelihoods, data.background, mixture.log_shares[:, None])
        return cls(mixture, shares[: len(mixture)], shares[len(mixture) :].sum(axis=0), total)

    def take(self, tasks: Ints) -> Fit:
        return Fit(self.mixture, self.membership[:, tasks], self.outlier[tasks], self.likelihood[tasks])

    def with_sure_outliers(self) -> Fit:
        """With a share of outliers that has room for every task which surely is one."""
        outliers = self.mixture.outliers.copy()
        sure = min(float(np.mean(self.outlier > SURE_OUTLIER)), MOST_OUTLIER_SHARE)
        outliers[0] += max(sure - outliers.sum(), 0)
        return replace(self, mixture=replace(self.mixture, outliers=outliers))


class Refiner(Protocol):
    """EM for one family of mixtures, on one set of tasks."""

    data: Whitened

    def log_likelihoods(self, mixture: Mixture) -> Floats:
        """(kinds, tasks): of each task under each kind."""

    def refine(self, mixture: Mixture, steps: int) -> Fit:
        """Run EM until it settles, or for so many steps."""

    def price(self, mixture: Mixture) -> Floats:
        """The log-likelihood that each kind must earn to be kept."""


def to_model(mixture: Mixture, frame: Frame) -> Model:
    """The mixture in the user's units."""
    pooled = frame.pooled
    slopes = pooled.noise * mixture.lines[:, 1:] @ frame.transform.T
    spread = pooled.noise * mixture.noise[:, None, None] * mixture.spread
    coefficients = pooled.coefficients + slopes
    _, strengths, directions = np.linalg.svd(coefficients, full_matrices=False)
    return Model(
        ids=np.arange(len(mixture)),
        weights=mixture.weights,
        coefficients=coefficients,
        intercepts=pooled.intercept + pooled.noise * mixture.lines[:, 0] - slopes @ frame.centre,
        noise=pooled.noise * mixture.noise,
        spread=np.concatenate([spread[:, :1], frame.transform @ spread[:, 1:]], axis=1),
        tail=mixture.tail,
        outlier_share=mixture.outlier_share,
        background=replace(pooled, sizes=tuple((mixture.outliers / mixture.outlier_share).tolist())),
        centre=frame.centre,
        scale=frame.scale,
        subspace=directions[strengths >= 1e-12 * strengths.max(initial=0)],
    )


def from_model(model: Model, frame: Frame) -> Mixture:
    """A model's kinds in whitened units, without their spread."""
    pooled = frame.pooled
    slopes = model.coefficients - pooled.coefficients
    levels = model.intercepts - pooled.intercept + slopes @ frame.centre
    lines = np.column_stack([levels, slopes @ frame.inverse.T]) / pooled.noise
    return Mixture.of(lines, model.noise / pooled.noise, model.weights)
