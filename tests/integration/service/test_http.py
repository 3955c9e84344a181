"""Processes that serve HTTP follow what the workers commit."""

import json
from contextlib import closing
from http.client import HTTPConnection

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewPartitions

from taskmix.stream.kafka.topic_setup import ensure_topics
from tests.integration.parts.running import replies, source_topic, timed_sales
from tests.integration.service.serving import until
from tests.stream.sales import unlabelled

TOKEN = "correct-horse-7Qx"


def ask(serve, path, body=None, token=TOKEN):
    with closing(HTTPConnection(serve.await_log(r"http://(\S+)/v1/predict")[1], timeout=60)) as client:
        headers = {"Authorization": f"Bearer {token}"}
        client.request("POST" if body else "GET", path, body and json.dumps(body), headers)
        reply = client.getresponse()
        return reply.status, json.loads(reply.read())


def test_every_process_answers_for_every_task_as_the_topic_does(fleet, connection, monkeypatch):
    monkeypatch.setenv("TASKMIX_HTTP_TOKEN", TOKEN)
    source, events = source_topic(connection), timed_sales(241)
    ensure_topics(connection)
    producer = Producer({"bootstrap.servers": connection.bootstrap})
    flags = [
        "--source",
        source,
        "--task",
        "store",
        "--target",
        "units",
        "--time",
        "sold_at",
        "--http-port",
        0,
    ]

    def send(some):
        for event in some:
            producer.produce(source, json.dumps(event), str(event["store"]))
        assert producer.flush(60) == 0

    def await_rows(serve, rows):
        def held():
            return [ask(serve, f"/v1/tasks/{store}")[1].get("rows") for store in range(20)]

        until(lambda: held() == [rows] * 20, f"{rows} rows in each task")

    whole = fleet.start("all", *flags).await_ready()
    send(events[:200])
    await_rows(whole, 10)
    api = fleet.start("api", *flags).await_ready()
    assert ask(api, "/v1/tasks/19")[1]["rows"] == 10

    admin, tasks = AdminClient({"bootstrap.servers": connection.bootstrap}), f"{connection.prefix}.tasks"
    admin.create_partitions([NewPartitions(tasks, 6)])[tasks].result()
    api.await_log("6 partitions")
    assert ask(api, "/v1/tasks/19")[1]["rows"] == 10
    send(events[200:240])
    await_rows(api, 12)
    await_rows(whole, 12)
    until(lambda: ask(api, "/v1/model")[0] == 200, "a model")

    query, sent = unlabelled(events[240]), []

    def answers_of_one_model():
        sent.append(query)
        send([query])
        found = [ask(serve, "/v1/predict", query)[1] for serve in (whole, api)]
        found.append(replies(connection, 240 + len(sent))[-1])
        return len({reply["model_version"] for reply in found}) == 1 and found

    first, second, on_the_topic = until(answers_of_one_model, "a moment between refits")
    assert first == second == pytest.approx(on_the_topic)
    assert ask(api, "/v1/model", token="guess")[0] == 401
    assert api.metric("taskmix_assigned_partitions") == 0
    assert api.stop() == 0
    assert TOKEN not in api.log
    assert "Traceback" not in api.log + whole.log
