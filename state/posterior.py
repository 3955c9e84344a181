"""Which kind a task is of, and how it deviates from that kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from taskmix.state import densities, effects
from taskmix.state.blocks import blocks_of
from taskmix.state.model import Model
from taskmix.state.tasks import Floats, Ints, Mask, Rows, Tasks, offsets_of

# Values are clipped here, so that products and squares of them stay finite.
LARGEST = 1e60


@dataclass(frozen=True, eq=False)
class Posterior:
    probabilities: Floats  # (tasks, kinds): summing to 1, given that the task is of a known kind
    outlier: Floats  # (tasks,): the probability that it is not
    log_likelihood: Floats  # (tasks,)
    deviations: Floats  # (tasks, kinds, rank): the mean of u, were the task of that kind
    precision: Floats  # (tasks, kinds): the mean of τ, likewise
    row_weights: Rows  # x is (rows, kinds): a row's weight, were its task of that kind; 0 for garbage

    @classmethod
    def concatenate(cls, parts: Sequence[Posterior]) -> Posterior:
        """One posterior from one or more under the same model."""
        by_task = [np.concatenate([getattr(part, spec.name) for part in parts]) for spec in fields(cls)[:-1]]
        weights = np.concatenate([part.row_weights.x for part in parts])
        offsets = offsets_of(np.concatenate([part.row_weights.sizes for part in parts]))
        return cls(*by_task, row_weights=Rows(weights, offsets))  # type: ignore[misc]

    def take(self, tasks: Ints | Mask) -> Posterior:
        return Posterior(
            self.probabilities[tasks],
            self.outlier[tasks],
            self.log_likelihood[tasks],
            self.deviations[tasks],
            self.precision[tasks],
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
    bad = densities.bad_row_log_density(pooled, model.plain) + np.log(model.noise / pooled_noise)[:, None]

    if model.plain:
        likelihood, weights = _independent_rows(tasks, residuals, bad)
        deviations, precision = np.zeros((model.kinds, len(tasks), 0)), np.ones_like(likelihood)
    else:
        likelihood, weights, deviations, precision = _dependent_rows(model, tasks, x, residuals, bad)
    likelihood += np.log(model.weights)[:, None] - np.log(model.noise)[:, None] * rows
    probabilities, known = densities.normalise(likelihood)
    known += np.log1p(-model.outlier_share)

    shares = np.log(np.maximum(model.outlier_share * np.array(model.background.sizes), 1e-300))
    by_size = densities.background_log_densities(tasks.sums(counts * pooled), rows) + shares[:, None]
    unknown = densities.normalise(by_size)[1] - rows * np.log(pooled_noise)
    total = np.logaddexp(known, unknown)
    return Posterior(
        probabilities.T,
        np.exp(unknown - total),
        total,
        deviations.swapaxes(0, 1),
        precision.T,
        Rows(weights.T, tasks.offsets),
    )


def _independent_rows(tasks: Tasks, residuals: Floats, bad: Floats) -> tuple[Floats, Floats]:
    """The tasks' log-likelihoods and the rows' weights, when each row is garbage or not by itself."""
    density = densities.log_density(residuals**2, 1.0, None)
    if tasks.weights is None:
        return tasks.sums(np.maximum(density, bad).T).T, (density >= bad).astype(float)
    bad = np.where(tasks.weights > 1, -np.inf, bad)
    return tasks.sums((tasks.weights * np.maximum(density, bad)).T).T, tasks.weights * (density >= bad)


def _dependent_rows(
    model: Model, tasks: Tasks, x: Floats, residuals: Floats, bad: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The same, and the tasks' deviations and precisions."""
    likelihood, precision = np.zeros((model.kinds, len(tasks))), np.ones((model.kinds, len(tasks)))
    deviations = np.zeros((model.kinds, len(tasks), model.rank))
    weights = np.zeros_like(residuals)
    for block in blocks_of(tasks):
        found, likelihood[:, block.tasks], padded = effects.infer(
            loadings_of(model.relative_spread, x[block.rows]),
            residuals[:, block.rows],
            tasks.row_weights[block.rows] * block.real,
            bad[:, block.rows],
            model.tail,
        )
        deviations[:, block.tasks] = found.deviation
        precision[:, block.tasks] = densities.precision(found.misfit, found.rows, model.tail)
        weights[:, block.rows[block.real]] = padded[:, block.real]
    pooled = weights * (residuals * (model.noise / model.background.noise)[:, None]) ** 2
    likelihood -= densities.overreach(tasks.sums(pooled.T).T, tasks.sums(weights.T).T)
    return likelihood, weights, deviations, precision
