"""The records on the control topic: how workers should sample, operators' orders, and the trainer's ledger.

Each is a JSON object under a fixed key, so that compaction keeps the latest of each.
"""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Annotated

import msgspec
import numpy as np

from taskmix.state.errors import InputError
from taskmix.state.storage.formats import Count, Format
from taskmix.state.tasks import Floats, Mask
from taskmix.state.wording import named, quote

from .topics import Outgoing, Record, Topic

FORMAT = Format("the control record")

BREAKS = {
    "missing": "has gone missing from many events",
    "type": "has changed its type",
    "range": "has moved out of its usual range",
}
NOTE_FORMAT = Format("the note of a stall")
# Workers keep their own records on the control topic, under keys that start with this.
WORKERS_KEYS = b"homes/"
STALL_KEYS = WORKERS_KEYS + b"stall/"  # under which every release leaves a record alone
RENEW_SECONDS = 15
VALID_SECONDS = 4 * RENEW_SECONDS  # a process that was killed can't withdraw its note
_MAX_CHARACTERS = 1_000


class Admission(msgspec.Struct, frozen=True):
    """Which tasks of one class, light or heavy, the trainer wants."""

    threshold: Annotated[float, msgspec.Meta(ge=0, le=1)]  # those whose keyed hash is at most this
    allowance: Count  # how many a worker may send in this epoch, beyond its quota for each commit


def opening_admission(capacity: int, share: float = 1.0) -> Admission:
    """For an empty reservoir: enough to fill it, and to go on until its threshold lets few tasks through.

    The more workers there are, the sooner their quotas alone fill it, so the sum of their allowances falls.
    """
    return Admission(1.0, int(2 * capacity * share**2))


class Sampling(msgspec.Struct, frozen=True, tag="sampling"):
    """What lets a worker tell which tasks could enter a reservoir."""

    secret: Annotated[bytes, msgspec.Meta(min_length=16, max_length=64)]  # the hash's key
    epoch: Count  # changes when the trainer starts to fill empty reservoirs
    features: Count  # tasks with another number of features have no threshold
    light: Admission
    heavy: Admission
    format: int = FORMAT.version
    # Of a worker's commits, those that have a quota. Below 1, workers are many, and keep summaries short.
    share: Annotated[float, msgspec.Meta(gt=0, le=1)] = 1.0

    def admits(self, hashes: Floats, is_heavy: Mask) -> Mask:
        return hashes <= np.where(is_heavy, self.heavy.threshold, self.light.threshold)


class Rollback(msgspec.Struct, frozen=True, tag="rollback"):
    """An order to publish this version again, and then nothing until a release."""

    version: Count
    format: int = FORMAT.version


class Release(msgspec.Struct, frozen=True, tag="release"):
    """An order to publish refits again."""

    format: int = FORMAT.version


class Quarantine(msgspec.Struct, frozen=True, tag="quarantine"):
    """An order to treat a kind's tasks as outliers, or to stop doing so."""

    kind: Count
    release: bool = False
    format: int = FORMAT.version


class Settle(msgspec.Struct, frozen=True, tag="settle"):
    """An order to read all that the workers have committed. Then to refit, or to keep no older state."""

    erases: bool
    format: int = FORMAT.version


class Ledger(msgspec.Struct, frozen=True, tag="ledger"):
    """What a trainer must know of those before it, even when their folder is lost."""

    version: Count = 0  # the highest ever published
    next_id: Count = 0  # no kind has ever had this id, or a higher one
    held: Count | None = None  # the version that a rollback restored, until it is released
    next_order: Count = 0  # orders before this offset of the control topic have been dealt with
    format: int = FORMAT.version
    erasures: int = 0  # a checkpoint that counts fewer holds what has been erased since


class Fields(msgspec.Struct, frozen=True, tag="fields"):
    """What a worker that serves events has to tell `status`."""

    source: str | None
    absent: list[tuple[str, str]]  # each option that names a field which no event has had, and that field
    seen: list[str]  # the fields that events do have, if any is absent
    roles: dict[str, list[str]] = {}  # the fields that the options task, target, time and event_id name
    format: int = FORMAT.version
    broken: list[tuple[str, str]] = []  # each feature that is not as it was, and how: a key of BREAKS

    def problems(self) -> list[str]:
        found = []
        for option, name in self.absent:
            close = get_close_matches(name, self.seen, 1)
            found.append(
                f"NO EVENT HAS THE FIELD {quote(name)} that {named(option)} names, of those read since "
                f"the worker started. The fields seen are {', '.join(map(quote, self.seen))}."
                + (f" Did you mean {quote(close[0])}?" if close else "")
            )
        return found + [
            f"The field {quote(name)} {BREAKS.get(how, 'has changed')}: check its producer"
            for name, how in self.broken
        ]


Order = Rollback | Release | Quarantine | Settle
Control = Sampling | Order | Ledger | Fields


def encode_control(message: Control) -> Outgoing:
    key = str(message.__struct_config__.tag).encode()
    if isinstance(message, Quarantine):  # an order about one kind must not replace that about another
        key += b"/%d" % message.kind
    if isinstance(message, Settle):
        key += b"/%d" % message.erases
    return Outgoing(Topic.CONTROL, key, msgspec.json.encode(message), partition=0)


def decode_control(value: bytes) -> Control:
    message: Control = FORMAT.open(value, Control)
    return message


class _Note(msgspec.Struct, tag="stall"):
    """A stalled process's note, from which `taskmix status` learns the cause."""

    causes: list[str]
    format: int = NOTE_FORMAT.version


def stall_note(process: str, causes: Iterable[str]) -> Outgoing:
    """Without causes, it withdraws the process's note."""
    cut = [cause[:_MAX_CHARACTERS] for cause in causes]
    value = msgspec.json.encode(_Note(cut)) if cut else None
    return Outgoing(Topic.CONTROL, STALL_KEYS + process.encode(), value, partition=0)


def stalls_in(records: Iterable[Record], now: float) -> list[str]:
    """The causes that these records of the control topic say still hold."""
    notes = {record.key: record for record in records if (record.key or b"").startswith(STALL_KEYS)}
    causes = []
    for record in notes.values():
        if record.value and now - record.timestamp / 1000 < VALID_SECONDS:
            try:
                causes += NOTE_FORMAT.open(record.value, _Note).causes
            except InputError:
                causes.append("a process reports a stall that this release can't read: see its /healthz")
    return list(dict.fromkeys(causes))
