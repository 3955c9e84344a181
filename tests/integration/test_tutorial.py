import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd
import pytest

from taskmix.broker.node import free_port
from tests.integration.commands import DEADLINE_SECONDS

PAGE = (Path(__file__).parents[2] / "docs/get-started.md").read_text("utf-8")
TRUE_LIFE_EXPECTANCY = [77.86, 78.553, 79.05, 80.196, 61.6, 63.062]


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
    }
    where = {"cwd": tmp_path, "env": environment, "text": True}
    with ExitStack() as terminals:
        for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL):
            if block.startswith(("taskmix broker", "taskmix serve")):
                terminals.enter_context(in_another_terminal(block, **where))
            elif not block.startswith("pip install"):
                printed.append(
                    subprocess.check_output(["sh", "-ec", block], timeout=DEADLINE_SECONDS, **where)
                )

    assert "taskmix helps" in printed[1]
    assert "continent = Asia" in (tmp_path / "report.html").read_text("utf-8")
    table = pd.read_csv(tmp_path / "predictions.csv")
    assert table["prediction"].tolist() == pytest.approx(TRUE_LIFE_EXPECTANCY, abs=3)
    replies = [json.loads(line) for line in printed[-1].splitlines() if line.startswith("{")]
    asked = [reply for reply in replies if "actual" not in reply]
    live = [reply["prediction"] for reply in sorted(asked, key=lambda reply: reply["task_id"])]
    assert live == pytest.approx(table["prediction"].tolist())
