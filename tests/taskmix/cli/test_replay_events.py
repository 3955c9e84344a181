import json
from pathlib import Path

import pandas as pd

from tests.stream.sales import NOISE, error, sales

FIELDS = ("--events", "--task", "store", "--target", "units")


def write(events):
    Path("in.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))


def replies(outcome):
    assert outcome.status == 0, outcome.err
    return [json.loads(line) for line in outcome.out.splitlines()]


def test_json_lines_and_a_table_however_it_is_written_get_the_same_replies_in_order(command):
    write(events := sales(100))
    frame = pd.DataFrame(events).rename(columns=str.title)
    frame.to_csv("in.csv", sep=";", decimal=",")
    expected = replies(command("replay", "in.jsonl", *FIELDS))
    assert [reply["actual"] for reply in expected] == [event["units"] for event in events]
    assert replies(command("replay", "in.csv", *FIELDS)) == expected


def test_a_bad_cell_spoils_only_its_own_row(command):
    frame = pd.DataFrame(sales(40)).astype(object)
    frame.loc[3, "units"], frame.loc[4, "price"] = "many", "ask"
    frame.to_csv("in.csv", index=False)
    outcome = command("replay", "in.csv", *FIELDS, "--dead-letters", "dead.jsonl")
    assert len(replies(outcome)) == 39
    assert "in.csv, line 5 is a dead letter: the target 'units' is 'many'" in outcome.err
    assert json.loads(Path("dead.jsonl").read_text())["units"] == "many"


def test_a_model_fitted_to_a_table_answers_events_from_the_first(command):
    pd.DataFrame(sales(400)).to_csv("history.csv", index=False)
    assert command("fit", "history.csv", *FIELDS[1:], "--out", "start.json").status == 0
    write(sales(100, seed=1))
    found = replies(command("replay", "in.jsonl", "--events", "--model", "start.json"))
    assert found[0]["model_version"] == 1
    assert error(found[40:]) < 1.5 * NOISE
    assert (
        "--model predicts 'units'"
        in command("replay", "in.jsonl", "--events", "--model", "start.json", "--target", "x").err
    )


def test_a_model_learned_from_events_predicts_a_table(command):
    write([event | {"price": None} if n % 5 == 0 else event for n, event in enumerate(sales(100))])
    replies(command("replay", "in.jsonl", *FIELDS))
    Path("new.csv").write_text("store,price,brand,promo,units\n1,2,acme,1,20\n1,,bolt,0,\n")
    (reply,) = replies(command("predict", "model.json", "new.csv"))
    assert 15 < reply["prediction"][0] < 25


def test_a_misspelt_target_is_named_with_the_fields_that_there_are(command):
    write(sales(5))
    outcome = command("replay", "in.jsonl", *FIELDS[:-1], "unit")
    assert outcome.status == 2
    assert "'unit' that --target names" in outcome.err
    assert "Did you mean 'units'?" in outcome.err
    assert "events need --task and --target" in command("replay", "in.jsonl", "--events").err


def test_a_misspelt_feature_or_kept_field_is_named(command):
    write(sales(40))
    said = command("replay", "in.jsonl", *FIELDS, "--features", "prise,brand", "--keep", "nope").err
    assert "'prise' that --features names" in said
    assert "'nope' that --keep names" in said
