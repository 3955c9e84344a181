"""From the user's units to the paper's: features of covariance I, and labels of variance 1.

The pooled regression is taken out of the labels too, so the later stages see only what sets kinds apart.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..inference.posterior import bounded, clipped, reciprocal
from ..model.densities import background_log_densities, normalise, trust
from ..model.kinds import Background
from ..tasks import Floats, Ints, Mask, Tasks

# Standardised values are clipped here: far beyond honest data, and safe to square in single precision.
CLIP = 1e6
# Medians are taken over at most this many evenly spaced rows.
MEDIAN_ROWS = 8192
# So many rows of a few columns stay in the processor's cache.
PART_ROWS = 8192
# A direction with less than this share of the largest variance is a redundancy among the columns, give or
# take the rounding of their digits.
REDUNDANT = 1e-9
# So is one in which all rows together tell less than this share of what the prior does. Whitening would
# magnify it, and with it every later stage's error.
LEAST_INFORMATION = 0.1
# A task whose mean squared residual is beyond this many variances fades from the pooled regression.
POOLED_LIMIT = 16.0
# Rounds of reweighting, for the features' scale and for the pooled regression.
ROUNDS = 4
# The least noise of a kind, over the pooled noise: about what single precision can resolve.
LEAST_NOISE = 1e-5
# When this share of the labels is one value, a kind could fit just those and claim no noise at all...
TIED_SHARE = 0.2
# ...so no kind may then have less noise than this, or than half that share.
LEAST_TIED_NOISE = 0.25

# The logs of the ratios of signal to noise variance, of all features together, that are averaged over.
LOG_SIGNALS = np.arange(-12.0, 50.0, 0.5)
# The log-prior of a ratio of variances falls this fast with its log, which keeps it off 0 and infinity.
RATIO_PRIOR = 0.25


@dataclass(frozen=True, eq=False)
class Frame:
    """Whitened features are (x − centre)·transform, and labels are pooled residuals over the pooled noise."""

    centre: Floats  # (features,)
    scale: Floats  # (features,)
    transform: Floats  # (features, dimensions): redundant directions are left out
    inverse: Floats  # (dimensions, features): transform's left inverse
    pooled: Background

    @classmethod
    def identity(cls, features: int) -> Frame:
        zeros, eye = np.zeros(features), np.eye(features)
        return cls(zeros, np.ones(features), eye, eye, Background(zeros, 0.0, 1.0))


@dataclass(frozen=True, eq=False)
class Whitened:
    tasks: Tasks
    trust: Floats  # (tasks,): below 1 for tasks with far-out features
    least_noise: float
    heed: Floats  # (tasks,): the weight in the pooled regression, which fades with wild labels too
    variances: Floats  # (features,): of standardised rows, along the direction that became each feature
    origin: Floats  # (columns,): the line whose slopes are 0 in the user's units

    @property
    def columns(self) -> int:
        """Of a regression: the intercept and the whitened features."""
        return self.tasks.features + 1

    def take(self, tasks: Ints) -> Whitened:
        return replace(self, tasks=self.tasks.take(tasks), trust=self.trust[tasks], heed=self.heed[tasks])

    def thinned(self, most: int) -> Whitened:
        return replace(self, tasks=self.tasks.thinned(most))

    @cached_property
    def squares(self) -> Floats:
        """(rows,): of the residuals from the pooled regression, in units of each row's own noise."""
        return self.tasks.y**2 * self.tasks.row_precisions

    @cached_property
    def background(self) -> Floats:
        """(sizes, tasks): each task's log-likelihood as an outlier."""
        return background_log_densities(self.tasks.sums(self.squares), self.tasks.sizes.astype(float))


def whiten(tasks: Tasks) -> tuple[Frame, Whitened]:
    """Every task must have a row."""
    median, unit = robust_location(tasks.x)
    x = clipped(np.subtract(tasks.x, median, dtype=float, order="F"))  # all that follows is quicker by column
    x *= reciprocal(unit)
    np.clip(x, -CLIP, CLIP, out=x)
    mean, size, trusted = _leverage(tasks, x, unit > 0)
    x -= mean
    rotation, variances = _decorrelate(x, trusted[tasks.owner] ** 2, size)
    x = x if tasks.features else np.zeros((len(x), 1))  # room for the one column that there always is
    for start in range(0, len(x), PART_ROWS):
        rows = x[start : start + PART_ROWS]
        rows[:, : len(variances)] = (rotation.T @ rows[:, : tasks.features].T).T
    x = x[:, : len(variances)]
    transform, centre = reciprocal(unit)[:, None] * rotation, median + mean * unit

    untied, least = _ties(tasks.y)
    found, noise, residuals, heed = _pooled(tasks, x, trusted, variances, untied)
    coefficients = transform @ found.line[1:]
    pooled = Background(coefficients, float(found.line[0] - centre @ coefficients), noise)
    kept = len(x) * variances * max(found.signal, 1) > LEAST_INFORMATION
    kept[-1] = True
    transform, variances, scale = transform[:, kept], variances[kept], size * unit
    x = x.astype(np.float32, order="C")
    x = x if kept.all() else x.compress(kept, axis=1)
    whitened = Tasks(x, tasks.offsets, np.clip(residuals / noise, -CLIP, CLIP), precisions=tasks.precisions)
    data = Whitened(whitened, trusted, least, heed, variances, np.append(0, -found.line[1:][kept] / noise))
    return Frame(centre, scale, transform, (transform * variances).T * scale**2, pooled), data


def robust_location(values: Floats) -> tuple[Floats, Floats]:
    """Each column's median and robust deviation, which is 0 only for a constant column."""
    sample = bounded(values[:: -(-len(values) // MEDIAN_ROWS)], 0.0)
    median = np.quantile(sample, 0.5, axis=0, method="lower")
    half, most = np.quantile(np.abs(sample - median), [0.5, 0.9], axis=0)
    # 1.48 makes the median deviation a standard one. The second term is for a column that mostly sits still.
    unit = np.maximum(1.48 * half, most / 30)
    for column in np.flatnonzero(half == 0):
        moves = np.abs(bounded(values[:, column], median[column]))
        moves = moves[moves > 1e-14 * abs(median[column]) + 1e-60]
        unit[column] = np.quantile(moves, 0.5, method="lower") if len(moves) else 0
    return median, unit


def _leverage(tasks: Tasks, x: Floats, moving: Mask) -> tuple[Floats, Floats, Floats]:
    """The features' mean and deviation with far-out tasks faded, and the trust in each task."""
    sums = tasks.sums(x)
    squares = np.column_stack([tasks.sums(column * column) for column in x.T] or [sums[:, :0]])
    mean, variance = np.zeros(tasks.features), np.ones(tasks.features)
    for _ in range(ROUNDS):
        trusted = trust(squares @ (1 / variance) / (tasks.sizes * max(tasks.features, 1)))
        weights = trusted**2 / (trusted**2 @ tasks.sizes)
        mean = weights @ sums
        variance = np.maximum(weights @ squares - mean**2, 1)
    return mean, np.sqrt(variance) * moving, trusted


def _decorrelate(x: Floats, weights: Floats, size: Floats) -> tuple[Floats, Floats]:
    """A matrix that whitens centred rows, and the rising variances of x / size along its directions."""
    unit = reciprocal(size)
    variances, directions = np.linalg.eigh(_moments([x], weights / weights.sum()) * np.outer(unit, unit))
    kept = variances > REDUNDANT * variances.max(initial=1)
    if not kept.any():  # no feature moves: one column of zeros spares every later stage an empty array
        return np.zeros((len(unit), 1)), np.ones(1)
    return unit[:, None] * directions[:, kept] / np.sqrt(variances[kept]), variances[kept]


def _moments(columns: list[Floats], weights: Floats) -> Floats:
    """Σ weight·row·rowᵀ of these columns side by side, without a copy of them all."""

    def part(start: int) -> Floats:
        rows = slice(start, start + PART_ROWS)
        values = np.vstack([column[rows].T for column in columns])
        values *= np.sqrt(weights[rows])
        return values @ values.T

    return np.asarray(sum(map(part, range(0, len(weights), PART_ROWS))))


def _ties(y: Floats) -> tuple[Floats, float]:
    """Weights by which tied labels count for at most half in the noise, and the least noise of a kind."""
    values, counts = np.unique(y, return_counts=True)
    tied = counts.max() / len(y)
    untied = np.where(y == values[counts.argmax()], min(1, max(1 / tied - 1, 1e-3)), 1)
    return untied, max(LEAST_TIED_NOISE, float(tied) / 2) if tied > TIED_SHARE else LEAST_NOISE


def _pooled(
    tasks: Tasks, x: Floats, trusted: Floats, variances: Floats, untied: Floats
) -> tuple[Ridge, float, Floats, Floats]:
    """Ridge regression with wild tasks faded, the noise of a new row, the residuals, and each task's heed."""
    (median,), (unit,) = robust_location(tasks.y[:, None])
    y = bounded(tasks.y, median)
    least = 1e-9 * (unit or max(abs(median), 1))
    line, noise, residuals = np.zeros(x.shape[1] + 1), max(unit, least), y
    ones = np.ones(len(y))
    for _ in range(ROUNDS):
        misfit = tasks.sums(tasks.evened(residuals) ** 2) / (tasks.sizes * noise**2)
        root = trusted * POOLED_LIMIT / np.maximum(misfit, POOLED_LIMIT)
        heed = np.maximum(root / root.max(), 1e-100) ** 2
        moments = _moments([ones, x, residuals], np.repeat(heed, tasks.sizes) * tasks.row_precisions)
        found = ridge(moments, float(heed @ tasks.sizes), variances, -line[1:])
        line += found.line
        residuals = y - line[0] - x @ line[1:]
        weights = heed[tasks.owner] * untied
        # Generalised cross-validation. When the line has used up the rows, the labels' deviation stands in.
        squares, spare = weights @ tasks.evened(residuals) ** 2, weights.sum() - found.used
        noise = max(float(np.sqrt(squares * weights.sum()) / spare) if spare >= 1 else unit, least)
    line[0] += median
    return replace(found, line=line), noise, residuals, heed


@dataclass(frozen=True, eq=False)
class Ridge:
    line: Floats  # (columns,): the intercept, then the slopes
    covariance: Floats  # (columns, columns): of the line, over the noise variance
    signal: float
    used: float  # the degrees of freedom that the line takes from the rows
    evidence: float  # the log of the marginal likelihood, up to a constant


def ridge(moments: Floats, rows: float, variances: Floats, origin: Floats) -> Ridge:
    """Ridge regression, its penalty learned by the marginal likelihood, from Σ aaᵀ with a = [1, x, y].

    A priori the intercept may be anything, and standardised coefficients have the variance signal·noise². A
    whitened slope has that times the variance of its direction before whitening, about its `origin`.
    """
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
