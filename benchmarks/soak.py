"""Seeded faults against a real Apache Kafka under load, with a ledger of what went in and what came out.

python -m benchmarks.soak [--faults 50] [--seed 0] [--logs DIR]

Two or three workers and two trainers run with default settings, except for a smaller reservoir and more
frequent refits. After each fault it measures how long tasks sent at that moment wait for their answers.
"""

from __future__ import annotations

import argparse
import itertools
import random
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from taskmix.broker.node import Broker
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.records.topics import Topic
from tests.integration.service.faults import KILL, in_checkpoint, in_transaction
from tests.integration.service.ledger import Ledger
from tests.integration.service.serving import Fleet, Serve, until

TRAINER = ("--refit-seconds", 5, "--checkpoint-seconds", 1, "--reservoir-tasks", 500, "--k", 3)
PAST_SESSION_SECONDS = 12  # the default session is 10 s
TASKS_PER_SECOND = 200


class Soak:
    """Its methods are the faults. Each returns when the process that it ended has been started again."""

    def __init__(self, broker: Broker, fleet: Fleet, ledger: Ledger, rng: random.Random) -> None:
        self._broker, self._fleet, self._ledger, self._rng = broker, fleet, ledger, rng
        self._connection = Connection(broker.bootstrap)
        self._partitions = ensure_topics(self._connection)
        self._workers = [fleet.start("worker") for _ in range(2)]
        self._trainers = [fleet.start("trainer", *TRAINER) for _ in range(2)]
        self._spare = None
        self.since = 0.0  # when the latest fault struck

    def worker_killed_and_restarted(self) -> None:
        worker = self._rng.choice(self._workers)
        worker.kill()
        worker.start()

    def worker_killed_inside_a_transaction(self) -> None:
        worker, step = self._rng.choice(self._workers), self._rng.choice(["written", "offsets", "committed"])
        worker.stop()
        worker.start(in_transaction(step, KILL, call=self._rng.randint(1, 10))).wait()
        self.since = time.monotonic()
        worker.start()

    def worker_killed_and_replaced_by_a_stranger(self) -> None:
        worker = self._rng.choice(self._workers)
        worker.kill()
        shutil.rmtree(worker.state_dir)
        worker.start()

    def worker_joins_or_leaves(self) -> None:
        if len(self._workers) == 2:
            self._workers.append(self._spare.start() if self._spare else self._fleet.start("worker"))
            self._workers[-1].await_ready()
        else:
            self._spare = self._workers.pop(self._rng.randrange(3))
            assert self._spare.stop() == 0
        self.since = time.monotonic()

    def worker_frozen_past_its_session(self) -> None:
        self._freeze(self._rng.choice(self._workers))

    def partition_added(self) -> None:
        self._partitions += 1
        with self._connection.admin() as admin:
            admin.create_partitions({self._connection.topic(Topic.TASKS): self._partitions})
        until(lambda: self._owned() == self._partitions, "the new partition to be served")

    def trainer_killed_and_restarted(self) -> None:
        trainer = self.leader()
        trainer.kill()
        trainer.start()

    def trainer_killed_inside_a_checkpoint(self) -> None:
        for trainer in self._trainers:
            trainer.stop()
        first, second = self._rng.sample(self._trainers, 2)
        first.start(in_checkpoint(KILL, call=self._rng.randint(1, 4))).wait()
        self.since = time.monotonic()
        first.start()
        second.start()

    def trainer_checkpoint_cut_or_folder_lost(self) -> None:
        self.leader()
        for trainer in self._trainers:
            trainer.kill()
            for newest in sorted(trainer.state_dir.glob("*/*.checkpoint"))[-1:]:
                if self._rng.random() < 0.5:
                    newest.write_bytes(newest.read_bytes()[: self._rng.randrange(2000)])
                else:
                    shutil.rmtree(trainer.state_dir)
            trainer.start()

    def trainer_frozen_past_its_session(self) -> None:
        self._freeze(self.leader())

    def malformed_internal_record(self) -> None:
        topic = self._rng.choice(["control", "summaries", "recluster", "changelog"])
        self._ledger.write(topic, self._rng.randbytes(50))

    def broker_killed_and_restarted(self) -> None:
        self._broker.kill()
        self._broker.start()
        self.since = time.monotonic()

    def broker_stopped_and_restarted(self) -> None:
        self._broker.stop()
        self._broker.start()
        self.since = time.monotonic()

    def _freeze(self, serve: Serve) -> None:
        serve.send(signal.SIGSTOP)
        time.sleep(PAST_SESSION_SECONDS)
        serve.send(signal.SIGCONT)
        self.since = time.monotonic()

    def _owned(self) -> float:
        return sum(worker.metric("taskmix_assigned_partitions") for worker in self._workers)

    def leader(self) -> Serve:
        return until(
            lambda: next((t for t in self._trainers if t.metric("taskmix_trainer_active")), None), "a leader"
        )


Fault = Callable[[Soak], None]

# How often each comes in a round. Those that must wait for a timeout or for Java come least.
ROUND = {
    Soak.worker_killed_and_restarted: 5,
    Soak.worker_killed_inside_a_transaction: 5,
    Soak.worker_killed_and_replaced_by_a_stranger: 1,
    Soak.worker_joins_or_leaves: 4,
    Soak.worker_frozen_past_its_session: 2,
    Soak.partition_added: 1,
    Soak.trainer_killed_and_restarted: 3,
    Soak.trainer_killed_inside_a_checkpoint: 2,
    Soak.trainer_checkpoint_cut_or_folder_lost: 2,
    Soak.trainer_frozen_past_its_session: 1,
    Soak.malformed_internal_record: 2,
    Soak.broker_killed_and_restarted: 1,
    Soak.broker_stopped_and_restarted: 1,
}


def schedule(count: int, rng: random.Random) -> list[Fault]:
    faults = [fault for fault, times in ROUND.items() for _ in range(times)]
    return [fault for _ in range(0, count, len(faults)) for fault in rng.sample(faults, len(faults))][:count]


def run(
    faults: int, seed: int, folder: Path | str
) -> tuple[dict[Fault, list[float]], dict[str, int], dict[str, int]]:
    waits = defaultdict(list)
    with (
        Broker() as broker,
        Fleet(broker.bootstrap, "taskmix", folder) as fleet,
        Ledger(broker.bootstrap, "taskmix", seed) as ledger,
    ):
        soak = Soak(broker, fleet, ledger, rng := random.Random(seed))
        with ledger.load(TASKS_PER_SECOND):
            for serve in fleet.members:
                serve.await_ready()
            for number, fault in enumerate(schedule(faults, rng), 1):
                time.sleep(rng.uniform(0, 1))  # so that some faults strike a process that is starting
                soak.since = time.monotonic()
                fault(soak)
                ledger.send_traffic(50)
                ledger.await_answers()
                waits[fault].append(time.monotonic() - soak.since)
                print(f"{number:3} {fault.__name__}: {waits[fault][-1]:.1f} s", file=sys.stderr)
        audit, versions = ledger.audit(), ledger.versions()
        counted = soak.leader().await_metric("taskmix_trainer_tasks", ledger.labelled)
    faults_found = asdict(audit) | {
        "miscounted by the trainer": int(counted) - ledger.labelled,
        "versions out of order": sum(after <= before for before, after in itertools.pairwise(versions)),
    }
    return waits, {"messages accepted": len(ledger.accepted), "models published": len(versions)}, faults_found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--logs", type=Path, help="a new folder, to keep each process's log and state in")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="taskmix-soak-") as scratch:
        if arguments.logs:
            arguments.logs.mkdir(parents=True)
        waits, totals, found = run(arguments.faults, arguments.seed, arguments.logs or scratch)
    print("| fault | times | median wait (s) | longest wait (s) |\n| --- | --- | --- | --- |")
    for fault in filter(waits.get, ROUND):
        name, seconds = fault.__name__.replace("_", " "), waits[fault]
        print(f"| {name} | {len(seconds)} | {statistics.median(seconds):.1f} | {max(seconds):.1f} |")
    print("\n| ledger | count |\n| --- | --- |")
    for name, count in (totals | found).items():
        print(f"| {name.replace('_', ' ')} | {count:,} |")
    sys.exit(1 if any(found.values()) else 0)


if __name__ == "__main__":
    main()
