"""A stalled process's note on the control topic, from which `taskmix status` learns the cause."""

from __future__ import annotations

from collections.abc import Iterable

import msgspec

from taskmix.state.errors import InputError
from taskmix.state.storage.formats import Format

from .follower import WORKERS_KEYS
from .topics import Outgoing, Record, Topic

FORMAT = Format("the note of a stall")
KEY_PREFIX = WORKERS_KEYS + b"stall/"  # under which every release leaves a record alone
RENEW_SECONDS = 15
VALID_SECONDS = 4 * RENEW_SECONDS  # a process that was killed can't withdraw its note
_MAX_CHARACTERS = 1_000


class _Note(msgspec.Struct, tag="stall"):
    causes: list[str]
    format: int = FORMAT.version


def stall_note(process: str, causes: Iterable[str]) -> Outgoing:
    """Without causes, it withdraws the process's note."""
    cut = [cause[:_MAX_CHARACTERS] for cause in causes]
    value = msgspec.json.encode(_Note(cut)) if cut else None
    return Outgoing(Topic.CONTROL, KEY_PREFIX + process.encode(), value, partition=0)


def stalls_in(records: Iterable[Record], now: float) -> list[str]:
    """The causes that these records of the control topic say still hold."""
    notes = {record.key: record for record in records if (record.key or b"").startswith(KEY_PREFIX)}
    causes = []
    for record in notes.values():
        if record.value and now - record.timestamp / 1000 < VALID_SECONDS:
            try:
                causes += FORMAT.open(record.value, _Note).causes
            except InputError:
                causes.append("a process reports a stall that this release can't read: see its /healthz")
    return list(dict.fromkeys(causes))
