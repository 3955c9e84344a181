"""What the sum-of-squares programs share: monomials, down-weighting, a budget, and the choice of degree."""

from __future__ import annotations

import logging
import math
import warnings
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...tasks import Floats, Ints

log = logging.getLogger(__name__)

HIGHEST_ORDER = 4  # m, half the degree
KEEP_ABOVE = 0.5  # a point whose weight ends below this is removed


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

    def solve(self, problem: Any) -> bool:
        """Whether the cvxpy problem was solved to tolerance. A failure is counted and logged."""
        import cvxpy

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                # A warm start would make this solve depend on the one before it.
                problem.solve(
                    solver=cvxpy.SCS,
                    warm_start=False,
                    max_iters=self.iterations,
                    eps_abs=self.tolerance,
                    eps_rel=self.tolerance,
                )
            status = problem.status
        except (cvxpy.SolverError, ValueError) as error:
            status = str(error)
        return self._count(status, status == cvxpy.OPTIMAL)

    def solve_cones(self, data: dict[str, Any], cones: dict[str, Any]) -> Floats | None:
        """The solution of a program in SCS's own form, which spares a fit the import of cvxpy."""
        import scs

        limits = {"max_iters": self.iterations, "eps_abs": self.tolerance, "eps_rel": self.tolerance}
        try:
            found = scs.solve(data, cones, verbose=False, **limits)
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
