"""A model in whitened units, as the stages of a fit pass it along, and the prior that its slopes share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ...inference.likelihood import weigh
from ...inference.posterior import reciprocal
from ...model.kinds import Model, Uncertainty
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
# The log-likelihood that tasks differing in noise level must earn: a likelihood-ratio test at about 1%.
TAIL_PRICE = 3.0
# All slopes together are expected to explain one pooled noise, as surely as if by this many coefficients.
PRIOR_COEFFICIENTS = 0.5
# A direction in which a line's variance is below this share of the noise's is not stored by itself...
SLIGHT = 0.01
# ...nor are more directions than this, which bounds the cost of an answer and the size of a model.
MOST_DIRECTIONS = 64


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
    def of(cls, lines: Floats, noise: Floats, weights: Floats) -> Mixture:
        """Kinds without spread."""
        return cls(lines, noise, weights / weights.sum(), FIRST_OUTLIERS, np.zeros((1, lines.shape[1], 0)))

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
        lines, noise, weights = self.lines[kinds], self.noise[kinds], self.weights[kinds]
        spread = self.spread if len(self.spread) == 1 else self.spread[kinds]
        covariance = None if self.covariance is None else self.covariance[kinds]
        return Mixture(lines, noise, weights / weights.sum(), self.outliers, spread, self.tail, covariance)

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

    def with_room_for(self, outlier: Floats) -> Mixture:
        """With a share of outliers that has room for every task which surely is one, by these chances."""
        outliers = self.outliers.copy()
        outliers[0] += max(min(np.mean(outlier > SURE_OUTLIER), MOST_OUTLIER_SHARE) - outliers.sum(), 0)
        return replace(self, outliers=outliers)

    def noise_from(self, squares: Floats, freedom: Floats, least: float) -> Floats:
        """Each kind's noise from its residuals, which have so many degrees of freedom left."""
        typical = self.typical_noise
        variance = (squares + NOISE_PRIOR_ROWS * typical**2) / (freedom + NOISE_PRIOR_ROWS)
        return np.maximum(np.sqrt(variance), max(least, LEAST_RELATIVE_NOISE * typical))


@dataclass(frozen=True, eq=False)
class Fit:
    """A mixture, and how it explains each task."""

    mixture: Mixture
    membership: Floats  # (kinds, tasks)
    outlier: Floats  # (tasks,): the rest of the probability
    likelihood: Floats  # (tasks,): log
    score: float  # the log-likelihood of all, less the price of the kinds and of the tail


class Refiner(ABC):
    """EM for one family of mixtures, on one set of tasks."""

    data: Whitened

    @abstractmethod
    def log_likelihoods(self, mixture: Mixture) -> Floats:
        """(kinds, tasks): of each task under each kind."""

    @abstractmethod
    def refine(self, mixture: Mixture, steps: int) -> Fit:
        """Run EM until it settles, or for so many steps."""

    @abstractmethod
    def price(self, mixture: Mixture) -> Floats:
        """The log-likelihood that each kind must earn to be kept."""

    def weighed(self, mixture: Mixture) -> tuple[Floats, Floats]:
        return weigh(self.log_likelihoods(mixture), self.data.background, mixture.log_shares[:, None])

    def fit_of(self, mixture: Mixture) -> Fit:
        (shares, total), kinds = self.weighed(mixture), len(mixture)
        score = total @ self.data.trust - self.price(mixture).sum() - TAIL_PRICE * (mixture.tail is not None)
        return Fit(mixture, shares[:kinds], shares[kinds:].sum(axis=0), total, float(score))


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


def _signal(squares: Floats, coefficients: float) -> float:
    """The variance of a standardised coefficient, from the squares of so many. They are (kinds, slopes)."""
    prior = PRIOR_COEFFICIENTS / squares.shape[1]
    return float((squares.sum() + prior) / (coefficients + PRIOR_COEFFICIENTS))


def shrinkage(data: Whitened, lines: Floats, information: Floats) -> Floats:
    """(columns,): the precision with which each line is pulled to `data.origin`, by MacKay's iteration.

    `information` is (kinds, columns): the precision that the rows give to each number of the lines.
    """
    squares = (lines - data.origin)[:, 1:] ** 2 / data.variances
    signal = _signal(squares, squares.size)
    for _ in range(3):
        sureness = signal * data.variances * information[:, 1:]
        signal = _signal(squares, np.sum(sureness / (1 + sureness)))
    return np.append(0, 1 / (signal * data.variances))


def _fitted_signal(data: Whitened, lines: Floats, covariance: Floats) -> float:
    squares = (lines - data.origin) ** 2 + np.diagonal(covariance, axis1=1, axis2=2)
    return _signal(squares[:, 1:] / data.variances, squares[:, 1:].size)


def occam(data: Whitened, mixture: Mixture) -> float:
    """What the log-likelihood loses when the lines are integrated out, by Laplace's approximation.

    Unlike a charge for each number, it stays fair when a line has hardly more rows than numbers.
    """
    assert mixture.covariance is not None
    signal = _fitted_signal(data, mixture.lines, mixture.covariance)
    prior = np.append(np.mean(mixture.lines[:, 0] ** 2) + 1, signal * data.variances)
    narrowing = len(mixture) * np.log(prior).sum() - np.linalg.slogdet(mixture.covariance)[1].sum()
    return float(narrowing + np.sum((mixture.lines - data.origin) ** 2 / prior)) / 2


def uncertainty(mixture: Mixture, frame: Frame, data: Whitened) -> Uncertainty | None:
    """In the user's units. Along directions that whitening left out, the prior is all that is known."""
    if (covariance := mixture.covariance) is None:
        return None
    signal = _fitted_signal(data, mixture.lines, covariance)
    # From here on, lines are over [1, standardised features].
    moving, standard = np.append(True, frame.scale > 0), np.append(1, frame.scale)
    basis = np.zeros((len(moving), data.columns))
    basis[0, 0], basis[1:, 1:] = 1, frame.scale[:, None] * frame.transform
    seen = basis * np.sqrt(np.append(1, data.variances))
    covariance = basis @ covariance @ basis.T + signal * (np.diag(moving) - seen @ seen.T)
    sizes, directions = np.linalg.eigh(covariance)
    sizes, directions = np.maximum(sizes[:, ::-1], 0), directions[..., ::-1]
    rank = min(int(np.sum(mixture.weights / mixture.noise**2 @ sizes > SLIGHT)), MOST_DIRECTIONS)

    # The other directions become one variance, which is right on average over the training rows.
    usual = np.append(1, data.variances) @ (seen.T @ directions) ** 2
    rest = (sizes * usual)[:, rank:].sum(axis=1) / usual.sum(axis=1)
    factor = frame.pooled.noise * reciprocal(standard)[:, None] * directions * np.sqrt(sizes)[:, None]
    return Uncertainty.of(factor, frame.centre, rank, frame.pooled.noise * np.sqrt(rest))
