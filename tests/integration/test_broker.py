import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from taskmix.broker.node import Broker, BrokerError, free_port
from taskmix.stream.kafka.client.client import Sender
from taskmix.stream.kafka.client.tail import Tail
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.records.topics import Topic
from taskmix.stream.wire.batching import Message
from tests.integration.commands import eventually

pytestmark = [pytest.mark.kafka, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


@contextmanager
def broker_command(folder):
    port = free_port()
    command = [sys.executable, "-m", "taskmix", "broker", "--port", str(port), "--data-dir", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == f"127.0.0.1:{port}\n"
            children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
            assert len(children) == 2  # Java and its guard
            yield process, children, Connection(f"127.0.0.1:{port}")
        finally:
            process.kill()


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def listening_hosts(pid):
    sockets = {str(link.readlink()) for link in Path(f"/proc/{pid}/fd").iterdir() if link.is_symlink()}
    tables = [
        line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines()
    ]
    return {row[1].split(":")[0] for row in tables if row[3] == "0A" and f"socket:[{row[9]}]" in sockets}


def test_the_command_keeps_its_data_stays_on_loopback_and_leaves_no_process(tmp_path):
    folder = tmp_path / "a folder with spaces"
    with broker_command(folder) as (process, children, connection):
        assert set().union(*map(listening_hosts, children)) == {"0100007F"}
        with pytest.raises(BrokerError, match="another broker is using"), Broker(data_dir=folder):
            pass
        ensure_topics(connection, 1, topics=[])
        with Sender(connection) as sender:
            sender.send_all([Message(None, b"kept", 1, 0)])
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
        assert not any(map(alive, children))
    with broker_command(folder) as (process, children, connection):
        with Tail(connection, Topic.TASKS) as tail:
            assert [record.value for record in tail.latest()] == [b"kept"]
        process.kill()
        eventually(lambda: not any(map(alive, children)))


def test_a_broker_that_can_not_start_gives_kafkas_reason():
    with (
        pytest.raises(BrokerError, match=r"stopped: .*num\.io\.threads"),
        Broker(properties={"num.io.threads": "é"}),
    ):
        pass
