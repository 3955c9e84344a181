"""The faults of the soak, and how often each comes."""

from __future__ import annotations

import json
import random
import shutil
import signal
import time
from collections.abc import Callable

from benchmarks.soak_lives import Lives
from benchmarks.soak_stalls import StallWatch
from taskmix.broker.node import Broker
from taskmix.stream.kafka.cluster import asking
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.service.session import LOOK_SECONDS
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.records.topics import Topic
from tests.integration.service import faults as break_it
from tests.integration.service.faults import KILL, in_checkpoint, in_transaction
from tests.integration.service.ledger import ROLES, Ledger
from tests.integration.service.serving import Fleet, Serve, until

TRAINER = ("--refit-seconds", 5, "--checkpoint-seconds", 1, "--reservoir-tasks", 500, "--k", 3)
PAST_SESSION_SECONDS = 12  # the default session is 10 s
CATCH_UP_SECONDS = 30
SOURCE = "sales"
TIMED = (*ROLES, "--time", "at", "--event-id", "order")
WORKER = ("--source", SOURCE, *TIMED)


class Soak:
    """Its methods are the faults. Each returns when the process that it ended has been started again."""

    def __init__(
        self, broker: Broker, fleet: Fleet, ledger: Ledger, rng: random.Random, watch: StallWatch
    ) -> None:
        self._broker, self._fleet, self._ledger, self._rng = broker, fleet, ledger, rng
        self._connection = Connection(broker.bootstrap)
        self._partitions = ensure_topics(self._connection, topics=Topic)
        break_it.create(self._connection, SOURCE, 3)
        self.watch = watch
        self._workers = [fleet.start("worker", *WORKER) for _ in range(2)]
        self._trainers = [fleet.start("trainer", *TRAINER, *TIMED) for _ in range(2)]
        self._spare = None
        self.lives = Lives(ledger, broker.bootstrap, rng)
        self.since = 0.0  # when the latest fault struck

    def unlearned_lessons(self, written: int) -> int:
        """By how many rows the copies of the shared levels differ from the topic, once caught up."""

        def missed() -> int:
            copies = [(worker, "worker") for worker in self._workers] + [(self.leader(), "trainer")]
            return sum(
                abs(int(serve.metric("taskmix_shared_rows", role=role)) - written) for serve, role in copies
            )

        deadline = time.monotonic() + CATCH_UP_SECONDS
        while missed() and time.monotonic() < deadline:
            time.sleep(0.2)
        return missed()

    def traces_of_the_erased(self) -> int:
        def found() -> int:
            folders = [serve.state_dir for serve in self._fleet.members]
            return len(self._ledger.traces("patient-", *folders))

        deadline = time.monotonic() + CATCH_UP_SECONDS  # a trainer may be reading the summaries again
        while found() and time.monotonic() < deadline:
            time.sleep(1)
        return found()

    def task_corrected_and_erased_among_kills(self) -> None:
        def strike() -> None:
            time.sleep(self._rng.uniform(0, 1.5))
            victim = self._rng.choice([*self._workers, *self._trainers])
            victim.kill()
            victim.start()
            self.watch.fault_since = time.monotonic()

        self.lives.live(strike)
        self.since = time.monotonic()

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
            self._workers.append(self._spare.start() if self._spare else self._fleet.start("worker", *WORKER))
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
        topic = self._rng.choice(["control", "summaries", "recluster", "changelog", "levels"])
        self._ledger.write(topic, self._rng.randbytes(50))

    def broker_killed_and_restarted(self) -> None:
        self._broker.kill()
        self._broker.start()
        self.since = time.monotonic()

    def broker_stopped_and_restarted(self) -> None:
        self._broker.stop()
        self._broker.start()
        self.since = time.monotonic()

    def source_partition_added(self) -> None:
        with asking(self._connection) as cluster:
            cluster.admin.create_partitions({SOURCE: len(cluster.partitions(SOURCE)) + 1})

    def topic_of_ours_deleted_or_emptied(self) -> None:
        """What a topic loses survives only in running processes, so this waits until all are running."""
        topic = self._rng.choice([Topic.CHANGELOG, Topic.MODELS, Topic.CONTROL])
        until(lambda: self._ledger.versions() and self._ledger.read("changelog"), "something to lose")
        self._settle()
        mended = self._mended(topic)
        self._rng.choice([break_it.delete, break_it.empty])(self._connection, topic)
        until(lambda: self._mended(topic) > mended, f"{topic} to be written again")
        self._settle()
        self.since = time.monotonic()

    def input_topic_made_again(self) -> None:
        """With nothing waiting on it, since that would go with it."""
        with self._ledger.at_rest():
            self.since = time.monotonic()
            if self._rng.random() < 0.5:
                break_it.make_again(self._connection, SOURCE, self._rng.randint(1, 4))
            else:
                break_it.delete(self._connection, Topic.TASKS)
                ensure_topics(self._connection)

    def source_offsets_reset(self) -> None:
        self._settle()
        for worker in self._workers:
            assert worker.stop() == 0
        self._ledger.refusals_may_repeat = True
        break_it.rewind(self._connection, SOURCE)
        for worker in self._workers:
            worker.start()

    def transaction_left_open(self) -> None:
        other = self._ledger.producer(**{"transactional.id": "other"})
        other.init_transactions()
        other.begin_transaction()
        other.produce(self._rng.choice([SOURCE, "taskmix.tasks"]), b"never committed", partition=0)
        other.flush()
        time.sleep(self._rng.uniform(1, 5))
        other.abort_transaction()
        self.since = time.monotonic()

    def record_too_large_to_forward(self) -> None:
        producer = self._ledger.producer(**{"compression.type": "zstd", "message.max.bytes": 5 << 20})
        self._ledger.send(
            json.dumps({"store": 1, "note": "x" * 1_300_000}), good=False, topic=SOURCE, producer=producer
        )
        producer.flush()

    def _settle(self) -> None:
        time.sleep(2 * LOOK_SECONDS)  # by when each process has seen the last change
        for serve in (*self._workers, *self._trainers):
            serve.await_ready()
        until(lambda: self._owned() == self._partitions, "every partition to be served")

    def _mended(self, topic: Topic) -> float:
        serves = (*self._workers, *self._trainers)
        return sum(serve.metric("taskmix_mended_total", topic=topic.value) for serve in serves)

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
    Soak.task_corrected_and_erased_among_kills: 1,
    Soak.partition_added: 1,
    Soak.trainer_killed_and_restarted: 3,
    Soak.trainer_killed_inside_a_checkpoint: 2,
    Soak.trainer_checkpoint_cut_or_folder_lost: 2,
    Soak.trainer_frozen_past_its_session: 1,
    Soak.malformed_internal_record: 2,
    Soak.source_partition_added: 1,
    Soak.topic_of_ours_deleted_or_emptied: 3,
    Soak.input_topic_made_again: 2,
    Soak.source_offsets_reset: 1,
    Soak.transaction_left_open: 1,
    Soak.record_too_large_to_forward: 1,
    Soak.broker_killed_and_restarted: 1,
    Soak.broker_stopped_and_restarted: 1,
}
