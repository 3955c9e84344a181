"""The trainer's side of sampling: it files workers' summaries, and tells workers which tasks to send."""

from dataclasses import replace
from math import ceil, log2

import numpy as np

from taskmix.state.inference.posterior import classify
from taskmix.state.inference.quarantine import screened
from taskmix.state.model.kinds import Model
from taskmix.state.online.learner import EVENTS, Learner, Learning
from taskmix.state.online.memory import Memory, digests_of
from taskmix.state.online.statistics import Statistics, gather
from taskmix.state.options import LearnOptions
from taskmix.state.storage.windows import Window, checked_windows

from ..records.control import Admission, Sampling, opening_admission
from ..records.summaries import EventSummary, Summary

# Tasks with different numbers of features are learned apart, so that the commonest can win, not the first.
MAX_LEARNERS = 3
# A published threshold is this much too generous, so that it stays good while the true one wanders.
HEADROOM = 1.2
# So many commits a second, of all workers together, may bring their quota of tasks.
FULL_COMMITS = 50
# The busiest of so many seconds counts, so a worker whose clock is wrong can't hide the others.
SECONDS_KEPT = 8
LEAST_SHARE = 2.0**-20


class Intake:
    def __init__(self, options: LearnOptions, heavy_rows: int) -> None:
        self._options, self._heavy_rows, self.secret = options, heavy_rows, b""
        self._unfiled: dict[bytes, tuple[bytes, Window]] = {}  # by task id, as it came and as it was read
        self.learners: dict[int, Learner] = {}  # by number of features
        self.tasks = self.alarms = 0
        self.has_forgotten = False  # until the caller clears it

    def leader(self, model: Model | None) -> Learner | None:
        """The learner that has seen most, if that is more than the tasks behind a model of other features.

        Once there are events, theirs leads.
        """
        if EVENTS in self.learners:
            self.file_windows()
            return self.learners[EVENTS]
        best = max(self.learners.values(), key=lambda learner: learner.state.clock, default=None)
        if model is None or (best is not None and best.state.clock > model.training.tasks):
            return best
        return self.learners.get(model.features)

    def absorb(self, summary: Summary, heavy: bool, model: Model | None) -> None:
        if summary.forgotten:
            self.has_forgotten = True
            self.file_windows()
            for digest in digests_of(self.secret, summary.forgotten):
                for learner in self.learners.values():
                    learner.forget(digest, heavy)
        if not summary.features:
            return
        learner = self._learner(summary.features, model)
        self.tasks += summary.tasks
        if summary.scores is not None:
            self.alarms += learner.watch(summary.version, summary.scores)
        if summary.tasks or summary.statistics is not None:
            learner.count(summary.tasks, summary.version, _statistics_of(summary, model))
        if (candidates := summary.candidates) is not None:
            digests = digests_of(self.secret, candidates.ids)
            learner.intake.offer(digests, candidates.tasks, heavy, learner.state.clock, learner.state.age)
            learner.state.unlearned += heavy * len(digests)  # they may come after their summary's refit
            learner.name(digests, candidates.ids)

    def absorb_events(self, summary: EventSummary) -> None:
        """Its windows wait to be filed, since in a backlog the next summary mostly extends them."""
        sent = list(summary.windows.values())
        windows = dict(zip(summary.windows, zip(sent, checked_windows(sent), strict=True), strict=True))
        roles, learner = summary.roles, self.learners.get(EVENTS)
        if learner is None and not (summary.events or sent):
            return
        if summary.erased or summary.amended or (learner and learner.state.roles != roles):
            self.file_windows()
        if learner is None or not (learner.state.roles and learner.state.roles.names_the_same(roles)):
            learner = self._new_learner(EVENTS)
        if learner.state.roles not in (None, roles):
            learner.reconsider()
        learner.state.roles = roles
        self.has_forgotten |= bool(summary.erased)
        for digest in digests_of(self.secret, summary.erased):
            learner.forget(digest, heavy=False)
            learner.forget(digest, heavy=True)
        amended = summary.amended
        for digest, amendments in zip(digests_of(self.secret, amended), amended.values(), strict=True):
            learner.intake.amend(digest, amendments)
            learner.state.unlearned += 1
        self.tasks += summary.events
        if scores := summary.opened_scores():
            self.alarms += learner.watch(summary.version, scores)
        learner.count(summary.events, 0, None)
        learner.state.unlearned += len(windows)
        held = {task_id: self._unfiled[task_id][1].rows for task_id in windows if task_id in self._unfiled}
        self.file_windows([name for name, rows in held.items() if not windows[name][1].rows.startswith(rows)])
        self._unfiled |= windows

    def file_windows(self, task_ids: list[bytes] | None = None) -> None:
        """Of these tasks, or of all. Call it before the reservoirs are read."""
        if task_ids := list(self._unfiled) if task_ids is None else task_ids:
            learner, digests = self.learners[EVENTS], digests_of(self.secret, task_ids)
            offered = dict(zip(digests, map(self._unfiled.pop, task_ids), strict=True))
            learner.intake.offer_windows(offered, self._heavy_rows, learner.state.clock, learner.state.age)
            learner.name(digests, task_ids)

    def new_sampling(self, model: Model | None, announced: Sampling | None, share: float) -> Sampling | None:
        """What workers should be told, unless what they were last told still serves."""
        light, heavy = (opening_admission(size, share) for size in self._options.capacities)
        if (leader := self.leader(model)) is None:
            serves = announced and announced.secret == self.secret
            return None if serves else Sampling(self.secret, 0, 0, light, heavy)
        state = leader.state
        if state.probation is not None:
            light = opening_admission(leader.fresh_tasks, share)
        old = announced if announced and announced.features == state.features else None
        light = _admission(light, leader.intake.light.threshold(state.age), old.light if old else None)
        heavy = _admission(heavy, leader.intake.heavy.threshold(state.age), old.heavy if old else None)
        sampling = Sampling(self.secret, state.openings, state.features, light, heavy, share=share)
        return None if sampling == announced else sampling

    def _learner(self, features: int, model: Model | None) -> Learner:
        if features not in self.learners and len(self.learners) >= MAX_LEARNERS:
            rivals = self.learners.keys() - {EVENTS, model and model.features}
            del self.learners[min(sorted(rivals), key=lambda width: self.learners[width].state.clock)]
        return self.learners.get(features) or self._new_learner(features)

    def _new_learner(self, features: int) -> Learner:
        state = Learning(features, Memory.empty(*self._options.capacities))
        self.learners[features] = Learner(self._options, state)
        return self.learners[features]


def _admission(opening: Admission, needed: float, announced: Admission | None) -> Admission:
    if announced is not None and needed <= announced.threshold <= HEADROOM**2 * needed:
        return Admission(announced.threshold, opening.allowance)
    return Admission(min(HEADROOM * needed, 1.0), opening.allowance)


def _statistics_of(summary: Summary, model: Model | None) -> Statistics | None:
    """The summary's statistics for the kinds of the model in use."""
    if model is None or model.features != summary.features:
        return None
    if (statistics := summary.statistics) is not None:
        same = statistics.ids.tolist() == model.ids.tolist()
        return statistics if same else statistics.take(np.isin(statistics.ids, model.ids))
    if (rows := summary.classified) is None:
        return None
    posterior = screened(model, rows.tasks, classify(model, rows.tasks))
    # The worker's probabilities are the better ones: it knew a growing task's earlier rows.
    if np.array_equal(rows.ids, model.ids):
        posterior = replace(posterior, probabilities=rows.probabilities, outlier=rows.outlier)
    return gather(model, rows.tasks, posterior, rows.shares)


class CommitRate:
    """It goes by the summaries' own timestamps, so a backlog that is read quickly does not raise it."""

    def __init__(self, share: float = 1.0) -> None:
        self._commits = {0: FULL_COMMITS / max(share, LEAST_SHARE)}  # by second, the first seen first

    def count(self, timestamp_ms: int) -> None:
        if (second := timestamp_ms // 1000) > 0:
            self._commits[second] = self._commits.get(second, 0) + 1
            if len(self._commits) > SECONDS_KEPT:
                del self._commits[next(iter(self._commits))]

    @property
    def share(self) -> float:
        """A power of two, so that it seldom changes."""
        return 2.0 ** -max(ceil(log2(max(self._commits.values()) / FULL_COMMITS)), 0)
