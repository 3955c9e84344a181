"""Rows whose noise differs by a known factor."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.inference.prediction import predict
from taskmix.state.online.statistics import gather
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Tasks, offsets_of
from tests.state.fitting import fit


def uneven(spread, count=400, rows=8):
    rng, offsets = np.random.default_rng(0), offsets_of(np.full(count, rows))
    x, precisions = rng.normal(size=(count * rows, 2)), rng.choice([0.02, 2.0], count * rows)
    levels = np.repeat(spread * rng.normal(size=count), rows)
    y = levels + x @ [1, -2] + 0.5 * rng.normal(size=len(x)) / np.sqrt(precisions)
    return Tasks(x, offsets, y, precisions=precisions)


@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_a_precision_divides_the_noise_variance_in_the_likelihood(spread):
    world, precisions = World(3, 1, 2, spread=spread), np.array([0.2, 1, 1.5, 2, 0.5])
    model, tasks = world.model(), replace(world.draw([5]).tasks, precisions=precisions)
    loadings = np.column_stack([np.ones(5), tasks.x - model.centre]) @ model.spread[0]
    covariance = loadings @ loadings.T + np.diag(0.25 / precisions)
    density = stats.multivariate_normal(model.intercepts[0] + tasks.x @ model.coefficients[0], covariance)
    assert classify(model, tasks).log_likelihood[0] == pytest.approx(density.logpdf(tasks.y))


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_fit_finds_the_noise_at_precision_one_and_covers_rows_of_each_precision(spread):
    tasks = uneven(spread)
    model = fit(tasks)
    assert model.kinds == 1 and model.outlier_share < 0.01
    assert model.noise[0] == pytest.approx(0.5, rel=0.05)
    assert model.coefficients[0] == pytest.approx([1, -2], abs=0.03)
    moments = gather(model.linear, tasks, classify(model, tasks)).moments[0]
    assert np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])[1:] == pytest.approx([1, -2], abs=0.03)

    shown = np.arange(len(tasks.y)) % 2 == 0
    asked = tasks.keep_rows(~shown)
    answers = predict(model, tasks.keep_rows(shown), asked, PredictOptions())
    inside = (answers.lower <= asked.y) & (asked.y <= answers.upper)
    for rows in (asked.precisions < 1, asked.precisions > 1):
        assert inside[rows].mean() == pytest.approx(0.9, abs=0.03)


def test_joined_batches_keep_their_precisions_and_others_get_one():
    tasks = uneven(0.0, 2, 2)
    joined = Tasks.concatenate([replace(tasks, precisions=None), tasks])
    assert joined.precisions.tolist() == [1, 1, 1, 1, *tasks.precisions]
    assert joined.weights is None
