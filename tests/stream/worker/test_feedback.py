from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.stream.wire.packed import encode_packed
from tests.stream.working import appends_of, messages_of, new_worker, predictions_in, record

WORLD = World(4, 3, seed=4, noise=0.3)
MODEL = replace(WORLD.model(), outlier_share=0.05)


def live(sample, model=MODEL):
    """The model's error, the pooled regression's, the coverage and the rows scored."""
    worker = new_worker(model)
    for chosen in np.array_split(np.arange(len(sample.tasks)), 10):
        ids = [str(task) for task in chosen]
        worker.process(
            [record(encode_packed(ids, sample.tasks.take(chosen), sample.queries.take(chosen)))], 0
        )
    _, tally = worker.flush(0)
    totals = np.array([tally.live_squared_error["taskmix"], tally.live_squared_error["pooled"]])
    return *np.sqrt(totals / tally.live_rows), tally.live_covered_rows / tally.live_rows, tally.live_rows


@pytest.fixture(scope="module")
def sample():
    return WORLD.with_seed(1).draw([8] * 30_000)


def test_a_true_model_scores_its_noise_on_a_sample_and_covers_nine_labels_in_ten(sample):
    error, pooled, coverage, rows = live(sample)
    assert error == pytest.approx(0.3, rel=0.12)
    assert pooled == pytest.approx(MODEL.background.noise, rel=0.12)
    assert coverage == pytest.approx(0.9, abs=0.04)
    assert rows == pytest.approx(0.02 * 30_000, rel=0.1)


def test_corrupted_tasks_and_wild_labels_do_not_swamp_the_figure(sample):
    rng, y = np.random.default_rng(0), sample.tasks.y.copy()
    corrupted = np.repeat(rng.random(30_000) < 0.1, 8)
    y[corrupted] = 1e6 * rng.normal(size=corrupted.sum())
    y[rng.random(len(y)) < 0.002] = 1e300
    error, pooled, coverage, _ = live(replace(sample, tasks=replace(sample.tasks, y=y)))
    assert 0.27 < error < 0.45 < pooled / 1.7
    assert coverage == pytest.approx(0.9, abs=0.04)


def test_a_wrong_model_scores_worse_than_the_pooled_regression(sample):
    error, pooled, coverage, _ = live(
        sample, replace(MODEL, coefficients=-MODEL.coefficients, noise=3 * MODEL.noise)
    )
    assert error > pooled
    assert coverage < 0.9


def test_an_appended_row_is_scored_by_the_answer_that_it_would_have_had_as_a_query():
    (task,) = messages_of(WORLD.with_seed(2).draw([10]))
    before = [task | {"x": task["x"][:n], "y": task["y"][:n], "query": [task["x"][n]]} for n in range(10)]
    guesses = [
        one["prediction"][0]
        for one in predictions_in(new_worker(MODEL).process(list(map(record, before)), 0))
    ]
    worker = new_worker(MODEL)
    worker.process(appends_of(task), 0)
    _, tally = worker.flush(0)
    assert tally.live_rows == 10
    assert tally.live_squared_error["taskmix"] == pytest.approx(np.sum((np.array(task["y"]) - guesses) ** 2))
