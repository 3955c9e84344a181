import numpy as np
import pytest

from taskmix.state.tasks import Rows, Tasks, offsets_of


@pytest.mark.parametrize("sizes", [[], [0, 0], [1, 1], [4, 4, 4], [2, 0, 5]])
@pytest.mark.parametrize("shape", [(), (3,), (3, 2)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_sums_stay_within_each_task_for_any_sizes_and_layout(sizes, shape, order):
    rows = Rows(np.empty((sum(sizes), 1)), offsets_of(sizes))
    values = np.asarray(np.random.default_rng(0).normal(size=(sum(sizes), *shape)), order=order)
    expected = np.zeros((len(sizes), *shape))
    np.add.at(expected, rows.owner, values)
    assert rows.sums(values) == pytest.approx(expected)


def test_times_follow_their_rows():
    times = np.array([5.0, 3.0, 9.0])
    tasks = Tasks(np.zeros((3, 1)), offsets_of([2, 1]), -times, times=times, calendar=True)
    parts = [tasks.take(np.array([1, 0])), Tasks.stack([([], [])], 1), tasks.keep_rows(times > 4)]
    joined = Tasks.concatenate(parts)
    assert joined.times.tolist() == (-joined.y).tolist() == [9, 5, 3, 5, 9]
    assert joined.calendar
    assert Tasks.concatenate([tasks, Tasks.stack([([1], [1])], 1)]).times is None
