"""Writes to the tasks topic, and checks that every record arrived."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Iterable
from typing import Any, Self

from kafka import errors

from ...records.topics import Topic
from ...wire.batching import Message
from ...wire.event_messages import event_header
from ..cluster import asking
from ..compat.producing import discard
from ..connection import Connection
from ..failures import explained
from ..topic_setup import ensure_topics

log = logging.getLogger(__name__)

# kafka-python buffers without limit, so the sender waits while this much is unconfirmed.
UNCONFIRMED_BYTES = 8 << 20
_RECORD_BYTES = 500  # what a record's future weighs
# A service that was started a moment ago gets this long to create the topic as it was told to.
SERVICE_SECONDS = 5.0


class Sender:
    """What is sent has arrived once `flush` returns, or the `with` block ends."""

    def __init__(self, connection: Connection) -> None:
        self.confirmed = 0  # tasks
        self._bootstrap, self._topic = connection.bootstrap, connection.topic(Topic.TASKS)
        self._pending: deque[tuple[Any, int, int]] = deque()  # future, bytes, tasks
        self._pending_bytes = 0
        _await_topic(connection)
        self._producer = connection.producer(delivery_timeout_ms=60_000)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                self.flush()
        finally:
            self.close()

    def send_all(self, messages: Iterable[Message]) -> dict[int, str]:
        """Returns, by their place, why those that no broker would take were left out."""
        unsent = {}
        for key, value, tasks, place, _, origin in messages:
            # A backfill, and events without a key, share a partition. So each task's stay in order.
            headers = [event_header(origin)] if origin else None
            partition = 0 if origin and (origin.quiet or not key) else None
            try:
                future = self._producer.send(self._topic, value, key, headers, partition)
            except errors.MessageSizeTooLargeError:
                unsent[place] = (
                    f"{len(value):,} bytes are more than a message may have: pack it, send its rows as "
                    "appends, or raise the topic's max.message.bytes and the Kafka option max_request_size"
                )
                continue
            except errors.KafkaError:
                with explained(self._bootstrap):
                    raise
            self._pending.append((future, len(value) + _RECORD_BYTES, tasks))
            self._pending_bytes += len(value) + _RECORD_BYTES
            while self._pending and (self._pending_bytes > UNCONFIRMED_BYTES or self._pending[0][0].is_done):
                self._confirm_oldest()
        return unsent

    def flush(self) -> None:
        """Wait for every record. The producer's own `flush` says nothing of those that failed."""
        while self._pending:
            self._confirm_oldest()

    def close(self) -> None:
        """Drop what is not yet sent."""
        discard(self._producer, 0)

    def _confirm_oldest(self) -> None:
        future, size, tasks = self._pending.popleft()
        self._pending_bytes -= size
        if not future.succeeded():
            with explained(self._bootstrap):
                future.get()
        self.confirmed += tasks


def _await_topic(connection: Connection) -> None:
    name, deadline = connection.topic(Topic.TASKS), time.monotonic() + SERVICE_SECONDS
    with asking(connection) as cluster:
        while time.monotonic() < deadline:
            if cluster.partitions(name):
                return
            time.sleep(0.1)
    ensure_topics(connection, topics=[])
    log.warning(
        "No service has run with the prefix %r yet: the tasks will wait in %s", connection.prefix, name
    )
