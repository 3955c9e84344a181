"""Turns kafka-python's failures into one sentence with the cause and the remedy."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from kafka import errors
from kafka.net.compat import KafkaNetClient

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.wording import named

_DENIED = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailedError,
)

# Failures to connect that no retry will mend, by a pattern in their text. Options stand in braces.
_REMEDIES = {
    "Authentication failed|Failed to authenticate": "Check {sasl_username} and the password",
    "UnsupportedSaslMechanism": "Choose a {sasl_mechanism} that this listener has",
    "IllegalSaslState": "This listener has no SASL: check the port and {security_protocol}",
    "handshake refused": "This listener has no SASL, or not this {sasl_mechanism}",
    "(Hostname|IP address) mismatch": "Name the broker in {bootstrap} as its certificate does",
    "CERTIFICATE_VERIFY_FAILED": "Give the broker's certificate authority as {ssl_cafile}",
    "ALERT_.*(CERTIFICATE|UNKNOWN_CA)": "Give {ssl_certfile} and {ssl_keyfile} that the broker trusts",
    "WRONG_VERSION_NUMBER": "This listener has no TLS: check the port and {security_protocol}",
}
_CLUTTER = r"\[Error \d+\] |KafkaConnectionError: |SaslAuthenticationFailedError: | \(_ssl.c:\d+\)"
# A broker hangs up right after it rejects a step of SASL, and kafka-python may then drop the rejection. So
# the unanswered request tells the cause: these are the keys of SaslHandshake and SaslAuthenticate.
_HANGUPS = {17: "SASL handshake refused", 36: "Authentication failed"}


def denial(error: BaseException) -> InputError | None:
    """What to tell the user if `error` is a missing ACL."""
    if not isinstance(error, _DENIED):
        return None
    return InputError(f"Kafka denied access ({error}). Grant the ACLs that docs/operations/security.md lists")


@contextmanager
def explained(bootstrap: str) -> Iterator[None]:
    """Raise any Kafka error of the block as an `InputError`: `Unreachable` if it may pass."""
    try:
        yield
    except errors.KafkaError as error:
        if denied := denial(error):
            raise denied from None
        if error.retriable or isinstance(error, errors.KafkaTimeoutError):
            raise Unreachable(
                f"Kafka at {bootstrap} is not available ({error}). Check the cluster, and try again"
            ) from None
        raise InputError(f"Kafka at {bootstrap} refused a request: {error}") from None


class Attempt:
    """Opens one consumer, producer or admin client.

    kafka-python retries a wrong password until its time is up, then reports only the timeout, and leaves its
    thread and sockets behind. So this watches the first connections, through the `kafka_client` option.
    """

    def __init__(self, bootstrap: str) -> None:
        self._bootstrap = bootstrap
        self._network: Any = None
        self._cause = ""
        self._hangups = 0
        self._remedy: str | None = None

    def open(self, kind: Any, config: dict[str, Any]) -> Any:
        try:
            client = kind(**{"kafka_client": self._watched_network, **config})
        except BaseException as error:
            if self._network:
                with suppress(Exception):
                    self._network.close()
            raise self._explain(error) from None
        if self._network:
            del self._network._manager.get_connection
        return client

    def _watched_network(self, **config: Any) -> Any:
        self._network = KafkaNetClient(**config)
        connect = self._network._manager.get_connection

        def get_connection(*arguments: Any, **options: Any) -> Any:
            connection = connect(*arguments, **options)
            connection.close_future.add_errback(self._failed, connection)
            return connection

        self._network._manager.get_connection = get_connection
        return self._network

    def _failed(self, connection: Any, error: Exception) -> None:
        manager = self._network._manager
        if self._remedy or manager.bootstrapped:
            return
        if isinstance(error, errors.RequestTimedOutError | errors.KafkaTimeoutError):
            return  # the last try is cut short, and says nothing of the cause
        self._cause = re.sub(_CLUTTER, "", str(error))
        for header in connection.parser.in_flight_requests if connection.parser else ():
            if header.request_api_key in _HANGUPS:
                self._hangups += 1
                if self._hangups > 1:  # once may be a broker that is stopping
                    self._cause = _HANGUPS[header.request_api_key]
        self._remedy = next((fix for sign, fix in _REMEDIES.items() if re.search(sign, self._cause)), None)
        if self._remedy:
            manager.call_soon(manager.close)

    def _explain(self, error: BaseException) -> BaseException:
        if self._remedy:
            remedy = re.sub(r"{(\w+)}", lambda option: named(option[1]), self._remedy)
            return InputError(f"can't connect to Kafka at {self._bootstrap}: {self._cause}. {remedy}")
        if isinstance(error, errors.KafkaConfigurationError | ValueError | TypeError):
            passed = named("kafka_options", flag="kafka-option")
            return InputError(f"kafka-python refuses its options: {error}. Check each given as {passed}")
        if isinstance(error, errors.KafkaError):
            return Unreachable(
                f"can't reach Kafka at {self._bootstrap} ({self._cause or 'no answer'}). "
                f"Check {named('bootstrap')} and {named('security_protocol')}, "
                "or start a local one with `taskmix broker`"
            )
        return error
