"""Alg. 5-6 for one cluster: a sum-of-squares certificate that its moments are bounded in every direction.

The full relaxation shares its monomials, its down-weighting, its budget and the choice of degree.
"""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...tasks import Floats, Ints, Mask

log = logging.getLogger(__name__)

HIGHEST_ORDER = 4  # m, half the degree
KEEP_ABOVE = 0.5  # a point whose weight ends below this is removed
LARGEST_SIDE = 36  # of the moment matrix: 8 dimensions at degree 4, 5 at degree 6, 3 at degree 8
FALSE_ALARMS = 0.01  # the chance that a clean cluster's farthest point is taken for an outlier
SLACK = 1.2  # on the bound for degree 2: the radius is an estimate, and y·x has heavier tails than normal


@cache
def exponents(variables: int, degree: int) -> Ints:
    """The monomials of exactly this degree, as rows of powers: (monomials, variables)."""
    factors = combinations_with_replacement(range(variables), degree)
    return np.array([np.bincount(np.array(chosen, int), minlength=variables) for chosen in factors])


def multinomials(powers: Ints) -> Floats:
    """In how many orders each monomial's factors can be written."""
    factorials = np.cumprod(np.maximum(np.arange(2 * HIGHEST_ORDER + 1.0), 1))
    return np.asarray(factorials[powers.sum(axis=-1)] / factorials[powers].prod(axis=-1))


def positions(powers: Ints, among: Ints) -> Ints:
    """Where each monomial of `powers` (..., variables) stands in the list `among`."""
    place = {tuple(row): index for index, row in enumerate(among.tolist())}
    found = [place[tuple(row)] for row in powers.reshape(-1, powers.shape[-1]).tolist()]
    return np.reshape(found, powers.shape[:-1])


def lift(points: Floats, order: int) -> Floats:
    """Each point's monomials φ of degree m, scaled so that ⟨φ(u), φ(v)⟩ = ⟨u, v⟩^m."""
    powers = exponents(points.shape[1], order)
    return np.asarray(np.prod(points[:, None, :] ** powers, axis=2) * np.sqrt(multinomials(powers)))


@cache
def moment_map(variables: int, order: int) -> Any:
    """The sparse map from a pseudo-distribution's scaled moments of degree 2m to its flattened Ẽφφᵀ.

    Its columns are orthonormal. Its transpose takes a Gram matrix Q to the polynomial φᵀQφ, whose
    coefficients come out on the monomials of `lift(·, 2m)`.
    """
    from scipy.sparse import csr_array

    half, full = exponents(variables, order), exponents(variables, 2 * order)
    columns = positions(half[:, None] + half, full).ravel()
    values = np.sqrt(np.outer(multinomials(half), multinomials(half)).ravel() / multinomials(full)[columns])
    return csr_array((values, (np.arange(len(columns)), columns)))


def largest_dimension(order: int, side: int) -> int:
    """The most variables whose monomials of degree m number at most `side`."""
    return max(count for count in range(1, side + 1) if math.comb(count + order - 1, order) <= side)


def lambert_order(rows: float, separation: float, radius: float, smallest_weight: float) -> int:
    """The paper's rule for m: the least with t ≥ m·p^(−2/m)·ρ²/Δ², by the lower branch of Lambert's W.

    With too few rows for any m, this is the m that needs the fewest, 2·log(1/p).
    """
    from scipy.special import lambertw

    entropy = -2 * math.log(smallest_weight)
    if entropy <= 0:
        return 1
    needed, held = entropy * radius**2, rows * separation**2
    branch = -lambertw(-needed / held, -1).real if math.e * needed < held else 1.0
    return min(max(math.ceil(entropy / branch), 1), HIGHEST_ORDER)


def down_weight(weights: Floats, scores: Floats, allowed: float) -> Floats:
    """Alg. 6's c ← c·(1 − τ/max τ), repeated with the same scores until Σ c·τ is at most `allowed`."""
    while True:  # each pass zeroes a weight
        weights = weights * np.maximum(1 - scores / float(scores[weights > 0].max()), 0)
        if weights @ scores <= allowed:
            return np.asarray(weights)


@dataclass
class Budget:
    """Runs SCS and counts the runs. Work is limited by solves and iterations, so results repeat."""

    limit: int
    iterations: int  # of one solve
    tolerance: float
    solves: int = 0
    failed: int = 0

    @property
    def spent(self) -> bool:
        return self.solves >= self.limit

    @property
    def _limits(self) -> dict[str, float]:
        return {"max_iters": self.iterations, "eps_abs": self.tolerance, "eps_rel": self.tolerance}

    def solve(self, problem: Any) -> bool:
        """Whether the cvxpy problem was solved to tolerance. A failure is counted and logged."""
        import cvxpy

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                # A warm start would make this solve depend on the one before it.
                problem.solve(solver=cvxpy.SCS, warm_start=False, **self._limits)
            status = problem.status
        except (cvxpy.SolverError, ValueError) as error:
            status = str(error)
        return self._count(status, status == cvxpy.OPTIMAL)

    def solve_cones(self, data: dict[str, Any], cones: dict[str, Any]) -> Floats | None:
        """The solution of a program in SCS's own form, which spares a fit the import of cvxpy."""
        import scs

        try:
            found = scs.solve(data, cones, verbose=False, **self._limits)
            status = found["info"]["status"]
        except ValueError as error:
            status = str(error)
        return np.asarray(found["x"]) if self._count(status, status == "solved") else None

    def _count(self, status: str, solved: bool) -> bool:
        self.solves += 1
        if not solved:
            self.failed += 1
            log.warning("a sum-of-squares solve ended as %r; the fit goes on without it", status)
        return solved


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
def _constraints(variables: int, order: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """SCS's data and cones for the pseudo-distributions of degree 2m on the sphere.

    Their moment matrix has trace 1 and is semidefinite. SCS takes it as a triangle of the same norm.
    """
    from scipy.sparse import csr_array, diags_array, vstack

    to_matrix, side = moment_map(variables, order), len(exponents(variables, order))
    rows, columns = np.triu_indices(side)
    triangle = diags_array(np.where(rows == columns, 1, np.sqrt(2))) @ to_matrix[rows * side + columns]
    trace = csr_array(np.eye(side).reshape(1, -1) @ to_matrix)
    data = {"A": vstack([trace, -triangle], "csc"), "b": np.append(1, np.zeros(len(rows)))}
    return data, {"z": 1, "s": [side]}


def worst_moment(points: Floats, weights: Floats, order: int, budget: Budget) -> Witness | None:
    """Alg. 5 with every γ at the origin: maximise Ẽ Σ c·⟨point, v⟩^2m. None if the solve fails.

    Points of too many dimensions are first projected onto those where their fourth moments are largest.
    """
    heaviest = (points.T * (weights * np.sum(points**2, axis=1))) @ points
    frame = np.linalg.eigh(heaviest)[1][:, -largest_dimension(order, LARGEST_SIDE) :]
    lifted, to_matrix = lift(points @ frame, order), moment_map(frame.shape[1], order)
    coefficients = to_matrix.T @ ((lifted.T * weights) @ lifted).ravel()
    data, cones = _constraints(frame.shape[1], order)
    moments = budget.solve_cones(data | {"c": -coefficients / (np.linalg.norm(coefficients) or 1)}, cones)
    if moments is None:
        return None
    matrix = (to_matrix @ moments).reshape(lifted.shape[1], -1)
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
