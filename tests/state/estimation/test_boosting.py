import lightgbm
import msgspec
import numpy as np
import pytest

from taskmix.state.estimation.boosting import SETTINGS, boost, grow
from taskmix.state.model.trees import tree_inputs
from taskmix.state.storage.stored_parts import StoredTrees


def bent(rows, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=(rows, 2)), rng.integers(3, size=rows)])
    return x, np.abs(x[:, 0]) + (x[:, 2] == 1), rng.normal(size=rows)


def test_flat_trees_answer_as_lightgbm_does():
    x, truth, noise = bent(600)
    x[::7, 1] = np.nan
    y = (truth + noise) / np.sqrt(np.mean((truth + noise) ** 2))
    theirs = lightgbm.train(SETTINGS | {"seed": 3}, lightgbm.Dataset(tree_inputs(x), y), 30)
    ours = grow(x, y, np.ones(600), 3, {}, 30)
    assert ours.count == 30
    np.testing.assert_allclose(ours(x), theirs.predict(tree_inputs(x)), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_trees_find_a_curve_in_any_unit(unit):
    x, truth, noise = bent(1500)
    held_out = np.arange(1500) % 4 == 0
    trees, guesses = boost(x, unit * (truth + 0.3 * noise), np.ones(1500), held_out, 0)
    fresh, fresh_truth, _ = bent(500, seed=1)
    assert np.std(trees(fresh) / unit - fresh_truth) < 0.15
    assert np.std(guesses / unit - truth[held_out]) < 0.15


@pytest.mark.parametrize("rows", [4, 1000])
def test_noise_grows_next_to_nothing(rows):
    x, _, noise = bent(rows)
    assert np.std(boost(x, noise, np.ones(rows), np.arange(rows) % 4 == 0, 0)[0](x)) < 0.15


def test_stored_trees_open_whole_and_damaged_ones_are_refused():
    x, truth, _ = bent(200)
    trees = grow(x, truth, np.ones(200), 0, {}, 5)
    stored = msgspec.json.decode(msgspec.json.encode(StoredTrees.of(trees)), type=StoredTrees)
    np.testing.assert_array_equal(stored.opened(3)(x), trees(x))
    endless = StoredTrees(np.array([-1, 0, -1], "<i4").tobytes(), bytes(12))
    for damaged, columns in [(stored, 1), (StoredTrees(stored.inputs, stored.values[:-1]), 3), (endless, 3)]:
        with pytest.raises(msgspec.ValidationError, match="damaged"):
            damaged.opened(columns)
