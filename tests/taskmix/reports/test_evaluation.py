import json
from dataclasses import replace

import numpy as np
import pytest

from taskmix.reports import evaluation
from taskmix.simulation.world import World
from taskmix.state.options import FitOptions, PredictOptions
from tests.taskmix.shops import NOISE, shops


def evaluate_with(model_of, tasks, monkeypatch):
    monkeypatch.setattr(evaluation, "estimate", lambda train, options: model_of(train))
    return evaluation.evaluate(tasks, FitOptions(), PredictOptions(), lambda done, total: None)


def test_the_errors_are_those_that_the_truth_implies(command):
    shops(60, 8).to_csv("shops.csv")
    result = json.loads(command("evaluate", "shops.csv", "--task", "shop", "--target", "sales", "--json").out)
    scores = {score["known_rows"]: score for score in result["scores"]}
    between_kinds = 3 * 8 / 12**0.5  # the slope times the deviation of the price
    assert (result["held_out"], list(scores)) == (60, [0, 1, 2, 3, 5])
    assert scores[0]["rmse"] == pytest.approx({"taskmix": between_kinds, "pooled": between_kinds}, rel=0.15)
    assert scores[3]["rmse"]["taskmix"] == pytest.approx(NOISE, rel=0.15)
    assert scores[3]["rmse"]["per_task"] > 5 * NOISE
    assert scores[3]["coverage"] == pytest.approx(0.9, abs=0.05)


def test_every_task_is_held_out_of_exactly_one_fit(monkeypatch):
    world, fitted = World(2, 2), []
    tasks = world.draw([2] * 50).tasks
    evaluate_with(lambda train: fitted.append(train.y) or world.model(), tasks, monkeypatch)
    assert sum(~np.isin(tasks.y, labels) for labels in fitted).tolist() == [1] * 100


@pytest.mark.parametrize(
    ("kinds", "shift", "verdict"),
    [(3, 0, "taskmix helps"), (1, 0, "No clear gain"), (1, 1, "taskmix does worse")],
)
def test_the_verdict_follows_the_evidence(kinds, shift, verdict, monkeypatch):
    world = World(2, kinds)
    model = replace(world.model(), intercepts=world.intercepts + shift)
    result = evaluate_with(lambda train: model, world.draw([6] * 1000).tasks, monkeypatch)
    assert f"\n{verdict}: with 5 known rows" in evaluation.describe(result)


def test_absurd_rows_leave_every_score_finite(monkeypatch):
    world = World(2, 2)
    tasks = world.draw([3] * 40).tasks
    tasks.x[5], tasks.y[50] = 1e300, -1e300
    for score in evaluate_with(lambda train: world.model(), tasks, monkeypatch).scores:
        assert np.isfinite([*score.rmse.values(), *np.ravel(list(score.ratio.values()))]).all()


def test_tasks_of_one_row_are_compared_with_pooling_alone(monkeypatch):
    world = World(2, 2)
    result = evaluate_with(lambda train: world.model(), world.draw([1] * 50).tasks, monkeypatch)
    assert "pooled regression,\nas no task has a row to spare" in evaluation.describe(result)
