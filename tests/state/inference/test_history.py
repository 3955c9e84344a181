import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taskmix.state.inference.history import History, row_cap, stack_histories

WINDOW = 30


def table_of(rows, features=3, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, features))
    return np.column_stack([x, x.sum(axis=1) + noise * rng.normal(size=rows)])


def grown(table, step=1):
    history = History(table[:0])
    for start in range(0, len(table), step):
        history = history.extended(table[start : start + step]).trimmed(WINDOW)
        assert len(history.table) <= row_cap(WINDOW, history.features)
    return history


def assert_stands_for(history, table):
    tasks = stack_histories([history])
    held, weights = np.column_stack([tasks.x, tasks.y]), tasks.row_weights
    scale = np.where(table.std(axis=0) > 0, table.std(axis=0), 1)
    ours, theirs = (held - table.mean(axis=0)) / scale, (table - table.mean(axis=0)) / scale
    assert weights.sum() == pytest.approx(len(table))
    np.testing.assert_allclose(weights @ ours / len(table), 0, atol=1e-6)
    np.testing.assert_allclose(ours.T * weights @ ours, theirs.T @ theirs, atol=1e-6 * len(table))


@settings(max_examples=30)
@given(st.integers(2, 300), st.integers(1, 40), st.integers(1, 200), st.integers(0, 99))
def test_a_history_keeps_the_count_mean_and_scatter_and_its_latest_rows(rows, features, step, seed):
    table = table_of(rows, features, seed)
    history = grown(table, step)
    assert_stands_for(history, table)
    assert history.seen == rows
    np.testing.assert_array_equal(history.table[-WINDOW:], table[-WINDOW:])


def test_awkward_but_honest_columns_lose_no_row():
    rng, table = np.random.default_rng(0), table_of(2_000, features=6)
    table[:, 0] = 1e9 + np.arange(2_000)  # a timestamp
    table[:, 1] = 7.0
    table[:, 2] = rng.random(2_000) < 0.02  # a rare flag
    table[:, 3] = rng.lognormal(size=2_000)
    table[:, 4] = table[:, 5]
    assert_stands_for(grown(table), table)


def test_labels_without_noise_lose_no_row():
    table = table_of(500, noise=0)
    assert_stands_for(grown(table), table)


@pytest.mark.parametrize("place", [0, 20, 150])
@pytest.mark.parametrize(("column", "value"), [(-1, 6.0), (-1, 1e10), (-1, -1e300), (0, 1e4), (1, 1e300)])
def test_a_wild_row_is_left_out_of_the_fold(place, column, value):
    table = table_of(300)
    table[place, column] += value
    history = grown(table)
    assert_stands_for(history, np.delete(table, place, axis=0))
    assert history.seen == 300


def test_a_history_of_nothing_but_extremes_stays_finite():
    rng = np.random.default_rng(0)
    table = rng.choice([0, 1e-300, 1, -1e308, 1e308], size=(400, 4))
    assert np.isfinite(grown(table).table).all()
