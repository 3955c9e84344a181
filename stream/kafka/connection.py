"""How to reach a cluster. Every consumer, producer and admin client is made here."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from difflib import get_close_matches
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

from taskmix.state.errors import InputError
from taskmix.state.options import Options, option
from taskmix.state.wording import named

from ..records.topics import Topic
from .compat import fetching, groups
from .failures import open_client
from .security import check_aws_identity, keep_secrets_out_of_logs, read_secret, shared_tokens, tls_context

_CLIENTS = {"consumer": KafkaConsumer, "producer": KafkaProducer, "admin": KafkaAdminClient}

_COMMON = {"client_id": "taskmix", "bootstrap_timeout_ms": 10_000, "reconnect_backoff_max_ms": 2_000}
_LEAN = {"allow_auto_create_topics": False, "metrics_enabled": False}
_COMMITTED = {"isolation_level": "read_committed", "enable_auto_commit": False}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "consumer": {**_LEAN, **_COMMITTED, "auto_offset_reset": "earliest"},
    "producer": {**_LEAN, "acks": -1, "enable_idempotence": True, "linger_ms": 5, "batch_size": 256 << 10},
    "admin": {},
}

# Answering each task exactly once rests on these, so they can't be passed through.
_RESERVED = frozenset(
    {"isolation_level", "enable_auto_commit", "auto_offset_reset", "acks", "enable_idempotence"}
    | {"group_id", "group_instance_id", "transactional_id"}
    | {"key_serializer", "value_serializer", "key_deserializer", "value_deserializer"}
)

_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9a-fA-F:.]+\])(?::(\d{1,5}))?")
_PREFIX = re.compile(r"[A-Za-z0-9._-]{1,200}")


@dataclass(frozen=True)
class Connection(Options):
    """A cluster, our place on it, and the credentials. Passwords have no flag: `ps` would show it."""

    bootstrap: str = option("127.0.0.1:9092", "Kafka brokers, as HOST:PORT with commas between.")
    prefix: str = option("taskmix", "Start of the names of the topics and the consumer group.")
    _: KW_ONLY
    security_protocol: str | None = option(
        None,
        "Default: SASL_SSL with a SASL option, SSL with a certificate, else PLAINTEXT.",
        choices=("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    )
    ssl_cafile: str | None = option(None, "PEM file of the authority to trust. Default: the system's.")
    ssl_certfile: str | None = option(None, "PEM file of our certificate, for mutual TLS.")
    ssl_keyfile: str | None = option(None, "PEM file of our private key.")
    ssl_password_file: str | None = option(None, "File with the key's password. Or set TASKMIX_SSL_PASSWORD.")
    sasl_mechanism: str | None = option(
        None,
        "Default: PLAIN.",
        choices=("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "GSSAPI", "OAUTHBEARER", "AWS_MSK_IAM"),
    )
    sasl_username: str | None = option(None, "User name for SASL.")
    sasl_password_file: str | None = option(None, "File with the password. Or set TASKMIX_SASL_PASSWORD.")
    oauth_token_url: str | None = option(
        None, "Sign in with OAuth client credentials: the SASL user and password are the id and the secret."
    )
    oauth_scope: str | None = option(None, "The scope to ask for there.")
    oauth_extensions: str | None = option(None, "SASL extensions to send with the token, as a=1,b=2.")
    ssl_password: str | None = field(default=None, repr=False)
    sasl_password: str | None = field(default=None, repr=False)
    # kafka-python's own options: "linger_ms" for every client that has it, or "producer.linger_ms".
    kafka_options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for address in self.bootstrap.split(","):
            found = _ADDRESS.fullmatch(address.strip())
            if not found or not 0 < int(found[1] or 9092) < 65_536:
                shown = re.sub(r".*@", "…@", self.bootstrap)  # a URL may hold a password
                raise InputError(
                    f"{named('bootstrap')} is {shown!r}: use HOST:PORT, with commas between brokers"
                )
        if not _PREFIX.fullmatch(self.prefix):
            raise InputError(
                f"{named('prefix')} is {self.prefix!r}: use up to 200 letters, digits, '.', '_' and '-'"
            )
        for name, value in self.kafka_options.items():
            _check_passed(name, value)
        if (self.sasl_password or self.sasl_password_file) and not self.sasl_username:
            raise InputError(f"a SASL password has no user: give {named('sasl_username')} too")
        self.config("admin")  # a missing file or password is reported now, not at the first connection

    def topic(self, topic: Topic | str) -> str:
        """The full name of one of ours. Any other name is full already."""
        return topic.named(self.prefix) if isinstance(topic, Topic) else topic

    def consumer(self, **overrides: Any) -> Any:
        """Reads only committed records, from the earliest, and commits no offset by itself."""
        consumer = self._open("consumer", overrides)
        fetching.fetch_raw_records(consumer)
        fetching.receive_in_bulk(consumer)
        groups.join_and_leave_cleanly(consumer)
        return consumer

    def producer(self, **overrides: Any) -> Any:
        """Idempotent, and waits for all replicas."""
        return self._open("producer", overrides)

    def admin(self, **overrides: Any) -> Any:
        return self._open("admin", overrides)

    def config(self, client: str, **overrides: Any) -> dict[str, Any]:
        """A client's options, secrets included. The user's win over the caller's, and those over ours."""
        known = _CLIENTS[client].DEFAULT_CONFIG
        passed = {name: value for name, value in self.kafka_options.items() if name in known}
        for name, value in self.kafka_options.items():
            if name.startswith(f"{client}."):
                passed[name.removeprefix(f"{client}.")] = value
        servers = [address.strip() for address in self.bootstrap.split(",")]
        config = {"bootstrap_servers": servers, **_COMMON, **_DEFAULTS[client], **self._credentials()}
        return _secured(config | overrides | passed)

    def _credentials(self) -> dict[str, Any]:
        """Files are read for each new client, so that a rotated secret is picked up."""
        password = read_secret("sasl_password", self.sasl_password, self.sasl_password_file)
        return {
            "security_protocol": self.security_protocol,
            "ssl_cafile": self.ssl_cafile,
            "ssl_certfile": self.ssl_certfile,
            "ssl_keyfile": self.ssl_keyfile,
            "ssl_password": read_secret("ssl_password", self.ssl_password, self.ssl_password_file),
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": password,
        } | self._oauth(password)

    def _oauth(self, secret: str | None) -> dict[str, Any]:
        url = named("oauth_token_url")
        if not self.oauth_token_url:
            if self.oauth_scope or self.oauth_extensions:
                raise InputError(f"the OAuth options have no effect without {url}")
            return {}
        if self.sasl_mechanism not in (None, "OAUTHBEARER"):
            raise InputError(f"{named('sasl_mechanism', self.sasl_mechanism)} would ignore {url}")
        if not (self.sasl_username and secret):
            raise InputError(
                f"{url} needs the client's id as {named('sasl_username')}, and its secret in "
                f"TASKMIX_SASL_PASSWORD or {named('sasl_password_file')}"
            )
        extensions = self.oauth_extensions or ""
        tokens = shared_tokens(self.oauth_token_url, self.sasl_username, secret, self.oauth_scope, extensions)
        return {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": tokens}

    def _open(self, client: str, overrides: Mapping[str, Any]) -> Any:
        """Raises `Unreachable` if Kafka does not answer, and `InputError` if it turns us away."""
        config = self.config(client, **overrides)
        if config["security_protocol"] != "PLAINTEXT" or self.kafka_options:
            keep_secrets_out_of_logs()
        # kafka-python would meet these failures on its own thread, and report only a timeout.
        if self.oauth_token_url:
            config["sasl_oauth_token_provider"].token()
        elif config["sasl_mechanism"] == "AWS_MSK_IAM":
            check_aws_identity()
        return open_client(self.bootstrap, _CLIENTS[client], config)


def _check_passed(name: str, value: Any) -> None:
    """kafka-python checks few values: a wrong type would fail much later, on its own thread."""
    client, _, bare = name.rpartition(".")
    given = named("kafka_options", flag="kafka-option")
    if bare in _RESERVED:
        raise InputError(f"{given} {name} can't be changed: exactly-once delivery rests on it")
    known = [made.DEFAULT_CONFIG for kind, made in _CLIENTS.items() if client in ("", kind)]
    defaults = [config[bare] for config in known if bare in config]
    if not defaults:
        every = {key for made in _CLIENTS.values() for key in made.DEFAULT_CONFIG}
        close = get_close_matches(name.replace(".", "_"), every - _RESERVED - {bare}, 1, cutoff=0.8)
        remedy = f"Did you mean {close[0]}?" if close else "See its KafkaConsumer and KafkaProducer"
        raise InputError(f"{given} {name!r} is not an option of kafka-python. {remedy}")
    if isinstance(defaults[0], bool) and not isinstance(value, bool):
        raise InputError(f"{given} {name} must be true or false")
    if isinstance(defaults[0], int | float) and not isinstance(value, int | float):
        raise InputError(f"{given} {name} must be a number")


def _secured(config: dict[str, Any]) -> dict[str, Any]:
    """Settle the protocol, and refuse credentials that it would silently leave unused."""
    sasl = config["sasl_mechanism"] or config["sasl_plain_username"]
    tls = any(config.get(name) for name in ("ssl_cafile", "ssl_certfile", "ssl_keyfile", "ssl_context"))
    protocol = config["security_protocol"] or ("SASL_SSL" if sasl else "SSL" if tls else "PLAINTEXT")
    config["security_protocol"], chosen = protocol, named("security_protocol", protocol)
    if tls and not protocol.endswith("SSL"):
        raise InputError(f"{chosen} would ignore the certificates: use SSL or SASL_SSL")
    if sasl and not protocol.startswith("SASL"):
        raise InputError(f"{chosen} would ignore the SASL options: use SASL_SSL")
    if config["ssl_keyfile"] and not config["ssl_certfile"]:
        raise InputError(f"{named('ssl_keyfile')} has no certificate: give {named('ssl_certfile')} too")
    if protocol.startswith("SASL"):
        mechanism = config["sasl_mechanism"] = config["sasl_mechanism"] or "PLAIN"
        complete = config["sasl_plain_username"] and config["sasl_plain_password"]
        if mechanism.startswith(("PLAIN", "SCRAM")) and not complete:
            raise InputError(
                f"SASL {mechanism} needs a user and a password: give {named('sasl_username')}, and "
                f"TASKMIX_SASL_PASSWORD or {named('sasl_password_file')}"
            )
        if mechanism == "AWS_MSK_IAM" and protocol != "SASL_SSL":
            raise InputError(f"{chosen} can't carry AWS_MSK_IAM: use SASL_SSL")
    if protocol.endswith("SSL") and not config.get("ssl_context"):
        config["ssl_context"] = tls_context(config)
    return config
