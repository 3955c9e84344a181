"""Drive a trainer on Kafka: stand by until elected, then learn, publish and save.

The trainers form a consumer group, and the one that owns the models topic's first partition leads. All share
one transactional id, so a new leader bars the old one before it reads which version comes next.
"""

import logging
import time
from collections.abc import Callable
from itertools import chain
from pathlib import Path

from ...http.health import RESTORING
from ...records.follower import Follower
from ...records.topics import Outgoing, Topic
from ...trainer.child_process import Refitter
from ...trainer.trainer import Trainer, current_checkpoint
from .feed import LEDGER_KEY, Feed
from .session import Member, Session, StartAfresh, TopicsChanged

log = logging.getLogger(__name__)

STEP_SECONDS = 0.1
POLL_RECORDS = 256  # few enough that the group is polled often, even while summaries are large
INPUTS = (Topic.SUMMARIES, Topic.RECLUSTER)


def run_trainer(session: Session) -> None:
    """Stand by until elected, and then lead."""
    group = session.join(f"{session.prefix}.trainer", [session.name(Topic.MODELS)])
    folder = Path(session.options.state_dir) / f"{session.prefix}.checkpoints"
    feed, follower, erasures = None, Follower(), 0
    while session.running():
        group.poll(STEP_SECONDS)
        assigned = group.take_assignment()
        if assigned and any(tp.partition == 0 for tp in assigned):
            break
        if assigned is not None and feed is None:
            log.info("Another trainer publishes. This one stands by to take over")
            feed = Feed(session, follower, follower.follow)
        if feed:
            feed.poll()
            if erasures != (erasures := follower.ledger.erasures):
                current_checkpoint(folder, erasures)
            session.look_out(None)
            session.report_contact(group)
    if feed:
        feed.reader.consumer.close()
    if session.running():
        _Leader(session, group, folder).run()


def _erasures(session: Session) -> int:
    """As the control topic counts them."""
    follower = Follower()
    for record in chain.from_iterable(session.read_whole(Topic.CONTROL, [0])):
        if record.key == LEDGER_KEY:
            follower.follow(record)
    return follower.ledger.erasures


class _Leader:
    def __init__(self, session: Session, group: Member, folder: Path) -> None:
        self._session, self._group, self._folder, self._metrics = session, group, folder, session.metrics
        session.pulse.waiting_for, settings, options = RESTORING, session.context.settings, session.options
        self._transactions = session.transactions("trainer")
        trainer = Trainer(settings, refit_seconds=options.refit_seconds, initial=session.context.initial)
        self._trainer, erasures = trainer, _erasures(session)
        # A checkpoint from halfway through the topics could hold what is erased later on.
        self._is_rebuilding = not trainer.restore(folder, erasures) and erasures > 0
        self._feed = Feed(session, trainer.follower, trainer.absorb, lambda: trainer.publisher.exchange)
        session.guard(self._feed.partitions)
        self._feed.start(self._put_back)
        self._refitter = session.cleanup.enter_context(Refitter(options.refit_timeout_seconds))
        self._places = {tp: (topic, tp.partition) for topic in INPUTS for tp in session.partitions(topic)}
        self._drop_stale_offsets()
        self._reader = session.reader({tp: trainer.offsets.get(place) for tp, place in self._places.items()})
        self._backlog = session.cluster.ends(self._places)
        self._saved_at, self._save_failed, self._shown = time.monotonic(), False, trainer.status
        self._asked = self._refits_for = -1  # the order to settle that the backlog is for, and the refit
        for kind, capacity in zip(("light", "heavy"), settings.learn.capacities, strict=True):
            self._metrics["reservoir_capacity_tasks"].labels(kind).set(capacity)

    def run(self) -> None:
        self._session.cleanup.callback(self._metrics.stand_down)
        self._metrics["trainer_active"].set(1)
        log.info("This trainer publishes the models")
        try:
            while self._session.running():
                self._step()
        except TopicsChanged:
            self._save()  # what it has read may not be there to read again
            raise
        self._save()

    def _step(self) -> None:
        self._group.poll(0)
        self._session.look_out(self._reader)
        if (assigned := self._group.take_assignment()) is not None and not any(
            tp.partition == 0 for tp in assigned
        ):
            self._session.check_topics()
            raise StartAfresh("another trainer has taken over")
        self._feed.poll()
        self._absorb()
        self._refit()
        self._settle()
        if records := self._trainer.drain():
            self._transactions.commit(records, self._reader.positions(), self._group.proof)
        is_due = time.monotonic() - self._saved_at > self._session.options.checkpoint_seconds
        if is_due or any(record.topic is Topic.MODELS for record in records):
            self._save()
        self._metrics.show_status(status := self._trainer.status, self._shown)
        self._shown = status
        self._metrics["trainer_lag"].set(self._reader.lag(self._reader.positions()))
        self._session.report_contact(self._group)

    def _put_back(self, lost: list[Outgoing]) -> None:
        if lost:
            # The offset is there to have the broker check that we still lead.
            self._transactions.commit(lost, {self._feed.partitions[0]: 0}, self._group.proof)
        for topic in sorted({record.topic for record in lost}):
            log.warning("%s had lost records, which are now written again", self._session.name(topic))
            self._metrics["mended_total"].labels(topic).inc()

    def _drop_stale_offsets(self) -> None:
        trainer, session = self._trainer, self._session
        for topic in INPUTS:
            if session.is_stale(name := session.name(topic), trainer.topic_ids.get(topic)):
                log.warning("%s was made again, and is read from its start", name)
                trainer.offsets = {place: at for place, at in trainer.offsets.items() if place[0] != topic}
            trainer.topic_ids[topic] = session.topic_ids[name]

    def _absorb(self) -> None:
        records = self._reader.poll(STEP_SECONDS, POLL_RECORDS)
        for record in records:
            skipped = self._trainer.skipped
            self._trainer.absorb(record)
            if skipped := self._trainer.skipped - skipped:
                self._metrics.count_skipped(record.topic, skipped)
        self._metrics["trainer_input_bytes_total"].inc(sum(len(record.value or b"") for record in records))
        # The reader also passes markers, whose expiry is no loss, and goes back if a topic was made anew.
        positions = {self._places[tp]: offset for tp, offset in self._reader.positions().items()}
        if positions != self._trainer.offsets:
            self._trainer.offsets, self._trainer.unsaved = positions, True

    def _refit(self) -> None:
        if outcome := self._refitter.poll():
            if outcome.model:  # versions that the topic has just lost can only be put back ahead of it
                self._session.check_topics()
            self._trainer.finish(outcome)
            self._metrics.show_refit(outcome.seconds, outcome.training)
            self._trainer.publisher.settle(self._refits_for)
        # A refit halfway through a backlog would publish the past.
        if self._reader.reached(self._backlog) and (job := self._trainer.due(time.time())):
            self._refitter.start(job)

    def _settle(self) -> None:
        """Once all that the workers had committed by then is read."""
        trainer = self._trainer
        if not (orders := trainer.publisher.to_settle) or self._refits_for == (offset := min(orders)):
            return
        if self._asked < offset:
            self._asked, self._backlog = max(orders), self._session.cluster.ends(self._places)
        if not self._reader.reached(self._backlog):
            return
        if orders[offset].erases:
            if self._write(trainer.erase):
                trainer.publisher.settle(offset)
        elif job := trainer.due(time.time(), last=True):
            self._refits_for = offset
            self._refitter.start(job)
        elif trainer.running is None:
            trainer.publisher.settle(offset)

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        self._is_rebuilding = self._is_rebuilding and not self._reader.reached(self._backlog)
        if self._trainer.unsaved and not self._is_rebuilding:
            self._write(self._trainer.save)

    def _write(self, save: Callable[[Path], None]) -> bool:
        try:
            save(self._folder)
        except OSError as error:
            if not self._save_failed:
                log.error(
                    "Can't write a checkpoint in %r: %s. Learning goes on, and a restart would rebuild from "
                    "the last checkpoint and the topics. Free space, or change --state-dir",
                    *(str(self._folder), error.strerror or error),
                )
            self._save_failed = True
        else:
            if self._save_failed:
                log.info("Checkpoints are being written again")
            self._save_failed = False
        self._metrics["checkpoints_total"].labels("failed" if self._save_failed else "written").inc()
        return not self._save_failed
