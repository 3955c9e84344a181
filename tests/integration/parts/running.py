"""Builds and runs the programs that stand around taskmix, and checks what comes of their events."""

import json
import shutil
import subprocess
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from confluent_kafka import Consumer
from confluent_kafka.admin import AdminClient, NewTopic

from taskmix.broker.node import jars_folder, java
from tests.integration.service.serving import until
from tests.stream.sales import NOISE, error, sales

HERE = Path(__file__).parent
FIELDS = ("price", "brand", "promo")
FLAGS = ("--target", "units", "--time", "sold_at", "--keep", ",".join(FIELDS), "--refit-seconds", 1)


def built(name):
    """The `target` folder of one of the Maven projects here. It is kept in the user's cache."""
    folder = jars_folder().with_name(f"test-{name}")
    shutil.copytree(HERE / name, folder, dirs_exist_ok=True)
    subprocess.run(["mvn", "-B", "-q", "-gs", HERE / "settings.xml"], cwd=folder, check=True)
    return folder / "target"


@contextmanager
def java_process(log_file, *arguments):
    command = [java(), "-Xmx512m", "-XX:TieredStopAtLevel=1", *map(str, arguments)]
    with log_file.open("wb") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            yield process
        finally:
            process.kill()
            print(log_file.read_text()[-2000:])


def source_topic(connection):
    name, admin = f"{connection.prefix}-sales", AdminClient({"bootstrap.servers": connection.bootstrap})
    admin.create_topics([NewTopic(name, 2)])[name].result()
    return name


def timed_sales(count):
    """One a minute. The last has no label."""
    start = datetime(2026, 3, 2, tzinfo=UTC)
    events = [
        event | {"sold_at": f"{start + timedelta(minutes=number):%Y-%m-%dT%H:%M:%SZ}"}
        for number, event in enumerate(sales(count))
    ]
    events[-1]["units"] = None
    return events


def replies(connection, count):
    """The first so many, in the order of their times."""
    options = {"bootstrap.servers": connection.bootstrap, "group.id": "test", "enable.auto.commit": False}
    with closing(Consumer(options | {"auto.offset.reset": "earliest"})) as consumer:
        consumer.subscribe([f"{connection.prefix}.predictions"])
        found = []

        def enough():
            found.extend(json.loads(one.value()) for one in consumer.consume(1000, 0.2) if not one.error())
            return len(found) >= count

        until(enough, f"{count} replies")
    return sorted(found, key=lambda reply: reply.get("time", ""))


def await_good_model(serve, connection, count):
    replies(connection, count)
    serve.await_metric("taskmix_model_version", 1)


def assert_read_and_learned(serve, connection, events):
    """Each has one reply with the fields that were sent, and the last hundred are well predicted."""
    found = replies(connection, len(events))
    assert [(one["task_id"], one["time"], one.get("actual"), one["event"]) for one in found] == [
        (str(one["store"]), one["sold_at"], one["units"], {name: one[name] for name in FIELDS})
        for one in events
    ]
    assert error(found[-101:-1]) < 1.5 * NOISE
    assert serve.metric("taskmix_dead_letters_total") == 0
