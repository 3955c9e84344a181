"""A real Apache Kafka on 127.0.0.1, for development and tests, from jars that Maven fetches."""

import json
import logging
import os
import random
import re
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO, Self

from taskmix.state.errors import InputError

log = logging.getLogger(__name__)

KAFKA_VERSION = "4.1.2"
OLDEST_JAVA = 17

_COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_POM = f"""<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>taskmix</groupId><artifactId>broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""
HOST = "127.0.0.1"
START_SECONDS = 180  # a few seconds is usual; this allows for a busy machine and a long log recovery
STOP_SECONDS = 20

_JAVA_OPTIONS = (
    "-Xms64m",
    "-Xmx512m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",  # the optimising compiler costs more CPU than a short-lived broker wins back
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",  # which writes _STARTED
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSS",
)
_STARTED = "Kafka Server started"

_PROPERTIES = {
    "node.id": 1,
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    # A quick start, and a quick return after a crash.
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 6000,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
    # A small heap.
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    "num.network.threads": 2,
    "num.io.threads": 4,
}

# The pipe to this program closes when our process ends, however it ends, and Java then ends too.
_GUARD = "import os, sys; sys.stdin.read(); os.kill(int(sys.argv[1]), 9)"

_given_ports: set[int] = set()


class BrokerError(InputError):
    """The local broker can't start here. The message says why, and what to do."""


def java() -> str | None:
    """The `java` program of JAVA_HOME, or else of the path."""
    home = os.environ.get("JAVA_HOME")
    return (home and shutil.which("java", path=Path(home, "bin"))) or shutil.which("java")


@cache
def _java_version(program: str) -> int:
    """Its major version; 0 for a program that is no Java, such as the stub on macOS."""
    said = subprocess.run([program, "-version"], capture_output=True, text=True, check=False).stderr
    found = re.search(r'version "(?:1\.)?(\d+)', said)
    return int(found[1]) if found else 0


def missing_tools() -> str | None:
    """What must be installed before a broker can start, as a sentence; None when nothing is missing."""
    missing = []
    version = _java_version(program) if (program := java()) else 0
    if version < OLDEST_JAVA:
        found = f" ({program} is Java {version})" if version else ""
        missing.append(f"Java {OLDEST_JAVA} or later{found}")
    if not jars_folder().is_dir() and not shutil.which("mvn"):
        missing.append("Maven")
    if not missing:
        return None
    return (
        f"a local Kafka needs {' and '.join(missing)}: install with "
        "`apt install default-jre-headless maven` or `brew install openjdk maven`"
    )


def jars_folder() -> Path:
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).absolute() / "taskmix" / f"kafka-{KAFKA_VERSION}"


def fetch_jars() -> Path:
    """The folder of jars. It appears whole or not at all, however many processes ask at once."""
    folder = jars_folder()
    if folder.is_dir():
        return folder
    log.info("Fetching Apache Kafka %s through Maven into %s (once, about 45 MB)", KAFKA_VERSION, folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix="fetching-") as scratch:
        Path(scratch, "pom.xml").write_text(_POM)
        command = [shutil.which("mvn") or "mvn", "-B", "-q", _COPY_JARS, "-DoutputDirectory=jars"]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
        if done.returncode:
            said = re.sub(r"\x1b\[\d*m", "", done.stdout + done.stderr).strip().partition("\n")[0]
            raise BrokerError(
                f"Maven could not fetch Apache Kafka {KAFKA_VERSION}: {said} "
                "Check the network, and any proxy or mirror in ~/.m2/settings.xml"
            )
        try:
            Path(scratch, "jars").rename(folder)
        except OSError:
            if not folder.is_dir():  # otherwise another process was first, with the same jars
                raise
    return folder


def _is_free(port: int) -> bool:
    try:
        socket.create_server((HOST, port)).close()
    except OSError:
        return False
    return True


def free_port() -> int:
    """A free port below the range of outgoing connections, so that it stays free across a restart."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        if port not in _given_ports and _is_free(port):
            _given_ports.add(port)
            return port


class Broker:
    """One node. Without a `port` it takes a free one; without a `data_dir`, a folder deleted on exit.

    At each start, `properties` go into server.properties. `format_arguments` go to Kafka's storage tool.
    """

    def __init__(
        self, port: int | None = None, data_dir: Path | None = None, properties: Mapping[str, object] = {}
    ) -> None:
        self._scratch = None if data_dir else tempfile.TemporaryDirectory(prefix="taskmix-kafka-")
        self.data_dir = Path(self._scratch.name if self._scratch else str(data_dir)).absolute()
        self.log_file = self.data_dir / "kafka.log"
        self._ports = port or free_port(), free_port()
        self.bootstrap, self.controller = (f"{HOST}:{own}" for own in self._ports)
        self.properties: dict[str, object] = {
            **_PROPERTIES,
            "log.dirs": self.data_dir / "data",
            "listeners": f"PLAINTEXT://{self.bootstrap},CONTROLLER://{self.controller}",
            "advertised.listeners": f"PLAINTEXT://{self.bootstrap}",
            "controller.quorum.voters": f"1@{self.controller}",
            **properties,
        }
        self.format_arguments = ["--cluster-id", secrets.token_hex(11)]  # 22 characters, as Kafka's own have
        self._java: subprocess.Popen[bytes] | None = None
        self._guard: subprocess.Popen[bytes] | None = None
        self._log_start = 0

    @property
    def running(self) -> bool:
        return self._java is not None and self._java.poll() is None

    def start(self) -> None:
        """Return once it serves. After `stop` or `kill` it comes back with its ports and its data."""
        try:
            self._launch()
            deadline = time.monotonic() + START_SECONDS
            while _STARTED not in self._log():
                if not self.running:
                    raise self.failure()
                if time.monotonic() > deadline:
                    raise BrokerError(f"Kafka did not start within {START_SECONDS} s. See {self.log_file}")
                time.sleep(0.05)
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Shut it down cleanly, or kill it if that takes too long."""
        try:
            if self._java:
                self._java.terminate()
                with suppress(subprocess.TimeoutExpired):
                    self._java.wait(STOP_SECONDS)
        finally:
            self.kill()

    def kill(self) -> None:
        """End it at once, as a crash would."""
        for process in filter(None, (self._java, self._guard)):
            process.kill()
        for process in filter(None, (self._guard, self._java)):
            process.communicate()
        self._java = self._guard = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._scratch:
            self.kill()
            self._scratch.cleanup()
        else:
            self.stop()

    def failure(self) -> BrokerError:
        """Why Java ended, as far as its log says."""
        causes = re.findall(
            r"^(?:Caused by: |Exception in .*?\" )?[\w.$]+(?:Exception|Error): (.+)", self._log(), re.M
        )
        cause = causes[-1].rstrip(".") if causes else "it gave no reason"
        return BrokerError(f"Kafka in {self.data_dir} stopped: {cause}. See {self.log_file}")

    def _launch(self) -> None:
        if self.running:
            return
        if missing := missing_tools():
            raise BrokerError(missing)
        for port in self._ports:
            if not _is_free(port):
                raise BrokerError(
                    f"port {port} on {HOST} is taken or not allowed: free it, or choose another --port"
                )
        jars = fetch_jars()
        self.data_dir.mkdir(parents=True, exist_ok=True)
        with self.log_file.open("ab") as output:
            import fcntl  # here, since Windows has none

            # Kafka's own lock comes too late: by then a second node has damaged the first one's metadata.
            # Java inherits this one with its output, and so holds it for exactly as long as it runs.
            try:
                fcntl.flock(output, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BrokerError(
                    f"another broker is using {self.data_dir}: stop it, or choose another --data-dir"
                ) from None
            self._log_start = output.tell()
            config = self.data_dir / "server.properties"
            config.write_text("".join(f"{name}={_escape(own)}\n" for name, own in self.properties.items()))
            if not (self.data_dir / "data" / "meta.properties").exists():
                arguments = ["format", "--config", str(config), *self.format_arguments]
                if self._run(jars, output, "kafka.tools.StorageTool", *arguments).wait():
                    raise self.failure()
            self._run(jars, output, "kafka.Kafka", str(config))

    def _run(self, jars: Path, output: BinaryIO, *arguments: str) -> subprocess.Popen[bytes]:
        """Start Java under a guard. Each has its own session, so that a Ctrl-C reaches only us."""
        self.kill()
        self._java = subprocess.Popen(
            [str(java()), *_JAVA_OPTIONS, "-cp", str(jars / "*"), *arguments],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=self.data_dir,
            start_new_session=True,
        )
        self._guard = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _GUARD, str(self._java.pid)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        return self._java

    def _log(self) -> str:
        """What it has logged since its last start."""
        with self.log_file.open("rb") as file:
            file.seek(self._log_start)
            return file.read().decode(errors="replace")


def _escape(value: object) -> str:
    """A value as Java reads it from a properties file, whose booleans and escapes are those of JSON."""
    return json.dumps(value, default=str).removeprefix('"').removesuffix('"')
