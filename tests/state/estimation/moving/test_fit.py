from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from taskmix.simulation.moving import Motion
from taskmix.simulation.world import World
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.prediction import predict
from taskmix.state.model.dynamics import LEVEL
from taskmix.state.options import PredictOptions
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.state.tasks import Rows, Tasks
from tests.state.moving import QUICK, STILL, WORLD, ages, coverage, one_step, rmse, simulated, usual_model

TRAINING, FRESH = simulated(Motion())[0], simulated(Motion(), seed=1)[0]


def test_the_kinds_and_their_movement_are_found():
    model, truth = usual_model(), World(**WORLD).coefficients
    assert model.kinds == 2
    assert np.abs(model.coefficients[:, None] - truth).max(axis=2).min(axis=0).max() < 0.15
    assert "weekdays" in model.dynamics.parts
    answers = one_step(model, FRESH)
    # No filter can beat the noise and a day's news together, which come to 0.38.
    assert rmse(answers, FRESH, ages(FRESH) >= 14) < 0.48
    assert rmse(answers, FRESH, np.isin(ages(FRESH), [3, 4, 5])) < 0.65
    assert 0.87 < coverage(answers, FRESH) < 0.93


def test_each_kind_has_only_the_parts_that_its_tasks_show():
    wandering = simulated(replace(STILL, wander=0.3), kinds=1)[0]
    still = simulated(STILL, kinds=1, seed=1)[0]
    model = estimate(Tasks.concatenate([wandering, replace(still, y=-still.y)]), QUICK)
    rates = np.sqrt(np.sort(model.dynamics.motion[:, LEVEL]))
    assert rates == pytest.approx([0, 0.3], abs=0.05)


def test_where_nothing_moves_the_answers_are_the_static_ones():
    tasks, fresh = simulated(STILL, days=20)[0], simulated(STILL, days=20, seed=1)[0]
    model, static = (
        estimate(tasks, replace(QUICK, curves="auto")),
        estimate(replace(tasks, times=None), QUICK),
    )
    assert not model.dynamics.parts
    assert model.dynamics.correction is None
    known, asked = fresh.keep_rows(ages(fresh) < 5), fresh.keep_rows(ages(fresh) >= 5)
    errors = [rmse(predict(each, known, asked, PredictOptions()), asked) for each in (model, static)]
    assert errors[0] < 1.005 * errors[1]


def test_corrupted_tasks_wild_labels_and_stray_times_spoil_nothing():
    sent = simulated(Motion(wild=0.01), tasks=44, corrupted=0.1)[0]
    sent.times[[5, 700]] = 0, 47_117
    clean = rmse(one_step(usual_model(), FRESH), FRESH)
    assert rmse(one_step(estimate(sent, QUICK), FRESH), FRESH) < 1.04 * clean


def test_a_new_task_inherits_the_movement_that_tasks_share():
    tasks = simulated(replace(STILL, wander=0.02, shared=0.4), tasks=60, kinds=1)[0]
    model, new = estimate(tasks.take(np.arange(30)), QUICK), tasks.take(np.arange(30, 60))
    unknown = new.keep_rows(ages(new) < 0)
    assert (
        rmse(predict(model, unknown, new, PredictOptions()), new)
        < 0.5
        < np.std(new.y - new.x @ model.coefficients[0]) / 1.5
    )


def test_a_curve_is_kept_when_there_is_one():
    def bent(tasks):
        before = np.where(ages(tasks) > 0, np.roll(tasks.x[:, 0], 1), tasks.x[:, 0])
        return replace(tasks, y=tasks.y + np.abs(tasks.x[:, 0] - before))

    curved, straight = (
        estimate(bent(TRAINING), replace(QUICK, curves=curves)) for curves in ("auto", "none")
    )
    curved = decode_model(encode_model(curved))
    errors = [
        rmse(one_step(model, bent(FRESH)), bent(FRESH), ages(FRESH) > 5) for model in (curved, straight)
    ]
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.parametrize("family", ["count", "positive", "binary"])
def test_auto_finds_the_family_and_follows_its_mean(family):
    rng = np.random.default_rng(0)

    def labelled(seed):
        tasks = simulated(replace(STILL, wander=0.2), kinds=1, noise=0, seed=seed)[0]
        means = expit(tasks.y) if family == "binary" else np.exp(1 + tasks.y / 2)
        draws = {"count": rng.poisson(means), "binary": rng.random(len(means)) < means}
        return replace(tasks, y=1.0 * draws.get(family, means * rng.gamma(10, 0.1, len(means)))), means

    tasks, (fresh, means) = labelled(0)[0], labelled(1)
    options = replace(QUICK, family="auto")
    model, static = (
        decode_model(encode_model(estimate(tasks, options))),
        estimate(replace(tasks, times=None), options),
    )
    assert model.family.name == family
    answers, last = one_step(model, fresh), ages(fresh) >= 38
    assert answers.prediction.mean() == pytest.approx(means.mean(), rel=0.05)
    assert coverage(answers, fresh) > 0.87
    fixed = predict(static, fresh.keep_rows(~last), fresh.keep_rows(last), PredictOptions())
    assert np.std(answers.prediction[last] - means[last]) < 0.9 * np.std(fixed.prediction - means[last])


@pytest.mark.parametrize(("tasks", "days"), [(32, 1), (16, 2), (2, 16)])
@pytest.mark.parametrize("labels", ["usual", "constant", "whole"])
def test_a_few_events_without_features_give_a_model(tasks, days, labels):
    few = simulated(Motion(), tasks, days)[0]
    y = {"usual": few.y, "constant": np.full(32, 7.0), "whole": np.round(few.y**2)}[labels]
    few = replace(few, x=few.x[:, :0], y=y)
    model = decode_model(encode_model(estimate(few, replace(QUICK, family=None, curves=None))))
    assert rmse(one_step(model, few), few) <= 1.2 * np.std(y) + 1e-6


def rising(days, tasks=10):
    times, rng = np.tile(np.arange(days, dtype=float), tasks), np.random.default_rng(0)
    y = 0.5 * times + rng.normal(size=len(times))
    return Tasks(x=np.empty((len(y), 0)), y=y, offsets=np.arange(tasks + 1) * days, times=times)


def test_a_drift_goes_on_with_its_task_and_a_far_query_gets_an_interval_that_covers_it():
    model = estimate(rising(30), QUICK)
    asked = Rows(np.empty((2, 0)), np.array([0, 2]), times=np.array([200.0, 1000.0]))
    answers = predict(model, rising(200, tasks=1), asked, PredictOptions())
    assert answers.prediction[0] == pytest.approx(100, abs=2)
    assert answers.upper[0] - answers.lower[0] < 6
    assert answers.prediction[1] < 200 < 500 < answers.upper[1]


def test_one_series_is_fitted_and_rows_of_a_stray_time_are_left_out_with_a_warning():
    series = rising(60, tasks=1)
    series.times[0] = -20_000
    model = estimate(series, QUICK)
    assert "left out 1 row whose time" in model.training.warnings[-1]
    asked = Rows(np.empty((1, 0)), np.array([0, 1]), times=np.array([60.0]))
    assert predict(model, series, asked, PredictOptions()).prediction == pytest.approx([30], abs=2)
