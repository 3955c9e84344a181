from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.attacks import ATTACKS
from taskmix.simulation.world import World
from taskmix.state.errors import TooLittleData
from taskmix.state.estimation import pipeline
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.options import FitOptions
from taskmix.state.tasks import Tasks
from tests.state.fitting import answer, coverage, fit, over_oracle, with_features

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TASKS, ROWS, SLOPES = 1_200, 20, np.array([[-2.0, 1.0], [2.0, 0.0]])


@pytest.mark.parametrize(
    ("world", "sizes"),
    [
        (World(16, 4, 1), {2: 2000, 8: 1000, 32: 60}),
        (World(16, 6, 2), {4: 6000}),
        (World(12, 4, 3, noise=(0.2, 0.8), skew=15), {4: 5000, 32: 100}),
        (World(10, 3, 4, raw_units=True), {3: 3000, 30: 50}),
        (World(2, 4, 5, noise=0.1, raw_units=True), {6: 2000}),
    ],
    ids=["mixed sizes", "no heavy tasks", "a rare kind", "raw units", "more kinds than features"],
)
def test_finds_the_true_kinds_and_nearly_matches_the_oracle(world, sizes):
    model, test = fit(world.draw(sizes).tasks), world.draw({8: 1500}, queries=8)
    assert (model.kinds, model.rank, model.tail) == (world.kinds, 0, None)
    assert 0.995 < over_oracle(model, world, test) < 1.02
    assert coverage(model, test) == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("attack", ATTACKS)
def test_five_percent_of_hostile_tasks_cost_under_five_percent(attack):
    world = World(17, 3, 6)
    model = fit(world.draw({4: 2500, 24: 80}, attack=attack, alpha=0.05).tasks)
    assert over_oracle(model, world, world.draw({8: 1000}, queries=8)) < 1.05


@pytest.mark.parametrize("attack", ["labels", "leverage"])
def test_estimates_the_share_of_garbage(attack):
    sample = World(8, 3, 7).draw({6: 3000}, attack=attack, alpha=0.1)
    model = fit(sample.tasks)
    assert model.kinds == 3
    assert model.outlier_share == pytest.approx(sample.corrupted.mean(), abs=0.01)


def test_says_what_each_stage_did_and_solves_sums_of_squares_by_default():
    started, tasks = [], World(8, 3, 8).draw({4: 600, 30: 60}).tasks
    training = estimate(tasks, FitOptions(), on_stage=started.append).training
    assert started[:6] == ["whitening", "subspace", "clustering", "regression", "refinement", "selection"]
    assert [stage.name for stage in training.stages] == started
    assert (training.tasks, training.rows, training.heavy_tasks) == (660, 4200, 60)
    assert training.solves >= 3 and training.failed_solves == 0


def test_the_same_seed_gives_the_same_model_and_leaves_the_input_alone():
    tasks = World(6, 3, 9).draw({5: 600, 25: 20}).tasks
    x, y = tasks.x.copy(), tasks.y.copy()
    assert np.array_equal(fit(tasks, seed=3).coefficients, fit(tasks, seed=3).coefficients)
    assert np.array_equal(tasks.x, x) and np.array_equal(tasks.y, y)


def test_the_order_of_features_does_not_matter():
    world = World(6, 3, 10)
    train, test = world.draw({6: 1000}), world.draw({6: 100}, queries=4)
    train_back, test_back = (with_features(sample, lambda x: x[:, ::-1]) for sample in (train, test))
    backward = answer(fit(train_back.tasks), test_back).prediction
    assert backward == pytest.approx(answer(fit(train.tasks), test).prediction, abs=0.02)


def test_k_caps_the_number_of_kinds():
    assert fit(World(6, 4, 11).draw({8: 800}).tasks, k=2).kinds == 2


def test_a_warm_start_from_other_kinds_leaves_none_of_them():
    world = World(8, 3, 12)
    model = estimate(world.draw({6: 1500}).tasks, FitOptions(), previous=world.with_kinds_replaced().model())
    assert model.kinds == 3
    assert over_oracle(model, world, world.draw({8: 1000}, queries=8)) < 1.02


def test_too_few_rows_are_refused_with_the_number_needed():
    with pytest.raises(TooLittleData, match=r"2 labelled rows in 1 task .*at least 5 rows"):
        fit(Tasks.stack([([[1.0], [2.0]], [1.0, 2.0]), ([], [])], 1))


@pytest.mark.parametrize("seed", range(12))
def test_any_small_odd_input_gives_a_model_that_answers(seed):
    rng = np.random.default_rng(seed)
    world = World(
        int(rng.choice([1, 3, 30])), 2, seed, noise=rng.choice([0.0, 0.5]), spread=rng.choice([0.0, 1.0])
    )
    sample = world.draw(np.append(rng.choice([0, 1, 2, 25], rng.integers(1, 12)), [3, 3]), queries=2)
    sample = with_features(sample, [lambda x: x, np.sign, np.zeros_like][seed % 3])
    labels = [sample.tasks.y, np.full_like(sample.tasks.y, 7), sample.tasks.y.round(), sample.tasks.y * 1e-30]
    sample = replace(sample, tasks=replace(sample.tasks, y=labels[seed % 4]))
    answers = answer(fit(sample.tasks), sample)
    assert np.isfinite([answers.lower, answers.prediction, answers.upper]).all()
    assert (answers.lower <= answers.upper).all()


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_kinds_found_in_a_sample_are_as_exact_as_all_rows_make_them(spread, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(TASKS, ROWS, 2))
    y = np.einsum("trd,td->tr", x, SLOPES[np.arange(TASKS) % 2]) + rng.normal(0, 0.5, (TASKS, ROWS))
    y += rng.normal(0, spread, (TASKS, 1))
    y[::20] = rng.normal(0, 30, y[::20].shape)
    tasks = Tasks(x.reshape(-1, 2), np.arange(TASKS + 1) * ROWS, y.ravel())
    whole = estimate(tasks, FitOptions(heavy_rows=100))
    monkeypatch.setattr(pipeline, "SAMPLED_ROWS", 2_000)
    found = estimate(tasks, FitOptions(heavy_rows=100))
    assert "all rows" in [stage.name for stage in found.training.stages]
    assert (found.training.rows, found.outlier_share) == (TASKS * ROWS, pytest.approx(0.05, abs=0.005))
    np.testing.assert_allclose(found.coefficients, whole.coefficients, atol=0.002)
    np.testing.assert_allclose(found.noise, whole.noise, rtol=0.005)
