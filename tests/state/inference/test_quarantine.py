from dataclasses import replace

import numpy as np

from taskmix.simulation.world import World
from taskmix.state.features.encoding import CrossedColumn, Encoding, NumberColumn
from taskmix.state.inference.quarantine import as_seen_by
from taskmix.state.tasks import Tasks


def model_of(numbers, levels, target="y"):
    columns = [*(NumberColumn(name, 0.0) for name in numbers), CrossedColumn("item", levels)]
    model = World(len(numbers), 1).model()
    return replace(
        model, centre=model.centre + 7, encoding=Encoding(task="g", target=target, columns=columns)
    )


def test_a_quarantined_kind_finds_its_features_and_levels_by_name_in_a_later_encoding():
    kind, later = model_of("bc", ["ink", "pen"]), model_of("ab", ["cup", "pen", "ink"])
    x, levels = np.arange(8.0).reshape(4, 2), np.array([[2], [0], [1], [-1]])
    tasks = Tasks(x, np.array([0, 4]), np.zeros(4), levels=levels)
    seen = as_seen_by(kind, later, tasks)
    assert seen.x.tolist() == [[1, 7], [3, 7], [5, 7], [7, 7]]
    assert seen.levels.ravel().tolist() == [0, -1, 1, -1]
    assert as_seen_by(kind, model_of("bc", ["ink"], "price"), tasks) is None
