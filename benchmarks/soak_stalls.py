"""Watches a soak, and on a stall saves the groups' state and the stack of every thread."""

from __future__ import annotations

import pprint
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from kafka.errors import KafkaError

from taskmix.broker.node import Broker
from taskmix.state.errors import InputError
from taskmix.stream.kafka.connection import Connection
from tests.integration.service.serving import Fleet

STALL_SECONDS = 45  # longer than any fault's timeouts explain
LOOK_SECONDS = 3
GROUPS = ["taskmix", "taskmix.trainer"]


class StallWatch:
    """A stall is a fault that is not over in time, or a group that does not become stable."""

    def __init__(self, broker: Broker, fleet: Fleet, folder: Path) -> None:
        self._broker, self._fleet, self._folder = broker, fleet, folder
        self._connection = Connection(broker.bootstrap)
        self.fault, self.fault_since = "start", time.monotonic()
        self.dumps: list[Path] = []

    @contextmanager
    def watching(self) -> Iterator[None]:
        stop = threading.Event()
        thread = threading.Thread(target=self._watch, args=(stop.wait,), daemon=True)
        thread.start()
        try:
            yield
        except AssertionError as error:
            self.dump(str(error), self.groups())
            raise
        finally:
            stop.set()
            thread.join()

    def dump(self, why: str, groups: object) -> None:
        """The stacks go to each process's own log, which is then copied."""
        folder = self._folder / f"stall-{len(self.dumps) + 1}"
        self.dumps.append(folder)
        folder.mkdir()
        (folder / "groups.txt").write_text(f"{why}, after {self.fault}\n{pprint.pformat(groups)}\n")
        for serve in self._fleet.members:
            if serve.running and serve.log:  # by then it has its handler
                serve.send(signal.SIGUSR1)
        time.sleep(1)
        for log in (self._broker.log_file, *(serve.log_file for serve in self._fleet.members)):
            shutil.copy(log, folder)
        print(f"STALL: {why}. See {folder}", file=sys.stderr)

    def _watch(self, stopped: Callable[[float], bool]) -> None:
        stable_at = dict.fromkeys(GROUPS, time.monotonic())
        reported: set[tuple[str, float]] = set()
        while not stopped(LOOK_SECONDS):
            groups, now = self.groups(), time.monotonic()
            stable_at |= {name: now for name, group in groups.items() if group["group_state"] == "Stable"}
            waits = {(f"the group {name} is not stable", since) for name, since in stable_at.items()}
            for why, since in {*waits, ("the fault is not over", self.fault_since)} - reported:
                if now - since > STALL_SECONDS:
                    reported.add((why, since))
                    self.dump(why, groups)

    def groups(self) -> dict[str, dict[str, object]]:
        try:
            with self._connection.admin(bootstrap_timeout_ms=2_000) as admin:
                return admin.describe_groups(GROUPS)
        except (InputError, KafkaError):
            return {}
