"""Keep a loop up to date with what the others publish: models, control records and shared levels."""

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from kafka import TopicPartition
from msgspec.structs import replace as amend

from taskmix.state.errors import InputError
from taskmix.state.wording import count, named, quote_all

from ...records.control import STALL_KEYS, Ledger, decode_control, encode_control
from ...records.exchange import Exchange
from ...records.follower import Follower, topic_of
from ...records.topics import Outgoing, Record, Topic
from ...worker.field_watch import roles_of
from .session import Reader, Session

log = logging.getLogger(__name__)

FETCH_WAIT_MS = 1_000  # the models and control topics are mostly silent, and a fetch returns once they aren't
LEVEL_RECORDS = 64  # in one poll
RETRY_SECONDS = 2.0  # a trainer that runs alone does not make the levels topic, and looks for it this often
LEDGER_KEY = encode_control(Ledger()).key


class Feed:
    """`apply` takes each record of the models and control topics to `follower`, and `exchange` the levels'.

    Both are called under the `lock`. No levels are read until a model has them.
    """

    def __init__(
        self,
        session: Session,
        follower: Follower,
        apply: Callable[[Record], object],
        exchange: Callable[[], Exchange] | None = None,
        lock: AbstractContextManager[Any] | None = None,
    ) -> None:
        self._session, self._follower, self._apply = session, follower, apply
        self._exchange, self._lock = exchange, lock or nullcontext()
        self._reports = session.context.role in ("worker", session.options.role)  # one loop of a process does
        # Only the first of each is written to, so that partitions added later can't upset the order.
        self.partitions = [TopicPartition(session.name(topic), 0) for topic in (Topic.MODELS, Topic.CONTROL)]
        self.reader = session.reader(dict.fromkeys(self.partitions), fetch_max_wait_ms=FETCH_WAIT_MS)
        self._known, self._unseen = session.context.published, dict(session.context.published)
        self._recalled: Follower | None = None  # follows the topic alone, while our models are from memory
        self._level_reader: Reader | None = None
        self._shown, self._level_start, self._looked_at = 0, 0, -RETRY_SECONDS

    def start(self, put_back: Callable[[list[Outgoing]], None] = lambda lost: None) -> None:
        """Read the models and control topics, and recall what they have lost since an earlier session."""
        self._read_models()
        lost = self._recall()
        self._show()
        put_back([Outgoing(topic_of(record), record.key, record.value, partition=0) for record in lost])
        self._check_roles()

    def catch_up(self) -> None:
        """Read all that has been committed until now."""
        self._read_models()
        if reader := self._placed():
            for records in self._session.read_to_end(reader, reader.positions()):
                self._take_levels(records)

    def poll(self) -> None:
        self._take(self.reader.poll(0))
        self._show()
        if reader := self._placed():
            self._take_levels(reader.poll(0, LEVEL_RECORDS))

    def _read_models(self) -> None:
        for records in self._session.read_to_end(self.reader, self.partitions):
            self._take(records)
        self._show()

    def _recall(self) -> list[Record]:
        lost, self._unseen = [_reissued(record) for record in self._unseen.values()], {}
        models = [record for record in lost if topic_of(record) is Topic.MODELS]
        if self._follower.model:
            # Versions must rise along the topic, and a trainer may even have begun again from version 1.
            for record in models:
                self._known.pop((record.topic, record.key or b""), None)
            lost = [record for record in lost if topic_of(record) is not Topic.MODELS]
        elif models:
            self._recalled = Follower()
        with self._lock:
            for record in lost:
                self._apply(record)
        return lost

    def _check_roles(self) -> None:
        """A time or an event id may come or go, but held events can't be known by other fields."""
        session, options, model = self._session, self._session.context.settings.events, self._follower.model
        if not (options and (told := self._follower.fields)):
            return
        misspelt = set() if model else {role for role, _ in told.absent}
        for role, names in roles_of(options).items():
            before = told.roles.get(role)
            if not (names and before) or names == before or role in misspelt:
                continue
            if model or any(session.cluster.ends(session.partitions(Topic.CHANGELOG)).values()):
                raise InputError(
                    f"{named(role)} is {quote_all(names)}, but what the prefix {session.prefix!r} holds was "
                    f"learned with {quote_all(before)}: go back to that, or start afresh under another "
                    f"{named('prefix')}"
                )

    def _take(self, records: list[Record]) -> None:
        follower = self._follower
        for record in records:
            if self._recalled and topic_of(record) is Topic.MODELS and self._recalled.follow(record):
                # From now on the topic is right, even if a trainer has begun again from version 1.
                follower.model, follower.versions = self._recalled.model, self._recalled.versions
                self._recalled = None
            before = follower.skipped
            with self._lock:
                self._apply(record)
            if self._reports:
                self._session.metrics.count_skipped(record.topic, follower.skipped - before)
            # An order or a note of a stall must not be written a second time.
            is_order = topic_of(record) is Topic.CONTROL and record.offset in follower.orders
            lasts = not is_order and follower.skipped == before
            if lasts and record.key and not record.key.startswith(STALL_KEYS):
                self._unseen.pop((record.topic, record.key), None)
                self._known.pop((record.topic, record.key), None)
                self._known[record.topic, record.key] = record

    def _show(self) -> None:
        model = self._follower.model
        if self._reports and model and model.version != self._shown:
            self._shown = model.version
            self._session.metrics.show_model(model, self._follower.published_at)
            log.info("Model %d is in use, with %s", model.version, count(model.kinds, "kind"))

    def _placed(self) -> Reader | None:
        """The levels' reader. It goes back to where a snapshot ends whenever they have started from one."""
        with self._lock:
            levels, session = self._exchange().levels if self._exchange else None, self._session
        if levels is None or levels.shared is None:
            return None
        if self._level_start != levels.starts and time.monotonic() - self._looked_at >= RETRY_SECONDS:
            if not (found := session.cluster.partitions(session.name(Topic.LEVELS))):
                self._looked_at = time.monotonic()
                return None
            [(tp, end)] = session.cluster.ends(found[:1]).items()
            self._level_reader = self._level_reader or session.reader({tp: 0})
            # Beyond the end, the offset is of a topic that was made again since.
            self._level_reader.seek({tp: levels.offset if 0 < levels.offset <= end else None})
            self._level_start = levels.starts
        return self._level_reader if self._level_start == levels.starts else None

    def _take_levels(self, records: list[Record]) -> None:
        assert self._exchange
        with self._lock:
            exchange = self._exchange()
            before = exchange.skipped
            for record in records:
                exchange.follow(record)
        self._session.metrics.count_skipped(Topic.LEVELS, exchange.skipped - before)
        self._session.metrics["shared_rows"].labels(self._session.context.role).set(exchange.levels.rows)


def _reissued(record: Record) -> Record:
    """A ledger counts orders by their offsets, which are gone with them."""
    if topic_of(record) is Topic.CONTROL and record.key == LEDGER_KEY:
        ledger = amend(decode_control(record.value or b""), next_order=0)
        return amend(record, value=encode_control(ledger).value)
    return record
