from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.online.statistics import gather, sharpen
from tests.state.fitting import fit


def of(model, tasks):
    return gather(model, tasks, classify(model, tasks))


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_moments_are_the_obvious_sum_over_tasks(spread):
    world = World(3, 1, 1, spread=spread, raw_units=True)
    model, tasks = world.model(), world.draw([1, 2, 5, 6, 0, 9]).tasks
    statistics, expected = of(model, tasks), 0
    for task in (tasks.take([i]) for i in range(6)):
        rows = np.column_stack([np.ones(len(task.y)), np.column_stack([task.x, task.y]) - statistics.origin])
        loadings = rows[:, :-1] @ model.spread[0] / model.noise[0]
        expected += rows.T @ np.linalg.solve(np.eye(len(rows)) + loadings @ loadings.T, rows)
    assert statistics.moments[0] == pytest.approx(expected)
    assert (statistics.tasks[0], statistics.rows[0]) == pytest.approx((5, 23))


def test_merging_parts_about_other_origins_gives_the_whole():
    world = World(4, 3, 2)
    model, tasks = world.model(), world.draw({1: 50, 6: 50}).tasks
    first, second, whole = (
        of(model, tasks.take(np.arange(30))),
        of(model, tasks.take(np.arange(30, 100))),
        of(model, tasks),
    )
    merged = first.about(first.origin + 5).take(np.array([2, 0, 1])).merge(second)
    assert merged.moments == pytest.approx(whole.moments)
    assert merged.scaled(0.5).tasks == pytest.approx(whole.tasks / 2)


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_statistics_of_many_tasks_sharpen_a_model_of_few(spread):
    world = World(6, 2, 3, noise=0.3, spread=spread, spread_rank=1)
    sample, stream = (world.draw({8: count}).tasks for count in (200, 20_000))
    sample, stream = (replace(tasks, x=tasks.x + 1e9) for tasks in (sample, stream))
    model = fit(sample)
    sharper, contradicted = sharpen(model, of(model, stream), of(model, sample))

    def distance(model):
        return np.linalg.norm(model.coefficients[:, None] - world.coefficients, axis=2).min(axis=0).max()

    assert not contradicted.any()
    assert distance(sharper) < distance(model) / 3
    assert sharper.noise == pytest.approx([0.3, 0.3], rel=0.015)


def test_statistics_of_a_kind_that_has_since_moved_are_refused():
    world = World(6, 2, 4)
    model, old = world.model(), world.draw({8: 5000})
    moved = old.tasks.y + 0.3 * old.tasks.x[:, 0] * (old.kinds[old.tasks.owner] == 1)
    sharper, contradicted = sharpen(
        model, of(model, replace(old.tasks, y=moved)), of(model, world.draw({8: 500}).tasks)
    )
    assert contradicted.tolist() == [False, True]
    assert sharper.coefficients[1] == pytest.approx(model.coefficients[1])
