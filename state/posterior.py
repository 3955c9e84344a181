"""Which kind a task is of, and how it deviates from that kind."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from taskmix.state import densities, effects
from taskmix.state.blocks import blocks_of
from taskmix.state.model import Model
from taskmix.state.tasks import Floats, Ints, Mask, Rows, Tasks

# Values are clipped here, so that products and squares of them stay finite.
LARGEST = 1e60


@dataclass(frozen=True, eq=False)
class Posterior:
    probabilities: Floats  # (tasks, kinds): summing to 1, given that the task is of a known kind
    outlier: Floats  # (tasks,): the probability that it is not
    log_likelihood: Floats  # (tasks,)
    deviations: Floats  # (tasks, kinds, rank): the mean of u, were the task of that kind
    row_weights: Rows  # x is (rows, kinds): a row's weight, were its task of that kind; 0 for garbage

    def take(self, tasks: Ints | Mask) -> Posterior:
        return Posterior(
            self.probabilities[tasks],
            self.outlier[tasks],
            self.log_likelihood[tasks],
            self.deviations[tasks],
            self.row_weights.take(tasks),
        )


def bounded(values: Floats, origin: Floats | float) -> Floats:
    """The values less their origin, in double precision and clipped to what is safe to square."""
    shifted = np.subtract(values, origin, dtype=np.float64)
    if shifted.size and not -LARGEST < shifted.min() <= shifted.max() < LARGEST:
        np.clip(shifted, -LARGEST, LARGEST, out=shifted)
    return shifted


def loadings_of(spread: Floats, x: Floats) -> Floats:
    """[1, x]·spread, of shape (kinds, ..., rank) for centred rows x of shape (..., features)."""
    flat = x.reshape(-1, x.shape[-1]) @ spread[:, 1:] + spread[:, :1]
    return flat.reshape(len(spread), *x.shape[:-1], spread.shape[-1])


def classify(model: Model, tasks: Tasks) -> Posterior:
    """The posterior of each task under the model. A task with no rows gets the prior."""
    x, y = bounded(tasks.x, model.centre), bounded(tasks.y, 0.0)
    counts, pooled_noise = tasks.row_weights, model.background.noise
    rows = tasks.sums(counts)
    residuals = (y - model.levels[:, None] - model.coefficients @ x.T) / model.noise[:, None]
    pooled = ((y - model.pooled_level - x @ model.background.coefficients) / pooled_noise) ** 2
    bad = densities.bad_row_log_density(pooled) + np.log(model.noise / pooled_noise)[:, None]

    if model.rank:
        likelihood, deviations, weights = _with_spread(model, tasks, x, residuals, bad)
    else:
        likelihood, weights = _without_spread(model.tail, tasks, residuals, bad)
        deviations = np.zeros((model.kinds, len(tasks), 0))
    likelihood += np.log(model.weights)[:, None] - np.log(model.noise)[:, None] * rows
    probabilities, known = densities.normalise(likelihood)

    known += np.log1p(-model.outlier_share)
    unknown = densities.background_log_density(tasks.sums(counts * pooled), rows)
    unknown += np.log(max(model.outlier_share, 1e-300)) - rows * np.log(pooled_noise)
    total = np.logaddexp(known, unknown)
    return Posterior(
        probabilities.T,
        np.exp(unknown - total),
        total,
        deviations.swapaxes(0, 1),
        Rows(weights.T, tasks.offsets),
    )


def _without_spread(
    tail: float | None, tasks: Tasks, residuals: Floats, bad: Floats
) -> tuple[Floats, Floats]:
    """Rows are independent, so each is garbage or not by itself."""
    squares = residuals**2
    density = densities.noise_log_density(squares, tail)
    weights = densities.noise_precision(squares, tail)
    if tasks.weights is not None:
        # Rows that stand in for many keep those rows' sum of squares only under normal noise.
        stand_in = tasks.weights > 1
        density = np.where(stand_in, tasks.weights * densities.noise_log_density(squares, None), density)
        weights, bad = np.where(stand_in, tasks.weights, weights), np.where(stand_in, -np.inf, bad)
    weights *= density >= bad
    return tasks.sums(np.maximum(density, bad).T).T, weights


def _with_spread(
    model: Model, tasks: Tasks, x: Floats, residuals: Floats, bad: Floats
) -> tuple[Floats, Floats, Floats]:
    likelihood = np.zeros((model.kinds, len(tasks)))
    deviations = np.zeros((model.kinds, len(tasks), model.rank))
    weights = np.zeros_like(residuals)
    for block in blocks_of(tasks):
        likelihood[:, block.tasks], deviations[:, block.tasks], padded = effects.infer(
            loadings_of(model.relative_spread, x[block.rows]),
            residuals[:, block.rows],
            tasks.row_weights[block.rows] * block.real,
            bad[:, block.rows],
            model.tail,
        )
        weights[:, block.rows[block.real]] = padded[:, block.real]
    return likelihood, deviations, weights
