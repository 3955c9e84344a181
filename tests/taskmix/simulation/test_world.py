import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import kurtosis, multivariate_normal

from taskmix.simulation.attacks import ATTACKS
from taskmix.simulation.world import World
from taskmix.state.errors import InputError

SHAPES = {
    "plain": {},
    "uneven": {"noise": (0.2, 0.8), "skew": 10},
    "raw": {"raw_units": True},
    "raw with spread": {"raw_units": True, "spread": 0.6, "noise": (0.3, 0.6), "skew": 3},
}
each_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def residuals(world, sample):
    kinds = sample.kinds[sample.tasks.owner]
    return sample.tasks.y - np.sum(sample.tasks.x * world.coefficients[kinds], 1) - world.intercepts[kinds]


@each_shape
def test_tasks_follow_the_published_truth(shape):
    world = World(6, 3, seed=1, **shape)
    sample = world.draw({2: 40_000})
    errors, kinds = residuals(world, sample), sample.kinds[sample.tasks.owner]
    np.testing.assert_allclose(np.bincount(sample.kinds) / 40_000, world.weights, atol=0.01)
    assert world.weights.max() / world.weights.min() == pytest.approx(shape.get("skew", 1))
    for kind in range(3):
        expected = np.hypot(world.noise[kind], world.spread)
        assert np.sqrt(np.mean(errors[kinds == kind] ** 2)) == pytest.approx(expected, rel=0.04)


@each_shape
def test_the_oracle_equals_gaussian_conditioning_task_by_task(shape):
    world = World(4, 3, seed=2, **shape)
    model, sample = world.model(), world.draw([1, 2, 5, 9], queries=2)
    expected = []
    for task in range(4):
        seen = sample.tasks.take([task])
        x, n = np.vstack([seen.x, sample.queries.take([task]).x]), len(seen.y)
        log_odds, guesses = np.log(model.weights), []
        for kind in range(3):
            mean = x @ model.coefficients[kind] + model.intercepts[kind]
            design = np.column_stack([np.ones(len(x)), x - model.centre]) @ model.spread[kind]
            covariance = design @ design.T + model.noise[kind] ** 2 * np.eye(len(x))
            log_odds[kind] += multivariate_normal.logpdf(seen.y, mean[:n], covariance[:n, :n])
            guesses.append(
                mean[n:] + covariance[n:, :n] @ np.linalg.solve(covariance[:n, :n], seen.y - mean[:n])
            )
        expected.extend(softmax(log_odds) @ np.array(guesses))
    np.testing.assert_allclose(world.oracle(sample.tasks, sample.queries), expected, atol=1e-8)


@each_shape
def test_without_rows_the_oracle_is_the_pooled_regression(shape):
    world = World(6, 3, seed=3, **shape)
    sample, pooled = world.draw({0: 20_000}, queries=1), world.model().background
    guesses = world.oracle(sample.tasks, sample.queries)
    np.testing.assert_allclose(guesses, sample.queries.x @ pooled.coefficients + pooled.intercept, atol=1e-8)
    assert np.std(guesses - sample.answers) == pytest.approx(pooled.noise, rel=0.03)


def test_queries_share_their_tasks_own_regression():
    world = World(4, 2, seed=4, noise=0.1, spread=1.0)
    sample = world.draw({100: 200}, queries=20)
    assert np.std(world.oracle(sample.tasks, sample.queries) - sample.answers) == pytest.approx(0.1, rel=0.06)


def test_raw_features_are_correlated_heavy_tailed_and_of_many_sizes():
    x = World(12, 2, seed=5, raw_units=True).draw({10: 5000}).tasks.x
    assert x.std(0).max() / x.std(0).min() > 100
    assert np.corrcoef(x.T)[np.triu_indices(12, 1)] == pytest.approx(0.4, abs=0.05)
    assert kurtosis(x).min() > 1


def test_a_seed_fixes_the_succession_of_draws():
    one, other = World(3, 2, seed=6), World(3, 2, seed=6)
    first, second = one.draw([4]).tasks.y, one.draw([4]).tasks.y
    assert not np.array_equal(first, second)
    assert np.array_equal(first, other.draw([4]).tasks.y)
    assert np.array_equal(second, other.draw([4]).tasks.y)


@each_shape
def test_a_new_kind_takes_its_share_and_leaves_the_others_alone(shape):
    world = World(6, 3, seed=7, **shape)
    later = world.with_new_kind(0.15)
    assert world.kinds == 3
    np.testing.assert_allclose(later.coefficients[:3], world.coefficients)
    np.testing.assert_allclose(later.weights, [*0.85 * world.weights, 0.15])
    assert np.mean(later.draw({1: 20_000}).kinds == 3) == pytest.approx(0.15, abs=0.01)


def test_replaced_kinds_have_nothing_in_common_with_the_old():
    world = World(8, 3, seed=8)
    slopes = np.vstack([world.coefficients, world.with_kinds_replaced().coefficients])
    np.testing.assert_allclose(slopes @ slopes.T, np.eye(6), atol=1e-12)


@pytest.mark.parametrize("attack", ATTACKS)
def test_an_attack_changes_the_tasks_it_marks_and_no_others(attack):
    clean, attacked = (
        World(8, 3, seed=9, raw_units=True).draw({3: 1000, 24: 1000}, 1, name, 0.2)
        for name in ("none", attack)
    )
    moved = (clean.tasks.y != attacked.tasks.y) | (clean.tasks.x != attacked.tasks.x).any(1)
    assert np.array_equal(clean.tasks.sums(moved.astype(float)) > 0, attacked.corrupted)
    assert np.array_equal(clean.answers, attacked.answers)
    heavy = clean.tasks.sizes == 24
    assert attacked.corrupted[heavy].mean() == pytest.approx(0.2, abs=0.04)
    assert attacked.corrupted[~heavy].mean() == pytest.approx(0 if attack == "heavy-only" else 0.2, abs=0.04)


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("alpha", [0, 1])
def test_attacks_cope_with_empty_tasks_and_more_kinds_than_features(attack, alpha):
    sample = World(1, 3, seed=10).draw([0, 1, 30, 0], attack=attack, alpha=alpha)
    assert sample.tasks.sizes.tolist() == [0, 1, 30, 0]
    assert np.isfinite(sample.tasks.x).all()
    assert np.isfinite(sample.tasks.y).all()


def test_an_unknown_attack_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match=r"no attack 'typo'.*leverage"):
        World(2, 2).draw([1], attack="typo")
