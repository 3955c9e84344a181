"""Open a client that creates no topic, and learn why it can't connect.

kafka-python retries a wrong password until its time is up, then reports only the timeout, and leaves its
thread and sockets behind. So this watches the first connections, through the `kafka_client` option.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from kafka import errors
from kafka.net.compat import KafkaNetClient
from kafka.net.sasl.oauth import AbstractTokenProvider

# A broker hangs up right after it rejects a step of SASL, and kafka-python may then drop the rejection. So
# the unanswered request tells the cause: these are the keys of SaslHandshake and SaslAuthenticate.
_HANGUPS = {17: "SASL handshake refused", 36: "Authentication failed"}

# kafka-python insists on this base, which it keeps in a module that it does not document.
TokenProvider = AbstractTokenProvider


class Attempt:
    """Opens one consumer, producer or admin client, and gives up at the first cause that is `hopeless`."""

    def __init__(self, hopeless: Callable[[str], bool]) -> None:
        self.cause = ""  # of the latest failure to connect
        self._hopeless = hopeless
        self._network: Any = None
        self._hangups = 0

    def open(self, kind: Any, config: dict[str, Any]) -> Any:
        try:
            client = kind(**{"kafka_client": self._watched_network, **config})
        except BaseException:
            if self._network:
                with suppress(Exception):
                    self._network.close()
            raise
        if self._network:
            del self._network._manager.get_connection
        return client

    def _watched_network(self, **config: Any) -> Any:
        self._network = KafkaNetClient(**config)
        # The client takes this option and drops it, so to ask about a missing topic would create it.
        self._network.cluster.config["allow_auto_create_topics"] = False
        connect = self._network._manager.get_connection

        def get_connection(*arguments: Any, **options: Any) -> Any:
            connection = connect(*arguments, **options)
            connection.close_future.add_errback(self._failed, connection)
            return connection

        self._network._manager.get_connection = get_connection
        return self._network

    def _failed(self, connection: Any, error: Exception) -> None:
        manager = self._network._manager
        if self._hopeless(self.cause) or manager.bootstrapped:
            return
        if isinstance(error, errors.RequestTimedOutError | errors.KafkaTimeoutError):
            return  # the last try is cut short, and says nothing of the cause
        self.cause = str(error)
        for header in connection.parser.in_flight_requests if connection.parser else ():
            if header.request_api_key in _HANGUPS:
                self._hangups += 1
                if self._hangups > 1:  # once may be a broker that is stopping
                    self.cause = _HANGUPS[header.request_api_key]
        if self._hopeless(self.cause):
            manager.call_soon(manager.close)
