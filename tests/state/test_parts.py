"""Work on a large batch goes a part at a time, which must change no result."""

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state import tasks as batches
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.posterior import classify
from taskmix.state.online.statistics import gather
from taskmix.state.options import FitOptions

SIZES = [0, 3, 40, 0, 1, 5] * 60 + [0]


def test_parts_hold_each_task_once_and_copy_no_row(monkeypatch):
    monkeypatch.setattr(batches, "PART_VALUES", 300)
    tasks = World(4, 2).draw(SIZES).tasks
    places, parts = zip(*tasks.parts(), strict=True)
    assert len(parts) > 50 and all(np.shares_memory(part.x, tasks.x) for part in parts if len(part.x))
    assert [size for own in places for size in SIZES[own]] == SIZES
    assert np.concatenate([part.sizes for part in parts]).tolist() == SIZES
    assert np.array_equal(np.concatenate([part.y for part in parts]), tasks.y)


@pytest.mark.parametrize("spread", [0.0, 0.4])
def test_posteriors_statistics_and_fits_are_those_of_the_whole(spread, monkeypatch):
    world = World(4, 2, spread=spread)
    model, tasks = world.model(), world.draw(SIZES).tasks

    def results():
        posterior, fitted = classify(model, tasks), estimate(tasks, FitOptions())
        statistics = gather(model, tasks, posterior, np.linspace(0, 1, len(tasks)))
        exact = posterior.membership, posterior.row_weights.x, statistics.moments, statistics.tasks
        return exact, (fitted.coefficients, fitted.noise)

    whole = results()
    monkeypatch.setattr(batches, "PART_VALUES", 5_000)
    for ours, theirs, tolerance in zip(results(), whole, (1e-9, 1e-4), strict=True):
        for one, other in zip(ours, theirs, strict=True):
            assert one == pytest.approx(other, rel=tolerance, abs=tolerance)
