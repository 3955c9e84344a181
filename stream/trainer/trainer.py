"""The trainer: workers' summaries and the time go in; refit jobs, models and sampling thresholds come out."""

import json
import logging
import secrets
from collections import Counter
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from taskmix.state.features.encoding import Encoding
from taskmix.state.model.kinds import Model
from taskmix.state.online.jobs import EventJob, Job, Outcome, Verdict
from taskmix.state.online.learner import EVENTS, Learner
from taskmix.state.storage.checkpoint import FILES_KEPT, read_checkpoint, remove_checkpoints, write_checkpoint
from taskmix.state.storage.model_file import decode_model, encode_model

from ..records.control import Ledger, Sampling, encode_control
from ..records.follower import Follower, topic_of
from ..records.parts import Joiner
from ..records.summaries import EVENTS_KEY, decode_event_summary, decode_summary
from ..records.topics import Outgoing, Record, Topic
from ..settings import Settings
from .intake import CommitRate, Intake
from .publisher import Publisher, log_kinds, log_publication, log_refusal
from .stored_learning import Checkpoint, opened, stored

log = logging.getLogger(__name__)

# Traffic that pauses for this long is learned at once, if it adds this much to what the reservoirs hold.
IDLE_SECONDS = 1.5
IDLE_SHARE = 0.02
# A model fixes the number of features, so a few trial messages must not make one.
LEAST_TASKS = 8
# A first model that the stream has outrun is fitted again instead of published, for up to this long in all.
FIRST_MODEL_SECONDS = 10.0
# After this long a model is replaced even by one that is no better, so that its age still shows trouble.
RENEWAL_SECONDS = 600.0
SECRET_BYTES = 32


@dataclass(frozen=True)
class Status:
    tasks: int  # with rows, ever counted; each append counts as one
    reservoir_tasks: dict[str, int]  # light and heavy
    refits: Counter[str]  # by outcome, by this process
    held: bool
    drift_alarms: int  # by this process
    new_kinds: int = 0  # likewise


def current_checkpoint(folder: Path, erasures: int) -> Checkpoint | None:
    """Those from before the last of so many erasures are deleted."""
    checkpoint = read_checkpoint(folder, Checkpoint)
    if checkpoint is None or checkpoint.erasures >= erasures:
        return checkpoint
    log.warning("Deleting the checkpoints in %r, which may hold tasks that have been erased", str(folder))
    remove_checkpoints(folder)
    return None


class Trainer:
    """Give it the models and control topics up to their ends first, then all four of its topics.

    refit_seconds: refit this often while there are unlearned tasks, and when traffic pauses. With None,
        only counts of tasks bring on a refit.
    initial: the model to publish if there is none yet.
    secret: the hash's key, if neither a checkpoint nor the control topic has one. Default: random.
    encoding: of a table's columns, for the models to carry. Default: that of the model before.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        refit_seconds: float | None = None,
        initial: Model | None = None,
        secret: bytes | None = None,
        encoding: Encoding | None = None,
    ) -> None:
        self._settings, self._refit_seconds = settings, refit_seconds
        self._initial, self._secret, self._encoding = initial, secret, encoding
        self.follower, self._options = Follower(), json.dumps(asdict(settings.fit))
        self.offsets: dict[tuple[Topic, int], int] = {}
        self.topic_ids: dict[Topic, str] = {}  # the driver's, kept with the offsets
        self.unsaved = False
        self.publisher, self._joiner = Publisher(self.follower), Joiner()
        self._intake, self._commit_rate = Intake(settings.learn, settings.fit.heavy_rows), CommitRate()
        self._started = False
        self._announced: Sampling | None = None
        # Whose job is out, with the model's version and the learner's held tasks when it began.
        self.running: tuple[Learner, int, int] | None = None
        self._first_model_seconds = 0.0  # spent on it so far
        self._refits = Counter[str]()
        self.skipped = self._new_kinds = 0  # the follower counts the malformed records of its own topics
        self._arrived = True  # since `due` last looked
        self._arrived_at = self._refitted_at = self._renewed_at = 0.0

    @property
    def model(self) -> Model | None:
        return self.publisher.model

    @property
    def status(self) -> Status:
        leader = self._intake.leader(self.model)
        return Status(
            self._intake.tasks,
            dict(zip(("light", "heavy"), leader.held_tasks if leader else (0, 0), strict=True)),
            self._refits.copy(),
            self.publisher.ledger.held is not None,
            self._intake.alarms,
            self._new_kinds,
        )

    def erase(self, folder: Path) -> None:
        """Leave nothing in the folder from before now, and no task's id in a model. Raises OSError."""
        self._start()
        self.publisher.count_erasure()
        for _ in range(FILES_KEPT):
            self.save(folder)
        remove_checkpoints(folder, FILES_KEPT)

    def absorb(self, record: Record) -> None:
        topic = topic_of(record)
        if topic in (Topic.MODELS, Topic.CONTROL):
            self.follower.follow(record)
            self.publisher.catch_up()
            return
        if record.offset < self.offsets.get((topic, record.partition), 0):
            return
        self._start()
        self.offsets[topic, record.partition] = record.offset + 1
        self.unsaved = self._arrived = True
        try:
            if (value := self._joiner.join(record.value or b"")) is None:
                return
            if topic is Topic.SUMMARIES:
                self._commit_rate.count(record.timestamp)
            if topic is Topic.SUMMARIES and record.key == EVENTS_KEY:
                self._intake.absorb_events(decode_event_summary(value))
            else:
                self._intake.absorb(decode_summary(value), topic is Topic.RECLUSTER, self.model)
        except Exception as error:  # whatever it is, it would recur each time the record was read again
            self.skipped += 1
            record.log_skipped(error)

    def due(self, now: float, *, last: bool = False) -> Job | EventJob | None:
        """The refit to run now, if any. `last` says that the stream has ended."""
        self._obey()
        if self._arrived:
            self._arrived, self._arrived_at = False, now
            self._refitted_at = self._refitted_at or now
        leader, ledger = self._intake.leader(self.model), self.publisher.ledger
        if leader is None or self.running is not None or ledger.held is not None:
            return None
        incumbent = self._incumbent(leader)
        if not (leader.can_challenge(incumbent) and self._is_due(leader, now, last)):
            return None
        self.running, self._refitted_at = (leader, ledger.version, sum(leader.held_tasks)), now
        overdue = last or now - self._renewed_at >= RENEWAL_SECONDS
        self._renewed_at = now if overdue else self._renewed_at
        return leader.job(self._settings.fit, incumbent, ledger.next_id, overdue)

    def finish(self, outcome: Outcome) -> None:
        """Take the outcome of the job that `due` gave."""
        if self.running is None:
            return
        self._obey()
        (learner, version, held_tasks), self.running = self.running, None
        if version != self.publisher.ledger.version:
            log.info("Dropped a refit, because the model changed while it ran")
            learner.distrust(self.publisher.ledger.version)
            return
        if self.model is None and outcome.model is not None:
            self._first_model_seconds += outcome.seconds
            if sum(learner.held_tasks) > 2 * held_tasks and self._first_model_seconds < FIRST_MODEL_SECONDS:
                outcome = Outcome(Verdict.TOO_FEW, "the tasks doubled during the fit, so it starts again")
        if outcome.model is not None:
            self._publish(learner, outcome.model, outcome.examples)
        else:
            log_refusal(outcome)
        if outcome.verdict is not Verdict.TOO_FEW:
            self._refits[Verdict.WITHHELD if outcome.verdict is Verdict.GARBAGE else outcome.verdict] += 1
        learner.conclude(outcome, self.publisher.ledger.version)
        self.unsaved = True

    def drain(self) -> list[Outgoing]:
        """The records to write, in one transaction. If that fails, this trainer is of no more use."""
        self._obey()
        records = self.publisher.drain()
        if sampling := self._intake.new_sampling(self.model, self._announced, self._commit_rate.share):
            self._announced = sampling
            records.append(encode_control(sampling))
        return records

    def save(self, folder: Path) -> None:
        """Write a checkpoint. Raises OSError if the disk fails, and can then carry on."""
        write_checkpoint(folder, self.checkpoint(), 2 if EVENTS in self._intake.learners else 1)
        self.unsaved, self._intake.has_forgotten = self._intake.has_forgotten, False  # the one before is kept

    def checkpoint(self) -> Checkpoint:
        self._start()
        self._intake.file_windows()
        ledger = self.publisher.ledger
        return Checkpoint(
            self._intake.secret,
            [(topic, partition, offset) for (topic, partition), offset in self.offsets.items()],
            self._joiner.waiting,
            self._intake.tasks,
            [stored(learner.lasting_state) for learner in self._intake.learners.values()],
            ledger.version,
            ledger.next_id,
            None if (model := self.publisher.current()) is None else encode_model(model),
            self.topic_ids,
            self._options,
            ledger.erasures,
        )

    def restore(self, folder: Path, erasures: int = 0) -> bool:
        """Take up the newest good checkpoint, if there is one. Call this before anything else."""
        if (checkpoint := current_checkpoint(folder, erasures)) is not None:
            self.resume(checkpoint)
        return checkpoint is not None

    def resume(self, checkpoint: Checkpoint) -> None:
        self.offsets = {(topic, partition): offset for topic, partition, offset in checkpoint.offsets}
        self.topic_ids = checkpoint.topic_ids
        self._joiner = Joiner(checkpoint.parts)
        self._intake.secret, self._intake.tasks = checkpoint.secret, checkpoint.tasks
        for state in map(opened, checkpoint.learners):
            self._intake.learners[state.features] = Learner(self._settings.learn, state)
        self.publisher.ledger = Ledger(checkpoint.version, checkpoint.next_id, erasures=checkpoint.erasures)
        if checkpoint.options not in ("", self._options):
            for learner in self._intake.learners.values():
                learner.reconsider()
        if checkpoint.model is not None:
            self._initial = decode_model(checkpoint.model)

    def _start(self) -> None:
        """Settle what had to wait until the models and control topics had been read."""
        if self._started:
            return
        self._started, self._announced = True, self.follower.sampling
        self._commit_rate = CommitRate(self._announced.share if self._announced else 1.0)
        shared = self._announced.secret if self._announced else None
        known = self._intake.secret or shared or self._secret
        self._intake.secret = known or secrets.token_bytes(SECRET_BYTES)
        self.publisher.start(self._initial)

    def _publish(self, learner: Learner, model: Model, examples: dict[int, list[bytes]]) -> None:
        before, incumbent, next_id = self.model, self._incumbent(learner), self.publisher.ledger.next_id
        if before and not incumbent:  # the refit knew nothing of the quarantine
            model = replace(model, quarantined=before.quarantined)
        encoding = model.encoding or self._encoding or (incumbent.encoding if incumbent else None)
        log_publication(before, self.publisher.publish(replace(model, encoding=encoding)))
        log_kinds(model, next_id, {kind: learner.task_ids(digests) for kind, digests in examples.items()})
        self._new_kinds += int((model.ids >= next_id).sum())

    def _obey(self) -> None:
        self._start()
        if self.publisher.obey():
            self.unsaved = True
            for learner in self._intake.learners.values():
                learner.distrust(self.publisher.ledger.version)
                if self.publisher.ledger.held is None:  # as when a kind goes into quarantine, or out of it
                    learner.hurry()

    def _incumbent(self, learner: Learner) -> Model | None:
        model, roles = self.model, learner.state.roles
        if roles is not None:
            return model if model and model.encoding and model.encoding.predicts(roles.target) else None
        return model if model and model.features == learner.state.features else None

    def _is_due(self, learner: Learner, now: float, last: bool) -> bool:
        state = learner.state
        if not state.unlearned:
            return False
        if last or state.clock >= state.refit_at:
            return True
        if self._refit_seconds is None or (self.model is None and state.clock < LEAST_TASKS):
            return False
        paused = now - self._arrived_at >= IDLE_SECONDS
        worthwhile = state.unlearned >= IDLE_SHARE * sum(learner.held_tasks)
        return (paused and worthwhile) or now - self._refitted_at >= self._refit_seconds
