"""The two services that the demo can talk to: `taskmix serve` on a local Kafka, or the same in-process."""

from __future__ import annotations

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, Protocol

from taskmix.broker.node import HOST, Broker, free_port
from taskmix.state.errors import InputError
from taskmix.stream.inprocess import InProcess
from taskmix.stream.kafka.client.client import Client
from taskmix.stream.settings import Settings
from taskmix.stream.wire.codec import Form
from taskmix.stream.wire.replies import decode_predictions
from taskmix.stream.wire.writing import encode_task

Message = dict[str, Any]

PATIENCE_SECONDS = 60  # for the service to start, and for an answer; each usually takes about one
STOP_SECONDS = 10

# `taskmix`, which stops when its stdin closes. That is when the demo ends, even by kill -9.
_TETHERED = """
import os, signal, threading
from taskmix.cli.main import main
threading.Thread(target=lambda: (os.read(0, 1), os.kill(os.getpid(), signal.SIGTERM)), daemon=True).start()
main()
"""


class Service(Protocol):
    def answer(self, tasks: Sequence[Message]) -> list[Message]:
        """One prediction for each task, in any order."""

    def learn(self, seconds: float) -> None:
        """Allow up to so long for a new model."""


class InMemory:
    def __init__(self) -> None:
        self._driver = InProcess(Settings())

    def answer(self, tasks: Sequence[Message]) -> list[Message]:
        replies = self._driver.send(encode_task(task, Form.MSGPACK) for task in tasks)
        return [prediction for reply in replies for prediction in decode_predictions(reply.value)]

    def learn(self, seconds: float) -> None:
        self._driver.finish()


class OnKafka:
    def __init__(self, bootstrap: str, folder: Path) -> None:
        self.bootstrap, self.log_file, self._port = bootstrap, folder / "serve.log", free_port()
        self.metrics = f"http://{HOST}:{self._port}/metrics"
        self._client, self._version = Client(bootstrap), 0
        flags = {"bootstrap": bootstrap, "state-dir": folder, "metrics-port": self._port, "refit-seconds": 5}
        with self.log_file.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _TETHERED, "serve", *(f"--{n}={v}" for n, v in flags.items())],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                # The user's own settings are meant for another cluster.
                env={name: value for name, value in os.environ.items() if not name.startswith("TASKMIX_")},
                start_new_session=True,
            )

    def await_ready(self) -> None:
        if not self._await("taskmix_ready", 0, PATIENCE_SECONDS):
            raise self.failure("did not get ready")

    def send(self, tasks: Sequence[Message]) -> int:
        return self._client.send(tasks, encoding="msgpack", batch=50)

    def answer(self, tasks: Sequence[Message]) -> list[Message]:
        sent = self.send(tasks)
        try:
            replies = list(self._client.predictions(sent, timeout=PATIENCE_SECONDS))
        except TimeoutError:
            raise self.failure("stopped answering") from None
        self._version = max(reply["model_version"] for reply in replies)
        return replies

    def learn(self, seconds: float) -> None:
        self._await("taskmix_model_version", self._version, seconds)

    def close(self) -> None:
        try:
            self._client.close()
            with suppress(subprocess.TimeoutExpired):
                self._process.communicate(timeout=STOP_SECONDS)
        finally:
            if self._process.poll() is None:
                os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()

    def _await(self, gauge: str, above: float, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while self._gauge(gauge) <= above:
            if self._process.poll() is not None:
                raise self.failure("ended")
            if time.monotonic() > deadline:
                return False
            time.sleep(0.1)
        return True

    def _gauge(self, name: str) -> float:
        """0 until the service listens."""
        connection = HTTPConnection(HOST, self._port, timeout=5)
        try:
            connection.request("GET", "/metrics")
            found = re.search(rf"^{name} (\S+)", connection.getresponse().read().decode(), re.M)
        except (OSError, HTTPException):
            found = None
        finally:
            connection.close()
        return float(found[1]) if found else 0.0

    def failure(self, what: str) -> InputError:
        last = self.log_file.read_text(errors="replace").strip().rpartition("\n")[2]
        return InputError(f"the demo's service {what}. Its last line: {last!r}. Try --in-process")


@contextmanager
def on_kafka() -> Iterator[OnKafka]:
    """A ready service on a broker of its own. Both go, with their files, when the block ends."""
    with Broker() as broker, tempfile.TemporaryDirectory(prefix="taskmix-demo-") as folder:
        service = OnKafka(broker.bootstrap, Path(folder))
        try:
            service.await_ready()
            yield service
        finally:
            service.close()
