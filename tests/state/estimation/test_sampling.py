import numpy as np
import pytest

from taskmix.state.estimation import sampling
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.options import FitOptions
from taskmix.state.tasks import Tasks

TASKS, ROWS, SLOPES = 1_200, 20, np.array([[-2.0, 1.0], [2.0, 0.0]])


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_kinds_found_in_a_sample_are_as_exact_as_all_rows_make_them(spread, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(TASKS, ROWS, 2))
    y = np.einsum("trd,td->tr", x, SLOPES[np.arange(TASKS) % 2]) + rng.normal(0, 0.5, (TASKS, ROWS))
    y += rng.normal(0, spread, (TASKS, 1))
    y[::20] = rng.normal(0, 30, y[::20].shape)
    tasks = Tasks(x.reshape(-1, 2), np.arange(TASKS + 1) * ROWS, y.ravel())
    whole = estimate(tasks, FitOptions(heavy_rows=100))
    monkeypatch.setattr(sampling, "LEAST_ROWS", 2_000)
    found = estimate(tasks, FitOptions(heavy_rows=100))
    assert "all rows" in [stage.name for stage in found.training.stages]
    assert (found.training.rows, found.outlier_share) == (TASKS * ROWS, pytest.approx(0.05, abs=0.005))
    np.testing.assert_allclose(found.coefficients, whole.coefficients, atol=0.002)
    np.testing.assert_allclose(found.noise, whole.noise, rtol=0.005)
