"""Erasing tasks and events, and what Kafka still holds of them afterwards."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import msgspec

from taskmix.state.features.values import as_id

from ...records.changelog import task_of
from ...records.topics import Topic
from ...wire.batching import Message
from ...wire.event_messages import ORIGIN_FORMAT, Origin
from ..cluster import asking
from ..connection import Connection
from ..topic_setup import COMPACTED, DAY_MS
from .sender import Sender
from .tail import Tail

_HOLDING = [topic for topic in Topic if topic not in (Topic.CONTROL, Topic.MODELS)]


def send_erasures(connection: Connection, task_ids: Sequence[str], event_ids: Sequence[str]) -> None:
    """Of these events of each task, or with none, of the whole tasks."""
    whole = dict.fromkeys(own for task_id in task_ids for own in (task_id, as_id(task_id)) if not event_ids)
    messages = [
        Message(own.encode(), msgspec.json.encode({"task_id": own, "forget": True}), 1, 0) for own in whole
    ]
    for erases in product(map(as_id, task_ids), map(as_id, event_ids)):
        origin = Origin(ORIGIN_FORMAT.version, quiet=True, erases=erases)
        messages.append(Message(None, b"{}", 1, 0, origin=origin))
    with Sender(connection) as sender:
        sender.send_all(messages)


def never_held(connection: Connection, task_ids: Sequence[str], since: dict[int, int] | None) -> list[str]:
    """Those of the tasks that have had no tombstone since, as far as we may read the changelog."""
    if since is None:
        return []
    with Tail(connection, Topic.CHANGELOG) as tail:
        erased = {task_of(record.key) for record in tail.since(since) if record.key and record.value is None}
    return [own for own in task_ids if not erased & {own.encode(), as_id(own).encode()}]


def retention(connection: Connection) -> dict[str, str]:
    """For each of our topics that holds tasks' records, until when it keeps old ones."""
    names = {connection.topic(topic): topic for topic in _HOLDING}
    with asking(connection) as cluster:
        settings = cluster.configs(cluster.shapes(names))
    return {name: _lasts(names[name] in COMPACTED, own) for name, own in settings.items()}


def _lasts(compacted: bool, settings: dict[str, str]) -> str:
    if compacted:
        return "until Kafka compacts them, once their segment has closed"
    if "retention.ms" not in settings:
        return "until their retention ends"
    days = int(settings["retention.ms"]) / DAY_MS
    return "for ever" if days < 0 else f"for {days:.3g} days after their segment's last record"
