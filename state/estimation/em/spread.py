"""The spread inside a kind, β ~ N(w, Λ): where the tasks show it, and a step toward its best value.

A kind's `spread` is a factor L of Λ = noise²·LLᵀ. It has one of three shapes: a column that moves only the
intercept, a few columns, or as many as a line has. Only the last needs, and gets, a prior.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...tasks import Floats
from .mixture import Mixture

# A full spread is pulled toward independent slopes of equal variance as if by this many tasks...
ROUND_PRIOR_TASKS = 3.0
# ...and a kind's own toward the shape, but not the size, of all kinds' as if by this many.
SHARED_PRIOR_TASKS = 30.0
# The most directions of spread, which bounds the cost of an answer and the size of a model.
MAX_RANK = 40
# The most that a spread may exceed its noise by. Beyond this, double precision loses the noise.
MAX_SIZE = 1e4
# Up to this many columns the search starts from a full spread; beyond, from the directions that stand out.
FULL_COLUMNS = 16
# Chance earns about a quarter for each number of a full spread, half of whose directions come out as zero,
# and about one for each number of directions picked from many. The price is well above either.
FULL_RATE, CHOSEN_RATE = 0.5, 1.5
# And having any spread at all must pass a likelihood-ratio test at about 1%.
ANY_SPREAD_PRICE = 2.5


class Evidence:
    """Sums over tasks for each kind, with A = [1, x, y], Z = [1, x], and V the rows' relative covariance."""

    def __init__(self, mixture: Mixture) -> None:
        kinds, columns = mixture.lines.shape
        self.tasks, self.rows = np.zeros(kinds + len(mixture.outliers)), np.zeros(kinds)
        self.moments = np.zeros((kinds, columns + 1, columns + 1))  # Σ τ·AᵀV⁻¹A
        self.information = np.zeros((kinds, columns, columns))  # Σ ZᵀV⁻¹Z
        # Σ τ·ggᵀ with g = ZᵀV⁻¹·residuals; as `information` at the optimum.
        self.scatter = np.zeros((kinds, columns, columns))
        self.tails = defaultdict[float, float](float)  # the log-likelihood at each of the tails on offer
        self.likelihood = 0.0


def intercept_only(spread: Floats) -> bool:
    return spread.shape[2] == 1 and not spread[:, 1:].any()


def intercept_part(spread: Floats) -> Floats:
    """The spread that moves the intercept as much as this one does, and nothing else."""
    part = np.zeros_like(spread[:, :, :1])
    part[:, 0, 0] = np.linalg.norm(spread[:, 0], axis=1) + 1e-3
    return part


def improve(mixture: Mixture, evidence: Evidence, noise: Floats) -> Floats:
    """The spread times (information⁻¹·scatter)^½, whose fixed point is the optimum, for the new noise."""
    spread = mixture.spread
    if not mixture.rank:
        return spread
    information = evidence.information
    scatter = evidence.scatter * np.minimum(mixture.noise / noise, 2)[:, None, None] ** 2
    if len(spread) == 1:
        information, scatter = information.sum(axis=0)[None], scatter.sum(axis=0)[None]
    if intercept_only(spread):
        ratio = (scatter[:, :1, :1] + 1e-12) / (np.abs(information[:, :1, :1]) + 1e-12)
        return _capped(spread * np.sqrt(ratio))
    if mixture.rank == spread.shape[1]:
        prior_information, prior_scatter = _prior(mixture)
        information, scatter = information + prior_information, scatter + prior_scatter
    root, inverse_root = square_roots(information)
    return _capped(inverse_root @ square_roots(inverse_root @ scatter @ inverse_root)[0] @ root @ spread)


def _capped(spread: Floats) -> Floats:
    size = np.linalg.norm(spread, axis=(1, 2), keepdims=True)
    return np.asarray(spread * (MAX_SIZE / np.maximum(size, MAX_SIZE)))


def _prior(mixture: Mixture) -> tuple[Floats, Floats]:
    """An inverse Wishart: the information and scatter of imaginary tasks with known deviations."""
    covariance = mixture.spread @ mixture.spread.mT
    columns = covariance.shape[-1]
    inverse = square_roots(covariance)[1]
    inverse = inverse @ inverse
    diagonal = np.diagonal(inverse, axis1=1, axis2=2).copy()
    diagonal[:, 1:] = diagonal[:, 1:].sum(axis=1, keepdims=True) / max(columns - 1, 1)
    tasks = ROUND_PRIOR_TASKS / len(covariance)
    target = tasks * np.eye(columns) / diagonal[:, None]
    if len(covariance) > 1:
        shape = np.einsum("k,kij->ij", mixture.weights * mixture.noise**2, covariance)
        sizes = columns / np.einsum("kij,ji->k", inverse, shape)
        target += SHARED_PRIOR_TASKS * shape * sizes[:, None, None]
        tasks += SHARED_PRIOR_TASKS
    return tasks * inverse, inverse @ target @ inverse


def square_roots(matrices: Floats) -> tuple[Floats, Floats]:
    """The square roots of symmetric matrices and their inverses, with eigenvalues kept clear of zero."""
    values, vectors = np.linalg.eigh(matrices)
    roots = np.sqrt(np.maximum(values, 1e-13 * np.abs(values[..., -1:]) + 1e-30))[..., None, :]
    return (vectors * roots) @ vectors.mT, (vectors / roots) @ vectors.mT


def spread_price(mixture: Mixture, tasks: Floats) -> Floats:
    """The log-likelihood that each kind must earn for its part of the spread."""
    (copies, columns, rank), kinds = mixture.spread.shape, len(mixture)
    numbers = 1 if intercept_only(mixture.spread) else columns * rank - rank * (rank - 1) / 2
    whole = numbers * (FULL_RATE if columns <= FULL_COLUMNS or rank == columns else CHOSEN_RATE)
    own = 0 if copies == 1 else 1 if rank < columns else tasks / (tasks + SHARED_PRIOR_TASKS)
    shared = (whole + ANY_SPREAD_PRICE * (rank > 0)) / kinds
    return np.asarray(np.full(kinds, shared) + own * (whole + 1) * (1 - 1 / kinds))


def predictive(mixture: Mixture, tasks: int) -> Mixture:
    """The spread as a new task meets it: wider by the error of its estimate."""
    columns, rank = mixture.spread.shape[1:]
    seen = np.full(1, tasks) if len(mixture.spread) == 1 else tasks * mixture.weights
    if rank == columns:
        seen = np.minimum(seen + SHARED_PRIOR_TASKS, tasks)
    widening = np.sqrt(seen / np.maximum(seen - rank - 1, seen / 2))
    return replace(mixture, spread=mixture.spread * widening[:, None, None])


def directions(evidence: Evidence, shared: bool) -> Floats:
    """Spread that the kinds lack: the directions of their scatter that stand out from noise, or the first."""
    kinds, columns, _ = evidence.scatter.shape
    sums = evidence.information, evidence.scatter, np.maximum(evidence.tasks[:kinds], 1)
    information, scatter, tasks = (each.sum(axis=0)[None] if shared else each for each in sums)
    inverse_root = square_roots(information)[1]
    ratios, vectors = np.linalg.eigh(inverse_root @ scatter @ inverse_root)
    # The Marchenko-Pastur edge, about the bulk's own middle, with a margin for tasks of unequal size.
    edge = np.median(ratios, axis=1) * (1 + 1.5 * np.sqrt(columns / tasks)) ** 2
    rank = int(np.clip(np.sum(ratios > edge[:, None], axis=1).max(), 1, MAX_RANK))
    sizes = np.sqrt(np.maximum(ratios[:, -rank:] - 1, 0.01) * tasks[:, None])
    return np.asarray(0.5 * inverse_root @ vectors[:, :, -rank:] * sizes[:, None])


def pooled(mixture: Mixture) -> Floats:
    """One spread for all kinds: the strongest directions of their mean."""
    mean = np.einsum("k,kir,kjr->ij", mixture.weights, mixture.spread, mixture.spread)
    return strongest(square_roots(mean)[0][None], mixture.rank)


def strongest(spread: Floats, rank: int) -> Floats:
    left, sizes, _ = np.linalg.svd(spread, full_matrices=False)
    return np.asarray(left[:, :, :rank] * sizes[:, None, :rank])
