from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.online.drift_alarm import Monitor, Scores

WORLD = World(6, 3, noise=0.5)
MODEL = replace(WORLD.model(), outlier_share=0.02)


def commits(world, count, attack="none", alpha=0.0, noisier=0.0, seed=0):
    tasks = world.with_seed(seed).draw({4: 50 * count, 8: 50 * count}, attack=attack, alpha=alpha).tasks
    tasks = replace(tasks, y=tasks.y + np.random.default_rng(seed).normal(0, noisier, len(tasks.y)))
    return [Scores.of(MODEL, part) for part in np.split(classify(MODEL, tasks).outlier, count)]


def settled():
    monitor = Monitor()
    assert not any(monitor.rings(scores) for scores in commits(WORLD, 30, seed=1))
    return monitor


@pytest.mark.parametrize("alpha", [0.0, 0.05])
def test_a_steady_stream_never_rings_even_when_it_is_steadily_corrupted(alpha):
    monitor = Monitor()
    assert not any(monitor.rings(scores) for scores in commits(WORLD, 1_000, "garbage", alpha))


@pytest.mark.parametrize(
    ("world", "change"),
    [
        (WORLD, {"attack": "garbage", "alpha": 0.04}),
        (WORLD, {"noisier": 0.3}),
        (WORLD.with_new_kind(0.15), {}),
    ],
    ids=["more outliers", "lower likelihood", "new kind"],
)
def test_a_change_rings_within_a_thousand_tasks(world, change):
    monitor = settled()
    assert any(monitor.rings(scores) for scores in commits(world, 10, **change))


def test_the_end_of_a_burst_is_seen_at_once_and_not_before():
    monitor, (first, *rest) = settled(), commits(WORLD, 50, "shuffle", 1.0)
    assert monitor.rings(first)
    assert not any(monitor.calms(scores) for scores in rest)
    assert monitor.calms(commits(WORLD, 1)[0])
