"""The processes and the load of benchmarks/service.py. The load uses librdkafka, which takes little CPU."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from itertools import count, islice
from pathlib import Path
from typing import Any

import confluent_kafka
import msgspec
import numpy as np

from taskmix.broker.node import free_port
from taskmix.reports.status import scrape
from taskmix.simulation import sales
from taskmix.simulation.world import World
from taskmix.state.errors import InputError
from taskmix.state.tasks import Floats
from taskmix.stream.kafka.client.tail import Tail
from taskmix.stream.kafka.cluster import Cluster
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.topics import Topic
from taskmix.stream.wire.batching import PACKED_TASKS
from taskmix.stream.wire.packed import encode_packed

FEATURES, KINDS, ROWS, QUERIES = 32, 8, 8, 8
COMMIT_MS, LINGER_MS = 100, 5
POOL_TASKS = 20_000  # tasks repeat after this many, under new ids
DEADLINE_SECONDS = 600


def wait_for(condition: Callable[[], object], pause: float = 0.1) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the service made no progress")
        time.sleep(pause)


class Load:
    """Endless messages, each made in a few microseconds."""

    def __init__(self) -> None:
        self.world = World(FEATURES, KINDS, seed=0)
        self._sample = sample = self.world.draw([ROWS] * POOL_TASKS, queries=QUERIES)
        self._ids = (f"task-{number:09}" for number in count())
        arrays = (sample.tasks.x, sample.tasks.y, sample.queries.x)
        x, y, query = (np.split(array, POOL_TASKS) for array in arrays)
        self._fields = [
            {
                name: msgspec.Raw(msgspec.msgpack.encode(part.tolist()))
                for name, part in zip(("x", "y", "query"), task, strict=True)
            }
            for task in zip(x, y, query, strict=True)
        ]

    def single(self) -> Iterator[bytes]:
        for number in count():
            yield msgspec.msgpack.encode({"task_id": next(self._ids), **self._fields[number % POOL_TASKS]})

    def packed(self) -> Iterator[bytes]:
        for start in count(step=PACKED_TASKS):
            chosen = (start + np.arange(PACKED_TASKS)) % POOL_TASKS
            ids = list(islice(self._ids, PACKED_TASKS))
            yield encode_packed(ids, self._sample.tasks.take(chosen), self._sample.queries.take(chosen))


def sales_events(stores: int) -> Iterator[tuple[bytes, bytes]]:
    """Endless daily reports of stores whose levels wander, each as its store's number and JSON."""
    rng = np.random.default_rng(0)
    lines, levels = rng.choice(sales.KINDS, stores), rng.normal(0, sales.LEVEL, stores)
    for day in count():
        prices, promos = rng.uniform(2, 3, stores).round(1), rng.random(stores) < 0.3
        weathers, sold_at = rng.choice(sales.WEATHERS, stores), str(sales.FIRST_DAY + timedelta(day))
        rows = [np.ones(stores), prices - sales.USUAL_PRICE, promos, weathers == "rain", weathers == "sun"]
        levels += rng.normal(0, sales.STEP, stores)
        units = (np.vecdot(lines, np.transpose(rows)) + levels + rng.normal(0, sales.NOISE, stores)).round(1)
        columns = zip(*(column.tolist() for column in (prices, promos, weathers, units)), strict=True)
        for store, values in enumerate(columns):
            fields = dict(zip(("price", "promo", "weather", "units"), values, strict=True))
            yield b"%d" % store, msgspec.json.encode({"store": store, "sold_at": sold_at, **fields})


@dataclass(frozen=True)
class Process:
    """Its figures come from /proc, so this runs on Linux."""

    pid: int
    metrics: str | None = None

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(") ")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_bytes(self) -> int:
        """Its own peak so far, plus that of the refit that it is running."""
        total = 0
        with suppress(OSError, IndexError):  # a refit may end at any moment
            total += int(Path(f"/proc/{self.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
            command = Path(f"/proc/{self.pid}/cmdline").read_bytes()
            for children in Path(f"/proc/{self.pid}/task").glob("*/children"):
                for child in children.read_text().split():
                    # Until it has become another program, a child reports its parent's memory.
                    if Path(f"/proc/{child}/cmdline").read_bytes() != command:
                        total += Process(int(child)).peak_bytes()
        return total

    def metric(self, name: str) -> float:
        with suppress(InputError):  # it is starting
            return scrape([self.metrics])[f"taskmix_{name}"]
        return 0

    def refits(self) -> float:
        return sum(self.metric(f"refits_total {end}") for end in ("published", "withheld", "unchanged"))


@contextmanager
def _running(*arguments: object, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def serve(connection: Connection, folder: Path, *arguments: object) -> Iterator[Process]:
    port = free_port()
    place = ["--bootstrap", connection.bootstrap, "--prefix", connection.prefix, "--state-dir", folder]
    quiet = ["--metrics-port", port, "--commit-ms", COMMIT_MS, "--log-level", "warning"]
    with _running("taskmix", "serve", *place, *quiet, *arguments) as running:
        process = Process(running.pid, f"127.0.0.1:{port}")
        wait_for(lambda: process.metric("ready") or running.poll() is not None)
        if running.poll() is not None:
            raise RuntimeError("taskmix serve did not start")
        yield process


@contextmanager
def bare_loop(connection: Connection, reply: dict[str, Any], *source: str) -> Iterator[Process]:
    arguments = (connection.bootstrap, connection.prefix, COMMIT_MS, json.dumps(reply), *source)
    with _running("benchmarks.bare_loop", *arguments, stdout=subprocess.PIPE) as running:
        running.stdout.readline()
        yield Process(running.pid)


def _producer(connection: Connection, **options: Any) -> confluent_kafka.Producer:
    return confluent_kafka.Producer({"bootstrap.servers": connection.bootstrap, "log_level": 3, **options})


@contextmanager
def transaction(connection: Connection) -> Iterator[Callable[..., None]]:
    """A function to write messages with. They appear all at once, so no sender then takes CPU."""
    options = {"transactional.id": "load", "transaction.timeout.ms": 600_000, "linger.ms": 50}
    options |= {"queue.buffering.max.kbytes": 64 << 10, "partitioner": "murmur2_random"}
    producer = _producer(connection, **options)
    producer.init_transactions()
    producer.begin_transaction()

    def produce(*record: Any, **place: Any) -> None:
        while True:
            try:
                return producer.produce(*record, **place)
            except BufferError:
                producer.poll(0.01)

    yield produce
    producer.flush()
    os.sync()  # or the disk would still be busy with them
    producer.commit_transaction()
    producer.close()


def backlog(connection: Connection, values: Iterable[bytes], partitions: int) -> None:
    with transaction(connection) as produce:
        for number, value in enumerate(values):
            produce(connection.topic(Topic.TASKS), value, partition=number % partitions)


def await_answers(connection: Connection, topic: str, watch: Callable[[], None] = lambda: None) -> float:
    """Until the group has committed all of the topic, and all that it passed on. Returns when it had."""
    with connection.admin() as admin:
        cluster = Cluster(admin, connection.prefix)
        awaited = set(cluster.partitions(topic))

        def answered() -> bool:
            watch()
            offsets = admin.list_group_offsets(connection.prefix)[connection.prefix]
            # The last offset is the transaction's marker. These ends include an open transaction's records.
            return awaited <= offsets.keys() and all(
                offsets[place].offset >= end - 1 for place, end in cluster.ends(offsets).items()
            )

        wait_for(answered, 0.03)
        return time.monotonic()


def latencies(
    connection: Connection, values: Iterator[bytes], rate: float, seconds: float, partitions: int
) -> Floats:
    """Send at a steady rate. Returns the seconds from when each task was due to when its reply was read.

    Counting from when it was due charges a stalled sender's wait too. The first second is a warm-up.
    """
    producer = _producer(connection, **{"linger.ms": LINGER_MS})
    options = {"group.id": "reader", "enable.auto.commit": False, "fetch.wait.max.ms": 20}
    consumer = confluent_kafka.Consumer({"bootstrap.servers": connection.bootstrap, **options})
    with Tail(connection, Topic.PREDICTIONS) as tail:
        name = connection.topic(Topic.PREDICTIONS)
        consumer.assign([confluent_kafka.TopicPartition(name, *place) for place in tail.ends().items()])
    total, sent, start = int(rate * (seconds + 1)), 0, time.monotonic()
    waits = np.full(total, np.nan)
    missing = total
    while missing:
        while sent < min(total, (time.monotonic() - start) * rate):
            partition = (
                int(sent / rate * 1000 / LINGER_MS) % partitions
            )  # one request to the broker at a time
            producer.produce(connection.topic(Topic.TASKS), next(values), b"%d" % sent, partition)
            sent += 1
        producer.poll(0)
        numbers = np.array([int(reply.key()) for reply in consumer.consume(5_000, 0.004)], int)
        waits[numbers] = time.monotonic() - start - numbers / rate
        missing -= len(numbers)
        if time.monotonic() - start > DEADLINE_SECONDS:
            raise TimeoutError(f"{missing} replies did not come")
    consumer.close()
    return waits[int(rate) :]
