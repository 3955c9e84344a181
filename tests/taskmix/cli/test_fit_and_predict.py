import gzip
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import taskmix
from taskmix.files.models import save_model
from taskmix.simulation.world import World
from taskmix.state.estimation.paper import sos_relaxation
from tests.taskmix.shops import NOISE, shops, true_sales, with_queries

WORLD = World(2, 2, noise=0.3, spread=0.5)


@pytest.fixture(scope="module")
def shop_model(tmp_path_factory):
    taskmix.fit(shops(60, 6), "sales", "shop").save(path := tmp_path_factory.mktemp("fit") / "shops.json")
    return path


@pytest.fixture
def plain_model(tmp_path):
    save_model(WORLD.model(), path := tmp_path / "plain.json")
    return path


def write_lines(*messages):
    Path("in.jsonl").write_text("".join(json.dumps(message) + "\n" for message in messages))


def replies(outcome):
    assert outcome.status == 0, outcome.err
    return [json.loads(line) for line in outcome.out.splitlines()]


def test_fit_finds_the_kinds_of_a_table_and_says_what_it_did(command):
    shops(60, 6).to_csv("shops.csv", sep=";", decimal=",")
    outcome = command("fit", "shops.csv", "--task", "Shop", "--target", "sales", "--out", "model.json")
    model = taskmix.load("model.json")
    assert model.feature_names == ["price", "region = south"]
    assert np.array(sorted(model.coefficients.tolist())) == pytest.approx(
        np.array([[-3, 2], [3, 2]]), abs=0.05
    )
    assert outcome.out.startswith("2 components from 60 tasks (0 heavy), 360 rows and 2 features")
    stages = [stage["name"] for stage in json.loads(Path("model.json").read_text())["training"]["stages"]]
    assert all(word in outcome.out for word in ["Estimated corruption", "price +3", "tasks removed", *stages])


def test_predict_needs_no_flags_and_writes_the_query_rows_in_their_order(command, shop_model):
    table = with_queries(shops(20, 8, seed=1), 4).assign(note="=HYPERLINK(1)")
    table[["note", "sales", "region", "price", "shop"]].to_csv("new.csv", index=False)
    assert command("predict", shop_model, "new.csv", "--out", "out.csv") == (0, "", "")
    asked, written = table[table["sales"].isna()], pd.read_csv("out.csv")
    assert written[["shop", "price"]].to_numpy().tolist() == asked[["shop", "price"]].to_numpy().tolist()
    assert written["prediction"].tolist() == pytest.approx(true_sales(asked).tolist(), abs=NOISE)
    assert (written["upper"] - written["lower"]).median() == pytest.approx(2 * 1.645 * NOISE, rel=0.25)
    assert set(written["note"]) == {"'=HYPERLINK(1)"}


def test_predict_warns_when_nothing_is_known_of_a_task_or_nothing_is_asked(command, shop_model):
    Path("unknown.csv").write_text("shop,price,region,sales\ns1,2,north,11\ns1,3,north,\ns01,3,north,\n")
    assert "average of the kinds, as for 's01'. " in command("predict", shop_model, "unknown.csv").err
    shops(2, 2).to_csv("known.csv")
    assert "has no query" in command("predict", shop_model, "known.csv").err


def test_appends_are_answered_as_the_same_rows_in_one_task(command, plain_model):
    first, second = {"x": [[1, 0]], "y": [2]}, {"x": [[0, 1]], "y": [-1]}
    ask = {"task_id": "a", "query": [[1, 1]]}
    write_lines(
        ask | first | {"append": True},
        ask | second | {"append": True},
        {"tasks": [ask | {"x": [[1, 0], [0, 1]], "y": [2, -1]}, ask]},
        ask | {"forget": True},
        ask | first | {"append": True},
    )
    one, two, whole, nothing, forgotten, again = replies(command("predict", plain_model, "in.jsonl"))
    assert two["prediction"] == pytest.approx(whole["prediction"]) != one["prediction"]
    assert forgotten["prediction"] == pytest.approx(nothing["prediction"])
    assert again["prediction"] == pytest.approx(one["prediction"])
    assert [reply["rows"] for reply in (one, two, forgotten, again)] == [1, 2, 0, 1]


def test_gzipped_stdin_a_file_and_a_table_of_numbers_get_one_answer(command, plain_model):
    write_lines({"task_id": "a", "x": [[1, 0]], "y": [2], "query": [[1, 3]]})
    Path("in.csv").write_text("g,u,v,y\na,1,3,\na,1,0,2\n")
    expected = replies(command("predict", plain_model, "in.jsonl"))
    piped = subprocess.check_output(
        [sys.executable, "-m", "taskmix", "predict", plain_model, "-"],
        input=gzip.compress(Path("in.jsonl").read_bytes()),
    )
    assert [json.loads(piped)] == expected
    assert replies(command("predict", plain_model, "in.csv", "--task", "g", "--target", "y")) == expected
    command("predict", plain_model, "in.jsonl", "--out", "out.tsv")
    row = pd.read_csv("out.tsv", sep="\t").iloc[0].tolist()
    assert row[:4] == ["a", 1, 3, pytest.approx(expected[0]["prediction"][0])]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit in.jsonl --out in.jsonl", "in.jsonl is also an input"),
        ("fit absent.jsonl", "absent.jsonl: No such file"),
        ("fit in.jsonl --out old.json", "bring at least 5 rows"),
        ("predict plain.json in.jsonl --out plain.json", "plain.json is also an input"),
        (
            "predict plain.json in.jsonl --out old.json",
            "line 1: the task's rows have 1 features, but the model",
        ),
        ("predict plain.json in.jsonl --out out.xls", "end --out in .csv"),
        ("predict in.csv plain.json", "in.csv is not a taskmix model"),
        ("predict plain.json in.csv --task g --target y", "column 'kind' is text"),
        ("predict plain.json in.csv --task g --target y --features v", "gives 1 features"),
        ("fit plain.json", "this is a model, not a task"),
        ("replay in.jsonl --model plain.json --out plain.json", "plain.json is also an input"),
        ("simulate --out out.csv", "not a table"),
        ("evaluate in.jsonl", "too few can be held out"),
        ("report plain.json --out plain.json", "plain.json is also an input"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_changes_no_file(arguments, message, command, plain_model):
    write_lines({"task_id": "a", "x": [[1]], "y": [2]})
    Path("in.csv").write_text("g,v,kind,y\na,1,p,2\na,2,q,3\n")
    Path("old.json").write_text("old")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = command(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_predictions_can_be_a_gzipped_table(command, plain_model):
    write_lines({"task_id": "a", "query": [[1, 3]]})
    command("predict", plain_model, "in.jsonl", "--out", "out.csv.gz")
    assert pd.read_csv("out.csv.gz").iloc[0].tolist()[:3] == ["a", 1, 3]


@pytest.mark.parametrize("start", ["fit", "predict plain.json", "replay"])
def test_table_flags_are_not_ignored_in_silence_for_json_lines(start, command, plain_model):
    write_lines({"task_id": "a", "x": [[1, 0]], "y": [2]})
    flags = ["--features", "u", "--date-order", "dmy", "--charset", "utf-8"]
    assert "is ignored: --features, --date-order\n" in command(*start.split(), "in.jsonl", *flags).err


def test_fit_says_when_the_full_relaxation_sees_only_a_sample(command, monkeypatch):
    monkeypatch.setattr(sos_relaxation, "MOST_POINTS", 8)
    shops(12, 20).to_csv("shops.csv")
    flags = "--task shop --target sales --clustering sos --sos-degree 2 --spread none"
    outcome = command("fit", "shops.csv", *flags.split())
    assert outcome.status == 0 and "the full relaxation is limited to 8 tasks" in outcome.out + outcome.err
