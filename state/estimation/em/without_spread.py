"""Soft EM over all tasks for kinds without spread, with a background for tasks of no kind.

After whitening Σxxᵀ is close to a multiple of I, so a line-searched gradient step does nearly as well as
least squares, at O(rows·d·k) rather than O(rows·d²·k).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...blocks import blocks_of
from ...inference.likelihood import Explanation, Observed, explain, weigh
from ...model.densities import bad_row_log_density
from ...tasks import Floats, Ints
from ..whitening import Whitened
from .mixture import Fit, Mixture, Refiner, shrinkage

# Rows in a chunk, so that its arrays stay in the processor's cache.
CHUNK_ROWS = 4096
# EM has settled when a step gains less log-likelihood than this for each kind. Adding a kind costs tens.
SETTLED = 0.02
# With at most this many columns, least squares costs little more than a gradient step.
FEW_COLUMNS = 10
# Rows lighter than this are left out of a kind's curvature. Its gradient has them all, so EM ends the same.
LIGHT_ROW = 0.01
# Each step of the lines also repeats this much of the last one, for as long as the likelihood rises.
MOMENTUM = 0.7
# A kind of few tasks can pick the ones that suit it, so it pays at least as much as one of this many.
LEAST_PAYING_TASKS = 50


@dataclass(frozen=True, eq=False)
class Chunk:
    """Tasks of like size, laid out so that a sum over a task's rows adds whole vectors. Padding is zero."""

    tasks: Ints  # (n,)
    values: Floats  # (columns + 1, width·n): the design's transpose, and then y
    real: Floats  # (width·n,): 0 for padding
    seen: Observed
    trust: Floats  # (n,)
    background: Floats  # (sizes, n): the log-likelihoods as an outlier


class _Sums:
    """What an E-step hands to the M-step."""

    def __init__(self, mixture: Mixture) -> None:
        self.tasks = np.zeros(len(mixture) + len(mixture.outliers))
        self.rows, self.squares = np.zeros((2, len(mixture)))
        self.gradient = np.zeros_like(mixture.lines)
        self.row_weights: list[Floats] = []  # (kinds, width·n) for each chunk
        self.likelihood = 0.0


class PlainRefiner(Refiner):
    def __init__(self, data: Whitened) -> None:
        self.data, self.chunks = data, _chunks(data)

    def log_likelihoods(self, mixture: Mixture) -> Floats:
        result = np.empty((len(mixture), len(self.data.tasks)))
        for chunk in self.chunks:
            result[:, chunk.tasks] = _explain(mixture, chunk)[0].likelihood
        return result

    def refine(self, mixture: Mixture, steps: int, exact: bool = False) -> Fit:
        """`exact` solves least squares in each step, which a kind with peculiar features needs to finish."""
        last, before, run = -np.inf, mixture.lines, 0
        for _ in range(steps):
            sums = self._expect(mixture)
            gain, last = sums.likelihood - last, sums.likelihood
            run = run + 1 if gain > 0 else 0
            mixture = self._maximise(mixture, sums, exact or self.data.columns <= FEW_COLUMNS)
            if abs(gain) < SETTLED * len(mixture):
                break
            push = MOMENTUM * (mixture.lines - before) if run > 2 else 0
            before, mixture = mixture.lines, replace(mixture, lines=mixture.lines + push)
        else:
            mixture = replace(mixture, lines=before)
        return self.fit_of(mixture)

    def price(self, mixture: Mixture) -> Floats:
        """BIC's charge for a kind's line, noise and weight, by the tasks that the kind itself holds."""
        tasks = np.maximum(mixture.weights * len(self.data.tasks), LEAST_PAYING_TASKS)
        return (self.data.columns + 2) / 2 * np.log(tasks)

    def _expect(self, mixture: Mixture) -> _Sums:
        kinds, sums = len(mixture), _Sums(mixture)
        prior = mixture.log_shares[:, None].astype(np.float32)
        for chunk in self.chunks:
            found, residuals = _explain(mixture, chunk)
            membership, total = weigh(found.likelihood, chunk.background, prior)
            sums.likelihood += float(total.astype(float) @ chunk.trust)
            sums.tasks += membership.sum(axis=1)
            weights = (found.weights.mT * (membership[:kinds] * chunk.trust)[:, None]).reshape(kinds, -1)
            pull = weights * residuals
            sums.rows += weights @ chunk.real
            sums.squares += np.vecdot(pull, residuals) * mixture.noise**2
            sums.gradient += pull @ chunk.values[:-1].T * mixture.noise[:, None]
            sums.row_weights.append(weights)
        return sums

    def _maximise(self, mixture: Mixture, sums: _Sums, exact: bool) -> Mixture:
        variance, rows = mixture.noise[:, None] ** 2, sums.rows[:, None]
        shrink = variance * shrinkage(self.data, mixture.lines, np.tile(rows / variance, self.data.columns))
        # A line is also expected about one pooled noise from the pool's. Both precisions are in rows.
        prior = variance * self.data.columns / np.maximum((mixture.lines**2).sum(axis=1), 1)[:, None] + shrink
        gradient = sums.gradient - prior * mixture.lines + shrink * self.data.origin
        inverse = self._inverse_grams(sums, prior) if exact else None
        direction = gradient / (rows + prior) if inverse is None else np.vecdot(inverse, gradient[:, None])
        direction = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        curvature, single = np.zeros(len(mixture)), direction.astype(np.float32)
        for chunk, weights in zip(self.chunks, sums.row_weights, strict=True):
            along = single @ chunk.values[:-1]
            curvature += np.vecdot(weights * along, along)
        step = np.vecdot(gradient, direction) / (curvature + np.vecdot(prior, direction**2) + 1e-300)
        squares = sums.squares - 2 * step * np.vecdot(sums.gradient, direction) + step**2 * curvature
        used = np.minimum(np.sum(rows / (rows + prior), axis=1), sums.rows / 2)
        noise = mixture.noise_from(np.maximum(squares, 0), sums.rows - used, self.data.least_noise)
        return replace(
            mixture.reweighted(sums.tasks),
            lines=mixture.lines + step[:, None] * direction,
            noise=noise,
            covariance=None if inverse is None else noise[:, None, None] ** 2 * inverse,
        )

    def _inverse_grams(self, sums: _Sums, prior: Floats) -> Floats:
        grams = (prior + 1e-6 * sums.rows[:, None])[..., None] * np.eye(self.data.columns)
        for chunk, weights in zip(self.chunks, sums.row_weights, strict=True):
            design = chunk.values[:-1].T
            if self.data.columns <= min(FEW_COLUMNS, len(grams)):
                grams += _grams_by_pairs(design.T, weights)
            elif self.data.columns <= FEW_COLUMNS:
                grams += (weights[:, None] * design.T) @ design
            else:
                for gram, weight in zip(grams, weights, strict=True):
                    rows = np.flatnonzero(weight > LIGHT_ROW)
                    scaled = design[rows] * np.sqrt(weight[rows, None])
                    gram += scaled.T @ scaled
        return np.linalg.inv(grams)


def _grams_by_pairs(columns: Floats, weights: Floats) -> Floats:
    """(kinds, columns, columns). For many kinds it pays to multiply each pair of columns first, once."""
    grams = np.empty((len(weights), len(columns), len(columns)))
    products = np.concatenate([column * columns[place:] for place, column in enumerate(columns)])
    first, second = np.triu_indices(len(columns))
    grams[:, first, second] = grams[:, second, first] = weights @ products.T
    return grams


def _explain(mixture: Mixture, chunk: Chunk) -> tuple[Explanation, Floats]:
    """What each kind makes of the tasks, and their residuals."""
    residuals = mixture.contrasts.astype(np.float32) @ chunk.values
    by_task = residuals.reshape(len(mixture), -1, len(chunk.tasks)).mT
    return explain(chunk.seen, by_task, mixture.noise, None, None), residuals


def _chunks(data: Whitened) -> list[Chunk]:
    tasks, chunks, single = data.tasks, [], partial(np.ascontiguousarray, dtype=np.float32)
    bad = bad_row_log_density(data.squares, plain=True)
    for block in blocks_of(tasks, most_rows=CHUNK_ROWS):
        members, rows, real = block.tasks, block.rows.T, block.real.T
        values = np.ones((rows.size, data.columns + 1), np.float32)
        values[:, 1:-1], values[:, -1] = tasks.x[rows.ravel()], tasks.y[rows.ravel()]
        values *= single(np.sqrt(tasks.row_precisions[rows]) * real).reshape(-1, 1)
        seen = Observed(single(tasks.sizes[members]), bad=single(np.where(real, bad[rows], -np.inf)).T)
        trust, background = single(data.trust[members]), single(data.background[:, members])
        chunks.append(Chunk(members, values.T.copy(), single(real.ravel()), seen, trust, background))
    return chunks
