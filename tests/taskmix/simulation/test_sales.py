import numpy as np
import pytest

from taskmix.simulation import sales


def joined(field, days):
    return np.concatenate([getattr(day, field) for day in days])


def test_the_oracle_reaches_the_steady_error_of_a_kalman_filter():
    chain = sales.Chain(1)
    days = [chain.next_day() for _ in range(50)][35:]
    old = np.concatenate([np.arange(len(day.units)) < 150 for day in days])
    step, noise = sales.STEP**2, sales.NOISE**2
    steady = np.sqrt((step + np.sqrt(step**2 + 4 * step * noise)) / 2 + noise)
    misses = (joined("oracle", days) - joined("units", days))[old]
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(steady, rel=0.04)


def test_only_wrong_reports_differ_from_what_was_sold():
    chain = sales.Chain(0)
    days = [chain.next_day() for _ in range(10)]
    reported = np.array([event["units"] for day in days for event in day.events])
    assert np.array_equal(reported != joined("units", days), joined("wrong", days))
    assert joined("wrong", days).mean() == pytest.approx(sales.WRONG_SHARE, abs=0.01)
