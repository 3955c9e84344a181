"""`taskmix serve` as a process that tests and the soak can watch, freeze and kill."""

import re
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

DEADLINE = 120  # seconds; only a failing test waits this long

# For the soak. `faulthandler.register` would walk the stacks of running threads, which can crash.
_STACKS = "import faulthandler as f, signal; signal.signal(signal.SIGUSR1, lambda *_: f.dump_traceback())"
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def until(condition, what, seconds=DEADLINE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.05)
    return result


class Serve:
    """`fault` is Python that runs in the process first, to break it at a chosen place."""

    def __init__(self, flags, state_dir, log_file):
        self.state_dir, self.log_file = state_dir, log_file
        self.flags = [*map(str, flags), "--state-dir", str(state_dir)]
        self.process = None

    def start(self, fault=""):
        program = f"{_STACKS}\n{fault}\nfrom taskmix.cli.main import main\nmain()"
        with self.log_file.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                [sys.executable, "-c", program, "serve", *self.flags], stderr=log, start_new_session=True
            )
        return self

    @property
    def log(self):
        """Since its latest start."""
        return self.log_file.read_bytes()[self._log_start :].decode(errors="replace")

    @property
    def running(self):
        return self.process.poll() is None

    def await_log(self, pattern):
        def found():
            running = self.running
            match = re.search(pattern, self.log)
            assert match or running, f"it ended without logging {pattern!r}:\n{self.log}"
            return match

        return until(found, f"{pattern!r} in {self.log_file}")

    def get(self, route):
        url = self.await_log(r"(http://\S+)/metrics")[1]
        try:
            with _HTTP.open(url + route, timeout=DEADLINE) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as reply:
            return reply.code, reply.read().decode()

    def await_ready(self):
        until(lambda: self.get("/readyz")[0] == 200, f"readiness; see {self.log_file}")
        return self

    def metric(self, name, **labels):
        """The sum over the series that have these labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        assert samples, f"there is no metric {name}"
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def await_metric(self, name, least, **labels):
        until(
            lambda: self.metric(name, **labels) >= least, f"{name} {labels} >= {least}; see {self.log_file}"
        )
        return self.metric(name, **labels)

    def send(self, number):
        self.process.send_signal(number)

    def wait(self):
        return self.process.wait(DEADLINE)

    def stop(self, number=signal.SIGTERM):
        self.send(number)
        return self.wait()

    def kill(self):
        return self.stop(signal.SIGKILL)


def await_work(worker):
    worker.await_ready().await_metric("taskmix_commits_total", worker.metric("taskmix_commits_total") + 2)


def await_shares(*shares):
    for worker, partitions in shares:
        until(lambda w=worker, n=partitions: w.metric("taskmix_assigned_partitions") == n, "a rebalance")
        await_work(worker)


class Fleet(ExitStack):
    """Starts processes of one service, each with a folder of its own, and kills those left at the end."""

    def __init__(self, bootstrap, prefix, folder):
        super().__init__()
        self._flags = ["--bootstrap", bootstrap, "--prefix", prefix, "--metrics-port", 0]
        self._folder = Path(folder)
        self.members = []

    def start(self, role, *flags, fault=""):
        name = f"{role}-{len(self.members)}"
        serve = Serve(
            [*self._flags, "--role", role, *flags], self._folder / name, self._folder / f"{name}.log"
        )
        self.members.append(serve.start(fault))
        self.callback(serve.kill)
        return serve
