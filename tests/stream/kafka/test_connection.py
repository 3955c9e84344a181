import json
import os
import threading

import pytest
from kafka import errors

from taskmix.broker.node import free_port
from taskmix.cli.flags.connection import parse_kafka_option
from taskmix.state.errors import InputError, Unreachable
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.failures import without_transactions

SECRET = "s3cret-Vw8"


def test_a_sasl_user_implies_tls_so_that_no_password_goes_in_the_clear_unasked():
    config = Connection(sasl_username="ann", sasl_password=SECRET).config("consumer")
    assert (config["security_protocol"], config["sasl_mechanism"]) == ("SASL_SSL", "PLAIN")
    assert config["ssl_context"].check_hostname


def test_a_secret_comes_from_the_argument_then_the_file_then_the_environment(tmp_path, monkeypatch):
    def password(**given):
        return Connection(sasl_username="ann", **given).config("admin")["sasl_plain_password"]

    monkeypatch.setenv("TASKMIX_SASL_PASSWORD", "from the environment")
    (file := tmp_path / "password").write_bytes(b" from the file \r\n")
    assert password() == "from the environment"
    assert password(sasl_password_file=str(file)) == " from the file "
    assert password(sasl_password_file=str(file), sasl_password="given") == "given"


def test_a_rotated_password_file_is_read_by_the_next_client(tmp_path):
    (file := tmp_path / "password").write_text("old")
    connection = Connection(sasl_username="ann", sasl_password_file=str(file))
    file.write_text("new")
    assert connection.config("admin")["sasl_plain_password"] == "new"


def test_the_repr_holds_no_secret():
    options = {"proxy_url": f"socks5://ann:{SECRET}@127.0.0.1:1"}
    connection = Connection(
        sasl_username="ann", sasl_password=SECRET, ssl_password=SECRET, kafka_options=options
    )
    assert "ann" in repr(connection)
    assert SECRET not in repr(connection)


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"bootstrap": ""}, "HOST:PORT"),
        ({"bootstrap": "127.0.0.1:99999"}, "HOST:PORT"),
        ({"bootstrap": f"kafka://ann:{SECRET}@127.0.0.1:9092"}, "HOST:PORT"),
        ({"prefix": "a b"}, "`prefix`"),
        ({"sasl_username": "ann"}, "TASKMIX_SASL_PASSWORD"),
        ({"sasl_password": SECRET}, "`sasl_username`"),
        ({"sasl_username": "ann", "sasl_password_file": SECRET}, "`sasl_password_file` can't be read"),
        ({"sasl_username": "ann", "security_protocol": "SSL"}, "would ignore the SASL"),
        ({"ssl_cafile": __file__, "security_protocol": "PLAINTEXT"}, "would ignore the certificates"),
        ({"ssl_cafile": __file__}, "PEM"),
        ({"ssl_certfile": "absent.pem"}, "absent.pem.*No such file"),
        ({"ssl_keyfile": __file__}, "`ssl_certfile`"),
        ({"oauth_scope": "kafka"}, "no effect without `oauth_token_url`"),
        ({"oauth_token_url": "https://127.0.0.1/"}, "needs the client's id"),
        ({"oauth_token_url": "https://127.0.0.1/", "sasl_mechanism": "PLAIN"}, "would ignore"),
        ({"sasl_mechanism": "AWS_MSK_IAM", "security_protocol": "SASL_PLAINTEXT"}, "use SASL_SSL"),
        ({"kafka_options": {"linger.ms": 5}}, "Did you mean linger_ms"),
        ({"kafka_options": {"consumer.linger_ms": 5}}, "not an option"),
        ({"kafka_options": {"linger_ms": "soon"}}, "linger_ms.*number"),
        ({"kafka_options": {"ssl_check_hostname": "no"}}, "true or false"),
        ({"kafka_options": {"isolation_level": "read_uncommitted"}}, "exactly-once"),
    ],
)
def test_a_wrong_option_is_named_before_any_connection_and_without_the_secret(given, named):
    with pytest.raises(InputError, match=named) as caught:
        Connection(**given)
    assert SECRET not in str(caught.value)


def test_a_passed_option_reaches_the_clients_that_have_it_and_wins_over_ours():
    passed = {"linger_ms": 70, "consumer.request_timeout_ms": 2000, "request_timeout_ms": 1000}
    connection = Connection(kafka_options=passed)
    assert connection.config("producer", linger_ms=0)["linger_ms"] == 70
    assert "linger_ms" not in connection.config("consumer")
    timeouts = [
        connection.config(client)["request_timeout_ms"] for client in ("consumer", "producer", "admin")
    ]
    assert timeouts == [2000, 1000, 1000]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("linger_ms=20", 20),
        ("ssl_check_hostname=false", False),
        ("ssl_check_hostname=False", False),
        ("compression_type=zstd", "zstd"),
        ("api_version=[3,9]", (3, 9)),
        ("client_id=007", "007"),
        ("sasl_plain_password=1e3", "1e3"),
        ("proxy_url=socks5://a=b", "socks5://a=b"),
        ("partitioner=python:json.dumps", json.dumps),
    ],
)
def test_a_passed_value_gets_its_type(text, value):
    assert parse_kafka_option(text) == (text.partition("=")[0], value)


@pytest.mark.parametrize("client", ["consumer", "producer", "admin"])
def test_a_broker_that_is_down_is_one_sentence_and_leaves_no_thread(client):
    address, before = f"127.0.0.1:{free_port()}", set(threading.enumerate())
    with pytest.raises(Unreachable, match=f"can't reach Kafka at {address}.*taskmix broker"):
        getattr(Connection(address), client)(bootstrap_timeout_ms=100)
    assert set(threading.enumerate()) <= before


def test_msk_sign_in_names_what_it_lacks_and_takes_credentials_from_the_environment(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    connection = Connection(f"127.0.0.1:{free_port()}", sasl_mechanism="AWS_MSK_IAM")
    assert connection.config("admin")["security_protocol"] == "SASL_SSL"
    with pytest.raises(InputError, match="set AWS_DEFAULT_REGION"):
        connection.admin()
    monkeypatch.setenv("AWS_DEFAULT_REGION", "eu-west-1")
    with pytest.raises(InputError, match="no AWS credentials"):
        connection.admin()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "made-up")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    with pytest.raises(Unreachable):
        connection.admin(bootstrap_timeout_ms=100)


@pytest.mark.parametrize(
    "error", [errors.UnsupportedVersionError(), errors.UnsupportedForMessageFormatError()]
)
def test_a_cluster_that_does_not_know_transactions_is_a_final_and_plain_error(error):
    told = without_transactions(error)
    assert isinstance(told, InputError) and "has no transactions" in str(told)
    assert without_transactions(errors.TransactionalIdAuthorizationFailedError()) is None
