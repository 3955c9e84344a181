from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.posterior import classify
from taskmix.state.options import FitOptions
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.state.tasks import Tasks, offsets_of

PLAIN = FitOptions(spread="none")
TASKS, ROWS = 200, 12


def two_kinds(first, second, features=2):
    """Each kind is a function of a task's features and a generator, which gives its labels less the noise."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(TASKS, ROWS, features))
    y = np.concatenate([(second if task % 2 else first)(x[task], rng) for task in range(TASKS)])
    y = y + rng.normal(0, 0.3, len(y))
    return Tasks(x=x.reshape(len(y), features), y=y, offsets=offsets_of([ROWS] * TASKS))


def level(value):
    return lambda x, rng: np.full(len(x), value)


def test_shuffled_labels_are_an_unexplained_kind_and_the_model_file_says_so():
    sample = World(8, 3).draw([12] * 800, attack="shuffle", alpha=0.1)
    model = decode_model(encode_model(estimate(sample.tasks, PLAIN)))
    suspect = classify(model, sample.tasks).membership @ model.unexplained > 0.5
    assert len(model.unexplained_ids) == 1
    assert np.mean(suspect == sample.corrupted) > 0.98
    assert model.take(np.arange(model.kinds)[::-1]).unexplained_ids == model.unexplained_ids


@pytest.mark.parametrize(("tasks", "noise"), [(32, 0.5), (64, 0.5), (600, 0.5), (600, (0.3, 3.0))])
def test_honest_kinds_are_explained_however_few_their_tasks_or_loud_their_noise(tasks, noise):
    model = estimate(World(16, 4, noise=noise).draw([8] * tasks).tasks, PLAIN)
    assert (model.kinds > 1, model.unexplained_ids) == (True, [])


@pytest.mark.parametrize("features", [0, 2])
def test_no_kind_is_singled_out_where_features_explain_nothing_at_all(features):
    model = estimate(two_kinds(level(0), level(5), features), PLAIN)
    assert (model.kinds > 1, model.unexplained_ids) == (True, [])


def test_slopes_that_are_each_tasks_own_explain_a_kind_though_their_mean_is_zero():
    tasks = two_kinds(lambda x, rng: 10 + x[:, 0] * rng.normal(), lambda x, rng: x @ [rng.normal(), 2])
    model = estimate(tasks, FitOptions())
    assert (model.kinds, model.rank > 0, model.unexplained_ids) == (2, True, [])


def test_coin_tosses_among_binary_labels_are_unexplained():
    tasks = two_kinds(level(0), lambda x, rng: 3 * x[:, 0])
    model = estimate(replace(tasks, y=1.0 * (tasks.y > 0)), replace(PLAIN, family="binary"))
    assert model.unexplained_ids == [model.ids[np.abs(model.coefficients[:, 0]).argmin()]]


def test_a_level_that_moves_explains_a_kind_and_noise_does_not():
    def fitted(flat):
        tasks = two_kinds(flat, lambda x, rng: 2 * x[:, 0])
        return estimate(
            replace(tasks, times=np.tile(np.arange(float(ROWS)), TASKS)),
            FitOptions(family="gaussian", curves="none"),
        )

    moving, still = fitted(lambda x, rng: 10 + rng.normal(size=len(x)).cumsum()), fitted(level(10))
    assert (moving.kinds > 1, moving.unexplained_ids, len(still.unexplained_ids)) == (True, [], 1)
