"""The `Replay` of benchmarks/streams.py, played by `taskmix serve` on a real broker."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from uuid import uuid4

from benchmarks.service_rig import Process, serve, wait_for
from benchmarks.streams import Refit, batches
from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Tasks
from taskmix.stream.inprocess import COMMIT_RECORDS
from taskmix.stream.kafka.client.client import Sender
from taskmix.stream.kafka.client.tail import Tail
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.follower import Follower
from taskmix.stream.records.topics import Topic
from taskmix.stream.settings import Settings
from taskmix.stream.wire.batching import Message

TASKS_A_SECOND = 2_000


class Served:
    """Tasks keep coming while a refit runs, but for no more than two periods, however slow the machine."""

    def __init__(self, process: Process, sender: Sender, models: Tail, period: int) -> None:
        self._process, self._sender, self._models, self._follower = process, sender, models, Follower()
        self._period, self._first = period, b""
        self.sent = 0
        self.refits: list[Refit] = []

    def play(self, tasks: Tasks, ids: Sequence[str] | None = None) -> list[Refit]:
        before, end = len(self.refits), self.sent + len(tasks)
        for value in batches(tasks, ids or [f"task-{number}" for number in range(self.sent, end)]):
            due = time.monotonic() + COMMIT_RECORDS / TASKS_A_SECOND
            self._send(value)
            self.sent = min(self.sent + COMMIT_RECORDS, end)
            wait_for(lambda: self._process.metric("trainer_tasks") >= self.sent - TASKS_A_SECOND)
            wait_for(self._keeping_up)
            time.sleep(max(due - time.monotonic(), 0))
        return self.refits[before:]

    def finish(self) -> Model:
        """The model of a refit that began after the last task came. The next to end may have begun before."""
        for _ in range(2):
            self._log()
            self._send(self._first)  # nothing new for the reservoirs, but the pause after it brings a refit
            wait_for(self._log)
        return self._follower.model

    def _send(self, value: bytes) -> None:
        self._first = self._first or value
        self._sender.send_all([Message(None, value, 1, 0)])
        self._sender.flush()

    def _keeping_up(self) -> bool:
        self._log()
        return self.sent - (self.refits[-1].tasks if self.refits else 0) < 2 * self._period

    def _log(self) -> bool:
        before = len(self.refits)
        for record in self._models.poll(0.001):
            if model := self._follower.follow(record):
                self.refits.append(Refit(self.sent, "published", model))
        logged = sum(refit.verdict == "withheld" for refit in self.refits)
        withheld = int(self._process.metric("refits_total withheld")) - logged
        self.refits += [Refit(self.sent, "withheld", self._follower.model)] * withheld
        return len(self.refits) > before


@contextmanager
def served(bootstrap: str, settings: Settings) -> Iterator[Served]:
    connection = Connection(bootstrap, f"learn-{uuid4().hex[:8]}")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in asdict(settings.learn).items()]
    with (
        tempfile.TemporaryDirectory() as folder,
        serve(connection, folder, "--partitions", 1, *flags) as process,
        Sender(connection) as sender,
        Tail(connection, Topic.MODELS) as models,
    ):
        yield Served(process, sender, models, settings.learn.refit_tasks)
