"""Ridge regression whose penalty is learned from the data, by the marginal likelihood.

The prior is that standardised coefficients are N(0, signal·noise²), and that the intercept may be anything.
A whitened slope then has that variance times the variance that its direction had before whitening.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.densities import normalise
from ..tasks import Floats

# The logs of the ratios of signal to noise variance, of all features together, that are averaged over.
LOG_SIGNALS = np.arange(-12.0, 50.0, 0.5)
# The log-prior of a ratio of variances falls this fast with its log, which keeps it off 0 and infinity.
RATIO_PRIOR = 0.25


@dataclass(frozen=True, eq=False)
class Ridge:
    line: Floats  # (columns,): the intercept, then the slopes
    covariance: Floats  # (columns, columns): of the line, over the noise variance
    signal: float
    used: float  # the degrees of freedom that the line takes from the rows
    evidence: float  # the log of the marginal likelihood, up to a constant


def ridge(moments: Floats, rows: float, variances: Floats, origin: Floats) -> Ridge:
    """From Σ aaᵀ over rows a = [1, whitened x, y]. The prior is centred on the slopes `origin`."""
    centred = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / moments[0, 0]
    root = np.sqrt(variances)
    sizes, directions = np.linalg.eigh(centred[:-1, :-1] * np.outer(root, root))
    sizes = np.maximum(sizes, 0)
    pulls, away = (root * centred[:-1, -1]) @ directions, origin / root @ directions
    signals = np.exp(LOG_SIGNALS)[:, None] / len(root)
    changes = (away**2 * sizes - 2 * pulls * away - signals * pulls**2) / (1 + signals * sizes)
    squares = np.maximum(centred[-1, -1] + changes.sum(axis=1), 1e-14 * moments[-1, -1] + 1e-200)
    odds, evidence = normalise(
        -0.5 * (np.log1p(signals * sizes).sum(axis=1) + max(rows - 1, 0) * np.log(squares))
        - RATIO_PRIOR * np.abs(LOG_SIGNALS)
    )
    signal = float(np.exp(odds @ LOG_SIGNALS)) / len(root)
    # The second term stands above rounding, so that any direction can be solved for.
    prior = np.append(0, 1 / (signal * variances) + 1e-13 * np.trace(centred[:-1, :-1]))
    covariance = np.linalg.inv(moments[:-1, :-1] + np.diag(prior))
    line = covariance @ (moments[:-1, -1] + prior * np.append(0, origin))
    used = len(line) - prior @ np.diag(covariance)
    return Ridge(line, covariance, signal, float(used), float(evidence - 0.5 * np.log(moments[0, 0])))
