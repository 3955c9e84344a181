"""Keep a follower up to date with the models and control topics."""

from __future__ import annotations

import logging
from collections.abc import Callable

from taskmix.state.wording import count

from ...records.follower import Follower
from ...records.topics import Incoming, Record, Topic
from .session import Session

log = logging.getLogger(__name__)

FETCH_WAIT_MS = 1_000  # these topics are mostly silent, and a fetch returns as soon as they are not


class ModelFeed:
    """`apply` takes each record to `follower`. Of the loops in one process, only one `reports` on it."""

    def __init__(
        self, session: Session, follower: Follower, apply: Callable[[Incoming], object], *, reports: bool
    ) -> None:
        self._session, self._follower, self._apply, self._reports = session, follower, apply, reports
        self._partitions = session.partitions(Topic.MODELS, Topic.CONTROL)
        self._reader = session.reader(fetch_max_wait_ms=FETCH_WAIT_MS)
        self._reader.add(dict.fromkeys(self._partitions))
        self._shown = 0

    def catch_up(self) -> None:
        """Read all that has been published until now."""
        ends = self._session.ends(self._partitions)
        for records in self._session.read_to(self._reader, ends):
            self._take(records)
        self._show()

    def poll(self) -> None:
        self._take(self._reader.poll(0))
        self._show()

    def close(self) -> None:
        self._reader.consumer.close()

    def _take(self, records: list[Record]) -> None:
        for record in records:
            skipped = self._follower.skipped
            self._apply(record)
            if self._reports:
                self._session.context.metrics.count_skipped(record.topic, self._follower.skipped - skipped)

    def _show(self) -> None:
        model = self._follower.model
        if self._reports and model and model.version != self._shown:
            self._shown = model.version
            self._session.context.metrics.show_model(model, self._follower.published_at)
            log.info("Model %d is in use, with %s", model.version, count(model.kinds, "kind"))
