"""Whatever happens to the trainer, workers answer, versions only rise, and each task counts once."""

import shutil
import signal

import pytest

from taskmix.stream.records.topics import Topic
from tests.integration.service.faults import (
    FREEZE,
    KILL,
    around,
    expire,
    full_disk,
    in_checkpoint,
    in_refit,
)
from tests.integration.service.ledger import Audit
from tests.integration.service.serving import until

EAGER = ("--refit-seconds", 0.5, "--checkpoint-seconds", 0.2, "--k", 3, "--reservoir-tasks", 300)


@pytest.fixture
def worker(fleet, ledger):
    return fleet.start("worker")


def await_new_model(worker):
    return worker.await_metric("taskmix_model_version", worker.metric("taskmix_model_version") + 1)


def assert_nothing_lost(ledger, trainer):
    assert ledger.audit() == Audit()
    assert trainer.await_metric("taskmix_trainer_tasks", ledger.labelled) == ledger.labelled
    versions = ledger.versions()
    assert versions == list(range(1, len(versions) + 1))


def checkpoints(trainer):
    return sorted(trainer.state_dir.glob("*/*.checkpoint"))


def test_a_trainer_killed_while_it_saves_or_publishes_goes_on_from_its_checkpoint(fleet, ledger, worker):
    publishing = around(
        "taskmix.stream.kafka.compat.producing",
        "confirm",
        after=KILL,
        when="'.models' in str([*map(str, args[1])])",
    )
    with ledger.load(100):
        trainer = fleet.start("trainer", *EAGER, "--session-seconds", 300, fault=in_checkpoint(KILL, call=5))
        assert trainer.wait() == -signal.SIGKILL
        assert trainer.start(publishing).wait() == -signal.SIGKILL
        assert "Restored the checkpoint" in trainer.log
        trainer.start()
        await_new_model(worker)
    assert_nothing_lost(ledger, trainer)


def test_a_trainer_falls_back_when_its_checkpoint_is_cut_its_folder_lost_or_its_disk_full(
    fleet, ledger, worker, tmp_path
):
    trainer, switch = fleet.start("trainer", *EAGER), tmp_path / "full"
    with ledger.load(100):
        await_new_model(worker)
        trainer.await_metric("taskmix_checkpoints_total", 2, outcome="written")
        assert trainer.stop() == 0
        older, newest = checkpoints(trainer)
        newest.write_bytes(newest.read_bytes()[:1000])
        trainer.start().await_log(f"(?s)is damaged.*Restored the checkpoint .*{older.name}")
    assert_nothing_lost(ledger, trainer)

    assert trainer.stop() == 0
    shutil.rmtree(trainer.state_dir)
    switch.touch()
    trainer.start(full_disk(switch)).await_log(
        "(?s)rebuilding from what the topics hold.*No space left on device"
    )
    with ledger.load(100):
        await_new_model(worker)
        trainer.await_metric("taskmix_checkpoints_total", 2, outcome="failed")
        assert trainer.log.count("No space left") == 1
        switch.unlink()
        trainer.await_log("Checkpoints are being written again")
    assert_nothing_lost(ledger, trainer)


def test_a_second_trainer_stands_by_takes_over_and_bars_the_first_from_publishing(
    fleet, ledger, worker, tmp_path
):
    switch = tmp_path / "freeze"
    with_a_model = f"os.path.exists({str(switch)!r}) and any(r.topic == 'models' for r in args[1])"
    fault = around(
        "taskmix.stream.kafka.transactions", "Transactions.commit", before=FREEZE, when=with_a_model
    )
    first = fleet.start("trainer", *EAGER, "--session-seconds", 3, fault=fault).await_ready()
    second = fleet.start("trainer", *EAGER).await_ready()
    with ledger.load(100):
        second.await_metric("taskmix_model_version", 1)
        assert "stands by" in second.log
        assert [trainer.metric("taskmix_trainer_active") for trainer in (first, second)] == [1, 0]
        switch.touch()
        first.await_log("freezing")
        second.await_metric("taskmix_refits_total", 1, outcome="published")
        first.send(signal.SIGCONT)
        first.await_log("stands by")
    assert [trainer.metric("taskmix_trainer_active") for trainer in (first, second)] == [0, 1]
    assert_nothing_lost(ledger, second)


def test_a_refit_that_raises_yields_nan_or_hangs_leaves_the_last_model_answering(fleet, ledger, tmp_path):
    orders = tmp_path / "orders.py"
    late = tmp_path / "late"
    # Its clock runs out when the test says, so that a busy machine can't make an honest refit miss it.
    overdue = f"args[0]._started_at -= 1000 * os.path.exists({str(late)!r})"
    deadline = around("taskmix.stream.trainer.child_process", "Refitter.poll", before=overdue)
    serve = fleet.start("all", *EAGER, fault=f"{in_refit(orders)}\n{deadline}")
    with ledger.load(100):
        await_new_model(serve)
        orders.write_text("1 / 0")
        serve.await_log("A refit failed.*ZeroDivisionError")
        good = serve.await_metric("taskmix_model_version", ledger.versions()[-1])
        orders.write_text("result.coefficients[:] = float('nan')")
        serve.await_log("A refit failed(?!.*ZeroDivisionError)")
        orders.write_text("os.write(2, b'hanging'); time.sleep(3600)")
        serve.await_log("hanging")
        assert ledger.ask({"task_id": "meanwhile", "query": [[0, 0, 0]]})["model_version"] == good
        assert serve.get("/readyz")[0] == 200
        late.touch()
        serve.await_log("A refit failed.*it was ended after")
        assert ledger.versions()[-1] == good
        orders.write_text("")
        late.unlink()
        await_new_model(serve)
    assert serve.metric("taskmix_refits_total", outcome="failed") >= 3
    assert serve.metric("taskmix_restarts_total") == 0
    assert_nothing_lost(ledger, serve)


def test_malformed_records_on_our_own_topics_are_skipped_and_counted(fleet, ledger):
    topics = ("models", "control", "summaries", "recluster", "changelog")
    for topic in topics:
        for value in (b"\xc1 garbage", b'{"format": 1}'):
            ledger.write(topic, value)
    serve = fleet.start("all", *EAGER)
    with ledger.load(100):
        await_new_model(serve)
    for topic in topics:
        assert serve.await_metric("taskmix_skipped_records_total", 2, topic=topic) == 2
    assert ledger.audit() == Audit()
    assert serve.await_metric("taskmix_trainer_tasks", ledger.labelled) == ledger.labelled


def test_summaries_that_expired_are_reported_and_the_checkpoint_is_kept(fleet, ledger, worker, connection):
    def send_and_commit(count):
        before = ledger.labelled
        for number in range(count):
            ledger.send({"task_id": f"{before + number}", "x": [[1.0]], "y": [1.0]})
        assert ledger.audit() == Audit()

    trainer = fleet.start("trainer")
    send_and_commit(5)
    trainer.await_metric("taskmix_trainer_tasks", 5)
    until(lambda: trainer.metric("taskmix_trainer_lag") == 0, "the trainer to pass the last marker")
    assert trainer.stop() == 0
    expire(connection, Topic.SUMMARIES)  # all of which it has read
    send_and_commit(1)
    assert trainer.start().await_metric("taskmix_trainer_tasks", 6) == 6
    assert "RECORDS LOST" not in trainer.log
    assert trainer.stop() == 0
    send_and_commit(3)
    expire(connection, Topic.SUMMARIES)
    trainer.start().await_log(r"RECORDS LOST: offsets .* of \S+summaries")
    send_and_commit(2)
    assert trainer.await_metric("taskmix_trainer_tasks", 8) == 8
    assert trainer.metric("taskmix_expired_offsets_total", topic="summaries") == 1
