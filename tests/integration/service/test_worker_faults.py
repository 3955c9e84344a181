"""Whatever happens to the workers, each task is answered once and growing tasks keep their rows."""

import signal

import pytest

from taskmix.simulation.world import World
from taskmix.stream.records.topics import Topic
from tests.integration.service.faults import FREEZE, KILL, around, empty, expire, in_transaction
from tests.integration.service.ledger import Audit, messages_of
from tests.integration.service.serving import await_shares, await_work, until

SHORT_SESSION = ("--session-seconds", 3)
# Longer than a test waits for anything: it passes only if nothing waits for a timeout.
ENDLESS_SESSION = ("--session-seconds", 300)


def test_a_worker_killed_at_each_step_of_a_transaction_resumes_without_waiting_for_a_timeout(fleet, ledger):
    with ledger.load():
        worker = fleet.start("worker", *ENDLESS_SESSION, fault=in_transaction("written", KILL))
        for step in ("offsets", "committed"):
            assert worker.wait() == -signal.SIGKILL
            worker.start(in_transaction(step, KILL))
        assert worker.wait() == -signal.SIGKILL
        await_work(worker.start())
    assert ledger.audit() == Audit()


def test_workers_join_leave_and_die_under_load_and_a_count_is_kept_of_each_task(fleet, ledger):
    trainer = fleet.start("trainer")
    with ledger.load():
        first = fleet.start("worker", *ENDLESS_SESSION)
        await_work(first)
        second = fleet.start("worker", *SHORT_SESSION, fault=in_transaction("offsets", KILL, call=10))
        assert second.wait() == -signal.SIGKILL
        await_shares((first, 4))
        second.start()
        await_shares((first, 2), (second, 2))
        assert first.stop() == 0
        await_shares((second, 4))
    assert ledger.audit() == Audit()
    until(lambda: trainer.metric("taskmix_trainer_lag") == 0, "the trainer to catch up")
    assert trainer.await_metric("taskmix_trainer_tasks", ledger.labelled) == ledger.labelled


@pytest.mark.parametrize(
    "fault",
    [
        in_transaction("written", FREEZE),
        around("taskmix.stream.worker.worker", "Worker.flush", after=FREEZE, call=3),
    ],
    ids=["inside a transaction", "with answers in hand"],
)
def test_a_worker_frozen_past_its_session_commits_nothing_stale(fleet, ledger, fault):
    with ledger.load():
        frozen = fleet.start("worker", *SHORT_SESSION, fault=fault)
        frozen.await_log("freezing")
        other = fleet.start("worker")
        await_shares((other, 4))
        frozen.send(signal.SIGCONT)
        await_shares((frozen, 2), (other, 2))
    assert frozen.metric("taskmix_restarts_total", role="worker") >= 1
    assert ledger.audit() == Audit()
    answered = len(ledger.read("predictions"))
    until(lambda: sum(w.metric("taskmix_tasks_total") for w in (frozen, other)) == answered, "equal counts")


def test_added_partitions_are_served_and_move_no_history(fleet, ledger, connection):
    with ledger.load():
        worker = fleet.start("worker")
        await_work(worker)
        with connection.admin() as admin:
            admin.create_partitions({connection.topic(Topic.TASKS): 7})
        await_shares((worker, 7))
        until(
            lambda: any(record.partition() == 6 for record in ledger.read("tasks")),
            "tasks on a new partition",
        )
    assert ledger.audit() == Audit()


def test_a_restored_task_is_answered_as_if_its_rows_had_come_together(fleet, ledger):
    [task] = messages_of(World(3, 1).draw([9], queries=2))
    worker = fleet.start("worker")
    for rows in (slice(0, 4), slice(4, 9)):
        ledger.ask(task | {"x": task["x"][rows], "y": task["y"][rows], "append": True})
        worker.kill()
        worker.start()
    restored = ledger.ask({"task_id": task["task_id"], "query": task["query"], "append": True})
    assert restored["rows"] == 9
    assert restored["prediction"] == pytest.approx(ledger.ask(task)["prediction"])
    assert worker.metric("taskmix_growing_tasks") == 1


def test_a_rebalance_during_a_restore_does_no_harm(fleet, ledger, tmp_path):
    first = fleet.start("worker")
    ledger.send_traffic(300)
    ledger.await_answers()
    assert first.stop() == 0
    gate = tmp_path / "gate"
    held = f"time.sleep(0.05); return os.path.exists({str(gate)!r}) and original(*args)"
    first.start(
        around(
            "taskmix.stream.kafka.service.session",
            "Reader.reached",
            before=held,
            when="'changelog' in str(args[1])",
        )
    )
    until(lambda: "restored" in first.get("/readyz")[1], "the restore to begin")
    with ledger.load():
        second = fleet.start("worker")
        await_shares((second, 2))
        assert first.get("/readyz")[0] == 503
        gate.touch()
        await_shares((first, 2))
    assert first.metric("taskmix_restarts_total") == 0
    assert ledger.audit() == Audit()


def test_work_slower_than_the_poll_interval_causes_no_rebalance(fleet, ledger):
    ledger.send_traffic(400)  # four seconds of work, all of which one poll could return
    slow = around("taskmix.stream.worker.worker", "Worker.process", before="time.sleep(0.01 * len(args[1]))")
    worker = fleet.start("worker", "--kafka-option", "max_poll_interval_ms=2500", fault=slow)
    ledger.await_answers()
    assert worker.metric("taskmix_restarts_total") == 0
    assert ledger.audit() == Audit()


def test_expired_offsets_are_reported_and_work_goes_on_with_its_state(fleet, ledger, connection):
    append = {"task_id": "store", "x": [[1.0]], "y": [2.0], "append": True}
    worker = fleet.start("worker")
    ledger.ask(append)
    assert ledger.audit() == Audit()
    assert worker.stop() == 0
    ledger.send({"task_id": "expires"}, partition=1)
    ledger.flush()
    expire(connection, Topic.TASKS)
    worker.start()
    assert ledger.ask(append)["rows"] == 2
    ledger.await_answers([ledger.send({"task_id": "later"}, partition=1)])
    worker.await_log(r"ERROR +RECORDS LOST: offsets (\d+) to \1 of \S+tasks \[1\]")
    assert worker.metric("taskmix_expired_offsets_total", topic="tasks") == 1
    assert ledger.audit() == Audit(lost=1)


def test_a_restore_finishes_on_topics_that_retention_has_emptied(fleet, ledger, connection):
    worker = fleet.start("worker")
    ledger.send_traffic(50)
    ledger.await_answers()
    assert worker.stop() == 0
    for topic in (Topic.CHANGELOG, Topic.CONTROL):
        empty(connection, topic)
    assert worker.start().await_ready().metric("taskmix_growing_tasks") == 0


def test_the_watchdog_ends_a_stuck_worker_and_its_successor_answers(fleet, ledger):
    stuck = around("taskmix.stream.worker.worker", "Worker.process", before="time.sleep(3600)")
    worker = fleet.start("worker", "--watchdog-seconds", 4, fault=stuck)
    ledger.send_traffic(20)
    until(lambda: worker.get("/healthz")[0] == 503, "the health check to fail")
    assert worker.wait() == 1
    assert "the worker has made no progress" in worker.log
    worker.flags += ["--watchdog-seconds", "120"]
    worker.start()
    assert ledger.audit() == Audit()
