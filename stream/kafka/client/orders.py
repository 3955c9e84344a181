"""The published models, operators' orders and erasures, and the wait until they are carried out."""

import time
from collections.abc import Callable, Sequence
from itertools import product

import msgspec

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.features.values import as_id
from taskmix.state.model.kinds import Model
from taskmix.state.online.quarantine import set_quarantine

from ...records.changelog import task_of
from ...records.control import Fields, Order, Quarantine, Release, Rollback, Settle, encode_control
from ...records.follower import Follower, Published
from ...records.topics import Topic
from ...wire.batching import Message
from ...wire.event_messages import ORIGIN_FORMAT, Origin
from ..cluster import asking
from ..connection import Connection
from ..topic_setup import COMPACTED, DAY_MS
from ..transactions import write_alone
from .client import Sender
from .tail import Tail

# Compaction leaves a topic's newest segment alone, so it holds far more versions than are kept. Reading only
# this many offsets from the end, and more if that was too few, keeps the commands quick.
_RECENT_OFFSETS = 128
WRITE_SECONDS = 60  # for Kafka to take an order
LOOK_SECONDS = 0.1
_HOLDING = [topic for topic in Topic if topic not in (Topic.CONTROL, Topic.MODELS)]


def read_history(connection: Connection, versions: int) -> Follower:
    """A follower that knows the ledger, and the latest so many versions if the topic has them."""
    with Tail(connection, Topic.MODELS) as tail:
        offsets, span = _RECENT_OFFSETS, tail.ends()[0]
        while True:
            follower = Follower()
            for record in tail.latest(offsets):
                follower.follow(record)
            if len(follower.versions) >= versions or offsets >= span:
                break
            offsets *= 8
    return _with_control(connection, follower)


def _with_control(connection: Connection, follower: Follower) -> Follower:
    with Tail(connection, Topic.CONTROL) as tail:
        for record in tail.latest():
            follower.follow(record)
    return follower


def served_fields(connection: Connection) -> Fields:
    """The service's source, and the roles of its fields. None are known if we may not ask."""
    try:
        fields = _with_control(connection, Follower()).fields
    except Unreachable:
        raise
    except InputError:
        fields = None
    return fields or Fields(None, [], [])


def published(known: Follower, version: int) -> Published:
    if version not in known.versions:
        numbers = sorted(known.versions)
        remedy = f"choose from {numbers[0]} to {numbers[-1]}" if numbers else "none has been published yet"
        raise InputError(f"there is no model version {version}: {remedy}")
    return known.versions[version]


def roll_back(connection: Connection, known: Follower, version: int, seconds: float) -> bool:
    """Order it, and return whether a trainer has done it within `seconds`."""
    published(known, version)
    after = _order(connection, Rollback(version), seconds)
    if after and after.ledger.held != version:
        raise InputError(f"the trainer did not restore version {version}: see its log, and `taskmix models`")
    return after is not None


def release(connection: Connection, seconds: float) -> bool:
    """Order the end of a hold, and return whether a trainer has done it within `seconds`."""
    return _order(connection, Release(), seconds) is not None


def order_quarantine(connection: Connection, kind: int, release: bool, seconds: float) -> Model | None:
    """Order it, and return the model if a trainer has done it within `seconds`.

    The order is sent even if the model is so already, since an earlier order may be waiting.
    """
    set_quarantine(read_history(connection, 1).model, kind, release)
    if _order(connection, Quarantine(kind, release), seconds) is None:
        return None
    model = read_history(connection, 1).model
    if set_quarantine(model, kind, release) is not model:
        raise InputError("the trainer did not carry out the order: see its log, and `taskmix status`")
    return model


def settle(connection: Connection, erases: bool, seconds: float) -> bool:
    """Order it, and return whether a trainer has done it within `seconds`."""
    return _order(connection, Settle(erases), seconds) is not None


def _order(connection: Connection, order: Order, seconds: float) -> Follower | None:
    offset = write_alone(connection, encode_control(order), WRITE_SECONDS)
    follower, deadline = Follower(), time.monotonic() + seconds
    with Tail(connection, Topic.CONTROL) as tail:
        tail.seek({0: offset})
        while follower.ledger.next_order <= offset:
            if time.monotonic() > deadline:
                return None
            for record in tail.poll():
                follower.follow(record)
    return follower


def running(connection: Connection) -> tuple[int, int]:
    """How many workers there are, and how many trainers."""
    with asking(connection) as cluster:
        return cluster.running()


def await_workers(
    connection: Connection,
    seconds: float,
    on_progress: Callable[[float, float], None],
    source: str | None = None,
) -> bool:
    """False once they have made no progress for so long. A record may be forwarded, and so read twice."""
    with asking(connection) as cluster:
        tasks = cluster.partitions(connection.topic(Topic.TASKS))
        laps = tasks + (cluster.source_partitions(source) or []), tasks
        for lap, partitions in enumerate(laps):
            ends, total, least, deadline = cluster.ends(partitions), 0, float("inf"), 0.0
            while left := sum(cluster.unread(ends).values()):
                if left < least:
                    total, least, deadline = max(total, left), left, time.monotonic() + seconds
                    on_progress(lap + 1 - left / total, len(laps))
                if time.monotonic() >= deadline:
                    return False
                time.sleep(LOOK_SECONDS)
    return True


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
