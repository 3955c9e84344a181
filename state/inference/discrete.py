"""A task's posterior under one kind, when its labels are binary or counts.

Each label is replaced by a working response with a precision, which makes the task a Gaussian one. Both are
taken about the posterior and not about its mode, so the fixed point is the Gaussian variational approximation
(Ormerod and Wand, 2012). Unlike a mode, it gets totals right when a task has only a few rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from ..blocks import Stacks, invert
from ..model.family import NEWTON_STEPS, Family, approach
from ..model.kinds import Model
from ..model.shape import Shape
from ..tasks import Floats, Ints, Rows, Tasks
from .effects import dot, manageable
from .likelihood import MAX_BAD_ROWS

# The log of the chance that a count is garbage and has a given order of magnitude.
BAD_COUNT = np.log(1e-5)
# A task of no kind follows no feature. Its η lies about so far from the pool's, and its counts are geometric.
STRANGE_SPREAD, STRANGE_SIZE = 3.0, 1.0
# No η is expected beyond this, where a chance is 0 or 1 and a count out of range.
REACH = 50.0


@dataclass(frozen=True, eq=False)
class Belief:
    """In η = base + loadings·u, the normal posterior of each task's u, and what it was made from."""

    deviation: Floats  # (tasks, rank): the mean of u
    covariance: Floats  # (tasks, rank, rank)
    likelihood: Floats  # (tasks,): a lower bound on its logarithm
    weights: Floats  # (rows,): the user's, or 0 for garbage
    mean: Floats  # (rows,): of η
    variance: Floats  # (rows,)
    point: Floats  # (rows,): the mean of η about which to take the next working response...
    doubt: Floats  # (rows,): ...and its variance
    response: Floats  # (rows,)
    precision: Floats  # (rows,)
    mass: Floats  # (rows,): the label's mean log-probability

    def put(self, tasks: Ints, rows: Ints, other: Belief) -> None:
        for place, spec in enumerate(fields(self)):
            getattr(self, spec.name)[tasks if place < 3 else rows] = getattr(other, spec.name)


@dataclass(frozen=True, eq=False)
class Prior:
    """What one kind expects of some tasks."""

    family: Family
    tasks: Tasks
    stacks: Stacks
    base: Floats  # (rows,)
    loadings: Floats  # (rows, rank)

    @classmethod
    def of(cls, family: Family, tasks: Tasks, stacks: Stacks, base: Floats, loadings: Floats) -> Prior:
        safe = loadings * np.sqrt(manageable(loadings * 1e3))[:, None]
        return cls(family, tasks, stacks, np.clip(base, -REACH, REACH), safe)

    @classmethod
    def strange(cls, family: Family, tasks: Tasks, stacks: Stacks, base: Floats) -> Prior:
        """What is expected of a task of no kind."""
        loadings = np.full((len(base), 1), STRANGE_SPREAD)
        return cls.of(replace(family, size=STRANGE_SIZE), tasks, stacks, base, loadings)

    def infer(self) -> Belief:
        """The posterior, with garbage rows given up one at a time."""
        precisions = self.tasks.precisions
        belief = self.settle(np.ones(len(self.base)) if precisions is None else precisions.astype(float))
        for _ in range(MAX_BAD_ROWS if self.family.name == "count" else 0):
            surprise = self.surprise(belief)
            if not len(hit := np.unique(self.tasks.owner[surprise > 0])):
                break
            rows, offsets = self.tasks.locate(hit)
            part, weights = self.tasks.take(hit), belief.weights[rows]
            weights[np.lexsort((-surprise[rows], part.owner))[offsets[:-1]]] = 0
            prior = Prior(self.family, part, Stacks(part), self.base[rows], self.loadings[rows])
            belief.put(hit, rows, prior.settle(weights))
        return belief

    def settle(self, weights: Floats) -> Belief:
        """A fixed number of steps, so that a task's answer doesn't depend on the others in its batch."""
        point, doubt = self.family.start(self.tasks.y, self.base), np.zeros_like(weights)
        for _ in range(NEWTON_STEPS - 1):
            point, doubt = approach(point, doubt, *self._condition(weights, point, doubt)[-2:])
        return self.step(weights, point, doubt)

    def step(self, weights: Floats, point: Floats, doubt: Floats) -> Belief:
        """The posterior from working responses about η ~ N(point, doubt)."""
        y, found = self.tasks.y, self._condition(weights, point, doubt)
        response, precision, deviation, covariance, log_det, mean, variance = found
        mass = self.family.expected_log_mass(y, mean, variance)
        by_row = np.where(weights > 0, weights * mass + precision * variance / 2, _bad_mass(y))
        likelihood = self.tasks.sums(by_row) - (dot(deviation, deviation) + log_det) / 2
        point, doubt = approach(point, doubt, mean, variance)
        rows = weights, mean, variance, point, doubt, response, precision, mass
        return Belief(deviation, covariance, likelihood, *rows)

    def surprise(self, belief: Belief) -> Floats:
        """(rows,): the log-odds that a row is garbage, by how well the task's other rows predict it."""
        own = np.minimum(belief.precision * belief.variance, 1 - 1e-9)
        pull = belief.precision * (belief.response - belief.mean)
        moved = (pull**2 * belief.variance / (1 - own) - own - np.log1p(-own)) / 2
        surprise = _bad_mass(self.tasks.y) - belief.mass + moved / np.maximum(belief.weights, 1)
        return np.where(belief.weights > 0, surprise, -np.inf)

    def _condition(self, weights: Floats, point: Floats, doubt: Floats) -> tuple[Floats, ...]:
        slope, curvature = self.family.slopes(self.tasks.y, point, doubt)
        response, precision = point + slope / curvature, weights * curvature
        weighted = self.loadings * precision[:, None]
        covariance, log_det = invert(self.stacks.gram(weighted, self.loadings))
        deviation = dot(covariance, self.tasks.sums(weighted * (response - self.base)[:, None])[:, None])
        shift, variance = deviations_at(self.stacks, self.loadings, deviation, covariance)
        return response, precision, deviation, covariance, log_det, self.base + shift, variance


def believe(model: Model, shape: Shape, tasks: Tasks) -> list[Belief]:
    """Under each kind, and last under none. All rows must be usable."""
    tasks = tasks if shape.weight else replace(tasks, precisions=None)
    stacks, shift = Stacks(tasks), shape.shift(tasks)
    priors = [Prior.of(shape.family, tasks, stacks, shift + at, own) for at, own in _kinds_at(model, tasks)]
    priors.append(Prior.strange(shape.family, tasks, stacks, shift + model.pooled_level))
    return [prior.infer() for prior in priors]


def expect(model: Model, shape: Shape, beliefs: list[Belief], queries: Rows) -> tuple[Floats, Floats]:
    """(kinds + 1, query rows): the mean and variance of η less its shift."""
    stacks, (means, variances) = Stacks(queries), np.empty((2, len(beliefs), len(queries.x)))
    strange = np.array(model.pooled_level), np.full((len(queries.x), 1), STRANGE_SPREAD)
    for kind, (base, loadings) in enumerate([*_kinds_at(model, queries), strange]):
        belief = beliefs[kind]
        shift, variances[kind] = deviations_at(stacks, loadings, belief.deviation, belief.covariance)
        means[kind] = base + shift
    if shape.family.name == "count":  # the same two moments as with the size of a task of no kind
        means[-1] -= np.log1p(1 / STRANGE_SIZE) / 2
        variances[-1] += np.log1p(1 / STRANGE_SIZE)
    return means, variances


def _kinds_at(model: Model, rows: Rows) -> Iterator[tuple[Floats, Floats]]:
    """Each kind's mean η, (rows,), and its loadings, (rows, rank)."""
    x = np.clip(rows.x - model.centre, -1e60, 1e60)
    bases = model.levels[:, None] + model.coefficients @ x.T
    return zip(bases, model.spread[:, :1] + x @ model.spread[:, 1:], strict=True)


def deviations_at(
    stacks: Stacks, loadings: Floats, deviation: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """The mean and variance of loadings·u at each row."""
    variance = dot(stacks.times(loadings, covariance), loadings)
    return dot(loadings, deviation[stacks.rows.owner]), np.maximum(variance, 0)


def _bad_mass(y: Floats) -> Floats:
    return np.asarray(BAD_COUNT - np.log1p(y))
