"""What sum of squares buys: how few rows a heavy task needs, and which outliers are found.

Run `python -m benchmarks.sum_of_squares`. Tasks lie in the true subspace, so only clustering is judged.
"""

from __future__ import annotations

import argparse
import logging
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.cluster.hierarchy import cut_tree, single
from scipy.optimize import linear_sum_assignment

from taskmix.simulation.world import World
from taskmix.state.estimation.paper import clustering
from taskmix.state.estimation.paper.clustering import Projected, merge, reassign
from taskmix.state.estimation.paper.sos import Budget
from taskmix.state.estimation.paper.sos_relaxation import recluster
from taskmix.state.tasks import Floats, Ints, Tasks

ROWS = (4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128, 160, 192, 256)
RIGHT = 0.9
ALPHA = 0.05
NOISE = 1.0
ATTACKS = {"clean": "none", "labels ×100": "labels", "between two kinds": "bridge"}

# From the tasks and the number of kinds to partitions, (tasks, candidates), of which the best one counts.
Method = Callable[[Tasks, int], Ints]


def estimates(tasks: Tasks) -> Floats:
    """The paper's β̂: each task's mean of y·x."""
    return tasks.sums(tasks.x * tasks.y[:, None]) / tasks.sizes[:, None]


def single_linkage(tasks: Tasks, kinds: int) -> Ints:
    """Every cut of the tree is a candidate, which is more than a user could choose among."""
    return cut_tree(single(estimates(tasks)))


def certificate_budget() -> Budget:
    return Budget(
        clustering.CERTIFICATE_SOLVES, clustering.CERTIFICATE_ITERATIONS, clustering.CERTIFICATE_TOLERANCE
    )


def certificates_alone(order: int, tasks: Tasks, kinds: int) -> Ints:
    """Start from one cluster, and split or trim it only when its certificate fails; then rejoin halves."""
    projected, one = Projected.of(tasks, np.eye(tasks.features)), np.zeros(len(tasks), int)
    labels = clustering.certify_clusters(projected, one, ALPHA, order, certificate_budget())
    return reassign(projected, merge(projected, labels, 1))[:, None]


def likelihood(order: int | None, tasks: Tasks, kinds: int) -> Ints:
    """The default's partition by likelihood, followed by certificates unless `order` is None."""
    projected = Projected.of(tasks, np.eye(tasks.features))
    labels = clustering.settle(projected, clustering.first_partition(projected, None), None)
    if order:
        labels = clustering.certify_clusters(projected, labels, ALPHA, order, certificate_budget())
    return labels[:, None]


def relaxation_alone(order: int, tasks: Tasks, kinds: int) -> Ints:
    """Alg. 7 on β̂, told the true ρ and p_min, with nothing before or after it."""
    budget = Budget(
        clustering.RELAXATION_SOLVES, clustering.RELAXATION_ITERATIONS, clustering.RELAXATION_TOLERANCE
    )
    points = estimates(tasks) / np.hypot(1, NOISE)
    return recluster(points, np.sqrt(2 * order / tasks.sizes[0]), order, 1 / kinds, budget)[:, None]


METHODS: dict[str, Method] = {
    "single linkage, best cut": single_linkage,
    "certificates alone, degree 2": partial(certificates_alone, 1),
    "certificates alone, degree 4": partial(certificates_alone, 2),
    "likelihood alone": partial(likelihood, None),
    "likelihood, then degree 2": partial(likelihood, 1),
    "likelihood, then degree 4 (default)": partial(likelihood, 2),
}
SMALL_METHODS: dict[str, Method] = {
    "single linkage, best cut": single_linkage,
    "full relaxation alone, degree 2": partial(relaxation_alone, 1),
    "full relaxation alone, degree 4": partial(relaxation_alone, 2),
    "likelihood, then degree 4 (default)": partial(likelihood, 2),
}


def share_right(labels: Ints, kinds: Ints) -> float:
    """The share of tasks in their kind's cluster, under the best one-to-one match. Removed is wrong."""
    table = np.zeros((kinds.max() + 1, labels.max() + 2))
    np.add.at(table, (kinds, labels + 1), labels >= 0)
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(kinds))


def fewest_rows(method: Method, kinds: int, tasks: int, attack: str, seeds: range) -> str:
    """The first of ROWS, by bisection, at which honest tasks are 90% right on average."""

    def enough(rows: int) -> bool:
        lost = 0.0
        for seed in seeds:
            sample = World(kinds, kinds, seed, noise=NOISE).draw({rows: tasks}, attack=attack, alpha=ALPHA)
            honest = ~sample.corrupted
            partitions = method(sample.tasks, kinds)[honest].T
            lost += 1 - max(share_right(labels, sample.kinds[honest]) for labels in partitions)
            if lost > (1 - RIGHT) * len(seeds):
                return False
        return True

    first = bisect_left(ROWS, True, key=enough)
    return str(ROWS[first]) if first < len(ROWS) else f"over {ROWS[-1]}"


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def rows_table(methods: dict[str, Method], kinds: int, tasks: int, seeds: range) -> None:
    print(f"\nFewest rows for {RIGHT:.0%} right: {kinds} kinds, {tasks} tasks, {len(seeds)} trials\n")
    print_row("method", *ATTACKS)
    print_row(*["---"] * (1 + len(ATTACKS)))
    for name, method in methods.items():
        print_row(name, *(fewest_rows(method, kinds, tasks, attack, seeds) for attack in ATTACKS.values()))


def planted_table(seeds: range, tasks: int = 800, rows: int = 100, features: int = 8) -> None:
    """One kind, in which 1% of the tasks are shifted by so many standard errors, each its own way."""
    shifts, planted = (4, 6, 8, 10, 12), tasks // 100
    print(f"\nPlanted tasks set apart (honest tasks set apart): {planted} of {tasks}, {len(seeds)} trials\n")
    print_row("method", *(f"shift {shift}" for shift in shifts))
    print_row(*["---"] * (1 + len(shifts)))
    for name, method in list(METHODS.items())[1:]:
        apart = np.zeros((len(shifts), tasks))
        for seed in seeds:
            clean = World(features, 1, seed, noise=NOISE).draw({rows: tasks}).tasks
            ways = np.random.default_rng([seed, 1]).normal(size=(tasks, features))
            ways *= (np.arange(tasks) < planted)[:, None] / np.linalg.norm(ways, axis=1, keepdims=True)
            pull = np.sum(clean.x * ways[clean.owner], axis=1) * NOISE / np.sqrt(rows)
            for column, shift in enumerate(shifts):
                labels = method(replace(clean, y=clean.y + shift * pull), 1)[:, 0]
                apart[column] += (labels != np.bincount(labels[labels >= 0]).argmax()) / len(seeds)
        print_row(name, *(f"{each[:planted].mean():.0%} ({each[planted:].mean():.1%})" for each in apart))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="the full relaxation gets a quarter as many")
    parser.add_argument("--seed", type=int, default=100)
    args = parser.parse_args()
    logging.basicConfig()
    seeds = range(args.seed, args.seed + args.trials)
    rows_table(METHODS, 8, 240, seeds)
    planted_table(seeds)
    rows_table(SMALL_METHODS, 3, 45, seeds[::4])


if __name__ == "__main__":
    main()
