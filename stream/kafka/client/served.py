"""The replies to events that a service has published."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import msgspec

from taskmix.state.storage.formats import PARSE_ERRORS

from ...records.topics import Record, Topic
from ...wire.event_messages import EventReply
from ..cluster import asking
from ..connection import Connection
from .tail import Tail, by_number

_decode = msgspec.json.Decoder(EventReply).decode


def served_replies(
    connection: Connection, since_ms: int | None, on_progress: Callable[[float, float], None]
) -> Iterator[tuple[Record, EventReply]]:
    """Up to the topic's present end. Other records, such as the replies to task messages, are passed over."""
    with Tail(connection, Topic.PREDICTIONS) as tail:
        starts, ends = tail.starts(), tail.ends()
        if since_ms is not None:
            with asking(connection) as cluster:
                starts = by_number(cluster.starts_at(cluster.partitions(tail.name), since_ms))
        total = sum(end - starts[partition] for partition, end in ends.items())
        for number, record in enumerate(tail.between(starts, ends)):
            if number % 1000 == 0:
                on_progress(number, total)
            try:
                reply = _decode(record.value or b"")
            except PARSE_ERRORS:
                continue
            yield record, reply
