from types import SimpleNamespace

import numpy as np
import pytest

from taskmix.state.engine.shared_levels import SharedLevels
from taskmix.state.model.shared import LEVEL, RATES, TAGS, TASK_KEY, Key, Shared

KEYS = TASK_KEY, Key(calendar="holiday")


def model_with(numbers, walk, time, rows=0):
    levels = np.zeros(len(KEYS) * len(numbers), LEVEL)
    levels["hash"] = [TAGS * number + key.tag for key in KEYS for number in numbers]
    levels["walk"], levels["time"], levels["task"] = walk, np.tile(time, 2), np.tile(numbers, 2)
    shared = Shared(KEYS, np.ones((2, RATES)), np.zeros(2, bool), 1.0, snapshot=levels.tobytes(), rows=rows)
    return SimpleNamespace(shared=shared)


def walks(levels, key):
    found = np.sort(levels.snapshot().levels, order="hash")
    return found["walk"][found["hash"] % TAGS == key.tag].tolist()


@pytest.mark.parametrize(("rows", "expected"), [(0, [1, 2, 2]), (9, [1, 1])])
def test_a_later_model_replaces_stale_levels_and_adds_missed_ones_unless_the_copy_lags(rows, expected):
    levels = SharedLevels()
    levels.adopt(model_with([1, 2], walk=1, time=[5, 5]))
    levels.adopt(model_with([1, 2, 3], walk=2, time=[5, 6, 0], rows=rows))
    assert [walks(levels, key) for key in KEYS] == [expected] * 2


def test_a_model_that_was_fitted_before_an_erasure_does_not_bring_the_tasks_levels_back():
    levels = SharedLevels()
    levels.adopt(model_with([1, 2], walk=1, time=[5, 5]))
    levels.erase([3.0])
    levels.adopt(model_with([1, 2], walk=2, time=[6, 6]))
    assert [walks(levels, key) for key in KEYS] == [[2], [2, 2]]
