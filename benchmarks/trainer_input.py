"""What a trainer receives and spends as one worker's traffic grows, and as workers grow in number.

python -m benchmarks.trainer_input [--workers 300] [--seconds 3] [--no-kafka]

Every worker commits ten times a second. Each is a real collector, which follows what the trainer publishes.
Last, what the crowd wrote is put on a real Kafka, and `serve --role trainer` reads it while it refits.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

from benchmarks import service_rig as rig
from benchmarks.streams import sizes
from taskmix.broker.node import Broker
from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.storage.model_file import encode_model
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.follower import Follower, topic_of
from taskmix.stream.records.topics import Outgoing, Record
from taskmix.stream.settings import Settings
from taskmix.stream.trainer.trainer import Trainer
from taskmix.stream.worker.collector import Collector

COMMITS_A_SECOND = 10
RATES, CROWD_RATE = (1_000, 10_000, 100_000), 2_000  # tasks a second, of each worker
# The share of tasks of each size, and enough tasks to spend the opening allowances, which are sent only once.
MIXES = {"light": ({8: 1.0}, 70_000), "a tenth heavy": ({8: 0.9, 24: 0.1}, 70_000)}
POOL_COMMITS = 20  # a crowd's tasks repeat after this many commits, under new ids


class Fleet:
    """Workers and a trainer with default options, which never refits."""

    def __init__(self, mix: dict[int, float], workers: int) -> None:
        self.world, self._mix, self._follower = World(32, 8), mix, Follower()
        self._collectors = [Collector(Settings(), self._follower) for _ in range(workers)]
        self.trainer = Trainer(Settings(), initial=self.world.model(), secret=bytes(32))
        self._offsets, self._ids, self._now_ms = count(), map("task-{}".format, count()), 10**12
        self.sent = 0
        self.totals: Counter[str] = Counter()
        self._publish()

    def second(self, rate: int) -> list[Record]:
        """Returns what the workers wrote in it."""
        written, model, each = [], self._follower.model, rate // COMMITS_A_SECOND
        for _ in range(COMMITS_A_SECOND):
            self._now_ms += 1000 // COMMITS_A_SECOND
            drawn = (self.world.draw(sizes(self.world, each, self._mix)).tasks for _ in range(POOL_COMMITS))
            pool = [
                (tasks, classify(model, tasks)) for _, tasks in zip(self._collectors, drawn, strict=False)
            ]
            records = []
            for number, collector in enumerate(self._collectors):
                tasks, posterior = pool[number % len(pool)]
                collector.add([next(self._ids) for _ in range(len(tasks))], tasks, posterior)
                records += map(self._record, collector.drain())
                self.sent += len(tasks)
            start = time.process_time()
            for record in records:
                self.trainer.absorb(record)
            self._publish()
            self.totals.update(seconds=time.process_time() - start, bytes=sum(len(r.value) for r in records))
            written += records
        if self.trainer.status.tasks != self.sent or self.trainer.skipped + self.trainer.follower.skipped:
            raise AssertionError("the trainer did not count each task once")
        return written

    def _publish(self) -> None:
        for outgoing in self.trainer.drain():
            self._follower.follow(self._record(outgoing))

    def _record(self, outgoing: Outgoing) -> Record:
        topic, key, value = outgoing.topic, outgoing.key, outgoing.value
        return Record(topic.named("bench"), 0, next(self._offsets), self._now_ms, key, value)


def settled(mix: dict[int, float], opening: int, workers: int, rate: int) -> Fleet:
    """Once it has had that many tasks, and the trainer has seen how many workers there are."""
    fleet = Fleet(mix, workers)
    while fleet.sent < opening:
        fleet.second(rate)
    return fleet


def on_kafka(fleet: Fleet, records: list[Record], tasks: int, seconds: int) -> None:
    """The same records, again and again. The first round warms up the broker and fills the reservoirs."""
    with Broker() as broker, tempfile.TemporaryDirectory() as name:
        connection, model = Connection(broker.bootstrap), Path(name) / "model.json"
        model.write_bytes(encode_model(fleet.world.model()))
        with rig.serve(connection, Path(name), "--role", "trainer", "--model", model) as trainer:
            late = int(time.time() * 1000) - records[-1].timestamp
            for done in range(1, 3):
                with rig.transaction(connection) as produce:
                    for r in records:
                        produce(connection.topic(topic_of(r)), r.value, r.key, timestamp=r.timestamp + late)
                start, cpu = time.monotonic(), trainer.cpu_seconds()
                rig.wait_for(lambda done=done: trainer.metric("trainer_tasks") >= done * tasks)
                took, cpu = time.monotonic() - start, trainer.cpu_seconds() - cpu
            if trainer.metric("trainer_tasks") != done * tasks:
                raise AssertionError("the trainer did not count each task once")
    print(f"\nOn Kafka, {seconds} s of the last row are read in {took:.2f} s, with {cpu:.2f} s of CPU.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=300)
    parser.add_argument("--seconds", type=int, default=3, help="of the workers' time, for each row")
    parser.add_argument("--no-kafka", action="store_true")
    options = parser.parse_args()
    print("| tasks | workers | tasks/s each | into the trainer, MB/s | trainer's CPU, ms/s |")
    print("| --- " * 5 + "|")
    for name, (mix, opening) in MIXES.items():
        for workers, rates in ((1, RATES), (options.workers, [CROWD_RATE])):
            fleet = settled(mix, opening, workers, rates[-1])
            for rate in rates:
                fleet.totals.clear()
                before, records = fleet.sent, [r for _ in range(options.seconds) for r in fleet.second(rate)]
                taken, cpu = (fleet.totals[key] / options.seconds for key in ("bytes", "seconds"))
                print(f"| {name} | {workers} | {rate:,} | {taken / 1e6:.1f} | {1000 * cpu:.0f} |", flush=True)
    if not options.no_kafka:
        on_kafka(fleet, records, fleet.sent - before, options.seconds)


if __name__ == "__main__":
    main()
