import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from taskmix.demo.story import ROUNDS
from taskmix.stream.kafka.client.client import Client

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="processes are looked up in /proc")


@contextmanager
def demo(folder, *flags, **environment):
    with subprocess.Popen(
        [sys.executable, "-m", "taskmix", "demo", *flags],
        env=os.environ | {"TMPDIR": str(folder), "PYTHONUNBUFFERED": "1"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def read_until(process, words):
    screen = ""
    while words not in screen:
        line = process.stdout.readline()
        assert line, screen + process.stderr.read()
        screen += line
    return screen


def parents():
    """The parent of each running process."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            state, parent = (process / "stat").read_text().rpartition(") ")[2].split()[:2]
            if state != "Z":
                found[int(process.name)] = int(parent)
    return found


def descendants(pid):
    children = {child for child, parent in parents().items() if parent == pid}
    return children.union(*map(descendants, children))


def rounds(screen):
    """For each line of the table: the model's version, and the four errors."""
    rows = re.findall(r"^ *\d+ +[\d,]+ +(?:none|v(\d+)) .*?" + r" +(\d+\.\d)" * 4, screen, re.M)
    return [(int(version or 0), *map(float, errors)) for version, *errors in rows]


def test_without_java_the_story_is_told_in_process_and_the_error_falls_to_the_oracles(tmp_path):
    with demo(tmp_path, "--keep", PATH="", JAVA_HOME="", PYTHONIOENCODING="ascii") as process:
        screen, errors = process.communicate()
    assert process.returncode == 0, errors
    assert re.search("in-process, without Kafka, because .*Java", screen)
    assert "nothing for --keep" in screen
    versions, last, pooled, ours, oracle = zip(*rounds(screen), strict=True)
    assert sorted(versions) == list(versions)
    assert len(set(versions)) > 3
    assert ours[0] > 1.3 * oracle[0]
    assert ours[-1] == pytest.approx(oracle[-1], rel=0.05)
    assert min(last[-1], pooled[-1]) > 3 * ours[-1]
    assert '"sold_at"' in screen
    assert list(tmp_path.iterdir()) == []


@pytest.mark.kafka
def test_on_kafka_it_stays_up_at_the_printed_address_and_leaves_nothing_after_ctrl_c(tmp_path):
    with demo(tmp_path, "--keep", TASKMIX_PREFIX="meant-for-another-cluster") as process:
        screen = read_until(process, "Metrics")
        assert "On Apache Kafka" in screen
        assert len(rounds(screen)) == len(ROUNDS)
        with Client(re.search(r"Kafka +(127\S+)", screen)[1]) as client:
            reply = next(client.predictions(timeout=120))
            assert (reply["model_version"] > 0, reply["time"][:4]) == (True, "2026")
        started = descendants(process.pid)
        assert len(started) >= 2
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 0
    assert started & set(parents()) == set()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.kafka
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=lambda ending: ending.name)
def test_no_process_outlives_a_demo_that_is_ended_midway(tmp_path, ending):
    with demo(tmp_path) as process:
        read_until(process, "none")
        started = descendants(process.pid)
        assert len(started) >= 2
        process.send_signal(ending)
        process.wait()
    deadline = time.monotonic() + 60
    while started & set(parents()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    if ending == signal.SIGTERM:
        assert (process.returncode, list(tmp_path.iterdir())) == (130, [])
