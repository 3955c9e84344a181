"""The calendar as people live it, times as they write them, and labels that are rare or of many sizes."""

import holidays
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import taskmix
from taskmix.cli.main import cli
from taskmix.state.features.values import as_time
from taskmix.state.model.shared import TAGS, Key
from tests.taskmix.test_forecast import fitted, panel

RNG, US = np.random.default_rng, holidays.US()


def missed(times, means, ahead, tmp_path, noise=1.0, **options):
    """(tasks, steps): a saved model's forecast, less the means."""
    history = panel(times[:-ahead], (means + noise * RNG(0).normal(size=means.shape))[:, :-ahead])
    fitted(history, **options).save(tmp_path / "model.json")
    found = taskmix.forecast(taskmix.load(tmp_path / "model.json"), history, ahead)
    return found.prediction.to_numpy().reshape(len(means), -1) - means[:, -ahead:]


def levels(tasks=4):
    return np.linspace(60, 90, tasks)[:, None]


def test_an_evening_rush_comes_on_fridays_and_saturdays_only(tmp_path):
    hours = pd.date_range("2025-05-05", periods=4 * 168, freq="h")
    rush = 30 * np.exp(-(((hours.hour.to_numpy() - 18) / 3) ** 2)) * hours.day_of_week.isin([4, 5])
    assert np.std(missed(hours, levels(3) + rush, 168, tmp_path)) < 1.5


def test_pay_day_is_foreseen(tmp_path):
    days = pd.date_range("2024-01-01", "2025-01-31")
    assert np.abs(missed(days, levels() + 25 * (days.day == 25), 31, tmp_path)).max() < 4


def test_a_holiday_that_moves_is_foreseen_only_with_its_country(tmp_path):
    days = pd.date_range("2021-11-01", "2024-12-05")
    means = levels() - 40 * days.isin(
        pd.to_datetime(["2021-11-25", "2022-11-24", "2023-11-23", "2024-11-28"])
    )
    means = means - 40 * ((days.month == 7) & (days.day == 4))
    assert np.abs(missed(days, means, 20, tmp_path, holidays="US")).max() < 10
    with pytest.raises(taskmix.InputError, match="such as US"):
        missed(days, means, 20, tmp_path, holidays="Narnia")


@pytest.mark.parametrize("time", [None, "at"])
def test_the_library_and_evaluate_warn_of_holidays_without_dates(time, tmp_path, caplog):
    history = panel(np.arange(20), levels(12) + RNG(0).normal(size=(12, 20)))
    taskmix.fit(history, "units", "store", time=time, holidays="US")
    assert "`holidays` can't be used unless `time` names a column of dates" in caplog.messages
    history.to_csv(table := tmp_path / "history.csv", index=False)
    flags = ["--task", "store", "--target", "units", "--holidays", "US", "--out", str(tmp_path / "page.html")]
    told = CliRunner().invoke(cli, ["evaluate", str(table), *flags, *(["--time", time] if time else [])])
    assert (told.exit_code, told.stderr.count("--holidays can't be used")) == (0, 1)


@pytest.mark.parametrize("way", ["typed", "named", "offsets"])
def test_opening_hours_follow_the_clock_through_its_change(way, tmp_path):
    hours = pd.date_range("2024-10-20", "2024-11-05", freq="h", tz="America/Chicago")
    means = levels(3) + 20 * np.sin(hours.hour.to_numpy() * np.pi / 12)
    written = {"typed": hours, "named": hours.as_unit("s").asi8, "offsets": hours.astype(str)}[way]
    options = {"timezone": "America/Chicago"} if way == "named" else {}
    assert np.std(missed(written, means, 24 if way == "offsets" else 96, tmp_path, **options)) < 0.7
    assert taskmix.load(tmp_path / "model.json")._fitted.dynamics.clock.almanac.zone == "America/Chicago"


def test_dates_are_the_same_in_every_zone():
    history = panel(pd.date_range("2024-01-01", periods=30).astype(str), RNG(0).normal(size=(3, 30)))
    assert taskmix.forecast(fitted(history, timezone="Pacific/Honolulu"), history)["at"][0] == "2024-01-31"
    with pytest.raises(taskmix.InputError, match="Europe/Berlin"):
        fitted(history, timezone="../Mars")


def test_a_price_far_from_the_usual_gets_an_interval_that_covers_no_effect():
    days, price = pd.date_range("2024-01-01", periods=40), 10 + 0.01 * (RNG(1).random((5, 40)) < 0.1)
    history = panel(days, levels(5) + RNG(2).normal(0, 5, price.shape), price=price)
    plan = pd.DataFrame({"at": ["2024-02-10"], "price": 15})
    found = taskmix.forecast(fitted(history, family="gaussian"), history, future=plan, interval=0.99)
    assert (found.lower < 60).all() and (found.upper > 90).all()


def test_rare_sales_keep_their_total():
    units = (RNG(3).random((30, 120)) < 0.06) * RNG(4).lognormal(4, 0.5, (30, 120))
    history = panel(pd.date_range("2024-01-01", periods=120), units)
    assert taskmix.forecast(fitted(history), history, 7).prediction.mean() == pytest.approx(
        units.mean(), rel=0.15
    )


def test_small_signed_tasks_are_not_shaped_by_large_ones(tmp_path):
    days, sizes = pd.date_range("2024-01-01", periods=91), np.geomspace(0.1, 1e4, 12)[:, None]
    errors = missed(days, sizes * np.where(days.day_of_week < 5, 1, -2), 7, tmp_path, noise=0.2 * sizes)
    assert (np.sqrt(np.mean((errors / sizes) ** 2, axis=1)) < 0.3).all()


MONTHS, WEEKS = (
    pd.period_range("2021-07", periods=30, freq="M"),
    pd.period_range("2020-11-02", periods=30, freq="W"),
)
QUARTERS = pd.period_range("2018Q2", periods=30, freq="Q")
SECONDS = 1_700_000_000 + 3_600 * np.arange(30)


@pytest.mark.parametrize(
    ("written", "last", "order"),
    [
        *((own, own[-1].start_time, None) for own in (MONTHS, WEEKS, QUARTERS)),
        *((QUARTERS.strftime(form), QUARTERS[-1].start_time, None) for form in ("%Y-Q%q", "Q%q %Y")),
        (MONTHS.strftime("%YM%m"), MONTHS[-1].start_time, None),
        (WEEKS.start_time.strftime("%G-W%V"), WEEKS[-1].start_time, None),
        (MONTHS.strftime("%Y%m").astype(int), MONTHS[-1].start_time, "ym"),
        (WEEKS.start_time.strftime("%G%V").astype(int), WEEKS[-1].start_time, "yw"),
        (SECONDS * np.repeat([1, 1000], [20, 10]), pd.Timestamp(SECONDS[-1], unit="s"), None),
    ],
)
def test_times_are_read_alike_in_tables_and_events(written, last, order):
    model, days = fitted(panel(written, RNG(0).normal(size=(3, 30))))._fitted, last.timestamp() / 86_400
    assert (model.dynamics.clock.end, model.encoding.time_order) == (pytest.approx(days, abs=1e-6), order)
    assert as_time(str(written[-1]), order) == (pytest.approx(days, abs=1e-6), True)


def test_numbered_months_of_one_year_name_their_column(caplog):
    history = panel(202401 + np.arange(10), RNG(0).normal(size=(4, 10)))
    assert not fitted(history)._fitted.encoding.calendar and "'at'" in caplog.text
    assert taskmix.forecast(fitted(history, date_order="ym"), history)["at"][0] == "2024-11-01"


def test_the_stock_for_rare_sales_lasts_as_often_as_it_should():
    units = (RNG(5).random((200, 157)) < 0.1) * RNG(6).lognormal(4, 0.8, (200, 157))
    model = fitted(history := panel(pd.date_range("2024-01-01", periods=150), units[:, :150]))
    found = taskmix.forecast(model, history, 7, quantiles=[0.5, 0.95], cumulative=True)
    assert not found["q0.5"][::7].any()
    assert 0.9 < np.mean(units[:, 150:].sum(axis=1) <= found["q0.95"][6::7]) < 0.99


def test_a_holiday_that_all_tasks_agree_on_is_no_garbage():
    days = pd.date_range("2021-01-01", "2024-07-03")
    history = panel(
        days, RNG(7).poisson(np.where((days.month == 7) & (days.day == 4), 100, 20), (6, len(days)))
    )
    found = taskmix.forecast(fitted(history, holidays="US"), history, 2)
    assert found.prediction[:2].tolist() == pytest.approx([100, 20], rel=0.25)


@pytest.mark.parametrize("scatter", [0, 3])
def test_amounts_are_forecast_near_zero_on_a_holiday_that_has_always_had_none(scatter):
    days, rng = pd.date_range("2022-01-01", "2024-12-22"), RNG(8)
    sizes = np.geomspace(20, 2000, 12)[:, None]
    amounts = sizes * rng.lognormal(0, 0.05, (12, len(days)))
    is_shut = (days.month == 12) & (days.day == 25) | (days.month == 7) & (days.day == 4)
    history = panel(days, np.where(is_shut, scatter * rng.normal(size=amounts.shape), amounts))
    model = fitted(history, holidays="US")
    found = taskmix.forecast(model, history, 3).prediction.to_numpy().reshape(12, 3) / sizes
    assert model._fitted.family.name == "positive"
    assert found[:, 0] == pytest.approx(1, abs=0.1) and found[:, 2].max() < 0.1
    year = taskmix.forecast(model, history, 560).prediction.to_numpy().reshape(12, -1) / sizes
    assert year.max() < 1.5, "July 3, 2026 is a holiday of a sort that the history never had"


def test_a_stream_learns_its_holidays_and_gives_ordinary_days_no_level():
    days, rng = pd.date_range("2023-01-01", "2024-07-03"), RNG(9)
    is_holiday = np.array([day in US for day in days])
    common = rng.normal(0, 1, len(days)).cumsum() - 15 * is_holiday
    learner = taskmix.Learner("shop", "sold", time="at", holidays="US", family="gaussian", curves="none")
    for day, level in zip(days, common, strict=True):
        for shop in range(10):
            learner.learn_one({"shop": shop, "at": str(day), "sold": 100 + shop + level + rng.normal()})
    shut, usual = (learner.predict_one({"shop": 0, "at": f"2024-07-{day}"}) for day in ("04", "08"))
    assert (shut, usual) == pytest.approx((85 + common[-1], 100 + common[-1]), abs=5)
    shared = learner.model._fitted.shared
    own = shared.levels[shared.levels["hash"] % TAGS == Key(calendar="holiday").tag]
    assert np.sum((own["walk"] == 0) & (own["fade"] == 0)) == 1


def test_a_tiny_noisy_shop_that_is_listed_first_does_not_blur_the_holidays_of_the_others():
    days, rng = pd.date_range("2023-11-20", "2025-11-20"), RNG(1)
    sizes = np.array([5, 15, 40, 100, 300, 1000, 5000, 20000])[:, None]
    week = np.array([0.9, 0.9, 0.95, 1, 1.1, 1.3, 0.85])
    means = sizes * week[days.dayofweek] * [0.5 if day in US else 1 for day in days]
    history = panel(days, rng.poisson(means * rng.lognormal(0, 0.08, means.shape)))
    found = taskmix.forecast(fitted(history, holidays="US"), history, 7)
    friday, thanksgiving = found.iloc[-7], found.iloc[-1]
    assert thanksgiving.prediction == pytest.approx(10_000, rel=0.12) and friday.upper < 1.6 * friday.lower
