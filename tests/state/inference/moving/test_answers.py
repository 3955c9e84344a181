from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.moving import Motion
from taskmix.state.estimation.moving.smoother import Process, run_filter
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.moving.following import follow
from taskmix.state.inference.moving.step import Trace
from taskmix.state.inference.moving.timeline import Timeline
from taskmix.state.inference.posterior import classify
from taskmix.state.inference.prediction import predict
from taskmix.state.model.dynamics import NO_TAIL
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Rows, Tasks
from tests.state.moving import QUICK, STILL, ages, coverage, one_step, rmse, simulated, usual_model

FRESH = simulated(Motion(), seed=1)[0]


def ask(tasks, days):
    """Each task, so many days after the last."""
    times = np.full(len(tasks), FRESH.times.max() + days)
    queries = Rows(np.zeros((len(tasks), 2)), np.arange(len(tasks) + 1), times=times)
    return predict(usual_model(), tasks, queries, PredictOptions())


@pytest.mark.parametrize("age", [0, 1, 20])
@pytest.mark.parametrize("label", [-999, 25, 1e200])
def test_one_wild_label_is_flagged_and_does_not_drag_its_task(age, label):
    wild = ages(FRESH) == age
    answers = one_step(usual_model(), replace(FRESH, y=np.where(wild, label, FRESH.y)))
    without = one_step(usual_model(), FRESH.keep_rows(~wild))
    assert answers.p_value[wild].max() < 1e-3
    assert rmse(answers, FRESH, ~wild) < 1.02 * rmse(without, FRESH.keep_rows(~wild))


@pytest.mark.parametrize(("step", "events"), [(8, 2), (5000, 3)])
@pytest.mark.parametrize("motion", [Motion(), STILL])
def test_a_lasting_step_is_flagged_and_followed_within_three_events(motion, step, events):
    tasks = simulated(motion, tasks=20, days=30)[0]
    model = estimate(tasks, QUICK) if motion is STILL else usual_model()
    stepped = replace(tasks, y=tasks.y + step * (ages(tasks) >= 20))
    answers = one_step(model, stepped)
    assert answers.p_value[ages(tasks) == 20].max() < 1e-3
    assert rmse(answers, stepped, ages(tasks) >= 20 + events) < 1.5 * rmse(
        one_step(model, tasks), tasks, ages(tasks) >= 20
    )


def test_two_garbage_labels_that_agree_are_no_step():
    wild = np.isin(ages(FRESH), [20, 21])
    assert rmse(one_step(usual_model(), replace(FRESH, y=np.where(wild, -999, FRESH.y))), FRESH, ~wild) < 0.6


def test_a_later_query_gets_a_wider_interval():
    widths = [(answers := ask(FRESH, days)).upper - answers.lower for days in (1, 8, 71, 7001)]
    assert (np.diff(widths, axis=0) > 0).all()


def test_the_order_of_arrival_does_not_matter():
    order = np.lexsort((np.random.default_rng(0).random(len(FRESH.y)), FRESH.owner))
    np.testing.assert_allclose(
        ask(FRESH.regrouped(order, FRESH.offsets), 1).prediction, ask(FRESH, 1).prediction
    )


def test_labels_of_equal_time_all_count():
    last = ages(FRESH) == 39
    twice = FRESH.regrouped(
        np.repeat(np.arange(len(last)), 1 + last), FRESH.offsets + np.arange(len(FRESH) + 1)
    )
    higher = replace(twice, y=twice.y + 0.3 * (ages(twice) == 40))
    assert (ask(higher, 0).prediction > ask(twice, 0).prediction + 0.01).mean() > 0.9


@pytest.mark.parametrize("stray", [0.0, 47_117.0, -1e300, 1e300])
def test_one_stray_time_neither_freezes_nor_wipes_a_task(stray):
    tasks = replace(FRESH, times=np.where(ages(FRESH) == 10, stray, FRESH.times))
    later = ages(FRESH) > 10
    assert rmse(one_step(usual_model(), tasks), FRESH, later) < 1.03 * rmse(
        one_step(usual_model(), FRESH), FRESH, later
    )


def test_rows_without_times_are_taken_in_their_order():
    model, known, asked = usual_model(), FRESH.keep_rows(ages(FRESH) < 39), FRESH.keep_rows(ages(FRESH) == 39)
    answers = predict(model, replace(known, times=None), replace(asked, times=None), PredictOptions())
    assert rmse(answers, asked) < 0.9
    assert coverage(answers, asked) > 0.6


def test_tasks_without_rows_get_the_prior():
    model, empty = usual_model(), Tasks.stack([([], [])] * 2, 2)
    np.testing.assert_allclose(classify(model, empty).probabilities[0], model.weights)
    assert np.isfinite(ask(empty, 1).upper).all()
    assert not len(predict(model, empty, Rows.none(2, 2), PredictOptions()).prediction)


def test_a_task_of_no_known_kind_gets_its_own_regression():
    strange = replace(FRESH, y=FRESH.y + FRESH.x @ [6.0, -5.0])
    answers = one_step(usual_model(), strange)
    assert np.median(answers.posterior.outlier) > 0.9
    assert rmse(answers, strange, ages(FRESH) >= 20) < 1


def test_the_step_expects_what_the_filter_of_em_does():
    """That one is held to plain algebra. The step works out the same means and loadings from a plan."""
    tasks = simulated(Motion(wild=0.05), seed=2)[0]
    model, line = usual_model().alone(0), Timeline.of(tasks)
    dynamics, waves = model.dynamics, model.dynamics.clock.waves(line.at)
    means = model.intercepts + line.x @ model.coefficients[0] + waves @ dynamics.seasons[0]
    means += dynamics.drift * (line.at - dynamics.clock.end) + np.interp(
        line.at, dynamics.knots, dynamics.path
    )
    spread = np.column_stack([np.ones(len(line.y)), line.x - model.centre]) @ model.spread[0]
    loadings = np.hstack([spread, waves * np.repeat(dynamics.season_spread[0], 2)])
    wear = np.append(
        dynamics.wear[0, 0] * model.spread[0, 1:].any(axis=0), [dynamics.wear[0, 1]] * waves.shape[1]
    )
    rates = model.noise[0] ** 2, dynamics.motion[0], dynamics.clock.memories, wear
    expected = run_filter(
        line, Process(means, line.x[:, :0], loadings, *rates, model.tail or NO_TAIL, dynamics.surprises)
    )
    run = follow(model, tasks, Rows.none(len(tasks), tasks.features))
    np.testing.assert_allclose(Trace(*run.trace).means[0], expected.means, atol=1e-8)
    np.testing.assert_allclose(run.likelihoods[0], expected.totals)
