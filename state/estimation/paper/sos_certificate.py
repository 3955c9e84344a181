"""Alg. 5-6 for one cluster: a sum-of-squares certificate that its moments are bounded in every direction."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ...tasks import Floats, Mask
from .sos import (
    KEEP_ABOVE,
    Budget,
    down_weight,
    exponents,
    largest_dimension,
    lift,
    moment_map,
    positions,
)

LARGEST_SIDE = 36  # of the moment matrix: 8 dimensions at degree 4, 5 at degree 6, 3 at degree 8
FALSE_ALARMS = 0.01  # the chance that a clean cluster's farthest point is taken for an outlier
SLACK = 1.2  # on the bound for degree 2: the radius is an estimate, and y·x has heavier tails than normal

_SOLVING = threading.Lock()  # compiled programs hold their data, and are shared


@dataclass(frozen=True, eq=False)
class Witness:
    """The pseudo-distribution of a unit vector v under which some points have the largest moment."""

    scores: Floats  # (points,): τ = Ẽ⟨point, v⟩^2m
    direction: Floats  # (dimensions,): the leading eigenvector of Ẽvvᵀ


@dataclass(frozen=True, eq=False)
class Verdict:
    """What became of one cluster."""

    kept: Mask  # (points,)
    side: Mask | None = None  # (points,): one of the two parts, if the cluster should be split


@cache
def _program(variables: int, order: int) -> tuple[Any, Any, Any]:
    """Maximise Ẽp(v) over pseudo-distributions of degree 2m on the sphere. The polynomial is a parameter."""
    import cvxpy

    to_matrix, side = moment_map(variables, order), len(exponents(variables, order))
    moments, polynomial = cvxpy.Variable(to_matrix.shape[1]), cvxpy.Parameter(to_matrix.shape[1])
    matrix = cvxpy.reshape(to_matrix @ moments, (side, side), order="C")
    problem = cvxpy.Problem(cvxpy.Maximize(polynomial @ moments), [matrix >> 0, cvxpy.trace(matrix) == 1])
    return problem, polynomial, moments


def worst_moment(points: Floats, weights: Floats, order: int, budget: Budget) -> Witness | None:
    """Alg. 5 with every γ at the origin: maximise Ẽ Σ c·⟨point, v⟩^2m. None if the solve fails.

    Points of too many dimensions are first projected onto those where their fourth moments are largest.
    """
    heaviest = (points.T * (weights * np.sum(points**2, axis=1))) @ points
    frame = np.linalg.eigh(heaviest)[1][:, -largest_dimension(order, LARGEST_SIDE) :]
    lifted, to_matrix = lift(points @ frame, order), moment_map(frame.shape[1], order)
    coefficients = to_matrix.T @ ((lifted.T * weights) @ lifted).ravel()
    with _SOLVING:
        problem, polynomial, moments = _program(frame.shape[1], order)
        polynomial.value = coefficients / (np.linalg.norm(coefficients) or 1)
        if not budget.solve(problem):
            return None
        matrix = (to_matrix @ moments.value).reshape(lifted.shape[1], -1)
    scores = np.maximum(np.sum(lifted @ matrix * lifted, axis=1), 0)
    return Witness(scores, frame @ np.linalg.eigh(_second_moment(matrix, frame.shape[1], order))[1][:, -1])


def _second_moment(matrix: Floats, variables: int, order: int) -> Floats:
    """Ẽvvᵀ = Ẽ‖v‖^(2m−2)·vvᵀ, a partial trace of the moment matrix."""
    raised = exponents(variables, order - 1)[:, None] + np.eye(variables, dtype=int)
    index = positions(raised, exponents(variables, order))
    scale = np.sqrt(np.diagonal(raised, axis1=1, axis2=2) / order)
    return np.asarray(np.einsum("ai,aj,aij->ij", scale, scale, matrix[index[:, :, None], index[:, None]]))


def _worst_variance(points: Floats, weights: Floats) -> Witness:
    """The same program at degree 2, where it is an eigenvalue problem."""
    direction = np.linalg.eigh((points.T * weights) @ points)[1][:, -1]
    return Witness((points @ direction) ** 2, direction)


def moment_bound(count: int, dimensions: int, order: int) -> float:
    """B^2m: what the largest mean of ⟨point, v⟩^2m stays under, for so many standard normal points.

    In a small sample v can follow the sample's widest direction, or point at its farthest member.
    """
    from scipy.special import chdtri

    widest = (1 + math.sqrt(dimensions / count)) ** 2
    farthest = float(chdtri(dimensions, FALSE_ALARMS / count))
    if order == 1:
        return SLACK * max(widest, farthest / count)
    return SLACK**order * (math.prod(range(1, 2 * order, 2)) * widest + farthest**order / count)


def certify(
    points: Floats,
    order: int,
    budget: Budget,
    most_removed: int,
    split: Callable[[Floats, Mask], Mask | None] = lambda along, kept: None,
) -> Verdict:
    """Alg. 6 for one cluster, whose clean points have unit variance: down-weight until it is certified.

    When the certificate fails, `split` first sees the points' coordinates along the witness's direction,
    and may divide the cluster instead. The work also ends with the budget, or at `most_removed` points.
    """
    weights: Floats = np.ones(len(points))
    while not budget.spent:
        centred = points - np.average(points, axis=0, weights=weights)
        for witness, bound in _refutations(centred, weights, order, budget):
            if (side := split(centred @ witness.direction, weights >= KEEP_ABOVE)) is not None:
                return Verdict(weights >= KEEP_ABOVE, side)
            lighter = down_weight(weights, witness.scores, bound * weights.sum())
            if np.sum(lighter < KEEP_ABOVE) <= most_removed:
                weights = lighter
                break
        else:
            break
    return Verdict(weights >= KEEP_ABOVE)


def _refutations(
    points: Floats, weights: Floats, order: int, budget: Budget
) -> Iterator[tuple[Witness, float]]:
    """The witnesses that exceed their bounds: first that of degree 2, which costs no solve."""
    for each, find in ((1, _worst_variance), (order, partial(worst_moment, order=order, budget=budget))):
        witness, bound = find(points, weights), moment_bound(len(points), points.shape[1], each)
        if witness is not None and np.average(witness.scores, weights=weights) > bound:
            yield witness, bound
