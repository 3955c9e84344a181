"""The Python client: send tasks or events, read predictions."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

from kafka import errors

from taskmix.state.errors import InputError, Unreachable

from ...records.topics import Record, Topic
from ...wire.batching import Message, Poster, encode_event, encode_task, event_message
from ...wire.event_messages import event_header
from ...wire.events.reader import flatten
from ...wire.replies import decode_predictions
from ..cluster import asking
from ..compat.producing import discard
from ..connection import Connection
from ..failures import explained
from ..topic_setup import ensure_topics
from .tail import NoSuchTopic, Tail

log = logging.getLogger(__name__)

NAMED_TASKS = 20  # in one error message
_Post = Callable[[int, Any], Iterable[Message]]  # from a task or an event, and its position
# kafka-python buffers without limit, so the sender waits while this much is unconfirmed.
UNCONFIRMED_BYTES = 8 << 20
_RECORD_BYTES = 500  # what a record's future weighs
# A service that was started a moment ago gets this long to create the topic as it was told to.
SERVICE_SECONDS = 5.0


def predictions_in(record: Record) -> list[dict[str, Any]]:
    """Those of one record. A foreign record is logged and has none."""
    try:
        return decode_predictions(record.value)
    except InputError as error:
        log.warning(
            "Skipped offset %d of %s [%d]: %r", record.offset, record.topic, record.partition, str(error)
        )
        return []


class Client:
    """A connection to a running service, for one thread.

        with Client("127.0.0.1:9092") as client:
            sent = client.send(tasks)
            for prediction in client.predictions(sent, timeout=30):
                ...

    `security` takes the commands' security options as keywords (`ssl_cafile`, `sasl_username`, ...), and also
    `sasl_password`, `ssl_password` and a dict of `kafka_options`. Failures are raised as `InputError`,
    and an outage as its subclass `Unreachable`.
    """

    def __init__(
        self, bootstrap: str = "127.0.0.1:9092", *, prefix: str = "taskmix", **security: Any
    ) -> None:
        self._connection = Connection(bootstrap, prefix, **security)
        self._sender: Sender | None = None
        self._tail: Tail | None = None
        self._start: dict[int, int] | None = None  # of the predictions to read; empty for the earliest
        self._unread: deque[dict[str, Any]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for end in (self._sender, self._tail):
            if end:
                end.close()
        self._sender = self._tail = self._start = None
        self._unread.clear()

    def send(
        self,
        tasks: Mapping[str, Any] | Iterable[Mapping[str, Any]],
        *,
        encoding: str = "json",
        batch: int | None = None,
    ) -> int:
        """Send one task or many, and return their number once Kafka has confirmed every one.

        A task has the fields of a task message, with lists or arrays for `x`, `y` and `query`. `encoding` is
        "json", "msgpack" or "packed". `batch` is the most tasks in a message: by default 1, or 200 if packed.
        Tasks that can't be sent raise an error that gives their positions, after all the others are sent.
        """
        poster = Poster(encoding, batch)

        def post(place: int, task: Mapping[str, Any]) -> Iterable[Message]:
            if not isinstance(task, Mapping):
                raise InputError(f"it is a {type(task).__name__}: give a dict with task_id, x and y")
            return poster.add(place, encode_task(task, poster.unpacked))

        return self._deliver("tasks", tasks, post, poster.drain)

    def send_events(
        self, events: Mapping[str, Any] | Iterable[Mapping[str, Any]], *, key: str | None = None
    ) -> int:
        """Send one event or many to a service that has `--task` and `--target`, as `send` does tasks.

        They go to the service's own topic, never to its source. `key` names a field to use as the record's
        key, for `--task @key`. `predictions` gives their replies.
        """
        if hasattr(events, "columns"):
            raise InputError("events is a data frame: pass its rows as dicts, as from to_dict('records')")

        def post(place: int, event: Mapping[str, Any]) -> Iterable[Message]:
            value = encode_event(event)
            if key and key not in flatten(event):
                raise InputError(f"it has no field {key!r} to be its key: add that, or name another")
            return [event_message(place, value, [key] if key else [])]

        return self._deliver("events", events, post)

    def _deliver(
        self, noun: str, items: Any, post: _Post, rest: Callable[[], Iterable[Message]] = list
    ) -> int:
        """`rest` gives the messages that `post` has held back."""
        self._mark_start()
        sender = self._sender = self._sender or Sender(self._connection)
        before, unsent = sender.confirmed, {}
        try:
            for place, item in enumerate([items] if isinstance(items, Mapping) else items):
                try:
                    messages = post(place, item)
                except InputError as error:
                    unsent[place] = str(error)
                else:
                    unsent |= sender.send_all(messages)
            unsent |= sender.send_all(rest())
            sender.flush()
        except BaseException:
            self._sender = None  # or what it still holds would fail, or be counted in, the next call
            sender.close()
            raise
        if unsent:
            places = ", ".join(f"{noun}[{place}]" for place in sorted(unsent)[:NAMED_TASKS])
            raise InputError(f"all were sent but {len(unsent)} ({places}). The first: {unsent[min(unsent)]}")
        return sender.confirmed - before

    def predictions(
        self, count: int | None = None, *, timeout: float | None = None, from_beginning: bool = False
    ) -> Iterator[dict[str, Any]]:
        """Committed predictions as dicts, whoever sent their tasks, in no order across partitions.

        They start at this client's first `send`, or else now, and each call goes on where the last stopped.
        The iteration ends after `count`, or after `timeout` seconds without one. Should that come before
        `count` is reached, it raises `TimeoutError`.
        """
        if from_beginning:
            self._start = {}
            self._unread.clear()
            if self._tail:
                self._tail.seek(self._tail.starts())
        self._mark_start()
        return self._iterate(count, timeout)

    def _iterate(self, count: int | None, timeout: float | None) -> Iterator[dict[str, Any]]:
        given = 0
        while count is None or given < count:
            since = time.monotonic()
            while not self._unread:
                self._unread.extend(found for record in self._poll() for found in predictions_in(record))
                if not self._unread and timeout is not None and time.monotonic() - since > timeout:
                    if count is None:
                        return
                    raise TimeoutError(
                        f"{given} of {count} predictions came, then none for {timeout:g} s: "
                        "see `taskmix status` and `taskmix watch dead-letter`"
                    )
            given += 1
            yield self._unread.popleft()

    def _poll(self) -> list[Record]:
        if self._tail is None:
            try:
                self._tail = Tail(self._connection, Topic.PREDICTIONS)
            except NoSuchTopic:  # the service has yet to start
                time.sleep(0.5)
                return []
            self._tail.seek(self._start or {})
        return self._tail.poll()

    def _mark_start(self) -> None:
        if self._start is None:
            try:
                with Tail(self._connection, Topic.PREDICTIONS) as tail:
                    self._start = tail.ends()
            except Unreachable:
                raise
            except InputError:  # there is no such topic yet, or we may only send
                self._start = {}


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
