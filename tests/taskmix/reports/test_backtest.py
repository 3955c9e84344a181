import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from taskmix.reports.backtest import Replay, describe
from taskmix.reports.baselines import Lead, Past, Plain
from taskmix.state.inference.horizon import Step
from taskmix.state.options import FitOptions, PredictOptions
from taskmix.state.tasks import Tasks
from tests.taskmix.reports.test_page import Page

QUICK = FitOptions(k=2, spread="none", family="gaussian", curves="none")


def history(tasks=20, rows=20):
    """Slopes are 2 or -2, and the noise is 0.5. Rows are in no order of time."""
    rng = np.random.default_rng(0)
    x, times = (
        rng.normal(size=(tasks * rows, 1)),
        np.concatenate([rng.permutation(rows) for _ in range(tasks)]),
    )
    y = np.repeat(np.resize([2, -2], tasks), rows) * x[:, 0] + rng.normal(0, 0.5, len(x))
    return Tasks(x, rows * np.arange(tasks + 1), y, times=times.astype(float))


def replayed(tasks):
    return Replay(tasks, QUICK, PredictOptions(), lambda *_: None, Lead())


def test_the_plain_methods_see_only_strictly_earlier_rows():
    times, y = np.array([3.0, 1, 2, 2, 1, 5]), np.array([9.0, 1, 2, 6, 100, 200])
    past = Past(Tasks(np.zeros((6, 0)), np.array([0, 4, 6]), y, times=times), Lead())
    guesses = Plain(past, np.ones(6, bool)).guesses(np.arange(6), past.starts)
    assert guesses[:, :2].tolist() == [[53, 53], [1, 1], [1, 1], [6, 3], [53, 53], [100, 100]]


def test_the_regression_on_lags_finds_an_autoregression_and_a_weekly_season():
    rng, days = np.random.default_rng(0), np.arange(600.0)
    y = np.sin(2 * np.pi * days / 7) * 3 + rng.normal(size=600)
    for day in range(2, 600):
        y[day] -= 0.8 * y[day - 2]
    past = Past(Tasks(np.zeros((600, 0)), np.array([0, 600]), y, times=days, calendar=True), Lead())
    guesses = Plain(past, days < 300).guesses(np.arange(300, 600), np.zeros(300, int))
    assert np.std(guesses[:, 2] - y[300:]) == pytest.approx(1, abs=0.1)


def test_two_wild_labels_do_not_decide_the_verdict():
    tasks = history()
    tasks.y[np.flatnonzero(tasks.times == 15)[:2]] = 9_999
    result, _ = replayed(tasks).score()
    assert result.overall.rmse["taskmix"] == pytest.approx(0.5, rel=0.15)
    assert "Left out 2 labels" in describe(result) and "\ntaskmix helps: " in describe(result)


def test_it_reaches_the_noise_and_no_further_and_says_so_by_age():
    result, _ = replayed(history()).score()
    assert result.overall.rows == 20 * 12
    assert result.overall.rmse["taskmix"] == pytest.approx(0.5, rel=0.15)
    assert result.overall.coverage == pytest.approx(0.9, abs=0.06)
    assert [score.least_age for score in result.ages] == [0, 1, 2, 5]
    assert result.ages[0].rmse["taskmix"] > 1  # a new task's kind is unknown
    assert "\ntaskmix helps: " in describe(result)


def test_no_prediction_depends_on_a_label_of_its_own_time_or_later():
    tasks = history(10, 12)
    changed = replace(tasks, y=np.where(tasks.times >= 8, tasks.y + 50, tasks.y))
    (_, before), (_, after) = replayed(tasks).score(), replayed(changed).score()
    early = Past(tasks, Lead()).times[before.rows] <= 8
    assert after.guesses[early] == pytest.approx(before.guesses[early])
    assert after.guesses[~early] != pytest.approx(before.guesses[~early])


def as_frame(tasks):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(tasks.times, "D")
    return pd.DataFrame(
        {"shop": [f"<i>{task}" for task in tasks.owner], "day": days, "x": tasks.x[:, 0], "y": tasks.y}
    )


FLAGS = "--task", "shop", "--target", "y", "--time", "day", "--k", 2, "--spread", "none", "--curves", "none"


def test_the_command_prints_the_scores_and_draws_the_anomaly(command):
    frame = as_frame(history(10, 20))
    frame.loc[(frame["shop"] == "<i>3") & (frame["day"] == "2024-01-18"), "y"] = 40
    frame.to_csv("in.csv")
    outcome = command("evaluate", "in.csv", *FLAGS, "--json")
    methods = {"taskmix", "last_value", "task_mean", "lags", "last_season"}
    assert set(json.loads(outcome.out)["overall"]["rmse"]) == methods
    page = Page(html := Path("backtest.html").read_text("utf-8"))
    assert "<i>3| |the most surprising label" in "|".join(page.texts) and "i" not in page.tags
    assert 'class="anomaly"' in html.partition("2024-01-18: 40")[2].partition("</g>")[0]


def test_rows_of_one_time_can_not_be_replayed(command):
    as_frame(history(10, 5)).assign(day="2024-01-01").to_csv("in.csv")
    outcome = command("evaluate", "in.csv", *FLAGS)
    assert outcome.status == 2 and "a longer history" in outcome.err


@pytest.mark.parametrize(("horizon", "delay"), [(3, 0), (1, 3), (2, 2)])
def test_no_method_has_a_label_sooner_than_the_user_would(horizon, delay):
    tasks, lead = replace(history(10, 30), calendar=True), Lead(horizon, Step(1), Step(delay))
    changed = replace(tasks, y=np.where(tasks.times >= 18, tasks.y + 50, tasks.y))
    before, after = (
        Replay(each, QUICK, PredictOptions(), lambda *_: None, lead).score()[1] for each in (tasks, changed)
    )
    past = Past(tasks, lead)
    early = (past.times - past.steps + 1 - max(delay, 1))[before.rows] < 18
    assert after.guesses.shape[1] == 5 and after.guesses[early] == pytest.approx(before.guesses[early])
    assert (np.abs(after.guesses - before.guesses)[~early, 1] > 49).all()


def test_errors_grow_by_step_on_walks_and_are_written_out(command):
    days, walks = np.arange(60), np.random.default_rng(0).normal(0, 10_000, (30, 60)).cumsum(axis=1)
    y = walks + 1e5 * (days % 7 == 0)
    as_frame(Tasks(np.zeros((1800, 1)), 60 * np.arange(31), y.ravel(), times=np.tile(days, 30))).to_csv(
        "in.csv"
    )
    flags = "in.csv", *FLAGS[:6], "--curves", "none", "--family", "gaussian", "--horizon", 4
    found = json.loads(command("evaluate", *flags, "--json").out)
    assert [score["rmse"]["taskmix"] for score in found["steps"]] == pytest.approx(
        1e4 * np.sqrt([1, 2, 3, 4]), rel=0.15
    )
    assert [score["coverage"] for score in found["steps"]] == pytest.approx([0.9] * 4, abs=0.07)
    assert found["overall"]["rmse"]["last_season"] == pytest.approx(1e4 * np.sqrt(7), rel=0.15)
    told = command("evaluate", *flags).out
    assert (
        "e+0" not in told
        and "up to 4 steps ahead" in told
        and f"{found['overall']['rmse']['lags']:,.0f}" in told
    )
    assert "name its column with --time" in command("evaluate", "in.csv", *FLAGS[:4], "--horizon", 2).err


def test_the_regression_on_lags_does_not_explode_on_a_feature_that_barely_varied():
    tasks = history()
    tasks.x[:, 0] = np.where(tasks.times < 12, 1e-40 * tasks.x[:, 0], 1e4)
    past = Past(tasks, Lead())
    guesses = Plain(past, past.times < 12).guesses(
        rows := np.flatnonzero(past.times >= 12), past.starts[rows]
    )
    assert np.std(guesses[:, 2] - past.tasks.y[rows]) < 1.2 * np.std(tasks.y)
