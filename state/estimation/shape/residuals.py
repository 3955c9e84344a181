"""What a model leaves unexplained, and how those residuals covary: all that shared terms are fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...blocks import Stacks, invert
from ...inference.effects import dot, manageable
from ...inference.posterior import (
    believed,
    bounded,
    classify,
    design_of,
    draw_kinds,
    fitted_by_kind,
    reciprocal,
)
from ...model.densities import trust
from ...model.kinds import Model
from ...model.shape import Shape
from ...tasks import Floats, Ints, Tasks


@dataclass(frozen=True, eq=False)
class Residuals:
    """Within a task, their inverse covariance is diag(weights) − pulls·pullsᵀ."""

    tasks: Tasks  # y is the residual
    design: Floats  # (rows, columns): 1 and the standardised features
    weights: Floats  # (rows,): next to 0 for what the robust stage gave up
    pulls: Floats  # (rows, rank)
    known_scale: bool  # whether that covariance is the family's own, or may be too large by any factor

    @classmethod
    def of(cls, model: Model, shape: Shape, tasks: Tasks, rng: np.random.Generator) -> Residuals:
        """Of usable rows. Each task's kind is drawn: taking the likeliest would bend the residuals."""
        # The responses are the labels as observations of η less its shift, of shape (kinds or 1, rows).
        if discrete := shape.family.discrete:
            posterior, beliefs = believed(model, shape, tasks)
            responses = np.array([belief.response for belief in beliefs[:-1]]) - shape.shift(tasks)
        else:
            posterior = classify(model, tasks)
            responses = bounded(shape.family.link(tasks.y), shape.shift(tasks))
        drawn = draw_kinds(posterior.probabilities[:, :-1], rng)
        kind, rows, owner = drawn[tasks.owner], np.arange(len(tasks.y)), tasks.owner
        design = design_of(model, tasks.x)
        standard = design * np.append(1, reciprocal(model.scale))
        # A kind of constant garbage has no noise, and would outweigh all the others.
        weights = posterior.row_weights.x[rows, kind] / np.maximum(model.noise, model.usual_noise)[kind] ** 2
        loadings = np.zeros((len(rows), max(model.rank, 1)))
        for each, spread in enumerate(model.spread):
            loadings[kind == each, : model.rank] = design[kind == each] @ spread
        weights *= manageable(loadings * np.sqrt(weights)[:, None])
        stacks, weighted = Stacks(tasks), loadings * weights[:, None]
        covariance, _ = invert(stacks.gram(weighted, loadings))
        sizes, directions = np.linalg.eigh(covariance)
        pulls = stacks.times(weighted, directions * np.sqrt(np.maximum(sizes, 0))[:, None])
        heed = posterior.precision[np.arange(len(drawn)), drawn] * (1 - posterior.outlier)
        heed *= trust(tasks.sums(np.mean(standard**2, axis=1)) / np.maximum(tasks.sizes, 1)) ** 2
        residuals = replace(tasks, y=(responses - fitted_by_kind(model, tasks.x)[:-1])[kind, rows])
        return cls(residuals, standard, weights * heed[owner], pulls * np.sqrt(heed)[owner, None], discrete)

    def plus(self, values: Floats) -> Residuals:
        return replace(self, tasks=replace(self.tasks, y=self.tasks.y + values))

    def take(self, tasks: Ints) -> Residuals:
        rows, chosen = self.tasks.locate(tasks)[0], self.tasks.take(tasks)
        return Residuals(chosen, self.design[rows], self.weights[rows], self.pulls[rows], self.known_scale)

    def project(self, values: Floats) -> Floats:
        """The inverse covariance times values of shape (rows,)."""
        shared = self.tasks.sums(self.pulls * values[:, None])
        return self.weights * values - dot(self.pulls, shared[self.tasks.owner])

    def moments(self, columns: Floats) -> Floats:
        """columnsᵀ·inverse covariance·columns."""
        shared = Stacks(self.tasks).gram(self.pulls, columns).reshape(-1, columns.shape[1])
        rooted = columns * np.sqrt(self.weights)[:, None]
        return rooted.T @ rooted - shared.T @ shared
