"""Runs taskmix's commands as a user would."""

import logging
import os
import subprocess
import sys
import time
from contextlib import contextmanager

from click.testing import CliRunner

from taskmix.broker.node import free_port
from taskmix.cli.main import cli
from taskmix.simulation.world import World

DEADLINE_SECONDS = 120


def eventually(condition):
    """The first true value of `condition`."""
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.1)
    return value


def place(connection):
    """The variables that point a command at this connection's topics."""
    return {"TASKMIX_BOOTSTRAP": connection.bootstrap, "TASKMIX_PREFIX": connection.prefix}


def run(environment, name, *arguments):
    """In this process, to save its start-up. What the real command would print and exit 2 for is raised."""
    command = cli.get_command(None, name)
    loggers = [logging.getLogger(logger) for logger in (None, "taskmix", "kafka")]
    before = [(logger.level, list(logger.handlers)) for logger in loggers]
    try:
        result = CliRunner().invoke(
            command, list(map(str, arguments)), env=environment, catch_exceptions=False
        )
    finally:
        logging.captureWarnings(False)
        for logger, (level, handlers) in zip(loggers, before, strict=True):
            logger.setLevel(level)
            logger.handlers = handlers
    assert result.exit_code == 0, result.output
    return result


@contextmanager
def serving(environment, folder, *arguments):
    """`taskmix serve`, logging to `folder`/serve.log. Yields the address of its metrics."""
    folder.mkdir(exist_ok=True)
    port = free_port()
    command = [
        sys.executable,
        "-m",
        "taskmix",
        "serve",
        "--state-dir",
        folder,
        "--metrics-port",
        port,
        *arguments,
    ]
    with (
        (folder / "serve.log").open("ab") as log,
        subprocess.Popen(
            list(map(str, command)), env=os.environ | environment, stdout=log, stderr=log
        ) as process,
    ):
        try:
            yield f"127.0.0.1:{port}"
            assert process.poll() is None
        finally:
            process.terminate()
            try:
                process.wait(DEADLINE_SECONDS)
            finally:
                process.kill()
                print((folder / "serve.log").read_text()[-5000:])


def simulated(count, rows=24):
    """Tasks of two kinds and two features, as the client takes them."""
    sample = World(2, 2, seed=0, noise=0.1).draw([rows] * count, queries=1)
    x, y = sample.tasks.x.reshape(count, rows, 2), sample.tasks.y.reshape(count, rows)
    return [
        {"task_id": f"t{n}", "x": x[n], "y": y[n], "query": sample.queries.x[n : n + 1]} for n in range(count)
    ]
