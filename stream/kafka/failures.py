"""Turns kafka-python's failures into one sentence with the cause and the remedy."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kafka import errors

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.wording import named

from .compat.connecting import Attempt

_DENIED = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailedError,
)

# Failures to connect that no retry will mend, by a pattern in their text. Options stand in braces.
_REMEDIES = {
    "invalid_token|SASL OAUTHBEARER": "Check that the broker trusts the token's issuer, and {oauth_scope}",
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


def denial(error: BaseException) -> InputError | None:
    """What to tell the user if `error` is a missing ACL."""
    if not isinstance(error, _DENIED):
        return None
    return InputError(f"Kafka denied access ({error}). Grant the ACLs that docs/operations/security.md lists")


def without_transactions(error: errors.KafkaError) -> errors.KafkaError | InputError | None:
    """What to tell the user if `error`, from the start of a transactional producer, says there are none."""
    if isinstance(error, errors.KafkaTimeoutError):
        return errors.KafkaTimeoutError(
            "Kafka answers, but starts no transaction, and taskmix needs them. Check that the cluster has "
            "transactions, and as many brokers up as its transaction.state.log.replication.factor"
        )
    if re.search("Unsupported(Version|ForMessageFormat)|IncompatibleBrokerVersion", repr(error)):
        return InputError(
            f"this cluster has no transactions ({error}), and taskmix needs them to answer exactly once. "
            "Use a cluster, or a tier of the service, that has them"
        )
    return None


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


def open_client(bootstrap: str, kind: Any, config: dict[str, Any]) -> Any:
    """A consumer, a producer or an admin client. A failure that has a remedy is not retried."""
    attempt = Attempt(hopeless=lambda cause: _remedy(cause) is not None)
    try:
        return attempt.open(kind, config)
    except Exception as error:
        cause = re.sub(_CLUTTER, "", attempt.cause)
        if remedy := _remedy(cause):
            remedy = re.sub(r"{(\w+)}", lambda option: named(option[1]), remedy)
            raise InputError(f"can't connect to Kafka at {bootstrap}: {cause}. {remedy}") from None
        if isinstance(error, errors.KafkaConfigurationError | ValueError | TypeError):
            passed = named("kafka_options", flag="kafka-option")
            raise InputError(
                f"kafka-python refuses its options: {error}. Check each given as {passed}"
            ) from None
        if isinstance(error, errors.KafkaError):
            raise Unreachable(
                f"can't reach Kafka at {bootstrap} ({cause or 'no answer'}). "
                f"Check {named('bootstrap')} and {named('security_protocol')}, "
                "or start a local one with `taskmix broker`"
            ) from None
        raise


def _remedy(cause: str) -> str | None:
    return next((remedy for sign, remedy in _REMEDIES.items() if re.search(sign, cause)), None)
