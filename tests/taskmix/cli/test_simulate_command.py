import json
import subprocess
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner

from taskmix.cli.commands.simulate import simulate
from taskmix.state.errors import InputError
from taskmix.state.storage.model_file import decode_model


def messages(*arguments):
    result = CliRunner().invoke(simulate, [str(word) for word in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_tasks_have_the_shapes_asked_for_and_distinct_ids():
    tasks = messages("--tasks", 2000, "--feature-count", 3, "--rows", "0:1,5:3", "--queries", 4)
    assert len({task["task_id"] for task in tasks}) == 2000
    assert {tuple(task) for task in tasks} == {("task_id", "x", "y", "query")}
    assert {(np.shape(task["x"]), len(task["y"])) for task in tasks} == {((0,), 0), ((5, 3), 5)}
    assert {np.shape(task["query"]) for task in tasks} == {(4, 3)}
    assert np.mean([len(task["y"]) == 5 for task in tasks]) == pytest.approx(0.75, abs=0.03)


def test_a_shorter_run_is_the_start_of_a_longer_one():
    assert messages("--tasks", 3) == messages("--tasks", 400)[:3]


def test_another_draw_gives_other_tasks_of_the_true_models_kinds(tmp_path):
    common = ["--raw-units", "--truth", "--tasks", 1000, "--rows", 4, "--corrupted", 0.1]
    first = messages(*common, "--true-model", tmp_path / "true.json")
    second = messages(*common, "--draw", 1)
    model = decode_model((tmp_path / "true.json").read_bytes())
    assert not {task["task_id"] for task in first} & {task["task_id"] for task in second}
    assert first[0]["y"] != second[0]["y"]
    honest = [task for task in second if not task["truth"]["corrupted"]]
    assert len(honest) == pytest.approx(900, abs=30)
    for x, y in (("x", lambda task: task["y"]), ("query", lambda task: task["truth"]["answers"])):
        errors = [
            y(task) - np.array(task[x]) @ model.coefficients[kind] - model.intercepts[kind]
            for task in honest
            for kind in [task["truth"]["kind"]]
        ]
        assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(0.5, rel=0.05)


def test_a_file_holds_what_stdout_would(tmp_path):
    assert messages("--tasks", 5, "--out", tmp_path / "tasks.jsonl") == []
    lines = (tmp_path / "tasks.jsonl").read_text().splitlines()
    assert [json.loads(line) for line in lines] == messages("--tasks", 5)


def test_a_rate_slows_the_tasks_without_changing_them():
    start = time.monotonic()
    paced = messages("--tasks", 11, "--rate", 50)
    assert time.monotonic() - start >= 0.2
    assert paced == messages("--tasks", 11)


def test_an_endless_feed_passes_its_count_and_ends_quietly_with_its_reader():
    command = [sys.executable, "-m", "taskmix", "simulate", "--endless", "--tasks", "1", "--rate", "200"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as feed:
        ids = [json.loads(feed.stdout.readline())["task_id"] for _ in range(3)]
        feed.stdout.close()
        assert feed.stderr.read() == b""
    assert ids == ["sim-0-0", "sim-0-1", "sim-0-2"]


@pytest.mark.parametrize("rows", ["", "many", "-1", "4:0", "4:nan", "4:1,8:nan", "4:inf", "4:1:2", "1000000"])
def test_bad_rows_are_refused_with_an_example(rows):
    with pytest.raises(InputError, match="like 4:49,32:1"):
        messages("--rows", rows)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--endless", "--out", "a"], "never finish"),
        (["--true-model", "a", "--out", "./a"], "its own file"),
        (["--corrupted", "5"], "at most 1"),
        (["--rate", "nan"], "at least"),
    ],
)
def test_options_that_make_no_sense_are_refused_before_anything_is_written(
    arguments, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        messages(*arguments)
    assert list(tmp_path.iterdir()) == []


def test_sales_are_events_and_refuse_the_options_of_other_worlds():
    events = messages("--sales", "--tasks", 100)
    assert len({(event["store"], event["sold_at"]) for event in events}) == 100
    with pytest.raises(InputError, match="--sales has a world of its own"):
        messages("--sales", "--kinds", 7)


def test_moving_tasks_come_as_events_with_their_truth():
    still = ["--disturbance", 0, "--weekly", 0, "--kinds", 1, "--feature-count", 1]
    events = messages("--days", 30, "--tasks", 40, "--wander", 0.2, "--wild", 0.05, "--truth", *still)
    assert [event["time"] for event in events[::400]] == ["2024-01-01", "2024-01-11", "2024-01-21"]
    x, y = np.array([[event["x0"], event["y"]] for event in events]).T
    answers, means = np.array([[event["@truth"]["answer"], event["@truth"]["mean"]] for event in events]).T
    levels = (means - np.sign(x @ means) * x).reshape(30, 40)
    assert np.std(np.diff(levels, axis=0)) == pytest.approx(0.2, rel=0.1)
    assert np.std(answers - means) == pytest.approx(0.5, rel=0.1)
    assert np.mean(y != answers) == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize("arguments", [["--wander", 1], ["--days", 3, "--rows", 4], ["--days", 3, "--sales"]])
def test_options_that_would_be_ignored_with_or_without_days_are_refused(arguments):
    with pytest.raises(InputError, match="--days"):
        messages(*arguments)
