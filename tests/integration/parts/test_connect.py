"""Real Kafka Connect writes the source topic."""

import json
import os

import pytest

from taskmix.broker.node import free_port
from tests.integration.parts.running import (
    FLAGS,
    assert_read_and_learned,
    await_good_model,
    built,
    java_process,
    source_topic,
    timed_sales,
)
from tests.integration.service.serving import Fleet

pytestmark = [pytest.mark.parts, pytest.mark.timeout(900)]

CONVERTER = "org.apache.kafka.connect.json.JsonConverter"
TYPED = {"transforms": "typed", "transforms.typed.type": "TypedSale"}
# The connector's own options, the task's field, and an event as a line of its file.
CASES = {
    "logical types": (TYPED, "@key", lambda event: ",".join(map(str, event.values()))),
    "lines of JSON": ({}, "store", json.dumps),
}


@pytest.fixture(scope="module")
def class_path():
    target = built("connect")
    return os.pathsep.join([f"{target}/classes", f"{target}/dependency/*"])


def properties(path, options):
    path.write_text("".join(f"{name}={value}\n" for name, value in options.items()))
    return path


@pytest.mark.parametrize("case", CASES)
def test_what_connect_writes_is_answered_and_learned_with_no_option(class_path, connection, tmp_path, case):
    options, task, as_line = CASES[case]
    source, events, file = source_topic(connection), timed_sales(600), tmp_path / "sales.txt"
    worker = {
        "bootstrap.servers": connection.bootstrap,
        "listeners": f"http://127.0.0.1:{free_port()}",
        "key.converter": CONVERTER,
        "value.converter": CONVERTER,
        "offset.storage.file.filename": tmp_path / "offsets",
        "plugin.discovery": "service_load",
    }
    connector = {"name": "sales", "connector.class": "FileStreamSource", "file": file, "topic": source}
    files = properties(tmp_path / "worker", worker), properties(tmp_path / "connector", connector | options)
    file.write_text("".join(f"{as_line(event)}\n" for event in events[:400]))
    program = ["-cp", class_path, "org.apache.kafka.connect.cli.ConnectStandalone", *files]
    with (
        java_process(tmp_path / "connect.log", *program),
        Fleet(connection.bootstrap, connection.prefix, tmp_path) as fleet,
    ):
        serve = fleet.start("all", "--source", source, "--task", task, *FLAGS).await_ready()
        await_good_model(serve, connection, 400)
        with file.open("a") as more:
            more.writelines(f"{as_line(event)}\n" for event in events[400:])
        assert_read_and_learned(serve, connection, events)
