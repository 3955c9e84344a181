import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import taskmix
from taskmix.files.options import TableOptions
from taskmix.files.tables.frames import as_table
from taskmix.files.tables.grouping import learn_and_group
from tests.taskmix.shops import NOISE, shops, true_sales, with_queries

TRAIN = shops(60, 6)
NEW = with_queries(shops(10, 7, seed=1), 4)
KNOWN, ASKED = NEW.dropna(), NEW[NEW["sales"].isna()]


def matrix(frame):
    return np.column_stack([frame["price"], frame["region"] == "south"])


@pytest.fixture(scope="module")
def model():
    return taskmix.fit(TRAIN, "sales", "shop")


def test_the_package_exports_little():
    assert (
        " ".join(dir(taskmix))
        == "Client InputError Learner Model Predictions Regressor Unreachable fit forecast load predict"
    )
    assert issubclass(taskmix.Unreachable, taskmix.InputError)


def test_help_imports_no_numpy_and_the_library_no_pandas_or_kafka():
    script = """if True:
        import sys, taskmix.cli.main
        taskmix.cli.main.cli(["--help"], standalone_mode=False)
        assert "numpy" not in sys.modules
        taskmix.fit
        assert not {"pandas", "narwhals", "sklearn", "kafka", "cvxpy"} & set(sys.modules)
    """
    assert b"Commands" in subprocess.check_output([sys.executable, "-c", script])


def test_a_frame_is_predicted_row_for_row_from_what_is_known_of_each_group(model):
    found = taskmix.predict(model, ASKED[["region", "shop", "price"]], known=KNOWN[::-1])
    assert found.prediction == pytest.approx(true_sales(ASKED).to_numpy(), abs=NOISE)
    assert np.all((found.lower < found.prediction) & (found.prediction < found.upper) & (found.outlier < 0.5))
    rising = model.ids[model.coefficients[:, 0].argmax()]
    assert ((found.component == rising) == (ASKED["shop"].str[1:].astype(int) % 2 == 1)).all()


def test_arrays_give_what_a_frame_gives_and_are_left_untouched(model):
    x, y = matrix(TRAIN), TRAIN["sales"].to_numpy().copy()
    x.flags.writeable = y.flags.writeable = False
    large_ids = 2**60 + TRAIN["shop"].str[1:].astype(int).to_numpy()  # all equal as floats
    plain = taskmix.fit(x, y, large_ids)
    assert plain.coefficients == pytest.approx(model.coefficients)
    known = matrix(KNOWN), KNOWN["sales"].tolist(), KNOWN["shop"].tolist()
    assert plain.predict(matrix(ASKED), ASKED["shop"], known=known) == pytest.approx(
        model.predict(ASKED, known=KNOWN)
    )


def test_labels_that_inherit_the_name_of_a_feature_do_not_displace_it():
    labels = 2 * TRAIN["price"] + np.random.default_rng(0).normal(0, 0.01, len(TRAIN))
    fitted = taskmix.fit(TRAIN[["price"]], labels, TRAIN["shop"], k=1)
    assert (labels.name, fitted.coefficients.item()) == ("price", pytest.approx(2, abs=0.01))


def test_a_group_of_which_nothing_is_known_gets_the_average_of_the_kinds(model):
    average = (matrix(ASKED) @ model.coefficients.T + model.intercepts) @ model.weights
    assert model.predict(ASKED) == pytest.approx(average, abs=NOISE)
    assert model.predict(ASKED.assign(shop="new"), known=KNOWN) == pytest.approx(model.predict(ASKED))


def test_a_frame_and_its_csv_share_a_saved_model(command):
    def typed(frame):
        days = np.arange(len(frame))
        return frame.assign(
            day=pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"),
            zoned=pd.Timestamp("2024-01-01", tz="+02:00") + pd.to_timedelta(days % 7, "h"),
            open=days % 2 == 0,
            size=pd.Categorical(days % 3 + 10),
            staff=pd.array([None if day == 69 else day % 5 for day in days], "Int64"),
        )

    train, new = typed(TRAIN), typed(NEW)
    taskmix.fit(train, train["sales"], train["shop"]).save("model.json")
    loaded = taskmix.load("model.json")
    assert loaded.feature_names[2:] == ["day", "zoned", "open = True", "size = 11", "size = 12", "staff"]
    new.to_csv("new.csv")
    command("predict", "model.json", "new.csv", "--out", "out.csv")
    expected = pd.read_csv("out.csv")["prediction"].to_numpy()
    assert loaded.predict(new[new["sales"].isna()], known=new) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: taskmix.fit([1, 2], [1, 2], [1, 2]), r"X has shape \(2,\).*reshape"),
        (lambda _: taskmix.fit([[1], [2]], [1], [1, 2]), r"y has shape \(1,\), and X 2 rows"),
        (lambda _: taskmix.fit([["a"]], [1], [1]), "not a matrix of numbers"),
        (lambda _: taskmix.fit([[1], [np.inf]], [1, 2], [1, 2]), r"row 1, column 'x\[0\]' is infinite"),
        (lambda _: taskmix.fit([[1], [2]], [1, 2], [1, None]), "row 1, column 'groups' is empty"),
        (lambda _: taskmix.fit(TRAIN, "sale", "shop"), "did you mean 'sales'"),
        (lambda model: model.predict(matrix(ASKED), known=(matrix(KNOWN), [], [])), "groups is missing"),
        (lambda model: model.predict(ASKED[["region"]]), "no column 'price'"),
        (lambda model: model.predict(np.ones((2, 3))), "X has 3 features but the model has 2"),
    ],
)
def test_a_mistake_gets_an_error_that_names_it(call, message, model):
    with pytest.raises(taskmix.InputError, match=message):
        call(model)


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/how-to/python.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.partition("## The service")[0], re.DOTALL):
        exec(example, names)
    assert names["guess"] == pytest.approx([2, -2], abs=0.05)
    assert len(names["answers"].prediction) == len(names["later"]) > 0


def test_a_group_that_is_not_in_known_is_named_in_a_warning(model, caplog):
    model.predict(ASKED, known=KNOWN)
    assert not caplog.text
    model.predict(ASKED, known=KNOWN[KNOWN["shop"] != "s3"])
    assert "as for 's3'. " in caplog.text


def test_a_path_is_no_model():
    with pytest.raises(TypeError, match=r"taskmix\.load"):
        taskmix.predict("model.json", ASKED)


def test_dates_that_pandas_read_as_integers_are_dates_as_in_the_file():
    table, roles = as_table("X", pd.DataFrame({"day": [20240131, 20240201]}), [1, 2], [1, 2])
    grouped = learn_and_group(table, roles, TableOptions(), None, None)
    assert grouped.tasks.x.tolist() == [[19753], [19754]]


@pytest.mark.parametrize(
    ("keywords", "flags", "for_library", "for_command"),
    [
        ({"heavy_rows": 1}, ["--heavy-rows", 1], "`heavy_rows` is 1", "--heavy-rows is 1"),
        ({"missing": "error"}, ["--missing", "error"], "`missing='fill'`", "--missing fill"),
    ],
)
def test_the_library_names_keywords_and_a_command_flags(keywords, flags, for_library, for_command, command):
    frame = TRAIN.assign(price=TRAIN["price"].mask(TRAIN.index == 3))
    frame.to_csv("in.csv")
    assert for_command in command("fit", "in.csv", "--task", "shop", "--target", "sales", *flags).err
    with pytest.raises(taskmix.InputError, match=for_library) as caught:
        taskmix.fit(frame, "sales", "shop", **keywords)
    assert "--" not in str(caught.value)


def test_the_keywords_that_an_error_names_settle_it():
    frame = TRAIN.assign(day=["01/02/2024", "03/02/2024"] * 180, size=["1,250", "2,500", "3,750"] * 120)
    with pytest.raises(taskmix.InputError, match="`date_order='dmy'`"):
        taskmix.fit(frame, "sales", "shop", decimal="comma")
    with pytest.raises(taskmix.InputError, match="`decimal='comma'`"):
        taskmix.fit(frame, "sales", "shop", date_order="dmy")
    assert "day" in taskmix.fit(frame, "sales", "shop", decimal="comma", date_order="dmy", k=1).feature_names
