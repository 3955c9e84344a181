"""Totals of skewed labels, and tasks that have no label yet."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.inference.prediction import predict
from taskmix.state.online.kind_ids import with_kinds
from taskmix.state.options import PredictOptions
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.state.tasks import Tasks, offsets_of
from tests.state.fitting import fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def answers(model, tasks, rows):
    """To all rows of the tasks, from their first few."""
    shown = np.arange(len(tasks.y)) - tasks.offsets[tasks.owner] < rows
    return predict(model, tasks.keep_rows(shown), tasks, PredictOptions())


def scored(rng, count=300, rows=6):
    x = rng.normal(size=(count * rows, 2))
    return Tasks(x, offsets_of([rows] * count), x @ [0.6, -0.4] + np.repeat(rng.normal(0, 0.7, count), rows))


TARGETS = {
    "rare events": lambda rng, score: rng.binomial(1, expit(1.5 * score - 2)),
    "counts": lambda rng, score: rng.poisson(np.exp(score - 1.5)),
    "mostly zeros": lambda rng, score: rng.binomial(1, expit(score - 1)) * rng.gamma(2, 10, len(score)),
    "log-normal": lambda rng, score: rng.lognormal(0.5 * score, 0.8),
}


@pytest.mark.parametrize("target", TARGETS)
def test_totals_of_skewed_labels_are_right_from_any_number_of_rows(target):
    rng = np.random.default_rng(0)
    tasks = scored(rng)
    tasks = replace(tasks, y=TARGETS[target](rng, tasks.y) * 1.0)
    model = fit(tasks)
    for rows in (0, 2, 6):
        assert answers(model, tasks, rows).prediction.sum() == pytest.approx(tasks.y.sum(), rel=0.05)


def test_kinds_with_skewed_noise_are_kept_and_shifted_to_their_means_but_not_toward_garbage():
    rng = np.random.default_rng(1)
    x, offsets = rng.normal(size=(2400, 1)), offsets_of([8] * 300)
    means = np.repeat(rng.choice([-3, 3], 300), 8) * x[:, 0] + np.exp(0.5)
    tasks = Tasks(x, offsets, means - np.exp(0.5) + rng.lognormal(size=2400))
    spoiled = np.where(tasks.owner < 15, tasks.y + 500, tasks.y)
    spoiled[200::100] = 9999
    model = fit(replace(tasks, y=spoiled))
    found = answers(model, tasks, 4)
    assert np.mean(found.prediction - means) == pytest.approx(0, abs=0.1)
    assert np.mean(answers(replace(model, calibration=None), tasks, 4).prediction - means) < -0.12
    assert np.std(found.prediction - means) < 1
    lines = found.intercepts[tasks.owner] + np.vecdot(found.coefficients[tasks.owner], x)
    assert found.prediction == pytest.approx(lines)


def test_normal_tasks_whose_features_say_nothing_of_their_kind_need_neither_shift_nor_gate():
    model = fit(World(4, 3, 2).draw({8: 500}).tasks)
    assert model.kinds == 3 and model.gate is None and model.calibration is None


def pooled_error(train, test):
    line = np.linalg.lstsq(np.column_stack([np.ones(len(train.y)), train.x]), train.y)[0]
    return np.std(line[0] + test.x @ line[1:] - test.y)


def test_a_task_without_labels_gets_the_pooled_regression_when_levels_follow_the_features():
    def draw(rng):
        size = np.repeat(rng.normal(0, 2, 150), 8)
        x = size + rng.normal(size=1200)
        return Tasks(x[:, None], offsets_of([8] * 150), 2 * size - x + rng.normal(0, 0.3, 1200))

    train, test = draw(np.random.default_rng(3)), draw(np.random.default_rng(4))
    model = fit(train)
    assert model.weights @ model.coefficients == pytest.approx([-1], abs=0.05)
    assert np.std(answers(model, test, 0).prediction - test.y) < 1.005 * pooled_error(train, test)


def regions(seed):
    """Tasks whose second feature is high rise with the first, and the others fall."""
    rng = np.random.default_rng(seed)
    sign = np.repeat(rng.choice([-1, 1], 200), 6)
    x = rng.normal(size=(1200, 2)) + np.outer(sign, [0, 1])
    return Tasks(x, offsets_of([6] * 200), 2 * sign * x[:, 0] + rng.normal(0, 0.5, 1200))


@pytest.fixture(scope="module")
def gated():
    return fit(regions(5))


def test_a_task_without_labels_gets_its_kind_from_its_features(gated):
    test = regions(6)
    found = answers(gated, test, 0)
    assert np.std(found.prediction - test.y) < 0.45 * pooled_error(regions(5), test)
    assert np.mean((found.lower <= test.y) & (test.y <= found.upper)) == pytest.approx(0.9, abs=0.04)
    lines = found.intercepts[test.owner] + np.vecdot(found.coefficients[test.owner], test.x)
    assert found.prediction == pytest.approx(lines)


def test_labels_overrule_features_however_far_out(gated):
    x = np.column_stack([[-1, 0.5, 1.5], np.full(3, 3.0)])
    falling = gated.coefficients[:, 0].argmin()
    assert classify(gated, Tasks.stack([(x, -2 * x[:, 0])], 2)).probabilities[0, falling] > 0.99


def test_a_gated_model_is_stored_whole_as_format_1_and_takes_in_other_kinds(gated):
    test, stored = regions(7), encode_model(gated)
    assert json.loads(stored)["format"] == 1
    expected = answers(gated, test, 1)
    assert answers(decode_model(stored), test, 1).upper == pytest.approx(expected.upper)

    other = replace(gated.take([0]), ids=np.array([9]), intercepts=np.array([50.0]))
    joined = with_kinds(gated, other, np.array([1e-4]))
    assert answers(joined, test, 1).prediction == pytest.approx(expected.prediction, abs=0.02)
    assert joined.standard_errors == pytest.approx(gated.standard_errors[[0, 1, 0]])
