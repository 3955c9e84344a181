"""The client and the commands, with a real service where its part matters."""

import json
import uuid

import numpy as np
import pytest

from taskmix.state.errors import InputError
from taskmix.stream.kafka.client.client import Client
from taskmix.stream.kafka.client.tail import Tail
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.records.topics import Topic
from tests.integration.commands import eventually, place, run, serving, simulated


@pytest.fixture(scope="module")
def service(broker, tmp_path_factory):
    """A running service that has learned two kinds. Yields its connection and its metrics' address."""
    connection = Connection(broker.bootstrap, f"test-{uuid.uuid4().hex[:12]}")
    ensure_topics(connection, 2)
    with (
        serving(
            place(connection), tmp_path_factory.mktemp("service"), "--refit-seconds", 0.5, "--k", 2
        ) as metrics,
        Client(connection.bootstrap, prefix=connection.prefix) as client,
    ):
        assert len(list(client.predictions(client.send(simulated(300)), timeout=120))) == 300
        eventually(
            lambda: client.send(simulated(1)) and next(client.predictions(timeout=60))["model_version"]
        )
        yield connection, metrics


@pytest.fixture
def client(service):
    with Client(service[0].bootstrap, prefix=service[0].prefix) as connected:
        yield connected


def lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def sent(connection):
    with Tail(connection, Topic.TASKS) as tail:
        return list(tail.latest())


@pytest.mark.parametrize(("encoding", "batch"), [("json", None), ("msgpack", 7), ("packed", None)])
def test_a_client_reads_what_came_after_its_first_send_and_goes_on_where_it_stopped(client, encoding, batch):
    tasks = simulated(20)
    assert client.send(iter(tasks), encoding=encoding, batch=batch) == 20
    answers = [*client.predictions(3, timeout=60), *client.predictions(17, timeout=60)]
    assert sorted(answer["task_id"] for answer in answers) == sorted(task["task_id"] for task in tasks)
    by_id = {answer["task_id"]: answer for answer in answers}
    for task in tasks:
        own = np.linalg.lstsq(np.c_[task["x"], np.ones(24)], task["y"])[0]
        assert by_id[task["task_id"]]["prediction"] == pytest.approx(
            [np.r_[task["query"][0], 1] @ own], abs=0.3
        )
    assert list(client.predictions(timeout=0.1)) == []
    with pytest.raises(TimeoutError, match="0 of 1 predictions"):
        next(client.predictions(1, timeout=0.1))


def test_rollback_holds_a_version_until_it_is_released(service, client):
    def versions():
        return lines(run(environment, "models", "--json"))

    def coefficients(version):
        return [kind["coefficients"] for kind in lines(run(environment, "models", version))[0]["components"]]

    environment = place(service[0])
    with pytest.raises(InputError, match="no model version 999: choose from 1 to"):
        run(environment, "rollback", 999)
    run(environment, "rollback", 1)
    held = versions()[-1]
    assert (held["current"], held["held_from"]) == (True, 1)
    assert held["version"] > 1
    assert coefficients(held["version"]) == coefficients(1)
    assert "A rollback holds the model" in run(environment, "status", "--seconds", 0.01).stdout
    assert "Released" in run(environment, "rollback", "--release").stdout
    assert versions()[-1]["held_from"] is None
    watched = lines(run(environment, "watch", "models", "--so-far"))
    assert [model["version"] for model in watched][: held["version"]] == list(range(1, held["version"] + 1))


def test_status_shows_a_healthy_service_with_its_live_error(service, client):
    connection, metrics = service
    tasks = [task | {"append": True} for task in simulated(30)]
    assert len(list(client.predictions(client.send(tasks * 2), timeout=60))) == 60

    def settled():
        [status] = lines(run(place(connection), "status", "--json", "--seconds", 0.01, "--metrics", metrics))
        return status["lag"] == 0 and status["live"] and status

    status = eventually(settled)
    assert (status["workers"], status["trainers"], status["problems"]) == (1, 1, [])
    assert len(status["model"]["components"]) == 2
    assert 0.05 < status["live"]["rmse"] < 0.5 * status["live"]["pooled_rmse"]


def test_status_and_rollback_tell_that_nothing_is_running(connection):
    with pytest.raises(InputError, match=r"has no topic.*`prefix`"):
        run(place(connection), "status")
    ensure_topics(connection, 2)
    with Client(connection.bootstrap, prefix=connection.prefix) as client:
        client.send(simulated(5))
    screen = run(place(connection), "status", "--seconds", 0.01).stdout
    for words in ("0 workers, 0 trainers", "5 messages", "none yet", "No worker is running", "No trainer"):
        assert words in screen


def test_a_task_that_can_not_be_sent_is_named_and_the_others_arrive(connection):
    ensure_topics(connection, 1, [])
    huge = {"task_id": "huge", "x": np.full((400, 400), 1 / 3), "y": np.ones(400)}
    with Client(connection.bootstrap, prefix=connection.prefix) as client:
        with pytest.raises(
            InputError, match=r"but 3 \(tasks\[1\], tasks\[2\], tasks\[3\]\).*more than a message"
        ):
            client.send([{"task_id": "a"}, huge, "text", {"x": object()}, {"task_id": "b"}])
        assert client.send({"task_id": "c"}) == 1
    assert [record.key for record in sent(connection)] == [b"a", b"b", b"c"]


def test_a_delivery_that_the_broker_refuses_is_an_error(connection):
    with connection.admin() as admin:
        small = {connection.topic(Topic.TASKS): {"configs": {"max.message.bytes": "500"}}}
        admin.create_topics(small, wait_for_metadata=True)
    with Client(connection.bootstrap, prefix=connection.prefix) as client:
        with pytest.raises(InputError, match="MessageSizeTooLarge"):
            client.send(simulated(1))
        assert client.send({"task_id": "small"}) == 1
    assert [record.key for record in sent(connection)] == [b"small"]


def test_tasks_sent_before_any_service_has_run_wait_for_it(connection, tmp_path, monkeypatch):
    monkeypatch.setattr("taskmix.stream.kafka.client.client.SERVICE_SECONDS", 0)
    (file := tmp_path / "tasks.jsonl").write_text('{"task_id": "a"}\n\n{"task_id": oops\n')
    result = run(place(connection), "send", file)
    assert "No service has run" in result.stderr
    assert "tasks.jsonl, line 3 will be a dead letter" in result.stderr
    assert {record.value for record in sent(connection)} == {b'{"task_id": "a"}', b'{"task_id": oops'}


def test_send_like_a_model_gives_a_table_the_models_features(connection, tmp_path):
    ensure_topics(connection, 1, [])
    rows = [f"s{n % 20},{'abc'[n % 3]},{n % 7},{n % 7 + n % 3 + n % 5 / 9}" for n in range(200)]
    (tmp_path / "train.csv").write_text("\n".join(["shop,size,price,sales", *rows]))
    (tmp_path / "new.csv").write_text("price,sales,size,shop\n2,4.5,c,s2\n")
    columns = ("--task", "shop", "--target", "sales")
    run({}, "fit", tmp_path / "train.csv", *columns, "--k", 1, "--out", tmp_path / "model.json")
    run(place(connection), "send", tmp_path / "train.csv", *columns)
    run(place(connection), "send", tmp_path / "new.csv", "--like", tmp_path / "model.json")
    trained, new = [json.loads(record.value) for record in sent(connection) if record.key == b"s2"]
    assert (new["x"], new["y"]) == (trained["x"][:1], [4.5])


def test_watch_shows_only_committed_records_and_passes_over_foreign_ones(connection):
    ensure_topics(connection, 1, [Topic.PREDICTIONS])
    name, producer = (
        connection.topic(Topic.PREDICTIONS),
        connection.producer(transactional_id=connection.prefix),
    )
    fields = {"model_version": 0, "route": "light", "component": None, "probabilities": {}, "outlier": 0}
    fields |= {"coefficients": [], "intercept": 0, "prediction": [], "lower": [], "upper": []}
    producer.init_transactions()
    for task_id, end in (("aborted", producer.abort_transaction), ("kept", producer.commit_transaction)):
        producer.begin_transaction()
        producer.send(name, b"foreign")
        producer.send(name, json.dumps({"task_id": task_id, **fields}).encode()).get()
        end()
    producer.close()
    result = run(place(connection), "watch", "predictions", "--from-beginning", "--count", 1)
    assert [line["task_id"] for line in lines(result)] == ["kept"]
    assert result.stderr.count("Skipped offset") == 1


def test_a_reader_notices_an_added_partition_and_repeats_nothing(connection, monkeypatch):
    monkeypatch.setattr("taskmix.stream.kafka.client.tail._METADATA_MS", 200)
    ensure_topics(connection, 1, [])
    name, producer, seen = connection.topic(Topic.TASKS), connection.producer(metadata_max_age_ms=200), []
    with Tail(connection, Topic.TASKS) as tail, connection.admin() as admin:
        producer.send(name, b"old", partition=0).get()
        eventually(lambda: seen.extend(tail.poll()) or seen)
        admin.create_partitions({name: 2})
        eventually(lambda: len(producer.partitions_for(name)) == 2)
        for partition in (1, 0):
            producer.send(name, b"new", partition=partition).get()
            eventually(lambda: seen.extend(tail.poll()) or len(seen) >= 3 - partition)  # noqa: B023
    producer.close()
    assert [(record.partition, record.value) for record in seen] == [(0, b"old"), (1, b"new"), (0, b"new")]
