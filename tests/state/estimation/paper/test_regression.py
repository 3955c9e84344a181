import numpy as np
import pytest
from scipy import stats

from taskmix.simulation.world import World
from taskmix.state.estimation.paper.regression import (
    Clustering,
    classify_and_regress,
    estimate_radius,
    most_likely,
    robust_least_squares,
    squared_errors,
)


def test_classification_picks_the_highest_normal_likelihood():
    world = World(3, 4, noise=(0.3, 1.5))
    tasks = world.draw({1: 20, 3: 20}).tasks
    counts, intercepts = np.array([1, 5, 2, 2]), np.array([0, 0.5, 0, -1])
    rows = stats.norm.logpdf(tasks.y[:, None], tasks.x @ world.coefficients.T + intercepts, world.noise)
    slow = [np.argmax(rows[tasks.owner == task].sum(axis=0) + np.log(counts)) for task in range(40)]
    errors = squared_errors(tasks, world.coefficients, intercepts)
    assert most_likely(errors, tasks.sizes, world.noise, counts).tolist() == slow


@pytest.mark.parametrize("rows", [1, 2, 30])
def test_the_radius_is_unbiased_for_tasks_of_any_size(rows):
    rng = np.random.default_rng(0)
    errors = 0.7**2 * rng.chisquare(rows, 5000)
    assert estimate_radius(errors, np.full(5000, rows), 0.05, rng) == pytest.approx(0.7, rel=0.04)


def test_the_radius_trims_tasks_so_one_huge_task_has_one_vote():
    rng = np.random.default_rng(1)
    sizes = np.array([100_000] + [30] * 49)
    errors = rng.chisquare(sizes) * np.array([1e4] + [1] * 49)
    assert estimate_radius(errors, sizes, 0.05, rng) == pytest.approx(1, rel=0.06)
    assert estimate_radius(errors, sizes, 0, rng) == pytest.approx(np.sqrt(np.mean(errors / sizes)))


def regression(seed):
    rng = np.random.default_rng(seed)
    x, truth = rng.normal(size=(3000, 10)), rng.normal(size=10) / 3
    return rng, x, x @ truth + 0.5 * rng.normal(size=3000), truth


def test_on_clean_rows_robust_least_squares_is_least_squares():
    rng, x, y, truth = regression(2)
    coefficients, kept = robust_least_squares(x, y, truth + 0.2, 0.05, rng)
    assert kept.all()
    assert coefficients == pytest.approx(np.linalg.lstsq(x, y)[0], abs=1e-3)


def bad_labels(x, y, truth):
    return x, y + 20 * x[:, 0]


def far_features(x, y, truth):
    return 30 * x, y


def masked_leverage(x, y, truth):
    """Least squares fits these rows well, so their residuals don't give them away."""
    x = x / 2 + 6 * np.eye(10)[0]
    return x, x @ truth + x[:, 0] / 2


@pytest.mark.parametrize("attack", [bad_labels, far_features, masked_leverage])
def test_robust_least_squares_survives_what_breaks_least_squares(attack):
    rng, x, y, truth = regression(3)
    x[:150], y[:150] = attack(x[:150], y[:150], truth)
    plain = np.linalg.lstsq(x, y)[0]
    coefficients, kept = robust_least_squares(x, y, plain, 0.05, rng)
    assert np.linalg.norm(plain - truth) > 0.3
    assert np.linalg.norm(coefficients - truth) < 0.07
    assert kept[150:].mean() > 0.95


@pytest.mark.parametrize("attack", ["none", "labels", "leverage"])
def test_light_tasks_turn_rough_clusters_into_accurate_kinds(attack):
    rng = np.random.default_rng(4)
    world = World(8, 3, noise=(0.3, 0.5), skew=3)
    rough = world.coefficients + 0.08 * rng.normal(size=(3, 8))
    clustering = Clustering(np.arange(3), rough, np.zeros(3), np.full(3, 0.5))
    tasks = world.draw({10: 2000, 0: 5}, attack=attack, alpha=0.03).tasks
    kinds = classify_and_regress(tasks, clustering, 0.05, rng)
    assert np.linalg.norm(kinds.coefficients - world.coefficients, axis=1).max() < 0.05
    assert kinds.intercepts == pytest.approx(0, abs=0.03)
    assert kinds.noise == pytest.approx(world.noise, rel=0.08)
    assert kinds.weights == pytest.approx(world.weights, abs=0.04)
    assert (kinds.removed_rows > 300) == (attack != "none")


def test_a_cluster_that_wins_no_task_keeps_its_regression_and_a_small_weight():
    world = World(2, 1)
    lines = np.vstack([world.coefficients, [50, 50]])
    clustering = Clustering(np.arange(2), lines, np.zeros(2), np.ones(2))
    kinds = classify_and_regress(world.draw({8: 99}).tasks, clustering, 0.05, np.random.default_rng(0))
    assert kinds.coefficients[1].tolist() == [50, 50]
    assert kinds.weights == pytest.approx([0.99, 0.01])
