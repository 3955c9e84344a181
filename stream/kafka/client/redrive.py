"""Takes each dead letter once. The group `<prefix>.redrive` remembers how far that has come."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache

from kafka import TopicPartition
from zstandard import compress as zstd_encode

from ...records.topics import Outgoing, Record, Topic
from ...wire.deadletters import DeadLetter, envelope_bytes, read_dead_letter
from ...wire.decoding import decode
from ...wire.event_messages import Origin, event_header, is_event
from ...wire.refusals import Reason
from ..cluster import asking
from ..compat import groups
from ..connection import Connection
from ..failures import explained
from ..topic_setup import record_room
from ..transactions import Transactions, in_chunks
from .tail import NoSuchTopic, Tail

log = logging.getLogger(__name__)

NAME = "redrive"  # of its group and its transactional id, after the prefix
TRANSACTION_SECONDS = 30
CHUNK_LETTERS = 1_000  # in one transaction


class Redrive:
    """The dead letters that no redrive has taken, up to the moment that this one began.

    What fails again is a new dead letter beyond that moment, so a redrive never chases its own tail.
    """

    def __init__(self, connection: Connection, cleanup: ExitStack, dry_run: bool) -> None:
        self.skipped = self.deletions = 0
        self._connection, self._cleanup = connection, cleanup
        self._name = connection.topic(Topic.DEAD_LETTER)
        self._letters = cleanup.enter_context(Tail(connection, Topic.DEAD_LETTER))
        self._origin = cache(self._open_origin)
        self._group = cleanup.enter_context(connection.consumer(group_id=f"{connection.prefix}.{NAME}"))
        if not dry_run:
            with asking(connection) as cluster:
                [self._room] = map(record_room, cluster.configs([connection.topic(Topic.TASKS)]).values())
            # A message may have fitted the tasks topic only because its sender compressed it.
            zstd = replace(connection, kafka_options={"compression_type": "zstd", **connection.kafka_options})
            self._writer = Transactions(zstd, NAME, TRANSACTION_SECONDS, {Topic.TASKS: self._room})
            cleanup.callback(self._writer.close)
            self._writer.fence()  # before the offsets are read: a redrive that still runs can't move them now
        self._ends, self._places = self._letters.ends(), self._letters.starts()
        partitions = [TopicPartition(self._name, partition) for partition in self._ends]
        for place, found in groups.committed(self._group, partitions, TRANSACTION_SECONDS * 1000).items():
            self._places[place.partition] = max(found.offset, self._places[place.partition])

    def letters(self) -> Iterator[DeadLetter]:
        """Whole, with those that are empty or beyond recovery left out and counted as `skipped`."""
        for record in self._letters.between(dict(self._places), self._ends):
            self._places[record.partition] = record.offset + 1
            letter: DeadLetter | None = read_dead_letter(record)
            if letter and letter.reason == Reason.NO_EVENT:  # a tombstone or a delete would only come back
                self.deletions += 1
                continue
            if letter and letter.cut and not (letter := self._recover(letter)):
                log.warning(
                    "The dead letter at offset %d is cut, and its original is gone: skipped", record.offset
                )
            if letter and letter.value:
                yield letter
            else:
                self.skipped += 1

    def send_back(self) -> Iterator[int]:
        """Send them to the tasks topic, and yield the number in each transaction as it commits."""
        for chunk in in_chunks(self._resent(), CHUNK_LETTERS):
            self.commit(chunk)
            yield len(chunk)

    def _resent(self) -> Iterator[Outgoing]:
        for letter in self.letters():
            value, room = letter.value or b"", self._room - envelope_bytes(letter.key, letter.headers)
            if len(value) > room and len(zstd_encode(value)) > room:
                log.warning(
                    "Offset %s of %s is too large for the tasks topic: skipped", letter.offset, letter.topic
                )
                self.skipped += 1
            else:
                partition = 0 if is_event(letter) else None  # so that each task's events stay in order
                yield Outgoing(Topic.TASKS, letter.key, value, letter.headers, partition)

    def commit(self, records: Iterable[Outgoing] = ()) -> None:
        """Mark the letters read so far as taken, in one transaction with `records`."""
        offsets = {TopicPartition(self._name, partition): at for partition, at in self._places.items()}
        self._writer.commit(records, offsets, self._group.group_metadata())

    def _recover(self, letter: DeadLetter) -> DeadLetter | None:
        """A cut letter says where its original is, and that topic may still have it."""
        tail, partition, offset = self._origin(letter.topic), letter.partition, letter.offset
        if tail is None or partition is None or offset is None or partition not in (starts := tail.starts()):
            return None
        if not starts[partition] <= offset < tail.ends()[partition]:
            return None
        for record in tail.between({partition: offset}, {partition: offset + 1}):
            value, headers = _original(record, letter.index), record.headers
            if record.topic != self._connection.topic(Topic.TASKS):
                headers = [*headers, event_header(Origin.of(record))]
            if value and value.startswith(letter.value or b""):  # or the topic has been made anew
                return replace(letter, key=record.key, value=value, headers=headers, cut=False)
        return None

    def _open_origin(self, topic: str) -> Tail | None:
        """The tasks topic or a source. If we may not read it, the redrive stops, and the letter is kept."""
        with suppress(NoSuchTopic):
            return self._cleanup.enter_context(Tail(self._connection, topic or Topic.TASKS))
        return None


def _original(record: Record, index: int | None) -> bytes | None:
    if index is None:
        return record.value
    decoded = decode([record.value])
    return decoded.original(0, index) if 0 <= index < len(decoded.batches.get(0, ())) else None


@contextmanager
def redriving(connection: Connection, dry_run: bool = False) -> Iterator[Redrive]:
    with explained(connection.bootstrap), ExitStack() as cleanup:
        yield Redrive(connection, cleanup, dry_run)
