"""However the library is handed the same rows, it reads the same tasks."""

import datetime
from decimal import Decimal
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import taskmix
from taskmix.files.arguments import learned
from taskmix.files.options import TableOptions
from tests.taskmix.shops import shops

SHOPS = shops(12, 4)
NUMBER = SHOPS["shop"].str[1:].astype(int)
PAIRED = SHOPS.drop(columns="shop").assign(chain=NUMBER // 4, branch=NUMBER % 4)
FLAG = pd.Series(np.random.default_rng(0).random(len(SHOPS)) < 0.7)
SPELLINGS = [
    (0, 1),
    (0.0, 1.0),
    (False, True),
    ("FALSE", "TRUE"),
    ("false", "true"),
    ("No", "Yes"),
    ("N", "Y"),
]


def read(x, y="sales", groups="shop", features=None, categories=(), **others):
    return learned(x, y, groups, others, TableOptions(), features, categories)


def fit(x, y="sales", groups="shop", **options):
    return taskmix.fit(x, y, groups, k=1, **options)


def assert_same(found, expected):
    for name in ("x", "y", "offsets"):
        np.testing.assert_allclose(getattr(found.tasks, name), getattr(expected.tasks, name), err_msg=name)


def spelled(no, yes):
    return FLAG.map({False: no, True: yes})


def typed_columns():
    rows = range(len(SHOPS))
    return SHOPS.to_dict("list") | {
        "staff": [None if row == 5 else row % 5 for row in rows],
        "open": [None if row % 9 == 0 else row % 2 == 0 for row in rows],
        "day": [datetime.date(2024, 1, 1 + row % 9) for row in rows],
        "at": [datetime.datetime(2024, 1, 1, row % 7, tzinfo=datetime.UTC) for row in rows],
        "wait": [datetime.timedelta(hours=row % 5) for row in rows],
        "cost": [Decimal(1000 + row % 11) / 1000 for row in rows],
    }


@pytest.mark.parametrize(
    "make",
    [pl.DataFrame, pl.LazyFrame, pa.table, lambda own: pa.table(own).to_pandas(types_mapper=pd.ArrowDtype)],
)
def test_every_library_of_frames_gives_what_pandas_gives(make):
    found, expected = read(make(typed_columns())), read(pd.DataFrame(typed_columns()))
    assert found.encoding == expected.encoding
    assert found.tasks.x[0, -4:].tolist() == [19723, 19723, 0, 1]
    assert_same(found, expected)


def test_columns_that_a_frame_marks_as_categories_are_text_in_every_library():
    sizes = [str(10 + row % 3) for row in range(len(SHOPS))]
    for frame in (
        pl.DataFrame(SHOPS.to_dict("list")).with_columns(size=pl.Series(sizes, dtype=pl.Categorical)),
        pa.table(SHOPS.to_dict("list") | {"size": pa.array(sizes).dictionary_encode()}),
    ):
        assert read(frame, frame["sales"], "shop", ["size"]).encoding.feature_names == [
            "size = 11",
            "size = 12",
        ]


@pytest.mark.parametrize(
    "frame",
    [
        SHOPS.set_index("shop"),
        SHOPS.set_index("shop", drop=False),
        SHOPS.assign(week=SHOPS.index % 4).set_index(["week", "shop"]),
        SHOPS.set_axis([7] * len(SHOPS)),
    ],
)
def test_an_index_may_name_the_task_and_is_no_feature(frame):
    assert_same(read(frame), read(SHOPS))
    assert fit(frame).predict(frame, known=frame) == pytest.approx(fit(SHOPS).predict(SHOPS, known=SHOPS))


@pytest.mark.parametrize("labels", [[0, 1, 2, 3], pd.MultiIndex.from_product([["a", "b"], [1, 2]])])
def test_labels_need_not_be_text(labels):
    frame, (shop, price, region, sales) = SHOPS.set_axis(labels, axis=1), labels
    assert_same(read(frame, sales, shop, [price, region]), read(SHOPS))
    found = fit(frame, sales, shop).predict(frame, known=(frame, sales, shop))
    assert found == pytest.approx(fit(SHOPS).predict(SHOPS, known=SHOPS))


@pytest.mark.parametrize(
    "make", [pd.Index, np.array, pd.Series, tuple, lambda own: dict.fromkeys(own).keys()]
)
def test_names_may_come_in_any_collection(make):
    frame = SHOPS.assign(size=SHOPS.index % 3)
    found = read(frame, features=make(["price", "size"]), categories=make(["size"]))
    assert found.encoding.feature_names == ["price", "size = 1", "size = 2"]


@pytest.mark.parametrize(
    "groups",
    [
        ["chain", "branch"],
        ("chain", "branch"),
        PAIRED.columns[-2:],
        PAIRED[["chain", "branch"]],
        [PAIRED["chain"], PAIRED["branch"]],
        PAIRED[["chain", "branch"]].to_numpy(),
        list(zip(PAIRED["chain"], PAIRED["branch"], strict=True)),
        pd.MultiIndex.from_frame(PAIRED[["chain", "branch"]]),
    ],
)
def test_several_columns_name_a_task_together(groups):
    found = read(PAIRED, groups=groups, features=["price", "region"])
    assert_same(found, read(SHOPS))
    assert found.ids[0] == f"{NUMBER[0] // 4}/{NUMBER[0] % 4}"


def test_a_saved_model_remembers_its_id_columns_even_for_as_many_rows_as_columns(tmp_path):
    fit(PAIRED, groups=["chain", "branch"]).save(tmp_path / "model.json")
    found = taskmix.load(tmp_path / "model.json").predict(PAIRED[:2], known=PAIRED)
    assert found == pytest.approx(fit(SHOPS).predict(SHOPS[:2], known=SHOPS))


def test_an_id_is_the_same_as_an_integer_a_float_or_text():
    x, y = SHOPS[["price"]].to_numpy(), SHOPS["sales"].to_numpy()
    model = fit(x, y, NUMBER)
    expected = model.predict(x, NUMBER, known=(x, y, NUMBER))
    for groups in (NUMBER.astype(float), NUMBER.astype(str), NUMBER.astype(str) + ".00"):
        assert model.predict(x, groups, known=(x, y, NUMBER)) == pytest.approx(expected)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_target_of_yes_and_no_is_one_and_zero(spelling):
    assert_same(read(SHOPS.assign(sales=spelled(*spelling))), read(SHOPS.assign(sales=FLAG.astype(int))))


def test_a_feature_of_yes_and_no_may_be_spelled_anew_at_any_time(caplog):
    frames = [SHOPS.assign(sales=SHOPS["sales"] + 30 * FLAG, flag=spelled(*pair)) for pair in SPELLINGS]
    frames.append(pd.concat([frames[0][:9], frames[3][9:30], frames[5][30:]]))
    models = [fit(frame) for frame in frames]
    expected = models[0].predict(frames[0], known=frames[0])
    for model, later in product(models, frames):
        assert model.predict(later, known=later) == pytest.approx(expected, abs=1e-3)
    assert not caplog.text


def test_letters_that_only_look_like_yes_and_no_stay_apart():
    assert len(read(SHOPS.assign(side=list("FNT") * 16), features=["side"]).encoding.feature_names) == 2


@pytest.mark.parametrize("from_frame", [True, False])
def test_arrays_with_gaps_are_filled_as_in_the_fit_even_after_saving(from_frame, tmp_path):
    frame = SHOPS.drop(columns="region").assign(price=(SHOPS["price"] ** 3).mask(SHOPS.index % 5 == 0))
    x, y, groups = frame[["price"]].to_numpy(), frame["sales"].to_numpy(), frame["shop"].to_numpy()
    fit(*((frame,) if from_frame else (x, y, groups)), missing="fill").save(tmp_path / "model.json")
    model, filled = taskmix.load(tmp_path / "model.json"), np.nan_to_num(x, nan=np.nanmean(x))
    expected = model.predict(filled, groups, known=(filled, y, groups))
    assert model.predict(x, groups, known=(x, y, groups)) == pytest.approx(expected)
    assert model.predict(frame, known=(frame, "sales", "shop")) == pytest.approx(expected)


def test_the_numbers_of_a_matrix_are_never_dates():
    assert read([[20240131], [20240201]], [1, 2], [1, 2]).tasks.x.tolist() == [[20240131], [20240201]]


def test_with_no_features_a_task_is_drawn_towards_its_own_mean():
    rng = np.random.default_rng(0)
    groups, levels = np.repeat(np.arange(60), 4), rng.normal(0, 3, 60)
    frame = pd.DataFrame({"shop": groups, "sales": levels[groups] + rng.normal(size=240)})
    found = fit(frame).predict(frame[["shop"]], known=frame)
    assert np.sqrt(np.mean((found - levels[groups]) ** 2)) < 0.6
    known = None, frame["sales"], groups
    assert fit(*known).predict(None, groups, known=known) == pytest.approx(found)
    assert fit(frame.assign(other=rng.random(240)), features=[]).feature_names == []


@pytest.mark.parametrize(
    ("column", "warning", "is_used"),
    [
        (SHOPS["sales"], "is a copy of the target", False),
        (NUMBER, "is a copy of the task's id", False),
        (SHOPS["shop"].str.upper(), "only names the task", False),
        ((1.2 * SHOPS["sales"]).round(1), "exactly with the target", True),
        (-np.log(SHOPS["sales"]), "exactly with the target", True),
        (SHOPS["shop"].factorize()[0] + 100, "only numbers the tasks", True),
    ],
)
def test_a_column_that_gives_away_the_target_or_the_task_is_named(column, warning, is_used, caplog):
    frame = SHOPS.assign(leak=column)
    assert ("leak" in read(frame).encoding.feature_names) == is_used
    assert "'leak'" in caplog.text and warning in caplog.text
    caplog.clear()
    assert read(frame, features=["leak"]).encoding.feature_names
    assert "'leak'" in caplog.text and warning in caplog.text


def test_a_leak_is_found_when_the_roles_are_bare_values(caplog):
    frame = SHOPS.assign(shop=NUMBER)
    assert read(frame, frame["sales"].values, NUMBER.values).encoding.feature_names == [
        "price",
        "region = south",
    ]
    read(frame[["price", "sales"]].to_numpy(), frame["sales"].values, NUMBER.values)
    assert "'x[1]' is a copy of the target" in caplog.text


def test_a_feature_that_is_constant_within_a_task_is_no_leak(caplog):
    assert "area" in read(SHOPS.assign(area=NUMBER**2 + 50)).encoding.feature_names
    assert not caplog.text


DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(SHOPS.index, "D")
SECONDS = 86_400 * (19723 + SHOPS.index)


@pytest.mark.parametrize(
    "times", [DAYS, *map(DAYS.strftime, ("%d/%m/%Y", "%Y%m%d", "%Y%m%d%H%M%S")), SECONDS, SECONDS * 1000]
)
def test_a_time_is_days_since_1970_and_no_feature(times):
    found = read(SHOPS.assign(day=times), time="day")
    assert_same(found, read(SHOPS))
    assert found.tasks.calendar and sorted(found.tasks.times) == list(19723 + SHOPS.index)


def test_a_small_number_is_a_time_of_the_users_own(caplog):
    assert not read(SHOPS, time=SHOPS.index + 45322).tasks.calendar and "spreadsheet's date" in caplog.text
    found = read(SHOPS, time=SHOPS.index + 1990)
    assert not found.tasks.calendar and sorted(found.tasks.times) == list(SHOPS.index + 1990)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: read(SHOPS.set_axis(list("abbc"), axis=1)), "two columns named 'b'"),
        (lambda: read(PAIRED, groups=["chain", "brnch"]), "did you mean 'branch'"),
        (lambda: read(SHOPS, time="sales"), "'sales' is named twice"),
        (lambda: read(SHOPS, time=DAYS.where(SHOPS.index != 3)), "row 3, column 'time' is missing"),
        (lambda: read(SHOPS, "region"), "'south' is not a number"),
        (lambda: fit(SHOPS).predict(SHOPS, time=DAYS), "fitted without `time`"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(taskmix.InputError, match=message):
        call()
