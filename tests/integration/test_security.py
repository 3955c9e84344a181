"""Against a real broker with TLS, mutual TLS, SASL and an authorizer."""

import json
import logging
import os
import re
import subprocess
import sys
import uuid
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.request import urlopen

import pytest
from kafka.admin import (
    ACL,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourceType,
)

from taskmix.broker.node import free_port
from taskmix.state.errors import InputError, Unreachable
from taskmix.stream.kafka.client.client import Client
from taskmix.stream.kafka.cluster import Cluster
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.records.topics import Topic
from tests.integration.commands import eventually, place, run, serving, simulated
from tests.integration.secured import KEY_PASSWORD, PASSWORD, secured_broker
from tests.integration.service.faults import configure, create
from tests.integration.service.ledger import ROLES
from tests.integration.token_endpoint import token_endpoint
from tests.stream.sales import sales

pytestmark = pytest.mark.kafka

TASK = {"task_id": "a", "x": [[1.0, 2.0]], "y": [3.0]}
TRUST = {"ssl_cafile": "ca.pem"}
LOGIN = {"sasl_username": "admin", "sasl_password": PASSWORD}
WAYS_IN = {
    "tls": ("TLS", TRUST),
    "mutual": (
        "MUTUAL",
        TRUST | {"ssl_certfile": "client.pem", "ssl_keyfile": "client.key", "ssl_password": KEY_PASSWORD},
    ),
    "plain": ("SASL", TRUST | LOGIN),
    "scram-256": ("SASL", TRUST | LOGIN | {"sasl_mechanism": "SCRAM-SHA-256"}),
    "scram-512": ("SASL", TRUST | LOGIN | {"sasl_mechanism": "SCRAM-SHA-512"}),
    "plain-without-tls": ("CLEAR", LOGIN | {"security_protocol": "SASL_PLAINTEXT"}),
}


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return tmp_path_factory.mktemp("certificates")


@pytest.fixture(scope="module")
def secured(certificates):
    with secured_broker(certificates) as running:
        yield running


@pytest.fixture
def unchecked(secured, prefix, certificates, monkeypatch):
    """The plaintext listener, on which everything is allowed."""
    monkeypatch.chdir(certificates)
    return Connection(secured.bootstrap, prefix)


def variables(secured, prefix, listener, options):
    named = {f"TASKMIX_{name.upper()}": value for name, value in options.items()}
    return place(Connection(secured.address(listener), prefix)) | named


def assert_no_secret(text):
    assert PASSWORD not in text
    assert KEY_PASSWORD not in text


@pytest.mark.parametrize(("listener", "options"), WAYS_IN.values(), ids=WAYS_IN)
def test_every_command_and_the_client_get_in(secured, unchecked, listener, options, tmp_path, caplog):
    environment = variables(secured, unchecked.prefix, listener, options) | {"TASKMIX_LOG_LEVEL": "debug"}
    (tmp_path / "tasks.jsonl").write_text(json.dumps(TASK) + "\nnot a task\n")
    with serving(environment, tmp_path, "--partitions", 1) as metrics:
        with (
            caplog.at_level(logging.DEBUG),
            Client(secured.address(listener), prefix=unchecked.prefix, **options) as client,
        ):
            eventually(lambda: "worker answers" in (tmp_path / "serve.log").read_text())
            client.send(TASK)
            assert next(client.predictions(timeout=60))["task_id"] == "a"
        said = [
            run(environment, "send", tmp_path / "tasks.jsonl"),
            run(environment, "watch", "dead-letter", "--from-beginning", "--count", 1),
            run(environment, "status", "--seconds", 0.01),
            run(environment, "redrive"),
            run(environment, "models"),
            run(environment, "rollback", "--release"),
        ]
        assert_no_secret(urlopen(f"http://{metrics}/metrics").read().decode())
    expected = ["Sent 2 tasks", "not a task", "1 worker", "Sent 1 dead", "No model", "No version is held"]
    for result, words in zip(said, expected, strict=True):
        assert words in result.output
        assert_no_secret(result.output)
    assert any(record.name.startswith("kafka") and record.levelname == "DEBUG" for record in caplog.records)
    assert_no_secret(caplog.text + (tmp_path / "serve.log").read_text())


@pytest.mark.parametrize(
    ("way", "change", "remedy"),
    [
        ("tls", {"ssl_cafile": "other.pem"}, "`ssl_cafile`"),
        ("mutual", {"ssl_certfile": None, "ssl_keyfile": None}, "`ssl_certfile`"),
        ("mutual", {"ssl_certfile": "other.pem", "ssl_keyfile": "other.key"}, "that the broker trusts"),
        ("mutual", {"ssl_password": PASSWORD}, "TASKMIX_SSL_PASSWORD"),
        ("mutual", {"ssl_password": None}, "TASKMIX_SSL_PASSWORD"),
        ("plain", {"sasl_password": KEY_PASSWORD}, "Authentication failed.*the password"),
        ("scram-512", {"sasl_password": KEY_PASSWORD}, "Authentication failed.*the password"),
        ("plain-without-tls", {"sasl_mechanism": "SCRAM-SHA-256"}, "`sasl_mechanism`"),
        ("tls", LOGIN, "has no SASL"),
        ("plain", {"sasl_username": "nobody"}, "denied access.*docs/operations/security.md"),
    ],
)
def test_wrong_credentials_are_final_and_name_their_remedy(secured, unchecked, way, change, remedy):
    listener, options = WAYS_IN[way]
    with pytest.raises(InputError, match=remedy) as caught:
        ensure_topics(Connection(secured.address(listener), unchecked.prefix, **options | change))
    assert not isinstance(caught.value, Unreachable)
    assert_no_secret(str(caught.value))


def test_a_broker_under_another_name_is_refused_unless_the_check_is_turned_off(secured, unchecked):
    address = secured.address("TLS").replace("127.0.0.1", "localhost")
    with pytest.raises(InputError, match="Hostname mismatch"):
        Connection(address, **TRUST).admin()
    with Connection(address, **TRUST, kafka_options={"ssl_check_hostname": False}).admin() as admin:
        assert len(admin.describe_cluster()["brokers"]) == 1


def test_serve_with_a_wrong_password_exits_2_and_does_not_show_it(secured, unchecked, tmp_path):
    environment = variables(
        secured, unchecked.prefix, "SASL", TRUST | LOGIN | {"sasl_password": KEY_PASSWORD}
    )
    command = [sys.executable, "-m", "taskmix", "serve", "--state-dir", tmp_path, "--metrics-port", "0"]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert "Authentication failed" in done.stderr
    assert "Traceback" not in done.stderr
    assert_no_secret(done.stderr)


def get(port, path):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as client:
        client.request("GET", path)
        return client.getresponse().status


def documented_acls(prefix):
    page = (Path(__file__).parents[2] / "docs/operations/security.md").read_text()
    for who, kind, names, operations in re.findall(
        r"^\| (\w+) \| ([\w-]+) \| (`.*`) \| ([\w, ]+) \|$", page, re.M
    ):
        for name in re.findall("`(.*?)`", names.replace("taskmix", prefix)):
            pattern = ACLResourcePatternType["PREFIXED" if name.endswith("*") else "LITERAL"]
            resource = ResourcePattern(
                ResourceType[kind.upper().replace("-", "_")], name.rstrip("*"), pattern
            )
            for operation in operations.split(", "):
                yield ACL(
                    f"User:{who}", "*", ACLOperation[operation.upper()], ACLPermissionType.ALLOW, resource
                )


@pytest.fixture
def roles(secured, unchecked):
    """The options of a user who has the documented ACLs and no more."""
    with unchecked.admin() as admin:
        assert not admin.create_acls(list(documented_acls(unchecked.prefix)))["failed"]
        # The broker applies changes in order, so it has the ACLs once it has this topic.
        admin.create_topics([f"after-{unchecked.prefix}"], wait_for_metadata=True)
    return lambda name: TRUST | LOGIN | {"sasl_username": name}


def test_the_documented_acls_are_enough_for_each_role(secured, unchecked, roles, tmp_path):
    def of(name):
        return variables(secured, unchecked.prefix, "SASL", roles(name))

    ensure_topics(unchecked, 2)
    tasks = [
        *simulated(300),
        {"task_id": "grows", "x": [[1, 2]], "y": [3], "append": True},
        {"task_id": "bad", "y": [1]},
    ]
    with (
        serving(of("trainer"), tmp_path / "trainer", "--role", "trainer"),
        Client(secured.address("SASL"), prefix=unchecked.prefix, **roles("sender")) as sender,
        Client(secured.address("SASL"), prefix=unchecked.prefix, **roles("reader")) as reader,
    ):
        with serving(of("worker"), tmp_path / "worker", "--role", "worker"):
            sender.send(tasks)
            assert len(list(reader.predictions(301, timeout=60, from_beginning=True))) == 301
            assert (
                json.loads(run(of("operator"), "watch", "models", "--from-beginning", "--count", 1).stdout)[
                    "version"
                ]
                == 1
            )
        with serving(of("worker"), tmp_path / "worker", "--role", "worker"):  # it restores the growing task
            sender.send(tasks[-2])
            assert next(reader.predictions(timeout=60))["model_version"] >= 1
            assert "restored" in run(of("operator"), "rollback", 1).stdout
            assert "held" in run(of("operator"), "models").stdout
            assert "1 worker, 1 trainer" in run(of("operator"), "status", "--seconds", 0.01).stdout
            assert "Sent 1 dead" in run(of("operator"), "redrive").stdout
        port = free_port()
        with serving(of("api"), tmp_path / "api", "--role", "api", "--http-port", port):
            eventually(lambda: "is in use" in (tmp_path / "api/serve.log").read_text())
            eventually(lambda: get(port, "/v1/tasks/grows") == 200)
        with pytest.raises(InputError, match="denied access"):
            reader.send(TASK)
        with pytest.raises(InputError, match="denied access"):
            next(sender.predictions(timeout=60))
    assert "Authorization" not in "".join(log.read_text() for log in tmp_path.glob("*/serve.log"))


def test_a_right_to_describe_is_not_mistaken_for_one_to_read_or_write(secured, unchecked, roles):
    ensure_topics(unchecked, 1)
    with Client(secured.address("SASL"), prefix=unchecked.prefix, **roles("trainer")) as client:
        with pytest.raises(InputError, match="denied access"):
            client.send(TASK)
        with pytest.raises(InputError, match="denied access"):
            next(client.predictions(timeout=60))


def test_a_service_that_may_not_create_or_alter_topics_says_what_to_have_done(secured, unchecked, roles):
    limited, tasks = (
        Connection(secured.address("SASL"), unchecked.prefix, **roles("worker")),
        unchecked.topic(Topic.TASKS),
    )
    with pytest.raises(InputError, match=r"changelog \(partitions=2, cleanup.policy=compact\)"):
        ensure_topics(limited, 2)
    ensure_topics(unchecked, 2)
    assert ensure_topics(limited) == 2
    with unchecked.admin() as admin:
        admin.create_partitions({tasks: 3})
        eventually(lambda: Cluster(admin, unchecked.prefix).widths([tasks]) == {tasks: 3})
    with pytest.raises(InputError, match=r"--alter --topic \S+changelog --partitions 3"):
        ensure_topics(limited)


def test_oauth_client_credentials_sign_in_and_a_token_that_the_broker_rejects_is_final(secured, unchecked):
    def sign_in(endpoint):
        options = {"oauth_token_url": endpoint.url, "oauth_extensions": "logicalCluster=lkc"}
        return Connection(secured.address("OAUTH"), unchecked.prefix, **TRUST | LOGIN | options)

    with token_endpoint(PASSWORD) as endpoint, token_endpoint(PASSWORD) as expired:
        assert ensure_topics(sign_in(endpoint), 2) == ensure_topics(sign_in(endpoint)) == 2
        assert len(endpoint.forms) == 1
        expired.lifetime = -3
        with pytest.raises(InputError, match="can't connect") as caught:
            ensure_topics(sign_in(expired))
    assert not isinstance(caught.value, Unreachable)
    assert_no_secret(str(caught.value))


def test_a_limit_that_we_need_raised_and_may_not_raise_is_refused_with_its_remedy(secured, unchecked, roles):
    ensure_topics(unchecked, 1)
    configure(unchecked, Topic.CHANGELOG, {"max.message.bytes": "100000"})
    grant(unchecked, "worker", "DESCRIBE_CONFIGS", unchecked.topic(Topic.CHANGELOG))
    with pytest.raises(InputError, match=r"max.message.bytes=100000, and"):
        ensure_topics(Connection(secured.address("SASL"), unchecked.prefix, **roles("worker")))


def grant(unchecked, who, operation, topic):
    resource = ResourcePattern(ResourceType.TOPIC, topic, ACLResourcePatternType.LITERAL)
    with unchecked.admin() as admin:
        admin.create_acls(
            [ACL(f"User:{who}", "*", ACLOperation[operation], ACLPermissionType.ALLOW, resource)]
        )
        admin.create_topics([f"after-{uuid.uuid4().hex}"], wait_for_metadata=True)


def test_events_need_only_the_right_to_read_their_source(secured, unchecked, roles, tmp_path):
    source, environment = (
        f"sales-{unchecked.prefix}",
        variables(secured, unchecked.prefix, "SASL", roles("worker")),
    )
    ensure_topics(unchecked, 2, Topic)
    create(unchecked, source, 2)
    # It may not read this limit either, and has to find it out.
    configure(unchecked, Topic.TASKS, {"max.message.bytes": "20000"})
    grant(unchecked, "worker", "READ", source)
    with unchecked.producer() as producer:
        for event in [*sales(600), {"units": 1}, sales(1)[0] | {"units": 900}]:
            producer.send(source, json.dumps(event).encode(), partition=0)
    with (
        serving(environment, tmp_path, "--role", "worker", "--source", source, *ROLES),
        Client(secured.address("SASL"), prefix=unchecked.prefix, **roles("reader")) as reader,
    ):
        assert len(list(reader.predictions(601, timeout=90, from_beginning=True))) == 601
        operator = variables(secured, unchecked.prefix, "SASL", roles("operator"))
        assert "1 worker" in run(operator, "status", "--seconds", 0.01).stdout
        assert "Sent 1 dead" in run(operator, "redrive").stdout
        assert '"actual":900' in run(operator, "watch", "anomalies", "--so-far").stdout
    assert "Authorization" not in (tmp_path / "serve.log").read_text()
