"""Alg. 8 (radii) and Alg. 9 (classification and robust least squares)."""

from dataclasses import dataclass

import numpy as np

from ...tasks import Floats, Ints, Mask, Tasks
from .filtering import AdaptiveThreshold, filter_scores, trimmed_mean

SMALLEST_RADIUS = 1e-4  # of a target of scale 1: keeps likelihoods finite when there is no noise
CALIBRATION_DRAWS = 4000  # fix the bias of a trimmed mean of χ² values to about 2%
PRIOR_ROWS = 1.0  # the start counts as this many rows, which settles directions that the rows don't span
MOST_ROUNDS = 6  # of filtering and refitting
POWER_STEPS = 8  # a direction that corruption inflates stands out, so it is found quickly
ROWS_PER_FEATURE = 4  # with fewer, the widest direction merely points at single rows
KIND_ALPHA = 0.15  # corruption may gather in one kind; α/p is believed up to this share


@dataclass(frozen=True, eq=False)
class Clustering:
    """Clusters of heavy tasks: what Alg. 7-8 hand to Alg. 9."""

    labels: Ints  # (tasks,); -1 for a task that was removed
    coefficients: Floats  # (clusters, features)
    intercepts: Floats  # (clusters,)
    radii: Floats  # (clusters,): the root mean square residual
    solves: int = 0  # sum-of-squares programs
    failed_solves: int = 0


@dataclass(frozen=True, eq=False)
class Kinds:
    """The result of Alg. 9, with one kind for each cluster."""

    coefficients: Floats  # (kinds, features)
    intercepts: Floats  # (kinds,)
    noise: Floats  # (kinds,)
    weights: Floats  # (kinds,), positive and summing to 1
    removed_rows: int


def squared_errors(tasks: Tasks, coefficients: Floats, intercepts: Floats) -> Floats:
    """Each task's sum of squared residuals under each regression: (tasks, regressions)."""
    fitted = tasks.x @ coefficients.T.astype(tasks.x.dtype)
    return tasks.sums((tasks.y[:, None] - intercepts - fitted) ** 2)


def most_likely(errors: Floats, sizes: Ints, radii: Floats, counts: Ints) -> Ints:
    """Alg. 9's classification of tasks by their squared errors, with the clusters' sizes as a prior."""
    cost = errors / (2 * radii**2) + np.outer(sizes, np.log(radii)) - np.log(counts)
    return np.asarray(cost.argmin(axis=1))


def estimate_radius(errors: Floats, sizes: Ints, alpha: float, rng: np.random.Generator) -> float:
    """Alg. 8: the root of a trimmed mean, over one cluster's tasks, of their mean squared residuals.

    Those are skewed, most of all for small tasks, so the trimmed mean is divided by what normal noise
    of variance 1 gives for tasks of the same sizes.
    """
    trimmed = int(2 * alpha * len(sizes)) / (2 * len(sizes)) + 1e-9  # the α that whole tasks amount to
    rows = rng.choice(sizes, CALIBRATION_DRAWS)
    bias = trimmed_mean(rng.chisquare(rows) / rows, trimmed) if alpha else 1.0
    return max(float(np.sqrt(trimmed_mean(errors / sizes, alpha) / bias)), SMALLEST_RADIUS)


def classify_and_regress(
    tasks: Tasks, clustering: Clustering, alpha: float, rng: np.random.Generator
) -> Kinds:
    """Alg. 9: give each task to its most likely cluster, then fit each cluster's rows robustly."""
    lines = np.column_stack([clustering.coefficients, clustering.intercepts])
    noise = clustering.radii.copy()
    counts = np.bincount(clustering.labels[clustering.labels >= 0], minlength=len(lines)) + 1
    errors = squared_errors(tasks, clustering.coefficients, clustering.intercepts)
    labels = np.where(tasks.sizes > 0, most_likely(errors, tasks.sizes, noise, counts), -1)
    weights = np.maximum(np.bincount(labels[labels >= 0], minlength=len(lines)), 1.0)
    weights /= weights.sum()
    removed = 0
    for kind in np.unique(labels[labels >= 0]):
        members = tasks.take(labels == kind)
        design = np.column_stack([members.x, np.ones(len(members.y))])
        share = round(max(alpha, min(alpha / float(weights[kind]), KIND_ALPHA)), 2)
        lines[kind], kept = robust_least_squares(design, members.y, lines[kind], share, rng)
        errors = members.sums((members.y - design @ lines[kind]) ** 2)
        noise[kind] = estimate_radius(errors, members.sizes, share, rng)
        removed += int(np.sum(~kept))
    return Kinds(lines[:, :-1], lines[:, -1], noise, weights, removed)


def robust_least_squares(
    x: Floats, y: Floats, start: Floats, alpha: float, rng: np.random.Generator
) -> tuple[Floats, Mask]:
    """Alg. 9's filter-based regression, after Diakonikolas, Kong and Stewart: coefficients and rows kept.

    Rows can move least squares only by inflating the residuals r, or the variance of x or of r·x in some
    direction. Each round filters all three and refits, until nothing more goes. x should be about white.
    """
    normal, product = AdaptiveThreshold(product=False), AdaptiveThreshold(product=True)
    lengths = np.einsum("ij,ij->i", x, x)
    kept = filter_scores(lengths, np.ones(len(y), bool), 1, alpha, normal, rng)
    coefficients, gram = start, _gram(x[kept])
    ridge = (PRIOR_ROWS + 1e-12 * np.trace(gram)) * np.eye(len(start))  # the second term absorbs rounding
    unexplained = y - x @ start
    for round_ in range(MOST_ROUNDS):
        before = kept
        residuals = y - x @ coefficients
        kept = filter_scores(residuals**2 + SMALLEST_RADIUS**2, kept, 1, alpha, normal, rng)
        if len(y) >= ROWS_PER_FEATURE * len(start):
            kept = filter_scores(_widest(x, 1.0 * kept, rng) ** 2, kept, 1, alpha, normal, rng)
            pull = residuals * _widest(x, kept * residuals**2, rng)
            kept = filter_scores(pull**2 + SMALLEST_RADIUS**2, kept, 1, alpha, product, rng)
        if round_ and np.array_equal(kept, before):
            break
        gram -= _gram(x[before & ~kept])
        coefficients = start + np.linalg.solve(gram + ridge, (kept * unexplained) @ x)
    return coefficients, kept


def _gram(rows: Floats) -> Floats:
    return rows.T @ rows


def _widest(x: Floats, weights: Floats, rng: np.random.Generator) -> Floats:
    """The rows' coordinates along the leading eigenvector of Σ weight·xxᵀ, by power iteration."""
    direction: Floats = rng.normal(size=(x.shape[1],))
    for _ in range(POWER_STEPS):
        direction = (weights * (x @ direction)) @ x
        direction /= np.linalg.norm(direction) or 1
    return x @ direction
