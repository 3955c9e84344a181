"""`taskmix serve` as users meet it, through a client that shares no code with it."""

import json
import signal
import socket

import msgpack
import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.storage.model_file import encode_model
from tests.integration.service.faults import around
from tests.integration.service.ledger import Audit, Ledger, messages_of
from tests.integration.service.serving import Fleet, until

TASK = {"task_id": "store", "x": [[1.0, 0.0], [0.0, 1.0]], "y": [1.0, 2.0], "query": [[1.0, 1.0]]}


def rmse(predictions, answers):
    return float(np.sqrt(np.mean((np.ravel(predictions) - answers) ** 2)))


def test_it_learns_from_plain_json_and_answers_each_task_once_nearly_as_well_as_the_oracle(fleet, connection):
    world = World(32, 8, seed=11, noise=1.0)
    train, test = world.draw({2: 8000, 8: 4000, 48: 200}), world.draw([8] * 1500, queries=4)
    serve = fleet.start("all", "--refit-seconds", 1).await_ready()
    assert serve.metric("taskmix_model_version") == 0
    with Ledger(connection.bootstrap, connection.prefix) as ledger:
        for task in messages_of(train, "train"):
            ledger.send(task)
        ledger.await_answers()

        def trained_on_all():
            models = [json.loads(record.value()) for record in ledger.read("models")]
            return (
                models and models[-1]["training"]["tasks"] > 0.75 * len(train.tasks) and models[-1]["version"]
            )

        serve.await_metric("taskmix_model_version", until(trained_on_all, "a model of the whole file"))
        numbers = [ledger.send(task) for task in messages_of(test, "test")]
        assert ledger.audit() == Audit()
        error = rmse([ledger.reply(number)["prediction"] for number in numbers], test.answers)
    assert error <= 1.05 * rmse(world.oracle(test.tasks, test.queries), test.answers)
    assert serve.await_metric("taskmix_tasks_total", 13_500, route="light") == 13_500
    assert serve.metric("taskmix_tasks_total", route="heavy") == 200
    assert serve.metric("taskmix_prediction_latency_seconds_count") == 13_700
    assert serve.await_metric("taskmix_trainer_tasks", 13_700) == 13_700
    assert serve.metric("taskmix_model_components") == 8
    assert serve.metric("taskmix_reservoir_tasks", kind="heavy") == 200
    assert serve.metric("taskmix_refit_duration_seconds", stage="total") > 0
    assert serve.metric("taskmix_sos_solves_total") > 0
    until(lambda: serve.metric("taskmix_consumer_lag") == 0, "no lag")
    assert serve.stop() == 0
    assert "Traceback" not in serve.log


def test_each_awkward_record_gets_one_outcome_and_its_partition_moves_on(fleet, ledger):
    def send(message, **options):
        return ledger.send(message, partition=0, **options)

    worker = fleet.start("worker")
    undecodable = send(b"\xc1 not a task", good=False)
    tombstone, empty = send(None, good=False), send(b"", good=False)
    packed = send(msgpack.packb(TASK), key=b"\xff\x00", headers=[("trace", None)])
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        producer = ledger.producer(**{"compression.type": codec, "message.max.bytes": 100 << 20})
        send(TASK | {"padding": "x" * 5000}, producer=producer)
        producer.flush()
    bomb = send(TASK | {"padding": "x" * (40 << 20)}, good=False, producer=producer)
    producer.flush()
    send(TASK)
    assert ledger.audit() == Audit()
    assert len(ledger.accepted) == 10
    values = [ledger.outputs[number][0].value() for number in (undecodable, tombstone, empty)]
    assert values == [b"\xc1 not a task", None, b""]
    assert dict(ledger.outputs[bomb][0].headers())["reason"] == b"too_large"
    [reply] = ledger.outputs[packed]
    assert (reply.key(), reply.headers()[1]) == (b"\xff\x00", ("trace", None))
    assert msgpack.unpackb(reply.value())["task_id"] == "store"
    assert worker.await_metric("taskmix_dead_letters_total", 4) == 4
    assert worker.metric("taskmix_dead_letters_total", reason="empty") == 2

    # A small message whose reply is several times what a broker takes in one record.
    query = [[0, 1]] * 60
    batch = send({"tasks": [TASK | {"task_id": str(at), "query": query} for at in range(1000)]})
    ledger.audit()
    parts = [json.loads(record.value())["predictions"] for record in ledger.outputs[batch]]
    assert len(parts) > 1
    assert [reply["task_id"] for part in parts for reply in part] == [str(at) for at in range(1000)]


def test_tasks_that_were_waiting_are_answered_by_the_model_it_starts_from(fleet, ledger, tmp_path):
    world, path = World(3, 2, noise=0.1), tmp_path / "model.json"
    path.write_bytes(encode_model(world.model()))
    sample = world.draw([4], queries=3)
    number = ledger.send(next(messages_of(sample)))
    ledger.flush()
    serve = fleet.start("all", "--model", path)
    ledger.await_answers()
    assert ledger.reply(number)["model_version"] == 1
    assert ledger.reply(number)["prediction"] == pytest.approx(
        world.oracle(sample.tasks, sample.queries), abs=0.01
    )
    assert serve.stop(signal.SIGINT) == 0
    assert serve.log.endswith("Stopped\n")
    serve.start().await_ready()
    assert ledger.versions() == [1]


def test_sigterm_commits_the_answers_in_hand(fleet, ledger):
    noted = around(
        "taskmix.stream.worker.worker", "Worker.process", after="os.kill(os.getpid(), signal.SIGTERM)"
    )
    number = ledger.send(TASK)
    worker = fleet.start("worker", "--commit-ms", 5000, fault=noted)
    assert worker.wait() == 0
    assert ledger.audit() == Audit()
    assert ledger.reply(number)["task_id"] == "store"


def test_a_taken_metrics_port_is_one_clear_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, Fleet("127.0.0.1:1", "unused", tmp_path) as fleet:
        port = taken.getsockname()[1]
        serve = fleet.start("all", "--metrics-port", port)
        assert serve.wait() == 2
    [line] = serve.log.splitlines()
    assert f"127.0.0.1 port {port}" in line and "--metrics-port" in line
