"""What to remember of a stream, and when to refit. Time is counted in tasks, so a run can be repeated.

After a drift alarm, arriving tasks are on probation until a refit finds new kinds in them, only known ones,
or garbage. Garbage is dropped, and the probation begins again unless traffic has calmed by then.
"""

import logging
from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import exp, log

import msgspec
import numpy as np

from ..features.discovery import Roles
from ..model.kinds import Model
from ..options import FitOptions, LearnOptions
from .drift_alarm import EVENTS_EVIDENCE, Monitor, Scores
from .jobs import EventJob, Job, Outcome, Pace, Verdict
from .memory import Memory, sample_of
from .statistics import Statistics

logger = logging.getLogger(__name__)

# The first refit comes after so many tasks; a smaller stream is fitted when it pauses or ends.
FIRST_TASKS = 32
# A model that came from elsewhere is replaced only by one fitted to, and judged on, about this many.
CHALLENGE_TASKS = 200
# After an alarm, the refit waits for this many tasks, enough to learn a kind with a tenth of them...
MOST_FRESH_TASKS, LEAST_FRESH_TASKS = 4_000, 200
# ...and if they bring new kinds, they are sure of this share of the reservoirs.
FAVOURED_SHARE = 0.25
# Garbage is kept out, and an absent kind kept in, for this share of a half-life. What lasts longer is no
# burst, but the way things are.
PATIENCE = 0.25
# Tasks of events move, so their model is refitted each time the stream has grown by this share.
EVENT_GROWTH = 0.25
# The number of features under which events are filed: theirs is whatever the encoding makes it.
EVENTS = 0


class Probation(msgspec.Struct):
    """What has arrived since an alarm. It is kept apart until a refit has told news from garbage."""

    memory: Memory
    alarm: int  # the clock when it rang
    since: int  # the clock when `memory` was last empty
    over: bool = False  # whether traffic is back to what it was


class Learning(msgspec.Struct):
    """All that a learner knows, which a checkpoint stores."""

    features: int
    settled: Memory
    probation: Probation | None = None
    monitor: Monitor = msgspec.field(default_factory=Monitor)
    clock: int = 0  # tasks seen
    age: float = 0.0  # log 2 for each half-life that has passed
    unlearned: int = 0  # tasks seen, heavy ones received and ids forgotten since the last refit began
    refit_at: int = FIRST_TASKS
    changed_at: int = 0  # the clock when new kinds last came with an alarm
    valid_from: int = 0  # what older versions of the model classified is of no use
    absent_since: dict[int, int] = {}  # the clock, by the id of each dormant kind
    roles: Roles | None = None  # when it learns from events
    openings: int = 0  # times that the reservoirs were opened to all tasks
    pace: Pace = Pace()  # of refits of events
    new_options: int = 0  # how often they have changed since the model was fitted


@dataclass(frozen=True)
class _Pending:
    """What was true when the job that is out began."""

    next_id: int
    unlearned: int
    on_probation: bool  # whether its sample took in tasks on probation
    decisive: bool  # whether those were enough for a verdict
    new_options: int


class Learner:
    """Learns from the tasks that have one number of features."""

    def __init__(self, limits: LearnOptions, state: Learning) -> None:
        self._limits, self.state = limits, state
        wanted = min(MOST_FRESH_TASKS, limits.reservoir_tasks // 2, limits.half_life_tasks // 8)
        self.fresh_tasks = min(max(wanted, LEAST_FRESH_TASKS), limits.refit_tasks)
        self._pending: _Pending | None = None
        for memory in self._memories:
            for reservoir, size in zip(memory.reservoirs, limits.capacities, strict=True):
                if reservoir.capacity != size:
                    reservoir.resize(size)

    @property
    def intake(self) -> Memory:
        """Where arriving tasks go."""
        return self._memories[-1]

    @property
    def _memories(self) -> list[Memory]:
        state = self.state
        return [state.settled] if state.probation is None else [state.settled, state.probation.memory]

    @property
    def held_tasks(self) -> tuple[int, int]:
        """In the light and in the heavy reservoir. Tasks on probation count for the room that there is."""
        light = sum(len(memory.light) for memory in self._memories)
        heavy = sum(len(memory.heavy) for memory in self._memories)
        return min(light, self._limits.reservoir_tasks), min(heavy, self._limits.heavy_reservoir_tasks)

    @property
    def lasting_state(self) -> Learning:
        """The state for a checkpoint, in which a refit that has not ended has not begun."""
        if self._pending is None:
            return self.state
        unlearned = self.state.unlearned + self._pending.unlearned
        return msgspec.structs.replace(self.state, unlearned=unlearned, refit_at=self.state.clock)

    def watch(self, version: int, scores: Scores) -> bool:
        """See how well the tasks that are about to be counted fit. True if that raises the alarm."""
        state = self.state
        if version < state.valid_from or not scores.tasks:
            return False
        if state.roles is not None:
            return self._watch_events(scores)
        if probation := state.probation:
            if not probation.over and state.monitor.calms(scores):
                probation.over = True
                self.hurry()  # a burst is judged as soon as it ends, before good tasks blur it
            return False
        if is_alarm := state.monitor.rings(scores):
            logger.warning(
                "Tasks fit the model worse than they did: collecting fresh ones for an early refit"
            )
            self._begin_probation(alarm=state.clock)
        return is_alarm

    def count(self, tasks: int, version: int, statistics: Statistics | None) -> None:
        state, decay = self.state, tasks * log(2) / self._limits.half_life_tasks
        state.clock += tasks
        state.unlearned += tasks
        state.age += decay
        for memory in self._memories:
            memory.decay(exp(-decay), state.age)
        if version >= state.valid_from:
            self.intake.add(statistics)

    def name(self, digests: Sequence[bytes], task_ids: Iterable[bytes]) -> None:
        """Give the ids of the tasks that were just offered."""
        light, heavy = self.intake.reservoirs
        for digest, task_id in zip(digests, task_ids, strict=True):
            light.name(digest, task_id)
            heavy.name(digest, task_id)

    def task_ids(self, digests: Sequence[bytes]) -> list[str]:
        """Of those among these tasks that are still held."""
        held = ChainMap(*(each.names for memory in self._memories for each in memory.reservoirs))
        return [held[digest].decode(errors="replace") for digest in digests if digest in held]

    def forget(self, digest: bytes, heavy: bool) -> None:
        for memory in self._memories:
            if digest in (reservoir := memory.heavy if heavy else memory.light).entries:
                reservoir.delete(digest)
                self.state.unlearned += 1

    def can_challenge(self, incumbent: Model | None) -> bool:
        """Whether the reservoirs hold enough for a refit to be set against this model."""
        held = sum(self.held_tasks)
        if incumbent is None or self.state.roles is not None:  # a refit of events weighs that itself
            return held > 0
        return held > 0 and held >= min(incumbent.training.tasks / 2, CHALLENGE_TASKS)

    def job(
        self, options: FitOptions, incumbent: Model | None, next_id: int, overdue: bool = False
    ) -> Job | EventJob:
        state, probation = self.state, self.state.probation
        patience, fresh_tasks = PATIENCE * self._limits.half_life_tasks, self.fresh_tasks
        decisive = probation is None or probation.over or state.clock - probation.since >= fresh_tasks
        self._pending = _Pending(next_id, state.unlearned, probation is not None, decisive, state.new_options)
        state.unlearned = 0
        self._schedule()
        if probation is not None and not decisive:
            state.refit_at = min(state.refit_at, probation.since + fresh_tasks)
        if state.roles is not None:
            windows, names = state.settled.windows(), state.settled.light.names | state.settled.heavy.names
            given = incumbent, next_id, state.pace, overdue, names
            return EventJob(options, state.roles, windows, *given, forced=state.new_options > 0)
        return Job(
            options,
            sample_of(state.settled, probation.memory if probation else None, state.features),
            state.settled.statistics,
            incumbent,
            next_id,
            changed_at=state.changed_at,
            clock=state.clock,
            dormant=list(state.absent_since),
            overdue=[kind for kind, since in state.absent_since.items() if state.clock - since >= patience],
            may_reject=probation is None or state.clock - probation.alarm < patience,
        )

    def conclude(self, outcome: Outcome, version: int) -> None:
        """Act on the job's outcome. `version` is that of the model which is in use from now on."""
        pending, self._pending = self._pending, None
        if pending is None:
            return
        model, self.state.pace = outcome.model, outcome.pace
        born = model is not None and bool(model.ids.max() >= pending.next_id)
        if born:
            self.state.valid_from = version
        if outcome.is_afresh:  # refits then come as often as in a young stream
            self.state.changed_at = max(self.state.clock - outcome.training.rows, 0)
            self._schedule()
        if pending.on_probation and (probation := self.state.probation) and (born or pending.decisive):
            self._end_probation(probation, outcome.verdict, born)
        if model is not None:
            self.state.new_options -= pending.new_options
            self._adopt(model, outcome)

    def distrust(self, version: int) -> None:
        """Drop all that was gathered under the models before this version, and the job that is out."""
        self.state.valid_from, self.state.monitor, self.state.absent_since = version, Monitor(), {}
        self.state.unlearned += 1 if self._pending is None else self._pending.unlearned
        self._pending, self.state.pace = None, Pace()
        for memory in self._memories:
            memory.statistics = None

    def hurry(self) -> None:
        """Have the next refit fall due now."""
        self.state.refit_at = self.state.clock

    def reconsider(self) -> None:
        """The options have changed."""
        self.state.new_options += 1
        self.state.unlearned += 1
        self.hurry()

    def _watch_events(self, scores: Scores) -> bool:
        """A task's window holds its old events and its new, so none can be put on probation."""
        state = self.state
        state.monitor.unsettle()  # so only a large rise counts
        if not state.monitor.rings(scores, EVENTS_EVIDENCE):
            return False
        logger.warning("Events fit the model worse than they did: refitting early")
        state.monitor, state.pace = Monitor(), state.pace.hurried()
        state.refit_at = min(state.refit_at, state.clock + LEAST_FRESH_TASKS)
        return True

    def _schedule(self) -> None:
        state = self.state
        gap = max(int((state.clock - state.changed_at) * (EVENT_GROWTH if state.roles else 1)), FIRST_TASKS)
        state.refit_at = state.clock + min(gap, self._limits.refit_tasks)

    def _begin_probation(self, alarm: int) -> None:
        state = self.state
        state.probation = Probation(Memory.empty(*self._limits.capacities), alarm, state.clock)
        self._schedule()  # a young stream doubles sooner than it fills the probation
        state.refit_at = min(state.refit_at, state.clock + self.fresh_tasks)
        state.openings += 1

    def _end_probation(self, probation: Probation, verdict: Verdict, has_new_kinds: bool) -> None:
        state = self.state
        if has_new_kinds:
            probation.memory.statistics = None  # the new kinds' tasks were filed under the old ones
            state.changed_at = probation.since
            self._schedule()
            state.settled.merge(probation.memory, FAVOURED_SHARE)
            state.probation, state.monitor = None, Monitor()
        elif verdict in (Verdict.PUBLISHED, Verdict.WITHHELD):
            state.settled.merge(probation.memory, 0.0)
            state.probation, state.monitor = None, Monitor(state.monitor.usual if probation.over else None)
        elif verdict is Verdict.GARBAGE and probation.over:
            state.probation, state.monitor = None, Monitor(state.monitor.usual)
        elif verdict is Verdict.GARBAGE:
            self._begin_probation(probation.alarm)

    def _adopt(self, model: Model, outcome: Outcome) -> None:
        state, seeds = self.state, outcome.seeds
        kept = model.ids if seeds is None else np.setdiff1d(model.ids, seeds.ids)
        state.monitor.unsettle()
        state.absent_since = {kind: state.absent_since.get(kind, state.clock) for kind in outcome.dormant}
        for memory in self._memories:
            if memory.statistics is not None:
                memory.statistics = memory.statistics.take(np.isin(memory.statistics.ids, kept))
        if seeds is not None:
            state.settled.add(replace(seeds, outliers=0.0))
        if outcome.purged:
            for reservoir in state.settled.reservoirs:
                for digest in outcome.purged:
                    reservoir.delete(digest)
                reservoir.resize(reservoir.capacity)
            state.openings += 1
