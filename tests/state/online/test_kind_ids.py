from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.online.kind_ids import inherit_ids, probe_of, with_kinds


def inherited(world, model, previous, next_id=20):
    return inherit_ids(model, previous, probe_of(model, world.draw([4] * 200).tasks.x), next_id)


@pytest.mark.parametrize("options", [{}, {"raw_units": True}, {"noise": 0.0}, {"spread": 0.4}])
def test_kinds_keep_their_ids_in_any_order_and_a_new_one_takes_the_next(options):
    world = World(8, 4, **options)
    previous, grown = replace(world.model(), ids=np.array([3, 7, 8, 11])), world.with_new_kind(0.2).model()
    refitted = replace(grown, intercepts=grown.intercepts + 0.05).take(np.array([4, 2, 0, 3]))
    model = inherited(world, refitted, previous)
    assert model.ids.tolist() == [3, 8, 11, 20]
    assert np.array_equal(model.coefficients, grown.coefficients[[0, 2, 3, 4]])


def test_kinds_that_replace_others_do_not_take_their_ids():
    world = World(8, 3, noise=1.0)
    assert inherited(world, world.with_kinds_replaced().model(), world.model()).ids.tolist() == [20, 21, 22]


def test_kinds_that_differ_only_in_noise_are_told_apart():
    world = World(4, 1)
    previous = replace(world.model().take(np.array([0, 0])), ids=np.array([0, 1]), noise=np.array([0.3, 0.9]))
    assert inherited(world, previous.take(np.array([1, 0])), previous).noise.tolist() == [0.3, 0.9]


def test_a_kind_carried_into_a_model_of_another_centre_and_rank_classifies_as_before():
    world = World(4, 2, spread=0.5)
    old, tasks = replace(world.model(), ids=np.array([5, 6])), world.draw([6] * 50).tasks
    host = replace(World(4, 1, seed=1).model(), centre=np.full(4, 3.0), background=old.background)
    joined = with_kinds(host, old, np.array([0.1, 0.1]))
    assert joined.weights == pytest.approx([0.8, 0.1, 0.1])
    carried = classify(joined.take(np.array([1, 2])), tasks)
    assert carried.log_likelihood == pytest.approx(classify(old, tasks).log_likelihood)
