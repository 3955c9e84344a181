from itertools import permutations

import numpy as np
import pytest

from benchmarks import double_filtering
from taskmix.simulation.world import World
from taskmix.state.estimation.paper.filtering import AdaptiveThreshold
from taskmix.state.estimation.paper.subspace import cross_moment, estimate_subspace, robust_subspace


def captured(world, subspace):
    """The least share of any kind's squared length that lies in the significant directions."""
    return np.sum((world.coefficients @ subspace.basis[:, : subspace.significant]) ** 2, axis=1).min()


def test_the_cross_moment_is_the_sum_over_pairs_of_different_rows():
    tasks = World(3, 2).draw([0, 1, 2, 5, 3]).tasks
    weights = np.array([1, 2, 3, 0.5, -1])
    products = tasks.x * tasks.y[:, None]
    slow = sum(
        weight * np.outer(products[one], products[other])
        for task, weight in enumerate(weights)
        for one, other in permutations(range(*tasks.offsets[task : task + 2]), 2)
    )
    assert cross_moment(tasks, weights) == pytest.approx(slow)


def test_the_cross_moment_has_no_identity_term():
    world = World(4, 2, noise=1.0)
    moment = cross_moment(world.draw({4: 20_000}).tasks, np.ones(20_000)) / (20_000 * 4 * 3)
    assert moment == pytest.approx(world.coefficients.T @ world.coefficients / 2, abs=0.03)


def test_on_clean_points_it_is_plain_pca():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(3000, 5)) * [1.5, 1.4, 1, 1, 1]
    basis, kept = robust_subspace(points, 2, 0.02, AdaptiveThreshold(product=False), rng)
    assert kept.all()
    assert np.abs(np.linalg.svd(points, full_matrices=False)[2][:2] @ basis) == pytest.approx(np.eye(2))


@pytest.mark.parametrize("alpha", double_filtering.ALPHAS)
def test_in_the_papers_experiment_it_captures_the_variance_that_plain_pca_loses(alpha):
    rng = np.random.default_rng(1)
    ours, plain = [], []
    for _ in range(10):
        points = double_filtering.draw(alpha, rng)[1]
        ours.append(robust_subspace(points, 1, alpha, AdaptiveThreshold(product=False), rng)[0][:, 0])
        plain.append(double_filtering.principal(points))
    assert np.mean(np.square(ours) @ double_filtering.VARIANCES) >= 1.07
    assert np.mean(np.square(plain) @ double_filtering.VARIANCES) < 1.01


@pytest.mark.parametrize("sizes", [{1: 20_000}, {3: 4000}, {2: 3000, 40: 60}])
@pytest.mark.parametrize("attack", ["none", "labels", "leverage", "hijack"])
def test_the_kinds_directions_stand_out_under_attack(sizes, attack):
    world = World(16, 3, seed=2)
    sample = world.draw(sizes, attack=attack, alpha=0.05)
    subspace = estimate_subspace(sample.tasks, 8, 0.05, np.random.default_rng(0))
    assert 3 <= subspace.significant <= 5
    assert captured(world, subspace) > 0.93
    assert subspace.kept_rows[~sample.corrupted[sample.tasks.owner]].mean() > 0.95
    assert subspace.basis.T @ subspace.basis == pytest.approx(np.eye(8))
    assert np.all(np.diff(subspace.strengths) <= 0)


def test_strengths_estimate_the_kinds_weights():
    world = World(8, 2, skew=3)
    subspace = estimate_subspace(world.draw({8: 5000}).tasks, 3, 0.0, np.random.default_rng(0))
    assert subspace.strengths == pytest.approx([0.75, 0.25, 0], abs=0.06)


def test_nothing_stands_out_from_pure_noise():
    tasks = World(24, 1, noise=1e3).draw({4: 2000}).tasks
    assert estimate_subspace(tasks, 8, 0.05, np.random.default_rng(0)).significant == 0


def test_a_strong_false_kind_in_a_few_heavy_tasks_does_not_hide_the_weak_true_ones():
    world = World(48, 8, seed=3)
    sample = world.draw({4: 5000, 32: 100}, attack="decoy", alpha=0.05)
    assert captured(world, estimate_subspace(sample.tasks, 16, 0.05, np.random.default_rng(0))) > 0.7


def test_the_papers_constant_lets_through_a_hijack_that_the_default_stops():
    sample = World(16, 3, seed=4).draw({2: 4000}, attack="hijack", alpha=0.05)
    bad = sample.corrupted[sample.tasks.owner]
    default, paper = (
        estimate_subspace(sample.tasks, 6, 0.05, np.random.default_rng(0), threshold).kept_rows[bad].mean()
        for threshold in ("adaptive", "paper")
    )
    assert default < 0.1
    assert paper > 0.9
