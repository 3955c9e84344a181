"""The subspace that the kinds' coefficients span: Alg. 2 (robust estimation) and Alg. 4 (cross moment)."""

from dataclasses import dataclass, replace

import numpy as np

from ...tasks import PART_VALUES, Floats, Mask, Tasks
from .filtering import AdaptiveThreshold, PaperThreshold, Threshold, filter_scores, trimmed_mean

REPEATS = 3  # log₆(2/δ), for a chance of failure δ of 1%
MOST_ROUNDS = 20  # eigendecompositions for each rank in one repeat
LARGEST_VALUE = 1e6  # whitened values are clipped here, so that sums of fourth powers fit a float32
RECOMPUTE_BELOW = 0.1  # of the scatter's trace: subtracting more than the rest of it would cancel digits
SATURATION_ROWS = 16  # past this size a task counts by its rows, not its pairs, so that none dominates
LARGEST_SQUARE = 6  # times the mean y²; the tail beyond adds more noise than signal
NOISE_MARGIN = 1.15  # the largest eigenvalue of pure noise varies by about a tenth


@dataclass(frozen=True, eq=False)
class Subspace:
    """The leading directions of Σ p·wwᵀ, over kinds of weight p and coefficients w."""

    basis: Floats  # (features, dimensions), orthonormal, by falling strength
    strengths: Floats  # (dimensions,): the eigenvalues
    kept_rows: Mask  # (rows,): those that double filtering let through
    significant: int  # how many of the directions stand out from noise


def estimate_subspace(
    tasks: Tasks, dimensions: int, alpha: float, rng: np.random.Generator, threshold: str = "adaptive"
) -> Subspace:
    """Filter the rows' y·x by Alg. 2, then take the leading directions of Alg. 4's moment of the rest."""
    dimensions = min(dimensions, tasks.features)
    x, y = _single(tasks.x), _single(tasks.y)
    test: Threshold = AdaptiveThreshold(product=True)
    if threshold == "paper":
        test = PaperThreshold(nu=trimmed_mean(y**2, alpha) * np.sqrt(dimensions))
    kept = robust_subspace(x * y[:, None], dimensions, alpha, test, rng)[1]
    # A far-out x with y near 0 hides from that filter, but not from the moment of single rows.
    lengths = np.einsum("ij,ij->i", x, x)
    kept = filter_scores(lengths, kept, tasks.features, alpha, AdaptiveThreshold(product=False), rng)

    filtered = Tasks(x=x, y=y, offsets=tasks.offsets).keep_rows(kept)
    # A task that lost half of its rows is not trusted with the rest.
    weights = (2 * filtered.sizes > tasks.sizes) / (filtered.sizes + SATURATION_ROWS)
    strengths, basis = _leading(_moment(filtered, weights), tasks.features)
    # Random signs cancel the signal and leave the noise as it is.
    noise = basis.T @ _moment(filtered, weights * rng.choice([-1, 1], len(tasks))) @ basis
    significant = min(_count_significant(strengths, noise), dimensions)
    return Subspace(basis[:, :dimensions], strengths[:dimensions], kept, significant)


def _single(values: Floats) -> Floats:
    if max(values.max(initial=0), -values.min(initial=0)) > LARGEST_VALUE:
        values = np.clip(values, -LARGEST_VALUE, LARGEST_VALUE)
    return values.astype(np.float32, copy=False)


def _count_significant(strengths: Floats, noise: Floats) -> int:
    """The last eigenvalue above the noise among its own and the weaker directions.

    Stronger directions are left out, because a strong signal has strong noise of its own. A symmetric
    n×n matrix of noise has no eigenvalue much above 2/√n times its Frobenius norm.
    """
    trailing = np.diagonal((noise[::-1, ::-1] ** 2).cumsum(axis=0).cumsum(axis=1))
    edges = 2 * np.sqrt(trailing / np.arange(1, len(noise) + 1))[::-1]
    return int(np.flatnonzero(strengths > NOISE_MARGIN * edges).max(initial=-1)) + 1


def robust_subspace(
    points: Floats, rank: int, alpha: float, threshold: Threshold, rng: np.random.Generator
) -> tuple[Floats, Mask]:
    """Alg. 2: the principal subspace (features, rank) of the points that stay, and which those are.

    Double filtering is random, so it is repeated, and the run that keeps the most points wins.
    """
    scatter = _scatter(points)
    runs = []
    for _ in range(REPEATS):
        runs.append(_filter_until_stable(points, scatter, rank, alpha, threshold, rng))
        if runs[-1][1].all():
            break
    scatter, kept = max(runs, key=lambda run: int(run[1].sum()))
    return _leading(scatter, rank)[1], kept


def _filter_until_stable(
    points: Floats, scatter: Floats, rank: int, alpha: float, threshold: Threshold, rng: np.random.Generator
) -> tuple[Floats, Mask]:
    """One repeat of Alg. 2. It ends at rank 1, where points that own a single direction show most."""
    kept = np.ones(len(points), bool)
    for directions in sorted({rank, 1}, reverse=True):
        for _ in range(MOST_ROUNDS):
            basis = _leading(scatter, directions)[1].astype(points.dtype)
            projected = (part @ basis for part in np.array_split(points, points.size // PART_VALUES + 1))
            scores = np.concatenate([np.einsum("ij,ij->i", part, part) for part in projected])
            stays = filter_scores(scores, kept, directions, alpha, threshold, rng)
            if np.array_equal(stays, kept):
                break
            rest = scatter - _scatter(points[kept & ~stays])
            exact = np.trace(rest) > RECOMPUTE_BELOW * np.trace(scatter)
            scatter, kept = rest if exact else _scatter(points[stays]), stays
    return scatter, kept


def cross_moment(tasks: Tasks, weights: Floats) -> Floats:
    """Alg. 4's moment: Σ over tasks of weight · Σ (y·x)(y′·x′)ᵀ, over ordered pairs of different rows.

    This is the cross moment of two halves of a task, taken over every way of halving it. The two rows are
    independent, so each pair's expectation is wwᵀ, with no multiple of the identity.
    """
    products = tasks.x * tasks.y[:, None]
    sums = tasks.sums(products).astype(products.dtype)
    return _weighted_scatter(sums, weights) - _weighted_scatter(products, weights[tasks.owner])


def _moment(tasks: Tasks, weights: Floats) -> Floats:
    """Σ p·wwᵀ, from pairs of rows and from single rows, whose (y² − mean y²)·xxᵀ has expectation 2wwᵀ."""
    rows = weights[tasks.owner]
    terms = np.abs(weights) @ (tasks.sizes * (tasks.sizes + 1))
    if not terms:
        return np.zeros((tasks.features, tasks.features))
    squares = np.minimum(tasks.y**2, LARGEST_SQUARE * np.average(tasks.y**2, weights=np.abs(rows)))
    singles = replace(tasks, y=rows * (squares - np.average(squares, weights=np.abs(rows))))
    total = sum(cross_moment(part, weights[own]) for own, part in tasks.parts())
    return np.asarray((total + sum(_weighted_scatter(part.x, part.y) for _, part in singles.parts())) / terms)


def _scatter(points: Floats) -> Floats:
    return (points.T @ points).astype(float)


def _weighted_scatter(points: Floats, weights: Floats) -> Floats:
    return ((points.T * weights.astype(points.dtype)) @ points).astype(float)


def _leading(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]
