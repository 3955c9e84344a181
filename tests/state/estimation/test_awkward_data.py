"""Data that has broken other regression software."""

from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.inference.prediction import predict
from taskmix.state.online.statistics import gather
from taskmix.state.options import PredictOptions
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.state.tasks import Rows, Tasks, offsets_of
from tests.state.fitting import answer, coverage, error, fit, over_oracle, with_features

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def drawn(world, sizes=None):
    return world.draw(sizes or {6: 1500}), world.draw({8: 1000}, queries=8)


def pooled_error(train, test):
    line = np.linalg.lstsq(np.column_stack([np.ones(len(train.tasks.y)), train.tasks.x]), train.tasks.y)[0]
    return np.sqrt(np.mean((line[0] + test.queries.x @ line[1:] - test.answers) ** 2))


@pytest.mark.parametrize("spread", [0.0, 0.6])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.column_stack([x, x[:, 0]]),
        lambda x: np.column_stack([x, 1 - x.sum(axis=1)]),
        lambda x: np.column_stack([x, np.full(len(x), 3.0)]),
        lambda x: x + np.array([1e9, 0, 0, 0]),
        lambda x: (x + 1000).astype(np.float32),
    ],
    ids=["a duplicated column", "columns that sum to 1", "a constant", "a timestamp", "float32"],
)
def test_redundant_or_shifted_features_change_no_prediction(change, spread):
    train, test = drawn(World(4, 2, 1, spread=spread), {8: 500})
    expected = answer(fit(train.tasks), test).prediction
    found = answer(fit(with_features(train, change).tasks), with_features(test, change)).prediction
    assert np.sqrt(np.mean((found - expected) ** 2)) < (0.05 if spread else 0.005)


def test_a_constant_feature_is_harmless_when_it_moves_and_is_then_learned():
    train, test = drawn(World(4, 2, 2))
    rng = np.random.default_rng(0)
    still = fit(with_features(train, lambda x: np.column_stack([x, np.full(len(x), 5.0)])).tasks)
    moving = with_features(test, lambda x: np.column_stack([x, 5 + 100 * rng.normal(size=len(x))]))
    assert error(still, moving) == pytest.approx(error(fit(train.tasks), test), rel=0.005)

    late = np.where(train.tasks.owner > 1400, rng.normal(size=len(train.tasks.y)), 0)
    tasks = replace(train.tasks, x=np.column_stack([train.tasks.x, 5 + late]), y=train.tasks.y + 2 * late)
    assert fit(tasks).coefficients[:, -1] == pytest.approx([2, 2], abs=0.12)


@pytest.mark.parametrize("sizes", [{6: 1000}, {30: 40}])
def test_tasks_that_do_not_differ_give_one_kind_and_pooled_accuracy(sizes):
    train, test = drawn(World(5, 1, 3), sizes)
    model = fit(train.tasks)
    assert (model.kinds, model.rank) == (1, 0)
    assert error(model, test) == pytest.approx(pooled_error(train, test), rel=0.002)


@pytest.mark.parametrize("sizes", [{1: 8000}, {2: 3000}])
def test_one_or_two_rows_a_task_are_enough(sizes):
    world = World(5, 2, 4, noise=0.3)
    train, test = drawn(world, sizes)
    model = fit(train.tasks)
    assert over_oracle(model, world, test) < 1.02
    statistics = gather(model, train.tasks, classify(model, train.tasks))
    assert statistics.merge(statistics).tasks.sum() == pytest.approx(2 * len(train.tasks), rel=0.01)


@pytest.mark.parametrize("quantile", [0.4, 0.7, 0.95])
def test_many_exact_zeros_do_not_let_a_noiseless_kind_take_over(quantile):
    train, test = drawn(World(4, 2, 5))
    cut = np.quantile(train.tasks.y, quantile)
    train, test = (
        replace(
            s,
            tasks=replace(s.tasks, y=np.maximum(s.tasks.y - cut, 0)),
            answers=np.maximum(s.answers - cut, 0),
        )
        for s in (train, test)
    )
    model = fit(train.tasks)
    assert model.noise.min() > 0.01 * train.tasks.y.std()
    assert error(model, test) < 1.03 * pooled_error(train, test)


@pytest.mark.parametrize("kinds", [1, 3])
def test_labels_without_noise_are_predicted_exactly(kinds):
    world = World(5, kinds, 6, noise=0.0)
    train, test = drawn(world)
    model = fit(train.tasks)
    assert model.kinds == kinds
    assert error(model, test) < 1e-4


@pytest.mark.parametrize("value", [1e10, 1e300])
@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize("spread", [0.0, 0.6])
def test_one_enormous_value_changes_nothing(value, column, spread):
    world = World(4, 2, 7, spread=spread)
    train, test = drawn(world, {8: 600})
    getattr(train.tasks, column).flat[100] = value
    model = fit(train.tasks)
    assert over_oracle(model, world, test) < 1.02
    moments = gather(model, train.tasks, classify(model, train.tasks)).moments
    assert np.abs(moments).max() < 2 * len(train.tasks.y)


def test_more_kinds_than_the_data_holds_gives_fewer_and_says_so():
    model = fit(World(6, 2, 8).draw({8: 800}).tasks, k=6)
    assert model.kinds == 2
    assert model.training.warnings == ("6 kinds were asked for, but the data holds only 2",)


@pytest.mark.parametrize("noise", [0.001, 1000])
def test_intervals_cover_at_any_noise(noise):
    train, test = drawn(World(6, 3, 9, noise=noise))
    assert coverage(fit(train.tasks), test) == pytest.approx(0.9, abs=0.015)


def test_tasks_without_features_are_fitted_stored_and_answered():
    rng, offsets = np.random.default_rng(0), offsets_of(np.full(200, 4))
    levels = rng.normal(5, 2, 200)
    tasks = Tasks(np.empty((800, 0)), offsets, np.repeat(levels, 4) + rng.normal(size=800))
    model, queries = decode_model(encode_model(fit(tasks))), Rows(np.empty((200, 0)), np.arange(201))
    for known in (model, None):
        answers = predict(known, tasks, queries, PredictOptions())
        assert np.std(answers.prediction - levels) < 0.55
    assert gather(model, tasks, classify(model, tasks)).rows.sum() == pytest.approx(800, rel=0.01)
