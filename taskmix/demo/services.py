"""The two services that the demo can talk to: `taskmix serve` on a local Kafka, or the same in-process."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

from taskmix.broker.node import HOST, Broker, free_port
from taskmix.reports.status import scrape
from taskmix.state.errors import InputError
from taskmix.stream.inprocess import PREFIX, InProcess
from taskmix.stream.kafka.client.client import Client
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.settings import EventOptions, Settings
from taskmix.stream.wire.event_messages import event_header

Message = dict[str, Any]

SOURCE = "sales"
EVENTS = EventOptions(task=("store",), target="units", time="sold_at")
SERVE = f"serve --source {SOURCE} --task {EVENTS.task[0]} --target {EVENTS.target} --time {EVENTS.time}"

PATIENCE_SECONDS = 60  # for the service to start, and for an answer; each usually takes about one
STOP_SECONDS = 10

# `taskmix`, which stops when its stdin closes. That is when the demo ends, even by kill -9.
_TETHERED = """
import os, signal, threading
from taskmix.cli.main import main
threading.Thread(target=lambda: (os.read(0, 1), os.kill(os.getpid(), signal.SIGTERM)), daemon=True).start()
main()
"""


class InMemory:
    def __init__(self) -> None:
        self._driver, self._offsets = InProcess(Settings(events=EVENTS)), count()

    def answer(self, events: Sequence[Message]) -> list[Message]:
        """One reply for each event."""
        topic, headers = Topic.TASKS.named(PREFIX), [event_header()]
        values = (json.dumps(event).encode() for event in events)
        sent = [Record(topic, 0, next(self._offsets), -1, None, value, headers) for value in values]
        replies = (record for record in self._driver.feed(sent) if record.topic is Topic.PREDICTIONS)
        return [json.loads(reply.value or b"") for reply in replies]


class OnKafka:
    """A ready service on a broker of its own. Both go, with their files, in the `cleanup`."""

    def __init__(self, cleanup: ExitStack) -> None:
        self.bootstrap = bootstrap = cleanup.enter_context(Broker()).bootstrap
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="taskmix-demo-")))
        self.log_file, port = folder / "serve.log", free_port()
        self.metrics = f"http://{HOST}:{port}/metrics"
        self._client, self._version = cleanup.enter_context(Client(bootstrap)), 0
        self._client.predictions(0, from_beginning=True)  # later readings go on from here
        with Connection(bootstrap).admin() as admin:  # the source is the user's, so `serve` won't create it
            admin.create_topics({SOURCE: {"num_partitions": 1, "replication_factor": 1}})
        self._producer = Connection(bootstrap).producer()
        cleanup.callback(self._producer.close, timeout=0)
        flags = {"bootstrap": bootstrap, "state-dir": folder, "metrics-port": port, "refit-seconds": 5}
        arguments = [*SERVE.split(), *(f"--{name}={value}" for name, value in flags.items())]
        with self.log_file.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _TETHERED, *arguments],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                # The user's own settings are meant for another cluster.
                env={name: value for name, value in os.environ.items() if not name.startswith("TASKMIX_")},
                start_new_session=True,
            )
        cleanup.callback(self._stop)
        if not self._await("taskmix_ready", 0, PATIENCE_SECONDS):
            raise self.failure("did not get ready")

    def send(self, events: Sequence[Message]) -> None:
        for sent in [self._producer.send(SOURCE, json.dumps(event).encode()) for event in events]:
            sent.get()

    def answer(self, events: Sequence[Message]) -> list[Message]:
        """One reply for each event, in any order."""
        self.send(events)
        try:
            replies = list(self._client.predictions(len(events), timeout=PATIENCE_SECONDS))
        except TimeoutError:
            raise self.failure("stopped answering") from None
        self._version = max(reply["model_version"] for reply in replies)
        return replies

    def learn(self, seconds: float) -> None:
        """Allow up to so long for a new model."""
        self._await("taskmix_model_version", self._version, seconds)

    def _stop(self) -> None:
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.communicate(timeout=STOP_SECONDS)
        finally:
            if self._process.poll() is None:
                os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()

    def _await(self, gauge: str, above: float, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while True:
            with suppress(InputError):  # until the service listens
                if scrape([self.metrics])[gauge] > above:
                    return True
            if self._process.poll() is not None:
                raise self.failure("ended")
            if time.monotonic() > deadline:
                return False
            time.sleep(0.1)

    def failure(self, what: str) -> InputError:
        last = self.log_file.read_text(errors="replace").strip().rpartition("\n")[2]
        return InputError(f"the demo's service {what}. Its last line: {last!r}. Try --in-process")
