import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection, HTTPResponse
from urllib.parse import quote, urlsplit

import jsonschema
import msgpack
import pytest

from taskmix.simulation.world import World
from taskmix.state.errors import InputError
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.stream.http import server
from taskmix.stream.http.metrics import Metrics
from taskmix.stream.http.options import MAX_BODY_BYTES, MAX_EVENTS, HttpOptions
from taskmix.stream.http.replica import Asked, predict
from taskmix.stream.kafka.service.api_loop import serve_api
from taskmix.stream.records.topics import Topic
from taskmix.stream.settings import Settings
from taskmix.stream.wire.codec import Form
from taskmix.stream.worker.events import Events
from taskmix.stream.worker.worker import Worker
from tests.stream.sales import at_home, feed, replies_in, sales, service, settings, unlabelled
from tests.stream.wire.encoded import encode_batch
from tests.stream.wire.events.producers import CLOUD, change
from tests.stream.working import as_json, consumed, keyed, new_worker, on, record

TASK = {"task_id": "a/ü", "x": [[1.0, 0.0], [0.0, 1.0]], "y": [1.0, 2.0], "query": [[1.0, 1.0]]}
SALES = sales(120, stores=6)


class Api:
    def __init__(self, url, replica, metrics):
        self.address, self.replica, self.metrics = ("127.0.0.1", urlsplit(url).port), replica, metrics

    def raw(self, path, body=None, headers=None, method=None):
        with closing(HTTPConnection(*self.address, timeout=60)) as connection:
            connection.request(method or ("GET" if body is None else "POST"), path, body, headers or {})
            reply = connection.getresponse()
            return reply.status, reply.read(), reply.headers

    def ask(self, path, body=None, **options):
        status, reply, _ = self.raw(path, as_json(body) if isinstance(body, dict | list) else body, **options)
        return status, json.loads(reply)

    def predict(self, body, query="", **options):
        status, reply = self.ask("/v1/predict" + query, body, **options)
        assert status == 200, reply
        return reply

    def connect(self):
        return socket.create_connection(self.address, timeout=60)


@contextmanager
def serving(worker, **options):
    metrics = Metrics()
    with serve_api(HttpOptions(http_port=0, **options), metrics) as (url, replica):
        replica.worker = worker
        yield Api(url, replica, metrics)


@pytest.fixture(scope="module")
def model():
    driver = service()
    feed(driver, SALES)
    return driver.finish()


def event_worker(model, **options):
    worker = Worker(settings(**options))
    worker.follow(record(encode_model(model), topic=Topic.MODELS))
    return worker


def copied(worker, follower):
    for change_record in on(Topic.CHANGELOG, worker.flush(time.time())[0]):
        follower.restore(consumed(change_record))
    return follower


def working(model):
    worker = event_worker(model)
    worker.process(list(map(at_home, SALES)), time.time())
    return worker


@pytest.fixture(scope="module")
def api(model):
    with serving(copied(working(model), event_worker(model))) as running:
        yield running


def test_an_event_gets_the_reply_of_the_topic_and_teaches_nothing(api, model):
    worker = working(model)
    for event in (unlabelled(SALES[0]), SALES[1], SALES[2] | {"store": "new"}):
        (expected,) = replies_in(worker.process([at_home(event)], time.time()))
        assert api.predict(event) == api.predict(event) == pytest.approx(expected)
        assert api.predict(msgpack.packb(event)) == api.predict(change(event)) == api.predict(event)
    assert api.predict(SALES[1])["rows"] == 20


def test_a_list_is_answered_in_order_as_each_event_would_be_alone(api):
    replies = api.predict(SALES)
    assert [reply["task_id"] for reply in replies] == [str(event["store"]) for event in SALES]
    assert replies[-1] == pytest.approx(api.predict(SALES[-1]))
    assert api.predict([]) == []


def test_requests_that_are_answered_together_each_get_their_own_reply(model, monkeypatch):
    worker, real = copied(working(model), event_worker(model)), Events.peek

    def peek(self, events, *more):
        assert all(event.get("store") != "cursed" for event in events)
        return real(self, events, *more)

    monkeypatch.setattr(Events, "peek", peek)
    bodies = [SALES[0], [SALES[1], {}], TASK, SALES[2] | {"store": "cursed"}, [], SALES[3:5], SALES[5]]
    asked = [Asked(as_json(body), key) for body, key in zip(bodies, "aabaaba", strict=True)]
    first, bad, task, cursed, none, pair, last = predict(worker, time.time(), asked)
    ids = [reply["task_id"] for reply in (*map(json.loads, (first, task, last)), *json.loads(pair))]
    assert (ids, none) == (["0", "a/ü", "5", "3", "4"], b"[]")
    assert (bad.reason, cursed.reason) == ("no_task", "internal")


def test_many_clients_at_once_each_get_their_own_reply(api):
    with ThreadPoolExecutor(12) as clients:
        replies = list(clients.map(api.predict, SALES))
    assert [reply["actual"] for reply in replies] == [event["units"] for event in SALES]


@pytest.mark.parametrize("field", ["price", "brand", "units"])
@pytest.mark.parametrize(
    "value",
    [1e308, -1e308, 10**400, float("nan"), "\0" * 5_000, [1], {"a": None}],
    ids=lambda value: repr(value)[:8],
)
def test_no_value_makes_a_server_error(api, field, value):
    assert api.ask("/v1/predict", SALES[0] | {field: value})[0] in (200, 422)


def test_the_key_and_a_cloud_events_headers_can_name_the_task(model):
    with serving(event_worker(model, task=("@key", "@subject"))) as api:
        headers = {"Ce-Specversion": "1.0", "Ce-Subject": "till"}
        assert api.predict(SALES[0], "?key=north", headers=headers)["task_id"] == "north/till"
        assert api.predict(CLOUD | {"subject": "a", "data": SALES[0]}, "?key=b")["task_id"] == "b/a"


def test_a_task_message_is_told_from_an_event_that_has_a_task_id(api):
    assert api.predict(TASK)["route"] == "light"
    assert api.predict(SALES[0] | {"task_id": "job", "x": 3.0, "query": ["shoes"]})["task_id"] == "0"


@pytest.mark.parametrize("form", Form)
def test_a_batch_gets_the_bytes_of_the_topic_in_its_own_form(form):
    worker, batch = new_worker(World(2, 2).model()), encode_batch([TASK, TASK | {"task_id": "b"}], form)
    with serving(worker) as api:
        _, reply, headers = api.raw("/v1/predict", batch)
    assert reply == worker.process([record(batch)], 0)[0].value
    assert headers["Content-Type"] == f"application/{form.codec.name}"


def test_an_append_is_answered_from_the_held_rows_and_leaves_them_as_they_were():
    worker, follower = new_worker(World(2, 2).model()), new_worker(World(2, 2).model())
    worker.progress.tasks_id = follower.progress.tasks_id = "tasks"
    worker.process([keyed(TASK, append=True)], time.time())
    with serving(copied(worker, follower)) as api:
        (expected,) = replies_in(
            worker.process([record(TASK | {"append": True}, "a/ü".encode())], time.time())
        )
        assert api.predict(TASK | {"append": True}) == expected
        assert api.predict({"task_id": "a/ü", "forget": True})["rows"] == 0
        status, held = api.ask("/v1/tasks/" + quote("a/ü"))
    assert (status, held["rows"], expected["rows"]) == (200, 2, 4)
    assert follower.flush(time.time())[0] == []


def test_a_task_and_the_model_are_described(api, model):
    status, held = api.ask("/v1/tasks/3")
    assert (status, held["rows"], held["component"]) == (200, 20, api.predict(SALES[3])["component"])
    assert dict(zip(held["features"], held["coefficients"], strict=True))["price"] == pytest.approx(
        -2, abs=0.3
    )
    assert encode_model(decode_model(api.raw("/v1/model")[1])) == encode_model(model)


def test_the_replies_fit_the_openapi_document(api):
    _, document = api.ask("/openapi.json")
    asked = [("/v1/predict", body) for body in (SALES[0], SALES[:2], TASK, {"tasks": [TASK]}, {}, b"{")]
    for path, body in [*asked, ("/v1/tasks/3", None), ("/v1/tasks/gone", None), ("/v1/model", None)]:
        status, reply = api.ask(path, body)
        (operation,) = document["paths"]["/v1/tasks/{id}" if "tasks" in path else path].values()
        schema = operation["responses"][str(status)]["content"]["application/json"]["schema"]
        jsonschema.validate(reply, schema | {"components": document["components"]})


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("/v1/predict", b"", 400, "empty"),
        ("/v1/predict", b'{"store": ', 400, "not valid json"),
        ("/v1/predict", b"17", 422, "a single value"),
        ("/v1/predict", {"shop": 1}, 422, "'store' is missing"),
        ("/v1/predict", [SALES[0], SALES[0] | {"units": "many"}], 422, "events[1]: the target 'units'"),
        ("/v1/predict", [SALES[0], []], 422, "events[1]: the event is a list"),
        ("/v1/predict", {"tasks": [TASK, TASK | {"y": []}]}, 422, "tasks[1]: x has 2 rows"),
        ("/v1/predict", [{}] * (MAX_EVENTS + 1), 413, "1,000"),
        ("/v1/predict", b"[" * 100_000, 413, "nested"),
        ("/v1/predict", b" " * (8 * MAX_BODY_BYTES), 413, "1,048,576"),
        ("/v1/predict", [b" " * 2**16] * 64, 413, "1,048,576"),
        ("/v1/predict", b"\0\0\0\0\1a", 415, "registry"),
        ("/v1/predict", None, 405, "POST /v1/predict"),
        ("/v1/tasks/%3Cb%3E", None, 404, "no rows are held"),
        ("/v1/tasks/3/forecast", None, 404, "for a forecast, add"),
        ("/v2", None, 404, "POST /v1/predict"),
    ],
    ids=lambda case: case if isinstance(case, str | int) else "",
)
def test_a_bad_request_gets_a_4xx_that_names_the_cause(api, path, body, status, words):
    chunked = isinstance(body, list) and isinstance(body[0], bytes)
    found, reply = api.ask(path, iter(body) if chunked else body, headers={"Connection": "close"})
    assert found == status
    assert words in reply["error"]


def test_it_says_when_it_is_starting_has_no_model_or_takes_no_events():
    with serving(None) as api:
        assert api.ask("/v1/predict", TASK)[0] == 503
        api.replica.worker = Worker(Settings())
        assert api.ask("/v1/model")[0] == 404
        for body in (SALES[0], SALES[:2]):
            assert "For events, start this process with" in api.ask("/v1/predict", body)[1]["error"]
        assert api.predict(TASK)["model_version"] == 0
    counted = [
        api.metrics.registry.get_sample_value("taskmix_http_requests_total", {"status": f"{first}xx"})
        for first in (2, 4, 5)
    ]
    assert counted == [1, 3, 1]


def test_every_route_needs_the_token_if_there_is_one(tmp_path):
    (tmp_path / "token").write_text("s3cret\n")
    with serving(new_worker(), http_token_file=str(tmp_path / "token")) as api:
        for given in ("", "Bearer", "Bearer s3cre", "Basic s3cret", "Bearer s3crét"):
            for path, body in (("/v1/predict", TASK), ("/v1/tasks/a", None), ("/openapi.json", None)):
                assert api.ask(path, body, headers={"Authorization": given})[0] == 401
        assert api.predict(TASK, headers={"Authorization": "bearer s3cret"})["task_id"] == "a/ü"
    (tmp_path / "token").write_text("\n")
    with (
        pytest.raises(InputError, match="token is empty"),
        serving(None, http_token_file=str(tmp_path / "token")),
    ):
        pass


def test_it_leaves_loopback_only_with_a_token_and_names_a_port_in_use(api, monkeypatch):
    with pytest.raises(InputError, match="--http-port"), serve_api(HttpOptions(api.address[1]), Metrics()):
        pass
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it would have listened"))
    with pytest.raises(InputError, match="TASKMIX_HTTP_TOKEN"), serving(None, http_host="0.0.0.0"):
        pass


def status_on(connection):
    reply = HTTPResponse(connection)
    reply.begin()
    return reply.status


def test_slow_clients_are_let_go_and_hold_up_nobody(monkeypatch):
    monkeypatch.setattr(server, "IDLE_SECONDS", 0.5)
    start = b"POST /v1/predict HTTP/1.1\r\nHost: here\r\n"
    with serving(new_worker(), http_timeout_seconds=0.5) as api, ExitStack() as stack:
        silent, in_headers, in_body, boasting = (stack.enter_context(api.connect()) for _ in range(4))
        in_headers.sendall(start)
        in_body.sendall(start + b"Content-Length: 100\r\n\r\n{")
        boasting.sendall(start + b"Content-Length: 10000000000\r\n\r\n")
        assert api.predict(TASK)["task_id"] == "a/ü"
        assert (status_on(boasting), status_on(in_body)) == (413, 408)
        assert silent.recv(1) == in_headers.recv(1) == b""
        with api.replica.lock:
            assert api.ask("/v1/predict", TASK)[0] == 503


def test_connections_beyond_the_limit_are_turned_away(monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 2)
    with serving(new_worker()) as api, api.connect(), api.connect(), api.connect() as third:
        assert status_on(third) == 503


def test_a_list_that_was_given_up_is_worked_on_no_further(model, monkeypatch):
    real, peeked = Events.peek, []

    def slow(self, events, *more):
        peeked.append(len(events))
        time.sleep(0.4 * (len(events) > 1))
        return real(self, events, *more)

    monkeypatch.setattr(Events, "peek", slow)
    with serving(working(model), http_timeout_seconds=1) as api:
        assert api.ask("/v1/predict", [SALES[0]] * MAX_EVENTS)[0] == 503
        assert api.predict(SALES[0])["rows"] == 20
    assert sum(peeked) < MAX_EVENTS / 2
