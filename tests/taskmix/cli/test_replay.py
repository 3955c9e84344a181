import json
import os
import subprocess
import sys

import numpy as np
import pytest

from taskmix.simulation.world import World


def replay(folder, lines, *flags, name="tasks.jsonl"):
    (folder / name).write_text("".join(line + "\n" for line in lines))
    command = [sys.executable, "-m", "taskmix", "replay", name, "--spread", "none", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def messages(count, rows=5):
    tasks = World(2, 2, noise=0.2).draw([rows] * count).tasks
    pairs = zip(np.split(tasks.x, count), np.split(tasks.y, count), strict=True)
    return [
        {"task_id": f"t{n}", "x": x.tolist(), "y": y.tolist(), "query": [[1, 0]]}
        for n, (x, y) in enumerate(pairs)
    ]


def test_each_task_is_answered_in_order_by_ever_newer_models_and_a_second_run_is_the_same(tmp_path):
    lines = [json.dumps(message) for message in messages(150)]
    first, second = (replay(tmp_path, lines, "--out", out) for out in ("a.json", "b.json"))
    answers = [json.loads(line) for line in first.stdout.splitlines()]
    assert [answer["task_id"] for answer in answers] == [f"t{number}" for number in range(150)]
    assert [answers[place]["model_version"] for place in (31, 32, 64, 149)] == [0, 1, 2, 3]
    model = json.loads((tmp_path / "a.json").read_text())
    assert (model["version"], model["training"]["tasks"], len(model["components"])) == (4, 150, 2)
    assert second.stdout == first.stdout
    assert (tmp_path / "b.json").read_bytes() == (tmp_path / "a.json").read_bytes()


def test_dead_letters_are_named_by_line_and_kept_and_the_rest_is_answered(tmp_path):
    good, ragged = (
        [json.dumps(message) for message in messages(10)],
        '{"task_id": "r", "x": [[1], []], "y": [1, 2]}',
    )
    result = replay(tmp_path, [good[0], "not json", "", ragged, *good[1:]], "--dead-letters", "dead.jsonl")
    assert (result.returncode, len(result.stdout.splitlines())) == (0, 10)
    assert "line 2 is a dead letter" in result.stderr and "line 4 is a dead letter" in result.stderr
    assert (tmp_path / "dead.jsonl").read_text().splitlines() == ["not json", ragged]


def test_rows_appended_one_by_one_give_one_vote_a_task_and_a_forgotten_task_none(tmp_path):
    lines = [
        json.dumps({"task_id": task["task_id"], "x": [task["x"][row]], "y": [task["y"][row]], "append": True})
        for row in range(8)
        for task in messages(20, rows=8)
    ]
    replay(tmp_path, [*lines, '{"task_id": "t3", "forget": true}'])
    training = json.loads((tmp_path / "model.json").read_text())["training"]
    assert (training["tasks"], training["rows"]) == (19, 19 * 8)


def test_a_tables_encoding_is_in_the_model(tmp_path):
    rows = [
        f"{task['task_id']},{x[0]},{y}"
        for task in messages(40)
        for x, y in zip(task["x"], task["y"], strict=True)
    ]
    replay(tmp_path, ["shop,price,sales", *rows], "--task", "shop", "--target", "sales", name="sales.csv")
    assert "price" in json.dumps(json.loads((tmp_path / "model.json").read_text())["encoding"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [([], "gave no model"), (["--out", "tasks.jsonl"], "also an input"), (["--out", "-"], "name a file")],
)
def test_a_run_that_can_give_no_model_file_exits_2_with_the_reason(tmp_path, flags, message):
    result = replay(tmp_path, ['{"task_id": "a", "x": [], "y": []}'], *flags)
    assert result.returncode == 2 and message in result.stderr
    assert not (tmp_path / "model.json").exists()


def test_a_reader_that_leaves_early_is_told_that_there_is_no_model(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "taskmix", "replay", "-"]
    with os.fdopen(writing, "wb") as closed:
        streams = {"input": json.dumps(messages(1)[0]), "stdout": closed, "stderr": subprocess.PIPE}
        result = subprocess.run(command, cwd=tmp_path, text=True, check=False, **streams)
    assert result.returncode == 1 and "model.json is not written" in result.stderr
    assert "Traceback" not in result.stderr and not (tmp_path / "model.json").exists()
