import numpy as np
import pytest

from taskmix.state.tasks import Rows, offsets_of


@pytest.mark.parametrize("sizes", [[], [0, 0], [1, 1], [4, 4, 4], [2, 0, 5]])
@pytest.mark.parametrize("shape", [(), (3,), (3, 2)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_sums_stay_within_each_task_for_any_sizes_and_layout(sizes, shape, order):
    rows = Rows(np.empty((sum(sizes), 1)), offsets_of(sizes))
    values = np.asarray(np.random.default_rng(0).normal(size=(sum(sizes), *shape)), order=order)
    expected = np.zeros((len(sizes), *shape))
    np.add.at(expected, rows.owner, values)
    assert rows.sums(values) == pytest.approx(expected)
