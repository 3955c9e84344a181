"""The service on a real Kafka, beside a bare kafka-python loop: throughput, latency, events, growth, memory.

python -m benchmarks.service [--scale 0.2] [--only throughput|latency|events|growth] [--bootstrap ADDRESS]

Throughput is the time to answer a backlog. Its workers are in their steady state: a trainer has published a
model and, with its reservoir full, wants only a small share of the tasks. Growth runs `serve` as it comes.
Memory is the sum of the peaks of a process and of the one that refits for it, libraries counted in both.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

import numpy as np
from kafka.admin import NewTopic

from benchmarks import service_rig as rig
from taskmix.broker.node import Broker
from taskmix.state.options import LearnOptions
from taskmix.state.storage.model_file import encode_model
from taskmix.stream.kafka.client.client import Client
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.records.topics import Topic
from taskmix.stream.wire.batching import PACKED_TASKS

PARTITIONS = 4
SINGLE_TASKS, PACKED_TOTAL, USUAL_TASKS, LATENCY_SECONDS = 50_000, 160_000, 25_000, 8
EVENTS, STORES, HISTORY_DAYS = 200_000, 10_000, 24
ROUNDS = 3  # of each backlog of tasks, of which the quickest counts
SERVE_MIB, WORKER_MIB = 400, 200
# The default reservoir and half-life settle on wanting about 3% of tasks. These reach 5% in seconds.
WARM_TASKS, RESERVOIR = 40_000, ("--reservoir-tasks", 2_000)


class Speed(NamedTuple):
    rate: float  # tasks a second
    cpu: float  # seconds a task

    def __str__(self) -> str:
        return f"{self.rate:,.0f} a second ({self.cpu * 1e6:.0f} µs of CPU each)"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def memory(work: str, peak_bytes: int, goal: int) -> None:
    row(f"memory: {work}", f"{peak_bytes / 2**20:.0f} MiB", "", "", "", f"≤ {goal} MiB")


def timed(
    connection: Connection,
    topic: str,
    processes: Sequence[rig.Process],
    count: int,
    watch: Callable[[], None] = lambda: None,
) -> Speed:
    """Of answering the backlog that has just been written."""
    start, cpu = time.monotonic(), sum(process.cpu_seconds() for process in processes)
    seconds = rig.await_answers(connection, topic, watch) - start
    return Speed(count / seconds, (sum(process.cpu_seconds() for process in processes) - cpu) / count)


class Bench:
    def __init__(self, bootstrap: str, folder: Path, scale: float) -> None:
        self.bootstrap, self.folder, self.scale, self.load = bootstrap, folder, scale, rig.Load()
        self.service, self.bare = self.connection("service"), self.connection("bare")
        (folder / "model.json").write_bytes(encode_model(self.load.world.model()))

    def connection(self, name: str) -> Connection:
        connection = Connection(self.bootstrap, f"{name}-{uuid4().hex[:8]}")
        ensure_topics(connection, PARTITIONS)
        return connection

    def serve(self, name: str, *arguments: object) -> AbstractContextManager[rig.Process]:
        return rig.serve(self.service, self.folder / name, *RESERVOIR, *arguments)

    def warm_up(self) -> None:
        """Also warms the broker, and takes a real reply for the bare loop to copy."""
        with self.serve("trainer", "--role", "trainer", "--model", self.folder / "model.json") as trainer:
            with self.serve("worker-0", "--role", "worker") as worker:
                rig.wait_for(lambda: worker.metric("model_version"))
                for _ in range(4):
                    self.speed(self.service, [worker], WARM_TASKS // 4, packed=True, scaled=False)
                    rig.wait_for(
                        lambda: trainer.metric("trainer_tasks") >= worker.metric("tasks_total light")
                    )
            rig.wait_for(trainer.refits)
        with Client(self.bootstrap, prefix=self.service.prefix) as client:
            self.reply = next(client.predictions(from_beginning=True))

    def speed(
        self,
        connection: Connection,
        processes: Sequence[rig.Process],
        tasks: int,
        packed: bool = False,
        scaled: bool = True,
        watch: Callable[[], None] = lambda: None,
    ) -> Speed:
        each = PACKED_TASKS if packed else 1
        messages = max(int(tasks * (self.scale if scaled else 1)) // each, PARTITIONS)
        values = self.load.packed() if packed else self.load.single()
        rig.backlog(connection, islice(values, messages), PARTITIONS)
        return timed(connection, connection.topic(Topic.TASKS), processes, messages * each, watch)

    def best(
        self, connection: Connection, processes: Sequence[rig.Process], tasks: int, packed: bool = False
    ) -> Speed:
        return max(self.speed(connection, processes, tasks, packed) for _ in range(ROUNDS))

    def p99(self, connection: Connection, full: Speed) -> float:
        seconds = max(LATENCY_SECONDS * self.scale, 3)
        return np.quantile(
            rig.latencies(connection, self.load.single(), full.rate / 2, seconds, PARTITIONS), 0.99
        )

    def against_the_bare_loop(self, throughput: bool, latency: bool) -> None:
        self.warm_up()
        with rig.bare_loop(self.bare, self.reply) as loop:
            self.speed(self.bare, [loop], SINGLE_TASKS // 10)
            floor = self.best(self.bare, [loop], SINGLE_TASKS)
            floor_p99 = self.p99(self.bare, floor) if latency else None
        with self.serve("worker-0", "--role", "worker") as worker:
            self.speed(self.service, [worker], SINGLE_TASKS // 10)
            single = self.best(self.service, [worker], SINGLE_TASKS)
            row(
                "one worker, a msgpack task a message",
                single,
                f"bare loop: {floor}",
                *versus(single, floor),
                "≥ 0.7",
            )
            if throughput:
                self.throughput(worker, single, floor)
            if latency:
                self.latency(single, floor, floor_p99)

    def throughput(self, worker: rig.Process, single: Speed, floor: Speed) -> None:
        packed = self.best(self.service, [worker], PACKED_TOTAL, packed=True)
        row("one worker, packed batches", packed, f"bare loop: {floor}", *versus(packed, floor), "≥ 5")
        memory("that worker", worker.peak_bytes(), WORKER_MIB)
        with self.serve("worker-1", "--role", "worker") as second:
            pair = [worker, second]
            rig.wait_for(lambda: all(one.metric("assigned_partitions") == PARTITIONS / 2 for one in pair))
            self.speed(self.service, pair, SINGLE_TASKS // 10)
            two = self.best(self.service, pair, SINGLE_TASKS)
            row("two workers, a task a message", two, f"one: {single}", *versus(two, single), "")
            two = self.best(self.service, pair, PACKED_TOTAL, packed=True)
            row("two workers, packed batches", two, f"one: {packed}", *versus(two, packed), "")
        rig.wait_for(lambda: worker.metric("assigned_partitions") == PARTITIONS)

    def latency(self, single: Speed, floor: Speed, floor_p99: float) -> None:
        """Each is at half of its own full load, and last both are at the same rate."""

        def report(work: str, p99: float, full: Speed = single) -> None:
            beside = f"bare loop: {floor_p99 * 1000:.0f} ms at {floor.rate / 2:,.0f}/s"
            row(
                work,
                f"{p99 * 1000:.0f} ms at {full.rate / 2:,.0f}/s",
                beside,
                f"{p99 / floor_p99:.2f}",
                "",
                "≤ 1.5",
            )

        report("p99 at half load", self.p99(self.service, single))
        with self.serve("trainer", "--role", "trainer", "--refit-seconds", 0.1) as trainer:
            rig.wait_for(trainer.refits)  # it has caught up, and now refits without a pause
            before = trainer.refits()
            p99 = self.p99(self.service, single)
            rig.wait_for(lambda: trainer.refits() > before)
            report("p99 at half load, during refits", p99)
            report("p99 at the bare loop's rate, during refits", self.p99(self.service, floor), floor)

    def events(self, keyed: bool) -> None:
        """All of `serve` learns from some days of history. Then a worker alone goes on from there."""
        stores, count = max(int(STORES * self.scale), 200), int(EVENTS * self.scale)
        service, bare, peaks = self.connection("events"), self.connection("bare"), [0]
        sources = {each.prefix: f"{each.prefix}-sales" for each in (service, bare)}
        with service.admin() as admin:
            admin.create_topics([NewTopic(name, PARTITIONS, 1) for name in sources.values()])
        streams = {prefix: rig.sales_events(stores) for prefix in sources}

        def speed(connection: Connection, process: rig.Process, count: int) -> Speed:
            source = sources[connection.prefix]
            with rig.transaction(connection) as produce:
                for number, (key, value) in enumerate(islice(streams[connection.prefix], count)):
                    place = {"key": key} if keyed else {"partition": number // 100 % PARTITIONS}
                    produce(source, value, **place)
            return timed(connection, source, [process], count, lambda: peaks.append(process.peak_bytes()))

        fields = ("--source", sources[service.prefix], "--task", "store", "--target", "units")
        serve = partial(rig.serve, service, self.folder / service.prefix, *fields, "--time", "sold_at")
        with serve("--refit-seconds", 2) as whole:
            speed(service, whole, HISTORY_DAYS * stores)
            rig.wait_for(lambda: whole.metric("trainer_tasks") >= HISTORY_DAYS * stores)
            before = whole.refits()
            speed(service, whole, stores)
            rig.wait_for(lambda: peaks.append(whole.peak_bytes()) or whole.refits() > before)
        peak = max(peaks)
        with serve("--role", "worker") as worker:
            speed(service, worker, 2 * stores)
            ours, worker_peak = speed(service, worker, count), worker.peak_bytes()
        with Client(self.bootstrap, prefix=service.prefix) as client:
            reply = next(each for each in client.predictions(from_beginning=True) if each["model_version"])
        with rig.bare_loop(bare, reply, sources[bare.prefix]) as loop:
            speed(bare, loop, 2 * stores)
            floor = speed(bare, loop, count)
        work = f"events of {stores:,} tasks, {'keyed by task' if keyed else 'not keyed'}"
        row(
            f"one worker, {work}",
            ours,
            f"bare loop: {floor}",
            *versus(ours, floor),
            "≥ 1.0" if keyed else "≥ 0.5",
        )
        memory("that worker", worker_peak, WORKER_MIB)
        memory(f"serve, {work}", peak, SERVE_MIB)

    def whole_run(self, tasks: int) -> tuple[int, float, float]:
        """Seconds to answer them all, and the peak memory up to the end of a refit that knows them all."""
        connection, peaks = self.connection("run"), [0]
        # The usual run fills the reservoir, at any scale. Memory does grow until it is full.
        reservoir = max(int(LearnOptions().reservoir_tasks * self.scale), 50)
        options = ("--refit-seconds", 2, "--reservoir-tasks", reservoir)
        with rig.serve(connection, self.folder / connection.prefix, *options) as service:

            def watch() -> None:
                peaks.append(service.peak_bytes())

            speed = self.speed(connection, [service], tasks, watch=watch)
            tasks = int(tasks * self.scale)
            rig.wait_for(lambda: watch() or service.metric("trainer_tasks") >= tasks)
            for _ in range(2):  # the first to end may have begun before the last task came
                before = service.refits()
                reason_to_refit = islice(self.load.single(), PARTITIONS)
                rig.backlog(connection, reason_to_refit, PARTITIONS)
                rig.wait_for(lambda before=before: watch() or service.refits() > before)
        return tasks, tasks / speed.rate, max(peaks) / 2**20

    def growth(self) -> None:
        (few, short, small), (many, long, large) = (
            self.whole_run(USUAL_TASKS),
            self.whole_run(10 * USUAL_TASKS),
        )
        work = f"{many:,} tasks through serve"
        row(f"{work}: time", f"{long:.1f} s", f"{few:,}: {short:.1f} s", f"{long / short:.1f}", "", "≤ 11")
        row(
            f"{work}: memory",
            f"{large:.0f} MiB",
            f"{few:,}: {small:.0f} MiB",
            f"{large / small:.2f}",
            "",
            "≤ 1.2",
        )
        memory(work, int(large * 2**20), SERVE_MIB)


def versus(speed: Speed, peer: Speed) -> tuple[str, str]:
    return f"{speed.rate / peer.rate:.2f}", f"{peer.cpu / speed.cpu:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of tasks")
    parser.add_argument("--only", choices=["throughput", "latency", "events", "growth"])
    parser.add_argument("--bootstrap", help="a broker on this machine to use, in place of a new one")
    options = parser.parse_args()
    with ExitStack() as stack:
        bootstrap = options.bootstrap or stack.enter_context(Broker()).bootstrap
        bench = Bench(bootstrap, Path(stack.enter_context(tempfile.TemporaryDirectory())), options.scale)
        row("work", "taskmix", "beside", "ratio", "ratio by CPU time", "goal")
        row(*["---"] * 6)
        if options.only in (None, "throughput", "latency"):
            bench.against_the_bare_loop(options.only != "latency", options.only != "throughput")
        if options.only in (None, "events"):
            bench.events(keyed=True)
            bench.events(keyed=False)
        if options.only in (None, "growth"):
            bench.growth()


if __name__ == "__main__":
    main()
