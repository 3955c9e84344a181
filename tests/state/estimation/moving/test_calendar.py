import numpy as np
import pytest

from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.prediction import predict
from taskmix.state.options import FitOptions, PredictOptions
from taskmix.state.tasks import Rows, Tasks, offsets_of

DAYS, SHOPS = np.arange("2021-06-01", "2023-12-18", dtype="M8[D]"), 6


@pytest.mark.parametrize(("family", "left"), [("gaussian", 0.05), ("count", 0.0)])
def test_a_holiday_on_which_every_shop_shuts_is_foreseen_though_its_labels_look_wild(family, left):
    rng, is_shut = np.random.default_rng(0), np.array([str(day)[5:] in ("12-25", "01-01") for day in DAYS])
    means = (rng.uniform(80, 120, (SHOPS, 1)) * np.where(is_shut, left, 1)).ravel()
    y = 1.0 * rng.poisson(means) if family == "count" else rng.normal(means, 3)
    times, offsets = np.tile(DAYS.astype(float), SHOPS), offsets_of([len(DAYS)] * SHOPS)
    tasks = Tasks(np.empty((len(y), 0)), offsets, y, times=times, calendar=True)
    model = estimate(tasks, FitOptions(family=family, curves="none", holidays="US"))

    days = np.tile(np.array(["2023-12-25", "2023-12-26"], "M8[D]").astype(float), SHOPS)
    asked = Rows(np.empty((len(days), 0)), offsets_of([2] * SHOPS), times=days, calendar=True)
    shut, opened = predict(model, tasks, asked, PredictOptions()).prediction.reshape(SHOPS, 2).T
    assert shut.mean() < 10
    np.testing.assert_allclose(opened, means[:: len(DAYS)], rtol=0.05)
