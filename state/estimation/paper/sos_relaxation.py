"""Alg. 5-7 in full: the clustering relaxation, outlier removal, and re-clustering. For small problems."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...tasks import Floats, Ints, Mask
from .sos import KEEP_ABOVE, Budget, down_weight, exponents, moment_map, multinomials

MOST_POINTS = 60  # each has two matrix variables
LARGEST_SIDE = 15  # of a point's moment matrix: 4 dimensions at degree 4, and 2 at degrees 6 and 8
CLOSE_ENOUGH = 1.5  # times the final radius, which the shrinking radius only approaches
BALL_WIDTH = 1 / 3  # of the radius: γ is only that well known, and kinds are about a radius apart
SAME_CLUSTER = 3  # standard errors of a point, B/√(2m): balls with nearer means are parts of one cluster
SMALLEST_BALL = 0.25  # of the rarest kind's share: Alg. 7 allows for 4/p clusters


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The saddle point of Alg. 5."""

    centres: Floats  # (points, dimensions): Ẽγ, each point's estimate of its own cluster's mean
    scores: Floats  # (points,): τ, whose weighted sum is the optimum


def basic_relaxation(
    points: Floats, weights: Floats, order: int, multiplier: float, budget: Budget
) -> Relaxed | None:
    """Alg. 5 as one semidefinite program: min over γ, max over ξ and ζ, of Σ c·τ. None if the solve fails.

    Each γ becomes a pseudo-distribution, and each inner maximum is replaced by its dual:
    minimise a + λ·trace(Y), such that a‖v‖^2m − Σ c·Ẽ⟨β̂ − γ, v⟩^2m is a sum of squares in v, and
    so is Ẽ_Y⟨·, z⟩^2m − c·Ẽ⟨γ, z⟩^2m in z, for each point. The multipliers of those are ξ and ζ.
    """
    import cvxpy

    count, dimensions = points.shape
    form, affine = moment_map(dimensions, order), moment_map(dimensions + 1, order)
    side = len(exponents(dimensions, order))
    sphere = form.T @ np.eye(side).ravel()  # the coefficients of ‖v‖^2m
    shifts, plain = _shifts(points, order), _shifts(np.zeros((1, dimensions)), order)[0]

    def squares() -> Any:
        return form.T @ cvxpy.vec(cvxpy.Variable((side, side), PSD=True), order="C")

    moments = cvxpy.Variable((count, affine.shape[1]))  # of (1, γ)
    level, envelope = cvxpy.Variable(), cvxpy.Variable(form.shape[1])
    misfit = np.hstack(list(weights[:, None, None] * shifts)) @ cvxpy.vec(moments, order="C")
    fits = level * sphere - misfit == squares()
    covers = [envelope - weights[i] * plain @ moments[i] == squares() for i in range(count)]
    valid = [_square(affine @ moments[i]) >> 0 for i in range(count)]
    problem = cvxpy.Problem(
        cvxpy.Minimize(level + multiplier * sphere @ envelope),
        [fits, *covers, *valid, _square(form @ envelope) >> 0, moments[:, 0] == 1],
    )
    if not budget.solve(problem):
        return None
    zetas = np.array([cover.dual_value for cover in covers])
    scores = np.einsum("a,iab,ib->i", fits.dual_value, shifts, moments.value)
    scores += np.sum(zetas * (moments.value @ plain.T), axis=1)
    return Relaxed(moments.value[:, 1 : dimensions + 1] / math.sqrt(2 * order), np.maximum(-scores, 0))


def _square(flat: Any) -> Any:
    side = math.isqrt(flat.size)
    return flat.reshape((side, side), order="C")


def _shifts(points: Floats, order: int) -> Floats:
    """For each point β̂, the matrix that takes the moments of (1, γ) to those of β̂ − γ, of degree 2m."""
    from scipy.special import comb

    target, source = exponents(points.shape[1], 2 * order), exponents(points.shape[1] + 1, 2 * order)
    binomials = np.prod(comb(target[:, None], source[:, 1:]) * (-1.0) ** source[:, 1:], axis=2)
    rest = np.prod(points[:, None, None] ** np.maximum(target[:, None] - source[:, 1:], 0), axis=3)
    return np.asarray(rest * binomials * np.sqrt(multinomials(target)[:, None] / multinomials(source)))


def outlier_removal(
    points: Floats, bound: float, order: int, smallest_weight: float, radius: float, budget: Budget
) -> tuple[Floats, Floats] | None:
    """Alg. 6: down-weight points until Alg. 5 succeeds. Gives γ and c, or None if it never did.

    `bound` is B, on the clusters' moments, and `radius` is ρ, on the lengths of their means.
    """
    # Γ = nB^2m and λ = pΓ/ρ^2m. The solver sees the program divided by Γ, in units of the radius.
    threshold = len(points) * (bound / radius) ** (2 * order)
    multiplier = smallest_weight * threshold
    # No clean point lies beyond this reach, and powers of far points would stall the solver.
    reach = radius + bound * (math.sqrt(points.shape[1]) + 1)
    weights, centres = 1.0 * (np.linalg.norm(points, axis=1) <= reach), points.copy()
    while not budget.spent and (live := weights > 0).any():
        scaled = points[live] / radius, weights[live] / threshold
        relaxed = basic_relaxation(*scaled, order, multiplier, budget)
        if relaxed is None:
            break
        if weights[live] @ relaxed.scores <= 2 * threshold:
            centres[live] = relaxed.centres * radius
            return centres, weights
        weights[live] = down_weight(weights[live], relaxed.scores, threshold)
    return None


def recluster(points: Floats, bound: float, order: int, smallest_weight: float, budget: Budget) -> Ints:
    """Alg. 7: run Alg. 6 about each current centre, cover the γ with balls, and shrink the radius.

    The points are in units of ρ. Gives each point's cluster, or -1; all -1 if no round was completed.
    """
    final = bound * smallest_weight ** (-1 / order) / 2
    centres: Floats = np.zeros((1, points.shape[1]))
    radius, labels = 1.0, np.full(len(points), -1)
    while len(centres):
        candidates, owners = [], []
        for centre in centres:
            found = outlier_removal(points - centre, bound, order, smallest_weight, radius, budget)
            if found is None:
                return labels
            owners.append(np.flatnonzero(found[1] >= KEEP_ABOVE))
            candidates.append(centre + found[0][owners[-1]])
        members = np.concatenate(owners) == np.arange(len(points))[:, None]
        width = max(bound, BALL_WIDTH * radius)
        labels = _cover(np.concatenate(candidates), members, width, SMALLEST_BALL * smallest_weight)
        labels, centres = _consolidate(points, labels, SAME_CLUSTER * bound / math.sqrt(2 * order))
        if radius <= CLOSE_ENOUGH * final:
            break
        radius = math.sqrt(radius * final)
    return labels


def _cover(candidates: Floats, members: Mask, radius: float, least_share: float) -> Ints:
    """Greedily take the ball that holds a γ of the most points not yet covered."""
    near = np.linalg.norm(candidates[:, None] - candidates, axis=2) <= radius
    holds = members @ near  # (points, balls)
    labels = np.full(len(members), -1)
    while (counts := holds[labels < 0].sum(axis=0)).max(initial=0) >= max(least_share * len(members), 1):
        labels[(labels < 0) & holds[:, counts.argmax()]] = labels.max() + 1
    return labels


def _consolidate(points: Floats, labels: Ints, distance: float) -> tuple[Ints, Floats]:
    """Join balls whose means are within `distance`. Gives the covered points' labels, and the means."""
    while True:
        balls = np.unique(labels[labels >= 0])
        if not len(balls):
            return labels, points[:0]
        means = np.array([points[labels == ball].mean(axis=0) for ball in balls])
        gaps = np.linalg.norm(means[:, None] - means, axis=2) + np.diag(np.full(len(balls), np.inf))
        if gaps.min() > distance:
            nearest = np.linalg.norm(points[:, None] - means, axis=2).argmin(axis=1)
            return np.where(labels < 0, -1, nearest), means
        one, other = divmod(int(gaps.argmin()), len(balls))
        labels = np.where(labels == balls[other], balls[one], labels)
