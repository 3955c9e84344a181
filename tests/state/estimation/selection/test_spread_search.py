"""The data decides how tasks vary inside their kind."""

from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.tasks import Tasks, offsets_of
from tests.state.fitting import coverage, error, fit, over_oracle

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def panel(factor, count=600, rows=10, seed=0, noise=lambda rng, size: 0.5 * rng.normal(size=size)):
    """One kind, whose tasks have lines 1 + factor·u."""
    rng, offsets = np.random.default_rng(seed), offsets_of(np.full(count, rows))
    x = rng.normal(size=(count * rows, len(factor) - 1))
    lines = np.repeat(1 + rng.normal(size=(count, factor.shape[1])) @ factor.T, rows, axis=0)
    return Tasks(x=x, y=lines[:, 0] + np.vecdot(lines[:, 1:], x) + noise(rng, len(x)), offsets=offsets)


@pytest.mark.parametrize(
    ("factor", "ranks"),
    [(np.eye(4)[:, :1], {1}), (np.outer([1, 0, 1, -1, 0, 0, 0, 0], [0.6]), {1, 2}), (0.7 * np.eye(4), {4})],
    ids=["intercept only", "low rank", "full"],
)
def test_recovers_the_covariance_of_the_lines(factor, ranks):
    model = fit(panel(factor))
    assert model.kinds == 1 and model.rank in ranks
    assert model.spread[0] @ model.spread[0].T == pytest.approx(factor @ factor.T, abs=0.12)
    assert model.noise[0] == pytest.approx(0.5, rel=0.04)


def test_kinds_share_a_spread_that_is_the_same_for_all():
    model = fit(World(6, 3, 1, spread=0.5, spread_rank=1).draw({8: 1200}).tasks)
    assert (model.kinds, model.rank, len(model.relative_spread)) == (3, 1, 1)


@pytest.mark.parametrize("features", [6, 20])
def test_kinds_with_spreads_of_their_own_nearly_match_the_oracle(features):
    world = World(features, 3, 2, noise=0.3, spread=0.5)
    model, test = fit(world.draw({8: 1500}).tasks), world.draw({6: 1000}, queries=8)
    assert model.kinds == len(model.relative_spread) == 3
    assert over_oracle(model, world, test) < 1.03
    assert coverage(model, test) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("attack", ["none", "clones", "hijack"])
def test_tasks_that_do_not_vary_are_spared_the_search_for_spread(attack):
    tasks = World(20, 4, 4, raw_units=True).draw({4: 3000, 30: 100}, attack=attack, alpha=0.05).tasks
    assert fit(tasks).training.stages[-1].name == "selection"


def test_thirty_tasks_are_enough_to_beat_kinds_without_spread():
    world = World(3, 1, 3, noise=0.3, spread=1.0)
    tasks, test = world.draw({15: 30}).tasks, world.draw({5: 1000}, queries=8)
    model = fit(tasks)
    assert over_oracle(model, world, test) < 1.06
    assert error(model, test) < 0.85 * error(fit(tasks, spread="none"), test)


def test_tasks_that_differ_in_noise_get_a_tail():
    def noise(rng, size):
        return rng.normal(size=size) / np.repeat(np.sqrt(rng.chisquare(4, size // 10) / 4), 10)

    model = fit(panel(np.eye(3)[:, :0], 1000, noise=noise), k=1)
    assert 3 <= model.tail <= 6
    assert model.noise[0] == pytest.approx(1, rel=0.1)


def test_honest_long_tails_are_not_taken_for_outliers():
    tasks = panel(np.eye(3)[:, :1], noise=lambda rng, size: 0.5 * rng.standard_t(4, size))
    delays = np.random.default_rng(1).lognormal(0, 1.5, len(tasks.y))
    model = fit(replace(tasks, x=np.column_stack([tasks.x, delays]), y=tasks.y + delays))
    assert model.outlier_share < 0.01
    assert model.weights @ model.coefficients[:, -1] == pytest.approx(1, abs=0.005)


def test_features_that_are_binary_or_constant_within_a_task_are_learned():
    tasks, rng = panel(np.eye(2)[:, :1]), np.random.default_rng(2)
    extra = np.column_stack([rng.normal(size=len(tasks))[tasks.owner], rng.random(len(tasks.y)) < 0.1])
    model = fit(replace(tasks, x=np.column_stack([tasks.x, extra]), y=tasks.y + extra @ [2, -3]))
    assert model.weights @ model.coefficients == pytest.approx([1, 2, -3], abs=0.12)


@pytest.mark.parametrize("spoil", [lambda y: 100 * y, lambda y: np.full_like(y, -999)], ids=["unit", "stuck"])
def test_garbage_does_not_pass_for_spread(spoil):
    tasks = panel(0.7 * np.eye(3), 200, 30)
    model = fit(replace(tasks, y=np.where(tasks.owner < 10, spoil(tasks.y), tasks.y)))
    assert model.kinds == 1
    assert model.outlier_share == pytest.approx(0.05, abs=0.005)
    assert model.spread[0] @ model.spread[0].T == pytest.approx(0.49 * np.eye(3), abs=0.15)


def test_kinds_that_would_only_describe_the_shape_of_one_spread_are_merged():
    rng, offsets = np.random.default_rng(0), offsets_of(np.full(150, 12))
    x, sizes = rng.normal(size=(1800, 2)), np.repeat(rng.choice([0.3, 1.0, 2.0], 150), 12)
    lines = np.repeat(rng.normal(size=(150, 3)), 12, axis=0) * sizes[:, None]
    model = fit(
        Tasks(x, offsets, lines[:, 0] + np.vecdot(lines[:, 1:], x) + 0.3 * sizes * rng.normal(size=1800))
    )
    assert model.kinds == 1 and model.tail is not None


def test_tasks_that_are_surely_of_no_kind_are_counted_even_at_an_ordinary_size():
    tasks = panel(np.eye(3)[:, :1], 40, 40)
    noise = np.random.default_rng(1).normal(1, 1.8, len(tasks.y))
    model = fit(replace(tasks, y=np.where(tasks.owner < 3, noise, tasks.y)), k=1)
    assert model.outlier_share == pytest.approx(3 / 40, abs=0.005)
