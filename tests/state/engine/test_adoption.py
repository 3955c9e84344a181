from types import SimpleNamespace

import numpy as np

from taskmix.state.engine.shared_levels import SharedLevels
from taskmix.state.model.shared import LEVEL, RATES, TAGS, TASK_KEY, Key, Shared

KEYS = TASK_KEY, Key(calendar="holiday")


def model_with(numbers, walk):
    levels = np.zeros(len(KEYS) * len(numbers), LEVEL)
    levels["hash"], levels["walk"] = [TAGS * number + key.tag for key in KEYS for number in numbers], walk
    shared = Shared(KEYS, np.ones((2, RATES)), np.zeros(2, bool), 1.0, snapshot=levels.tobytes())
    return SimpleNamespace(shared=shared)


def test_a_later_model_adds_the_days_that_were_missed_and_nothing_else():
    levels = SharedLevels()
    levels.adopt(model_with([1], walk=1))
    levels.adopt(model_with([1, 2], walk=2))
    task, holiday = (TAGS + key.tag for key in KEYS)
    found = dict(levels.snapshot().levels[["hash", "walk"]].tolist())
    assert found == {task: 1, holiday: 1, holiday + TAGS: 2}
