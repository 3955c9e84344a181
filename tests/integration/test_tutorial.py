import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from taskmix.broker.node import free_port
from tests.integration.commands import DEADLINE_SECONDS

PAGE = (Path(__file__).parents[2] / "docs/get-started.md").read_text("utf-8")


@contextmanager
def in_another_terminal(block, **where):
    with subprocess.Popen(block.split(), stdout=subprocess.PIPE, **where) as process:
        try:
            if "broker" in block:
                assert process.stdout.readline(), "the broker did not print its address"
            yield
        finally:
            process.terminate()
            try:
                process.wait(DEADLINE_SECONDS)
            finally:
                process.kill()
    assert process.returncode == 0


@pytest.mark.kafka
def test_the_tutorial_works_as_written(tmp_path):
    port, printed = free_port(), []
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "TASKMIX_PORT": str(port),
        "TASKMIX_BOOTSTRAP": f"127.0.0.1:{port}",
        "TASKMIX_METRICS_PORT": "0",
        "no_proxy": "127.0.0.1",
    }
    where = {"cwd": tmp_path, "env": environment, "text": True}
    with ExitStack() as terminals:
        for block in re.findall(r"```sh\n(.*?)```", PAGE.replace("8080", str(free_port())), re.DOTALL):
            if block.startswith(("taskmix broker", "taskmix serve")):
                terminals.enter_context(in_another_terminal(block, **where))
            elif not block.startswith("pip install"):
                printed.append(
                    subprocess.check_output(["sh", "-ec", block], timeout=2 * DEADLINE_SECONDS, **where)
                )

    _, backtest, _, backfill, live, audit, ahead, _ = printed
    assert "\ntaskmix helps" in backtest and "<svg" in (tmp_path / "backtest.html").read_text("utf-8")
    assert "model version" in backfill

    asked, labelled = map(json.loads, live.splitlines())
    assert "actual" not in asked and labelled["served"] == asked["prediction"]
    replies = pd.read_json(tmp_path / "replies.jsonl", lines=True).dropna(subset="actual")
    later = pd.read_csv(tmp_path / "later.csv")
    assert sorted(replies["actual"]) == sorted(later["riders"])
    error = np.sqrt(np.mean((replies["served"] - replies["actual"]) ** 2))
    _, events, rmse, *_, last_value = audit.splitlines()[1].split()
    assert (int(events), float(rmse)) == (280, pytest.approx(error, rel=1e-3))
    assert error < float(last_value) / 4

    steps = json.loads(ahead)["steps"]
    assert [step["time"] for step in steps] == [f"2015-11-{day}" for day in range(16, 30)]
    forecast = pd.read_csv(tmp_path / "next.csv")
    both = later.merge(forecast, on=["station", "day"])
    assert len(both) == 280 and (both["prediction"] / both["riders"] - 1).abs().median() < 0.1
    by_day = forecast.groupby("day")["prediction"].sum()
    assert by_day["2015-11-26"] < by_day["2015-11-19"] / 2, "Thanksgiving"
