import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import taskmix
from taskmix.reports.members import Portrait, with_members
from taskmix.simulation.world import World
from taskmix.state.tasks import Tasks
from tests.taskmix.reports.test_page import Page


def towns():
    """Odd towns gain 2 a unit of price, and are mostly on the coast. Even ones lose 2. 0 is garbage."""
    rng = np.random.default_rng(0)
    town, price = np.repeat(np.arange(60), 10), rng.uniform(0, 4, 600)
    coast = (town % 2 == 1) ^ (town >= 54)
    sales = 10 + OWN[town] + 3 * coast + np.where(town % 2, 2, -2) * price + rng.normal(0, 0.1, 600)
    sales[:10] = rng.normal(0, 500, 10)
    return pd.DataFrame(
        {"town": town, "price": price, "place": np.where(coast, "coast", "hill"), "sales": sales}
    )


OWN = np.random.default_rng(1).normal(0, 1, 60)
TOWNS = towns()


@pytest.fixture(scope="module")
def model():
    return taskmix.fit(TOWNS, "sales", "town", k=2)


def test_each_task_gets_its_kind_and_its_own_line_with_constant_features_in_the_intercept(model):
    table = model.tasks(TOWNS)
    assert list(table) == ["town", "rows", "component", "probability", "outlier", "intercept", "price"]
    assert table["town"].tolist() == list(range(60)) and (table["rows"] == 10).all()
    assert (table["outlier"] > 0.5).tolist() == [True] + [False] * 59
    sound, coast = table[1:], (TOWNS["place"] == "coast")[10::10].to_numpy()
    rising = model.ids[model.coefficients[:, 0].argmax()]
    assert ((sound["component"] == rising) == (sound["town"] % 2 == 1)).all()
    assert sound["price"].to_numpy() == pytest.approx(np.where(sound["town"] % 2, 2, -2), abs=0.1)
    assert sound["intercept"].to_numpy() == pytest.approx(10 + OWN[1:] + 3 * coast, abs=0.25)


def test_the_command_other_frames_and_arrays_give_the_same_table(model, command):
    expected = model.tasks(TOWNS)
    model.save("model.json")
    TOWNS.to_csv("towns.csv")
    assert command("tasks", "model.json", "towns.csv", "--out", "out.tsv").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("out.tsv", sep="\t"), expected)
    assert model.tasks(pl.DataFrame(TOWNS.to_dict("list"))).to_dict(as_series=False) == expected.to_dict(
        "list"
    )
    x = np.column_stack([TOWNS["price"], "place = " + TOWNS["place"] == model.feature_names[1]])
    assert model.tasks((x, TOWNS["sales"], TOWNS["town"]))["intercept"] == pytest.approx(
        expected["intercept"]
    )


def test_appends_are_listed_under_their_own_ids(model, command):
    rows = {"x": [[0, 0], [1, 0], [3, 0]], "append": True}
    lines = [
        rows | {"task_id": name, "y": y} for name, y in [("=up", [10, 12, 16])] * 2 + [("down", [10, 8, 4])]
    ]
    Path("in.jsonl").write_text("\n".join(map(json.dumps, lines)))
    model.save("model.json")
    command("tasks", "model.json", "in.jsonl", "--out", "out.csv")
    found = pd.read_csv("out.csv")[["task_id", "rows", "price"]].round()
    assert found.to_numpy().tolist() == [["'=up", 6, 2], ["down", 3, -2]]


def test_the_summary_tells_each_kind_with_its_traits_and_typical_members(model):
    text = " ".join(str(model).split())
    for verb, place, parity in (("rises", "coast", 1), ("falls", "hill", 0)):
        told = re.search(
            rf"It {verb} by (\S+) .*? of price\. Its tasks have place = {place} in 90%.*?: ([\d, ]+)\.", text
        )
        members = list(map(int, told[2].split(", ")))
        assert float(told[1]) == pytest.approx(2, abs=0.03)
        assert [town % 2 for town in members] == [parity] * 5
        assert np.abs(OWN[members]).mean() < 0.5 * np.abs(OWN).mean()
    assert "where place" not in text and not re.search(r"place = \w+ [-+]", text)


def test_with_one_kind_a_constant_feature_keeps_its_coefficient():
    text = " ".join(str(taskmix.fit(TOWNS[TOWNS["town"] % 2 == 1], "sales", "town", k=1)).split())
    assert "lower where place = hill" in text


def test_the_page_lists_the_tasks_of_each_kind_and_their_ids_stay_text(model, command):
    model.save("model.json")
    TOWNS.assign(town="<b>" + TOWNS["town"].astype(str)).to_csv("towns.csv")
    assert command("report", "model.json", "towns.csv").status == 0
    text = "".join(Page(Path("report.html").read_text("utf-8")).texts)
    assert ": 30 tasks<b>1, <b>3, " in text and "No kind: 1 task<b>0" in text
    assert "Typical tasks: <b>" in text
    assert "place" not in text.partition("Coefficients")[2].partition("Who is in each kind")[0]


def test_a_model_with_no_features_has_a_page(command):
    TOWNS[["town", "sales"]].to_csv("towns.csv")
    assert command("fit", "towns.csv", "--task", "town", "--target", "sales").status == 0
    assert command("report", "model.json").status == 0
    assert not re.search(r"\b(nan|inf)\b", Path("report.html").read_text("utf-8"))


def test_a_family_names_the_scale_of_the_coefficients():
    frame = TOWNS[10:].assign(sales=np.exp(TOWNS["sales"] / 10))
    assert "the log of sales is" in str(taskmix.fit(frame, "sales", "town", k=2, family="positive"))


def test_the_summary_names_what_all_tasks_share():
    rng = np.random.default_rng(0)
    brand, x, plan = rng.integers(0, 80, 1200), rng.normal(size=1200), rng.normal(size=1200)
    sales = plan + x**2 + rng.normal(0, 2, 80)[brand] + rng.normal(0, 0.3, 1200)
    frame = pd.DataFrame({"x": x, "brand": [f"brand-{n}" for n in brand], "plan": plan})
    text = str(
        taskmix.fit(frame, sales, np.arange(1200) % 40, k=1, spread="none", curves="auto", offset="plan")
    )
    assert "share bends in x" in text and "on top of plan" in text
    assert float(re.search(r"brand \(80 levels, ±(.*)\)", text)[1]) == pytest.approx(2, abs=0.4)


def test_standard_errors_are_shown_and_an_effect_within_them_is_not_claimed(command):
    rng = np.random.default_rng(0)
    price, noise = rng.normal(size=(2, 400))
    moon = rng.normal(size=400)
    frame = pd.DataFrame({"price": price, "moon": moon - noise * (moon @ noise) / (noise @ noise)})
    model = taskmix.fit(frame, 2 * price + noise, np.arange(400) % 80, k=1)
    assert model.standard_errors[0, 0] == pytest.approx(400**-0.5, rel=0.2)
    error, text = f"{model.standard_errors[0, 0]:.2g}", " ".join(str(model).split())
    assert f"(s.e. {error}) per unit of price; shows no clear change with moon" in text
    model.save("model.json")
    command("report", "model.json")
    assert f"{model.coefficients[0, 0]:.3g} ({error})" in Path("report.html").read_text("utf-8")


def test_spread_through_a_constant_feature_is_shown_as_spread_of_the_level():
    x = np.column_stack([np.repeat([3.0, -3.0], 4), np.arange(8)])
    spread = np.array([[[0.0], [2.0], [0.0]]])
    model = replace(World(2, 1).model(), spread=spread, centre=np.zeros(2), outlier_share=1e-9)
    tasks = Tasks(x, np.array([0, 4, 8]), model.intercepts + x @ model.coefficients[0])
    shown = np.linalg.norm(Portrait(with_members(model, ["a", "b"], tasks)).spread[0], axis=1)
    assert shown == pytest.approx([6, 0, 0])


def test_a_stored_model_keeps_its_members():
    text = " ".join(str(taskmix.load(Path(__file__).parents[2] / "fixtures/model-1-members.json")).split())
    assert "place = coast in 90%" in text and len(re.findall(r"Typical tasks: (\d+, ){4}\d+\.", text)) == 2
