"""What operators and other producers do to topics is noticed while the service runs, and mended or named."""

import json
import signal
import struct

import pytest

from taskmix.broker.node import Broker
from taskmix.stream.kafka.cluster import asking
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.topics import Topic
from tests.integration.commands import place, run
from tests.integration.service.faults import around, configure, delete, empty, make_again
from tests.integration.service.ledger import Audit, Ledger
from tests.integration.service.serving import Fleet, await_shares, until

EAGER = ("--refit-seconds", 0.5, "--k", 3, "--reservoir-tasks", 300)
IMPATIENT = ("--stall-seconds", 2)
TASK = {"task_id": "store", "x": [[1.0, 0.0, 0.0]], "y": [2.0]}
APPEND = TASK | {"append": True}


def problems(connection):
    return json.loads(run(place(connection), "status", "--json", "--seconds", 0.01).stdout)["problems"]


def test_a_tasks_topic_that_is_made_again_behind_its_back_is_read_from_the_start_once(
    fleet, ledger, connection
):
    worker = fleet.start("worker")
    ledger.ask(APPEND)
    ledger.await_answers([ledger.send(TASK, partition=0) for _ in range(50)])
    assert ledger.audit() == Audit()
    worker.send(signal.SIGSTOP)
    make_again(connection, Topic.TASKS, 1)  # too narrow for the homes of growing tasks
    producer = ledger.producer()
    for _ in range(200):
        ledger.send(TASK, partition=0, producer=producer)
    producer.flush()
    worker.send(signal.SIGCONT)
    ledger.await_answers()
    await_width(connection, Topic.TASKS, 4)
    number = ledger.send(APPEND, producer=(producer := ledger.producer()))
    producer.flush()
    assert ledger.audit() == Audit()
    assert ledger.reply(number)["rows"] == 2


def await_width(connection, topic, width):
    name = connection.topic(topic)
    with asking(connection) as cluster:
        until(lambda: cluster.widths([name]) == {name: width}, f"{width} partitions of {name}")


def test_a_model_that_is_ready_just_after_the_others_were_lost_is_published_behind_them(
    fleet, ledger, connection
):
    unwatchful = "import taskmix.stream.kafka.service.session as session; session.LOOK_SECONDS = 1e9"
    fleet.start("worker")
    trainer = fleet.start("trainer", *EAGER, fault=unwatchful)
    ledger.send_traffic(400)
    trainer.await_metric("taskmix_trainer_tasks", ledger.labelled)
    trainer.await_metric("taskmix_model_version", 1)
    latest = ledger.versions()[-1]
    empty(connection, Topic.MODELS)
    ledger.send_traffic(1200)
    trainer.await_metric("taskmix_mended_total", 1, topic="models")
    trainer.await_metric("taskmix_model_version", latest + 1)
    versions = ledger.versions()
    assert versions == list(range(1, len(versions) + 1))


def test_lost_models_and_orders_are_written_again_and_summaries_are_read_anew(fleet, ledger, connection):
    def send_and_count(tasks):
        ledger.send_traffic(tasks)
        assert serve.await_metric("taskmix_trainer_tasks", ledger.labelled) == ledger.labelled

    serve = fleet.start("all", *EAGER)
    send_and_count(400)
    serve.await_metric("taskmix_model_version", 1)
    run(place(connection), "rollback", 1)
    versions = ledger.versions()
    empty(connection, Topic.MODELS)
    serve.await_metric("taskmix_mended_total", 1, topic="models")
    until(lambda: ledger.versions() == versions, "the same versions")

    for topic in (Topic.MODELS, Topic.CONTROL, Topic.SUMMARIES, Topic.RECLUSTER):
        delete(connection, topic)
    serve.await_metric("taskmix_mended_total", 1, topic="control")
    serve.await_metric("taskmix_mended_total", 2, topic="models")
    until(lambda: any("rollback holds" in problem for problem in problems(connection)), "the hold")
    assert any(record.key() == b"homes/4" for record in ledger.read("control"))
    send_and_count(1200)  # more records than the checkpoint's offsets had passed

    with connection.admin() as admin:
        admin.create_partitions(
            {connection.topic(t): 2 for t in (Topic.MODELS, Topic.CONTROL, Topic.SUMMARIES)}
        )
    serve.await_log(r"trainer goes back.*has 2 partitions")
    run(place(connection), "rollback", "--release")
    send_and_count(400)
    serve.await_metric("taskmix_model_version", versions[-1] + 1)
    assert ledger.audit() == Audit()
    assert "Traceback" not in serve.log


def test_another_producers_open_transaction_is_named_by_health_and_status(
    fleet, ledger, connection, monkeypatch
):
    monkeypatch.setattr("taskmix.stream.kafka.client.status.OPEN_SECONDS", 1)
    worker = fleet.start("worker", *IMPATIENT).await_ready()
    other = ledger.producer(**{"transactional.id": f"{connection.prefix}-etl"})
    other.init_transactions()
    other.begin_transaction()
    ledger.send(TASK, partition=2, producer=other)
    other.flush()
    for _ in range(30):
        ledger.send(TASK, partition=2)
    worker.await_metric("taskmix_stalled", 1, cause="open_transaction")
    named = f"producer '{connection.prefix}-etl' holds up 31 records of {connection.prefix}.tasks [2]"
    status, text = worker.get("/healthz")
    assert status == 503 and named in text
    assert worker.get("/livez")[0] == 200
    assert named in problems(connection)[0]
    assert "31 messages" in run(place(connection), "status", "--seconds", 0.01).stdout
    other.commit_transaction()
    worker.await_ready()
    assert ledger.audit() == Audit()
    until(lambda: "transaction" not in str(problems(connection)), "status to clear")


def test_a_failure_that_repeats_is_named_by_health_and_status_until_it_ends(
    fleet, ledger, connection, tmp_path
):
    (switch := tmp_path / "broken").touch()
    broken = around(
        "taskmix.stream.worker.worker",
        "Worker.process",
        before="raise RuntimeError(f'unforeseen at {time.time()}')",
        when=f"os.path.exists({str(switch)!r})",
    )
    worker = fleet.start("worker", *IMPATIENT, fault=broken)
    ledger.send(TASK)
    worker.await_metric("taskmix_stalled", 1, cause="failure")
    status, text = worker.get("/healthz")
    assert status == 503 and "unforeseen" in text
    until(lambda: "unforeseen" in problems(connection)[0], "status to give the cause")
    switch.unlink()
    assert ledger.audit() == Audit()
    worker.await_log("The stall is over")


@pytest.mark.kafka
def test_deleted_topics_come_back_with_our_layout_and_a_log_without_its_last_marker_is_restored(tmp_path):
    """On a broker that creates any topic that it is asked about, as Kafka does by default."""
    with Broker(data_dir=tmp_path / "kafka") as broker, Fleet(broker.bootstrap, "taskmix", tmp_path) as fleet:
        connection = Connection(broker.bootstrap)
        worker = fleet.start("worker", "--partitions", 2).await_ready()
        for topic in (Topic.TASKS, Topic.MODELS):
            delete(connection, topic)
        await_width(connection, Topic.TASKS, 2)
        await_width(connection, Topic.MODELS, 1)
        with asking(connection) as cluster, connection.consumer() as consumer:
            assert cluster.configs(["taskmix.models"])["taskmix.models"]["cleanup.policy"] == "compact"
            assert not consumer.partitions_for_topic("asked-about")
            assert "asked-about" not in cluster.admin.list_topics()

        with Ledger(broker.bootstrap, "taskmix") as ledger:
            ledger.await_answers([ledger.send(APPEND | {"task_id": f"t{n}"}) for n in range(8)])
            assert ledger.audit() == Audit()
        assert worker.stop() == 0
        broker.stop()
        for name in ("changelog-0", "changelog-1", "control-0"):
            cut_last_marker(broker.data_dir / "data" / f"taskmix.{name}")
        broker.start()
        assert worker.start().await_ready().metric("taskmix_growing_tasks") == 8
        assert "No trainer" in problems(connection)[0]


def cut_last_marker(folder):
    """An empty next segment keeps the log's end where it was."""
    [segment] = folder.glob("*.log")
    data, at = segment.read_bytes(), 0
    while (end := at + 12 + struct.unpack_from(">i", data, at + 8)[0]) < len(data):
        at = end
    assert struct.unpack_from(">h", data, at + 21)[0] & 0x20, "the last batch is no marker"
    segment.write_bytes(data[:at])
    for suffix in ("log", "index", "timeindex"):
        (folder / f"{struct.unpack_from('>q', data, at)[0] + 1:020d}.{suffix}").touch()


def test_a_changelog_that_is_deleted_under_load_or_emptied_is_written_again(fleet, ledger, connection):
    workers = [fleet.start("worker") for _ in range(2)]

    def mended():
        return sum(worker.metric("taskmix_mended_total", topic="changelog") for worker in workers)

    with ledger.load():
        await_shares(*((worker, 2) for worker in workers))
        ledger.send_traffic(600)
        ledger.await_answers()
        delete(connection, Topic.CHANGELOG)
        until(lambda: mended() == 2, "both workers to write their tasks again")
        await_shares(*((worker, 2) for worker in workers))
    assert ledger.audit() == Audit()
    empty(connection, Topic.CHANGELOG)
    until(lambda: mended() == 4, "both workers to write their tasks again")
    ledger.send_traffic(600)
    assert ledger.audit() == Audit()


def test_no_record_stops_a_worker_whatever_the_limits_of_its_topics(fleet, ledger, connection):
    worker = fleet.start("worker", "--commit-ms", 1000).await_ready()
    large = APPEND | {"x": [[0.0625, 1.0625] * 8] * 9000, "y": [1.0] * 9000}
    producer = ledger.producer(**{"compression.type": "zstd", "message.max.bytes": 5 << 20})
    numbers = [ledger.send(large, partition=partition, producer=producer) for partition in range(4)]
    producer.flush()
    ledger.await_answers(numbers)
    assert sorted(ledger.outputs[n][0].topic()[-6:] for n in numbers) == ["ctions"] + ["letter"] * 3
    assert "Sent 3 dead" in run(place(connection), "redrive").stdout  # compressed, and to their home
    until(lambda: worker.metric("taskmix_tasks_total") == 4, "the redriven appends")
    ledger.ask({"task_id": "store", "forget": True})

    for topic in (Topic.TASKS, Topic.PREDICTIONS, Topic.DEAD_LETTER, Topic.CHANGELOG):
        configure(connection, topic, {"max.message.bytes": "20000"})
    producer = ledger.producer(**{"batch.size": 10_000})
    numbers = [ledger.send(APPEND | {"task_id": f"t{n}"}, partition=0, producer=producer) for n in range(800)]
    numbers.append(ledger.send(TASK | {"query": [[1, 2, 3]] * 1000}, producer=producer))
    producer.flush()
    ledger.await_answers(numbers)
    assert [ledger.outputs[n][0].topic()[-6:] for n in numbers] == ["ctions"] * 800 + ["letter"]
