"""The published models, and operators' orders about them."""

from __future__ import annotations

import time

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.model.kinds import Model
from taskmix.state.online.quarantine import set_quarantine

from ...records.control import Fields, Order, Quarantine, Release, Rollback, Settle, encode_control
from ...records.follower import Follower, Published
from ...records.topics import Topic
from ..connection import Connection
from ..transactions import write_alone
from .tail import Tail

# Compaction leaves a topic's newest segment alone, so it holds far more versions than are kept. Reading only
# this many offsets from the end, and more if that was too few, keeps the commands quick.
_RECENT_OFFSETS = 128
WRITE_SECONDS = 60  # for Kafka to take an order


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
