"""The prior that the kinds' slopes share, and what is left unknown of their lines under it."""

from __future__ import annotations

import numpy as np

from ...model.kinds import Uncertainty
from ...tasks import Floats
from ..whitening import Frame, Whitened
from .mixture import Mixture

# All slopes together are expected to explain one pooled noise, as surely as if by this many coefficients.
PRIOR_COEFFICIENTS = 0.5
# A direction in which a line's variance is below this share of the noise's is not stored by itself...
SLIGHT = 0.01
# ...nor are more directions than this, which bounds the cost of an answer and the size of a model.
MOST_DIRECTIONS = 64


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
    unit = frame.pooled.noise * np.divide(1, standard, out=np.zeros_like(standard), where=moving)
    factor = unit[:, None] * directions * np.sqrt(sizes)[:, None]
    at_zero = np.concatenate([(np.append(1, -frame.centre) @ factor)[:, None], factor[:, 1:]], axis=1)
    return Uncertainty(
        np.linalg.norm(at_zero, axis=2), factor[..., :rank], frame.pooled.noise * np.sqrt(rest)
    )
