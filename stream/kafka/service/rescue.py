"""When the changelog has been deleted or emptied, write the tasks that a worker still holds back to it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack

from kafka import TopicPartition
from kafka.errors import KafkaError

from taskmix.state.errors import InputError
from taskmix.state.wording import one_line

from ...records.topics import Outgoing, Topic
from .. import cluster
from .membership import StartAfresh
from .session import Session

log = logging.getLogger(__name__)

CHUNK_BYTES = 8 << 20  # in one transaction
RETRY_SECONDS = 2.0


def has_lost_changelog(session: Session) -> bool:
    name = session.name(Topic.CHANGELOG)
    now = cluster.shapes(session.admin, [name]).get(name)
    return now is None or now.id != session.shapes[name].id or bool(session.truncated())


def rescue(old: Session, held: Callable[[], Iterable[Outgoing]], partitions: set[int]) -> None:
    """It tries until it succeeds or is stopped: we may have to wait for someone to create the topic."""
    context, has_warned = old.context, False
    context.pulse.waiting_for = "its growing tasks to be written to the changelog again"
    while True:
        try:
            with ExitStack() as cleanup:
                return _write_back(Session(context, cleanup), held(), partitions)
        except (InputError, StartAfresh, KafkaError) as error:
            context.pulse.fail(one_line(str(error)), type(error).__name__)
            if not has_warned:
                log.error("Don't stop this worker: it has the only copy of its growing tasks. %s", error)
            has_warned = True
        context.stop.wait(RETRY_SECONDS)
        old.keep_waiting()


def _write_back(session: Session, held: Iterable[Outgoing], partitions: set[int]) -> None:
    """Only keys that the topic lacks are written, since what it has may be newer."""
    transactions = session.transactions(session.context.name)  # which ends any that we left open
    present, count = _keys(session, partitions), 0
    lost = (r for r in held if r.partition in partitions and (r.partition, r.key) not in present)
    for chunk in _chunks(lost):
        session.context.pulse.beat()
        transactions.commit(chunk, {}, None)
        count += len(chunk)
    if count:
        log.warning(
            "%s had lost %d records, which are now written again", session.name(Topic.CHANGELOG), count
        )
        session.context.metrics.mended.labels(Topic.CHANGELOG).inc()


def _keys(session: Session, partitions: set[int]) -> set[tuple[int | None, bytes | None]]:
    name = session.name(Topic.CHANGELOG)
    ends = session.ends(TopicPartition(name, p) for p in partitions if p < session.width(Topic.CHANGELOG))
    reader = session.reader()
    reader.add(dict.fromkeys(ends))
    return {(record.partition, record.key) for records in session.read_to(reader, ends) for record in records}


def _chunks(records: Iterable[Outgoing]) -> Iterator[list[Outgoing]]:
    chunk, size = [], 0
    for record in records:
        chunk.append(record)
        if (size := size + len(record.value or b"")) >= CHUNK_BYTES:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk
