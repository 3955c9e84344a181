"""Drive a worker on Kafka: restore, answer, and commit outputs with their offsets."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain

from kafka import TopicPartition
from kafka.errors import KafkaError

from taskmix.state.errors import InputError
from taskmix.state.wording import one_line

from ...records.topics import Outgoing, Record, Topic
from ...wire.refusals import Room
from ...worker.worker import Worker
from ..cluster import Offsets
from ..compat import groups
from ..topic_setup import widen
from ..transactions import in_chunks
from .feed import Feed
from .options import milliseconds_of
from .session import POLL_RECORDS, Session, StartAfresh, TopicsChanged
from .waits import PAUSE_SECONDS, HeldBack, Horizon, Pacing

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.1  # how soon a new model, or a signal to stop, is noticed
STEP_SECONDS = 0.25  # polls are sized to take this long to answer, so slow work can't hold up the group
GATHER_SECONDS = 0.025  # between polls, unless more is waiting: numpy costs more by the call than by the row
FRESH_SECONDS = 0.012  # no pause this near a commit, since the next poll gives what was fetched before it
SWEEP_SECONDS = 1.0  # an idle worker is flushed this often, to let growing tasks expire
RESCUE_SECONDS = 2.0  # between tries to write a lost changelog again


_TASKS = Topic.TASKS


class WorkerLoop:
    def __init__(self, session: Session) -> None:
        self._session, self._metrics, context = session, session.metrics, session.context
        worker = self._worker = Worker(context.settings, context.registry, Room(session.room))
        worker.homes.partitions = session.partition_count
        self._metrics["held_limit_bytes"].set(context.settings.grow.most_bytes)
        self._transactions = session.transactions(context.name)
        events = worker.events
        self._feed = Feed(session, worker.follower, worker.follow, events.exchanging if events else None)
        session.guard(session.partitions(Topic.CHANGELOG))
        self._feed.start()
        self._tasks, source = session.name(_TASKS), session.source
        self._inputs, self._missing = [self._tasks], None
        if source and source in session.shapes:
            self._inputs.append(source)
            self._choose_start(source)
        elif source:
            self._missing = f"its source topic {source} to be created"
            log.warning("There is no topic %s: check --source. Waiting for it to be created", source)
        # The first answers should have the model that our own trainer is about to publish.
        while worker.model is None and context.initial and context.pulses["trainer"].waiting_for:
            session.keep_waiting()
            time.sleep(IDLE_SECONDS)
        self._make_room_for_homes()
        worker.progress.tasks_id = session.topic_ids[self._tasks]
        worker.progress.source_id = session.topic_ids.get(source or "", "")
        self._group = session.join(session.prefix, self._inputs, on_revoke=self._let_go)
        self._held_back = HeldBack(self._group, self._answer)
        # An event may be forwarded once, so the tasks topic comes after either input.
        stages = [session.partitions(*self._inputs), session.partitions(_TASKS)]
        self._horizon = events and Horizon(session.cluster, events, stages)
        self._pacing = Pacing(worker.follower, "trainer" in context.pulses)
        self._generation = -1  # of the group, when our partitions were last assigned
        self._committed: Offsets = {}  # of the partitions whose state we hold
        self._done: Offsets = {}  # what the next commit will make of them
        self._paused: set[TopicPartition] = set()  # of the source, until our homes have reached these ends
        self._home_ends: Offsets = {}
        self._outputs: list[Outgoing] = []
        self._timestamps: list[int] = []  # of the messages that those answer
        self._limit = 1
        self._committed_at = self._tended_at = -float("inf")
        self._serving = self._is_flushed_only = self._is_spent = False

    def run(self) -> None:
        self._session.cleanup.callback(self._metrics["assigned_partitions"].set, 0)
        with self._keeping_state():
            while self._session.running():
                self._tend()
                self._step()
            self._commit()

    def _choose_start(self, source: str) -> None:
        """Commit it for all of the source's partitions at once, so that no kill or rebalance can move it."""
        session, cluster, told = self._session, self._session.cluster, self._worker.follower.fields
        start, partitions = session.options.start_at, session.partitions(source)
        has_run = told is not None and told.source == source
        if start == "earliest" or (has_run and start == "latest") or cluster.committed().keys() & partitions:
            return
        since = None if start == "latest" else milliseconds_of(start, "start_at")
        offsets = cluster.starts_at(partitions, since)
        self._transactions.commit([], offsets, session.prefix, session.topic_ids)
        passed = sum(offsets.values()) - sum(cluster.starts(partitions).values())
        log.info("This first start reads %s from %s, and passes over about %d records", source, start, passed)

    def _make_room_for_homes(self) -> None:
        """The tasks topic may have been made again with fewer partitions."""
        if (needed := self._worker.homes.pinned or 1) > self._session.partition_count:
            try:
                widen(self._session.cluster, self._tasks, needed, "its growing tasks need")
            except InputError as error:
                log.error("%s. Until then, their messages are dead letters", error)
            else:
                raise TopicsChanged("the tasks topic has its partitions back")

    def _step(self) -> None:
        wait = min(self._until_commit(), IDLE_SECONDS) if self._outputs else IDLE_SECONDS
        events, lag = self._worker.events, partial(self._group.lag, self._done)
        if is_paced := self._serving and events and self._pacing.waits(events.learned, lag):
            time.sleep(PAUSE_SECONDS)
        records = self._group.poll(wait, 1 if is_paced else self._limit)
        while (assigned := self._group.take_assignment()) is not None:
            self._adopt(assigned)
        if not self._serving:
            return
        drained, gathered_at = len(records) < self._limit, time.monotonic() + GATHER_SECONDS
        if records:
            self._held_back.offer(records)
        self._open_source()
        self._done = self._group.positions()  # which also pass over transaction markers
        is_idle = self._done == self._committed and time.monotonic() - self._committed_at < SWEEP_SECONDS
        if not is_idle and self._until_commit() == 0:
            self._commit()
        elif records and drained and not self._group.lag(self._done):
            time.sleep(max(min(gathered_at - time.monotonic(), self._until_commit() - FRESH_SECONDS), 0))

    def _answer(self, records: list[Record]) -> None:
        start = time.monotonic()
        self._outputs += (outputs := self._worker.process(records, time.time()))
        forwarded = {id(each.value) for each in outputs if each.topic is _TASKS}
        self._timestamps += [
            each.timestamp for each in records if each.topic == self._tasks or id(each.value) not in forwarded
        ]
        if time.monotonic() - start > 2 * STEP_SECONDS:
            self._limit = max(len(records) // 2, 1)
        elif time.monotonic() - start < STEP_SECONDS and len(records) == self._limit:
            self._limit = min(2 * self._limit, POLL_RECORDS)

    def _open_source(self) -> None:
        """Resume the source, and let an event whose home we hold skip the trip through the tasks topic.

        A home passes over any event of a source partition that is older than the last one it has had from
        there. So no event may take that shortcut until all that were forwarded before it have arrived. While
        a home is held back, events had better go the long way.
        """
        events, is_held_back = self._worker.events, self._held_back.outage is not None
        if events and self._paused and (is_held_back or self._group.reached(self._home_ends)):
            events.router.at_hand = set() if is_held_back else {tp.partition for tp in self._home_ends}
            self._group.consumer.resume(*self._paused)
            self._paused = set()

    def _until_commit(self) -> float:
        return max(self._committed_at + self._session.options.commit_ms / 1000 - time.monotonic(), 0)

    def _commit(self) -> None:
        if not self._serving or not self._done:
            return
        session, self._committed_at = self._session, time.monotonic()
        closing, tally = self._worker.flush(time.time())
        self._is_flushed_only = True
        if self._outputs or closing or self._done != self._committed:
            if changes := session.remade([*self._inputs, session.name(Topic.CHANGELOG)]):
                raise TopicsChanged(changes[0])
            records = self._outputs + closing
            self._transactions.commit(records, self._done, self._group.proof, session.topic_ids)
            self._metrics["commits_total"].inc()
            self._metrics["prediction_latency_seconds"].observe(self._timestamps, time.time())
        self._is_flushed_only = False
        self._committed, self._outputs, self._timestamps = dict(self._done), [], []
        self._metrics.count(tally)
        self._show_held()

    def _show_held(self) -> None:
        self._metrics["growing_tasks"].set(self._worker.growing_tasks)
        self._metrics["held_bytes"].set(self._worker.held_bytes)
        self._metrics["consumer_lag"].set(self._group.lag(self._committed))

    def _let_go(self) -> None:
        """Called as our partitions are revoked, which is the last moment that the broker accepts a commit."""
        with self._keeping_state():
            self._commit()
            self._session.check_topics()

    def _tend(self) -> None:
        if time.monotonic() - self._tended_at < IDLE_SECONDS:
            return
        self._tended_at = time.monotonic()
        self._feed.poll()
        if self._serving:
            self._held_back.retry()
            if self._horizon:
                self._horizon.look()
            outage = self._held_back.outage
            self._session.report_contact(self._group, f"a schema: {outage}" if outage else self._missing)
            if self._group.in_contact:
                self._session.look_out(self._group, outage, self._missing)

    def _adopt(self, assigned: set[TopicPartition]) -> None:
        """Keep the state of partitions that nobody else has worked on since we did, and restore the rest."""
        session, group, self._serving = self._session, self._group, False
        session.pulse.waiting_for = "its growing tasks to be restored"
        session.check_topics()
        self._held_back = HeldBack(group, self._answer)
        found = groups.committed(group.consumer, assigned, groups.JOIN_MS)
        starts = {tp: at.offset for tp, at in found.items() if not session.is_stale(tp.topic, at.metadata)}
        group.seek({tp: starts.get(tp) for tp in assigned})
        self._done = group.positions()
        # An event that takes the shortcut leaves no trace in its home's offset.
        missed = session.source and group.proof.generation_id != self._generation + 1
        self._generation = group.proof.generation_id
        for tp in list(self._committed):
            if missed or self._done.get(tp) != self._committed[tp]:
                del self._committed[tp]
                if tp.topic == self._tasks:
                    self._worker.release(tp.partition)
        homes = {tp for tp in assigned if tp.topic == self._tasks}  # the source's partitions have no state
        if self._restore([tp.partition for tp in homes - self._committed.keys()]):
            self._report_unknown_starts(homes - starts.keys() - self._committed.keys())
            self._serve(homes, assigned - homes)

    def _restore(self, partitions: list[int]) -> bool:
        """False if a rebalance came in between. We go on polling, so the group does not wait for us."""
        if not partitions:
            return True
        self._feed.catch_up()  # what these partitions' last owner knew, we must know too
        for partition in partitions:
            self._worker.release(partition)
        for records in self._session.read_whole(Topic.CHANGELOG, partitions):
            for record in records:
                self._worker.restore(record)
            self._group.poll(0)
            if self._group.assigned is not None:
                for partition in partitions:
                    self._worker.release(partition)
                return False
        return True

    def _report_unknown_starts(self, partitions: set[TopicPartition]) -> None:
        for tp in (tp for tp in partitions if self._done[tp] > 0):
            log.warning(
                "The group has no offset for %s [%d], and the records before offset %d have expired. "
                "Starting there. If the group's own offsets expired, some tasks will be answered again",
                *(tp.topic, tp.partition, self._done[tp]),
            )
            self._session.count_expired(tp.topic)

    def _serve(self, homes: set[TopicPartition], sources: set[TopicPartition]) -> None:
        """After a rebalance, while all are paused, and once the last owners' commits are settled."""
        self._committed, self._serving = dict(self._done), True
        if self._worker.events:
            self._worker.events.router.at_hand = set()
        self._paused = sources
        self._home_ends = self._session.cluster.ends(homes) if sources and homes else {}
        self._group.consumer.resume(*homes)
        self._open_source()
        self._metrics["assigned_partitions"].set(len(homes))
        self._show_held()
        log.info("The worker answers partitions %s", sorted(tp.partition for tp in homes))
        if numbers := sorted(tp.partition for tp in sources):
            log.info("The worker reads partitions %s of %s", numbers, self._session.source)
        self._session.report_contact(self._group, self._missing)

    @contextmanager
    def _keeping_state(self) -> Iterator[None]:
        """A failure drops all that we hold, so first see to it that the changelog has it."""
        try:
            yield
        except (KafkaError, StartAfresh):
            session = self._session
            homes = {tp.partition for tp in self._committed if tp.topic == self._tasks}
            if homes and not self._is_spent and self._worker.growing_tasks:
                self._is_spent, losses = True, []
                with suppress(KafkaError):
                    losses = session.remade([session.name(Topic.CHANGELOG)]) or session.losses()
                if losses:
                    self._rescue(homes)
            raise

    def _rescue(self, homes: set[int]) -> None:
        """It tries until it succeeds or is stopped: we may have to wait for someone to create the topic."""
        context, has_warned = self._session.context, False
        context.pulse.waiting_for = "its growing tasks to be written to the changelog again"
        while True:
            try:
                with ExitStack() as cleanup:
                    held = self._worker.salvage(self._is_flushed_only)
                    return _write_back(Session(context, cleanup), held, homes)
            except (InputError, StartAfresh, KafkaError) as error:
                context.pulse.fail(one_line(str(error)), type(error).__name__)
                if not has_warned:
                    log.error("Don't stop this worker: it has the only copy of its growing tasks. %s", error)
                has_warned = True
            context.stop.wait(RESCUE_SECONDS)
            self._session.keep_waiting()


def _write_back(session: Session, held: Iterable[Outgoing], homes: set[int]) -> None:
    """Only keys that the changelog lacks are written, since what it has may be newer."""
    transactions = session.transactions(session.context.name)  # which ends any that we left open
    present = {(r.partition, r.key) for r in chain.from_iterable(session.read_whole(Topic.CHANGELOG, homes))}
    lost, count = (r for r in held if r.partition in homes and (r.partition, r.key) not in present), 0
    for chunk in filter(None, in_chunks(lost)):
        session.pulse.beat()
        transactions.commit(chunk, {}, None)
        count += len(chunk)
    if count:
        name = session.name(Topic.CHANGELOG)
        log.warning("%s had lost %d records, which are now written again", name, count)
        session.metrics["mended_total"].labels(Topic.CHANGELOG).inc()
