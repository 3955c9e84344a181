"""Clusters of heavy tasks, as sufficient statistics in the subspace: a first partition, then Alg. 5-8."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...errors import TooLittleData
from ...options import FitOptions
from ...tasks import Floats, Ints, Mask, Tasks
from . import sos_relaxation
from .regression import SMALLEST_RADIUS, Clustering, estimate_radius, most_likely, squared_errors
from .sos import Budget, certify, lambert_order, largest_dimension

RIDGE = 1.0  # times the residual variance: a unit normal prior on coefficients, as y has scale 1
MOST_SWEEPS = 10  # of reassignment; clear clusters settle in two or three
MISFIT = 3.0  # a task whose mean squared residual is this many times its cluster's median is not like it
LEVERAGE = 4.0  # a task's weight falls once its mean ‖x‖² is this many times the median
log = logging.getLogger(__name__)

MOST_TASKS = 1000  # are clustered; the others then join the cluster that suits them
MOST_ROWS = 128  # of a task are used: enough to tell kinds apart, and no task outvotes the others
MOST_CLUSTERS = 64
FEWEST_SEEDS = 12  # first clusters, however small the subspace: there may be more kinds than features
SMALLEST_CLUSTER = 3  # tasks; also the mean size of the first clusters when tasks are few
ISOLATED = 3.0  # times the median distance to the second-nearest task; such a task seeds no cluster
MOST_ADDED = 8  # directions that the heavy tasks may add to the subspace
EDGE_MARGIN = 1.3  # over the largest eigenvalue that noise gives
CERTIFICATE_SOLVES = 64  # one for each of 32 kinds, and as many for removing and splitting
CERTIFICATE_ITERATIONS = 2000  # a solve takes about 100
CERTIFICATE_TOLERANCE = 1e-3  # far finer than the slack in the bound
RELAXATION_SOLVES = 40  # three rounds for five kinds, with outlier removal
RELAXATION_ITERATIONS = 2500  # a solve takes a few hundred
RELAXATION_TOLERANCE = 3e-3  # γ is only needed to within a cluster's width


@dataclass(frozen=True, eq=False)
class Projected:
    """Each task's Σ zzᵀ over its rows z = [Uᵀx, 1, y]. A `line` is coefficients and then the intercept."""

    grams: Floats  # (tasks, dimensions + 2, dimensions + 2)

    @classmethod
    def of(cls, tasks: Tasks, basis: Floats) -> Projected:
        padded = np.zeros((len(tasks), tasks.sizes.max(), basis.shape[1] + 2))
        place = np.arange(len(tasks.y)) - tasks.offsets[tasks.owner]
        padded[tasks.owner, place] = np.column_stack([tasks.x @ basis, np.ones(len(tasks.y)), tasks.y])
        return cls(padded.mT @ padded)

    def __len__(self) -> int:
        return len(self.grams)

    @cached_property
    def sizes(self) -> Ints:
        return np.rint(self.grams[:, -2, -2]).astype(int)

    @cached_property
    def trust(self) -> Floats:
        """Below 1 for tasks of far-out x, which would otherwise decide any regression that they join."""
        spread = np.einsum("nii->n", self.grams[:, :-1, :-1]) / self.sizes
        return np.asarray(np.minimum(LEVERAGE * np.median(spread) / spread, 1) ** 2)

    def totals(self, labels: Ints, weights: Floats) -> Floats:
        """The weighted sum of the Gram matrices in each cluster."""
        members = (labels == np.arange(labels.max() + 1)[:, None]) * weights
        return np.tensordot(members, self.grams, 1)

    def errors(self, lines: Floats) -> Floats:
        """Each task's sum of squared residuals about each line: (tasks, lines)."""
        full = np.column_stack([lines, -np.ones(len(lines))])
        return np.maximum(np.tensordot(self.grams, full[:, :, None] * full[:, None], ((1, 2), (1, 2))), 0)

    def fit(self, labels: Ints) -> tuple[Floats, Floats]:
        """Each cluster's line and radius, with less weight on the members that fit it worst."""
        weights = self.trust
        for _ in range(2):
            lines = regress(self.totals(labels, weights))[0]
            own = self.errors(lines)[np.arange(len(self)), labels] / self.sizes + SMALLEST_RADIUS**2
            typical = np.array([np.median(own[labels == cluster]) for cluster in range(len(lines))])
            weights = self.trust * np.minimum(MISFIT * typical[labels] / own, 1) ** 2
        lines, variances = regress(self.totals(labels, weights))
        return lines, np.sqrt(variances)

    def gradients(self, line: Floats) -> Floats:
        """Σ r·[Uᵀx, 1] / √t for each task: the paper's β̂ about the line, scaled to the radius."""
        sums = self.grams[:, :-1] @ np.append(-line, 1)
        return np.asarray(sums / np.sqrt(self.sizes[:, None]))


def regress(grams: Floats) -> tuple[Floats, Floats]:
    """The ridge regression of each Gram matrix, and its residual variance."""
    xx, xy, yy, rows = grams[:, :-1, :-1], grams[:, :-1, -1], grams[:, -1, -1], grams[:, -2, -2]
    identity = np.eye(xx.shape[1])
    floor = 1e-12 * np.einsum("nii->n", xx) + SMALLEST_RADIUS**2  # keeps singular matrices solvable
    variances = np.minimum(yy / rows, 1)
    for _ in range(2):  # the second pass shrinks by the noise that the first one found
        ridge = RIDGE * np.minimum(variances, 1) + floor
        lines = np.linalg.solve(xx + ridge[:, None, None] * identity, xy[..., None])[..., 0]
        errors = yy - np.sum(lines * (xy + ridge[:, None] * lines), axis=1)
        variances = np.maximum(errors / np.maximum(rows - len(identity), rows / 4), SMALLEST_RADIUS**2)
    return lines, variances


def renumber(labels: Ints) -> Ints:
    """The same clusters, numbered from 0 without gaps. -1 stays."""
    return np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))


def reassign(tasks: Projected, labels: Ints) -> Ints:
    """Move each task to its most likely cluster and refit, until nothing moves. -1 stays."""
    for _ in range(MOST_SWEEPS):
        labels = renumber(labels)
        lines, radii = tasks.fit(labels)
        best = most_likely(tasks.errors(lines), tasks.sizes, radii, np.bincount(labels[labels >= 0]))
        if np.array_equal(best[labels >= 0], labels[labels >= 0]):
            break
        labels = np.where(labels < 0, -1, best)
    return renumber(labels)


def costs(tasks: Projected, totals: Floats, counts: Ints) -> Floats:
    """Each cluster's part of the partition's BIC, labels included. Lower is better."""
    fit = totals[:, -2, -2] * np.log(regress(totals)[1])
    parameters = totals.shape[1] * (np.log(len(tasks)) - 1)  # the unbiased variance has charged 1 for each
    return np.asarray(fit - 2 * counts * np.log(counts) + parameters)


def merge(tasks: Projected, labels: Ints, fewest: int) -> Ints:
    """Join the best pair of clusters for as long as that lowers the BIC, down to `fewest` clusters."""
    totals, counts = tasks.totals(labels, tasks.trust), np.bincount(labels[labels >= 0])
    alone = costs(tasks, totals, counts)
    gains = np.full((len(counts), len(counts)), -np.inf)

    def compare(one: int, others: Ints) -> None:
        joined = costs(tasks, totals[one] + totals[others], counts[one] + counts[others])
        gains[one, others] = gains[others, one] = alone[one] + alone[others] - joined

    for cluster in range(1, len(counts)):
        compare(cluster, np.arange(cluster))
    while np.count_nonzero(counts) > fewest and gains.max() > 0:
        one, other = divmod(int(gains.argmax()), len(counts))
        labels = np.where(labels == other, one, labels)
        totals[one] += totals[other]
        alone[one] += alone[other] - gains[one, other]
        counts[one], counts[other] = counts[one] + counts[other], 0
        gains[other] = gains[:, other] = -np.inf
        compare(one, np.setdiff1d(np.flatnonzero(counts), [one]))
    return renumber(labels)


def cluster_heavy(
    heavy: Tasks, basis: Floats, alpha: float, options: FitOptions, rng: np.random.Generator
) -> Clustering:
    """Cluster the heavy tasks in the span of `basis` (features, dimensions), and estimate radii (Alg. 8).

    The data decides how many clusters there are; `options.k` only stops merging.
    """
    chosen = np.sort(rng.permutation(np.flatnonzero(heavy.sizes))[:MOST_TASKS])
    if not len(chosen):
        raise TooLittleData("there are no heavy tasks to cluster: send tasks with more rows")
    sample = heavy.take(chosen).thinned(MOST_ROWS)
    tasks = Projected.of(sample, basis)
    budget = Budget(CERTIFICATE_SOLVES, CERTIFICATE_ITERATIONS, CERTIFICATE_TOLERANCE)
    relaxation = Budget(RELAXATION_SOLVES, RELAXATION_ITERATIONS, RELAXATION_TOLERANCE)
    labels = settle(tasks, first_partition(tasks, options.k), options.k)
    order = choose_order(tasks, labels, options.sos_degree)

    basis = _widen(sample, basis, tasks, labels)
    tasks = Projected.of(sample, basis)
    if options.clustering == "sos":
        labels = relax(tasks, labels, order, relaxation, rng)
    labels = certify_clusters(tasks, settle(tasks, labels, options.k), alpha, order, budget)

    lines, radii = tasks.fit(labels)
    coefficients, intercepts = lines[:, :-1] @ basis.T, lines[:, -1]
    errors = squared_errors(heavy, coefficients, intercepts)
    everyone = _classify(errors, heavy.sizes, radii, labels)
    everyone[chosen] = labels
    for cluster in range(len(lines)):
        members = everyone == cluster
        radii[cluster] = estimate_radius(errors[members, cluster], heavy.sizes[members], alpha, rng)
    solves, failed = budget.solves + relaxation.solves, budget.failed + relaxation.failed
    return Clustering(everyone, coefficients, intercepts, radii, solves, failed)


def first_partition(tasks: Projected, k: int | None) -> Ints:
    """More clusters than there can be kinds, by Ward's linkage of the tasks' own regressions."""
    from scipy.cluster.hierarchy import fcluster, ward
    from scipy.spatial.distance import pdist, squareform

    if len(tasks) <= SMALLEST_CLUSTER:
        return np.arange(len(tasks))
    points = regress(tasks.grams)[0]
    gaps = np.partition(squareform(pdist(points)), 2, axis=1)[:, 2]
    seeds = gaps <= max(ISOLATED * np.median(gaps), 1)  # kinds themselves lie about 1 apart
    wanted = min(max(2 * points.shape[1], FEWEST_SEEDS), len(tasks) // 2, MOST_CLUSTERS)
    labels = np.full(len(tasks), -1)
    labels[seeds] = fcluster(ward(points[seeds]), max(wanted, k or 1), "maxclust")
    return renumber(labels)


def settle(tasks: Projected, labels: Ints, k: int | None) -> Ints:
    """Merge and reassign. Then every task gets its most likely cluster, or -1 if it doesn't fit that."""
    for _ in range(2):
        labels = reassign(tasks, merge(tasks, labels, k or 1))
    lines, radii = tasks.fit(labels)
    return renumber(_classify(tasks.errors(lines), tasks.sizes, radii, labels))


def _classify(errors: Floats, sizes: Ints, radii: Floats, labels: Ints) -> Ints:
    best = most_likely(errors, sizes, radii, np.bincount(labels[labels >= 0]))
    misfit = errors[np.arange(len(best)), best] / np.maximum(sizes, 1) / radii[best] ** 2
    return np.where((misfit > max(MISFIT, misfit.min())) | (sizes == 0), -1, best)


def _widen(sample: Tasks, basis: Floats, tasks: Projected, labels: Ints) -> Floats:
    """Add the directions that the clusters' residuals still follow: those of rare kinds, and of drags."""
    lines = tasks.fit(labels)[0][labels]
    residuals = sample.y - lines[sample.owner, -1] - np.sum(sample.x @ basis * lines[sample.owner, :-1], 1)
    products = (sample.x - sample.x @ basis @ basis.T) * residuals[:, None]
    spare = sample.features - basis.shape[1]
    scale = np.sqrt(sample.sums(np.sum(products**2, axis=1)) / max(spare, 1))
    pulls = sample.sums(products) / np.maximum(scale, 1e-9)[:, None]  # of unit variance, if only noise
    _, singular, directions = np.linalg.svd(pulls, full_matrices=False)
    strong = np.sum(singular**2 > EDGE_MARGIN * (np.sqrt(len(pulls)) + np.sqrt(spare)) ** 2)
    return np.column_stack([basis, directions[: min(int(strong), spare, MOST_ADDED)].T])


def choose_order(tasks: Projected, labels: Ints, degree: str) -> int:
    """m, half the degree. For "auto", the Lambert W rule gets ρ, Δ and p_min from these clusters."""
    if degree != "auto":
        return int(degree) // 2
    lines, radii = tasks.fit(labels)
    counts = np.bincount(labels[labels >= 0])
    gaps = np.linalg.norm(lines[:, None] - lines, axis=2)[np.triu_indices(len(lines), 1)]
    rho = np.sqrt(np.max(radii**2 + np.sum(lines**2, axis=1)))
    rows, rarest = float(np.median(tasks.sizes)), counts.min() / counts.sum()
    return lambert_order(rows, gaps.min(initial=np.inf), rho, rarest)


def relax(tasks: Projected, pilot: Ints, order: int, budget: Budget, rng: np.random.Generator) -> Ints:
    """Cluster afresh by Alg. 7, within its size limit. The pilot's clusters give p_min and the projection.

    Tasks that it leaves out get -1. If no round of it can be completed, the pilot's clusters stand.
    """
    chosen = _even_sample(pilot, sos_relaxation.MOST_POINTS, rng)
    lines = tasks.fit(pilot)[0]
    counts = np.maximum(np.bincount(pilot[chosen] + 1, minlength=len(lines) + 1)[1:], 1)
    centre = np.average(lines, axis=0, weights=counts)
    limit = largest_dimension(order, sos_relaxation.LARGEST_SIDE) - 1
    directions = np.linalg.svd((lines - centre) * np.sqrt(counts)[:, None], full_matrices=False)[2]
    spanned = directions[: max(len(lines) - 1, 1)]
    if len(chosen) < len(tasks) or len(spanned) > limit:
        log.warning(
            "the full relaxation is limited to %d tasks and %d dimensions, so it sees a sample or a"
            " projection of these %d tasks in %d; certificates do the rest",
            *(sos_relaxation.MOST_POINTS, limit, len(tasks), len(spanned)),
        )
    squares = tasks.errors(centre[None])[:, 0] / tasks.sizes
    rho = max(float(np.sqrt(np.median(squares))), SMALLEST_RADIUS)
    points = (tasks.gradients(centre) / np.sqrt(tasks.sizes)[:, None] / rho)[chosen] @ spanned[:limit].T
    bound = float(np.sqrt(2 * order / np.median(tasks.sizes)))  # B = ρ√(2mC/t), with C = 1
    labels = np.full(len(tasks), -1)
    labels[chosen] = sos_relaxation.recluster(points, bound, order, counts.min() / counts.sum(), budget)
    return labels if labels.max() >= 0 else pilot


def _even_sample(labels: Ints, count: int, rng: np.random.Generator) -> Ints:
    """So many tasks, taken from the clusters in turn, so that a rare kind is among them."""
    order = np.lexsort((rng.random(len(labels)), labels))
    turn = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return order[np.argsort(turn, kind="stable")[:count]]


def certify_clusters(tasks: Projected, labels: Ints, alpha: float, order: int, budget: Budget) -> Ints:
    """Certify the clusters, largest first. One that fails is split in two, or loses its outliers (Alg. 6)."""
    labels = labels.copy()
    waiting = list(np.argsort(-np.bincount(labels[labels >= 0]), kind="stable"))
    while waiting and not budget.spent:
        members = np.flatnonzero(labels == (cluster := waiting.pop(0)))
        own = Projected(tasks.grams[members])
        lines, radii = own.fit(np.zeros(len(own), int))
        # All of the corruption may sit in this cluster, but most of a cluster is the cluster.
        most_removed = min(int(np.ceil(2 * alpha * len(tasks))), (len(own) - 1) // 2)
        split = partial(_split, tasks, own, labels.max() + 1 < MOST_CLUSTERS)
        verdict = certify(own.gradients(lines[0]) / radii[0], order, budget, most_removed, split)
        if verdict.side is not None:
            labels[members[verdict.side]] = labels.max() + 1
            waiting += [cluster, labels.max()]
        labels[members[~verdict.kept]] = -1
    return reassign(tasks, labels)


def _split(tasks: Projected, own: Projected, allowed: bool, along: Floats, kept: Mask) -> Mask | None:
    """Cut a cluster where two means fit `along` best, if two regressions then beat one."""
    ordered = np.sort(along[kept] - along[kept].mean())
    if not allowed or len(ordered) < 2 * SMALLEST_CLUSTER:
        return None
    below = np.arange(1, len(ordered))
    cut = ordered[np.argmax(np.cumsum(ordered)[:-1] ** 2 / (below * below[::-1]))]
    parts = reassign(own, np.where(kept, along - along[kept].mean() > cut, -1))
    counts = np.bincount(parts[kept], minlength=2)
    if counts.min() < SMALLEST_CLUSTER:
        return None
    totals = own.totals(parts, own.trust)
    whole = costs(tasks, totals.sum(axis=0, keepdims=True), counts.sum(keepdims=True))
    return parts == 1 if costs(tasks, totals, counts).sum() < whole[0] else None
