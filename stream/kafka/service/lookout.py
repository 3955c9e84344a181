"""Notice, while a loop runs, that its topics have changed or that its input waits in vain."""

from __future__ import annotations

import time
from contextlib import suppress

from kafka import TopicPartition
from kafka.errors import KafkaError

from ...http.health import Stall
from ..cluster import open_transactions
from .reader import Reader
from .session import Session

LOOK_SECONDS = 2.0


class Lookout:
    def __init__(self, session: Session, reader: Reader | None = None) -> None:
        self._session, self._reader = session, reader
        self._pulse = session.context.pulse
        self._looked_at = time.monotonic()
        self._began, self._patience = self._pulse.clock, session.context.options.stall_seconds
        self._waiting: dict[TopicPartition, tuple[int, float]] = {}  # at which offset, and since when
        session.cleanup.callback(setattr, self._pulse, "blocked", None)

    def look(self, outage: str | None = None, awaited: str | None = None) -> None:
        """Call it often, with why the loop holds input back and what input it lacks. Raises TopicsChanged."""
        if time.monotonic() - self._looked_at < LOOK_SECONDS:
            return
        with suppress(KafkaError):  # the loop notices a broker that is away, and says so
            self._session.check_topics()
            overdue = awaited and self._pulse.clock - self._began > self._patience
            self._pulse.blocked = self._blockage(outage) or (
                Stall("outage", f"still waits for {awaited}") if overdue else None
            )
        self._looked_at = time.monotonic()

    def _blockage(self, outage: str | None) -> Stall | None:
        progress, now = self._reader.progress() if self._reader else {}, self._pulse.clock
        ends, before = self._session.ends(progress), self._waiting
        self._waiting = {
            tp: before[tp] if tp in before and before[tp][0] == offset else (offset, now)
            for tp, offset in progress.items()
            if offset < ends[tp]
        }
        patience = self._patience
        if not (stuck := sorted(tp for tp, (_, since) in self._waiting.items() if now - since > patience)):
            return None
        for transaction in open_transactions(self._session.admin, stuck):
            if transaction.offset <= progress[transaction.place]:
                return Stall("open_transaction", f"is blocked: {transaction}")
        tp = stuck[0]
        waiting = f"has not got past offset {progress[tp]} of {tp.topic} [{tp.partition}] for {patience:g} s"
        if outage:
            return Stall("outage", f"{waiting}: {outage}")
        return Stall("stuck", f"{waiting}, though it ends at {ends[tp]}: the broker sends nothing")
