"""What a worker does with tasks once it has answered them: score the model on them, and learn from them."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from taskmix.state.inference.posterior import Posterior, bounded
from taskmix.state.inference.prediction import pooled_regression
from taskmix.state.inference.quarantine import predict_screened
from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Floats, Ints, Mask, Rows, Tasks, offsets_of

from ..records.topics import Outgoing
from ..wire.requests import Requests
from .appends import Grown, Step
from .collector import Collector
from .context import LIVE_MODELS, Context, Tally

log = logging.getLogger(__name__)

# Live accuracy is that of a sample of rows, each predicted before anything is learned from it. The first
# tasks of each commit are all scored, so that a quiet stream has a figure; then one in fifty.
ALWAYS_SCORED = 16
SAMPLED_SHARE = 0.02
# Multiples of this fall evenly in [0, 1) without a period that a round-robin sender could fall in step with.
GOLDEN_RATIO = (5**0.5 - 1) / 2
# A miss counts as at most this many deviations of the pooled regression, or one wild label would swamp all.
LARGEST_MISS = 4.0
# An event's counts in full, unless its label is this many deviations from every prediction.
WILD_MISS = 100.0

Line = tuple[Floats, Floats]  # the pooled regression's predictions, and their deviations


class Feedback:
    """A fault here is logged and counted, not raised: it would recur each time its record was read again."""

    def __init__(self, context: Context) -> None:
        self._context, self._settings, self._follower = context, context.settings, context.follower
        self._collector = Collector(self._settings, self._follower)
        self._scored: defaultdict[Model, list[Tasks]] = defaultdict(list)  # each task on its last row
        self._seen = self._seen_at_commit = 0  # tasks that could have been scored
        self._forgotten: dict[str, int] = {}  # by id: the last of the messages in hand that forgets it
        self._tasks = self._unlearned = 0  # since the last flush

    def forget(self, forgets: list[Step]) -> None:
        """Call this first for each run of messages. Its tasks can then be learned from in any order."""
        self._forgotten = {step.task_id: step.message for step in forgets}
        for task_id in self._forgotten:
            self._collector.forget(task_id)

    def mismatched(self, requests: Requests) -> None:
        """Tasks without the model's number of features. If they are the majority, the model is replaced."""
        with self._guarded(0):
            self._collector.add(requests.ids, requests.tasks, None)

    def whole(self, requests: Requests, posterior: Posterior | None) -> None:
        tasks, model = requests.tasks, self._follower.model
        with self._guarded(int(np.count_nonzero(tasks.sizes))):
            if model and posterior:
                self._sample(model, tasks, tasks.sizes > 0)
            self._collector.count(tasks, posterior, np.ones(len(tasks)))
            offered = requests.take(self._remembered(requests))
            self._collector.offer(offered.ids, offered.tasks)

    def grown(self, grown: Grown, posterior: Posterior | None) -> None:
        requests, fresh, model = grown.requests, grown.added > 0, self._follower.model
        before, new_rows = grown.seen - grown.added, grown.new_rows
        with self._guarded(int(fresh.sum())):
            if model and posterior:
                self._sample(model, requests.tasks, fresh)
                weights = Rows(posterior.row_weights.x[new_rows], offsets_of(grown.added))
                posterior = replace(posterior, row_weights=weights)
            new = replace(requests.tasks.keep_rows(new_rows), weights=None)
            self._collector.count(new, posterior, (before == 0).astype(float))

            level = self._level(grown.seen)
            due = fresh & ((level == 0) | (level > self._level(before)))
            offered = requests.take(due & self._remembered(requests))
            windows = replace(offered.tasks.keep_rows(offered.tasks.row_weights == 1), weights=None)
            self._collector.offer(offered.ids, windows)

    def flush(self) -> list[Outgoing]:
        scored, self._scored, self._seen_at_commit = self._scored, defaultdict(list), self._seen
        for model, tasks in scored.items():
            try:
                with np.errstate(all="ignore"):
                    self._score(model, Tasks.concatenate(tasks))
            except Exception:  # a figure is not worth a commit
                log.exception("The live accuracy of one commit could not be measured")
        try:
            outgoing = self._collector.drain()
        except Exception:
            log.exception("The tasks of one commit were answered but could not be learned from")
            outgoing, self._unlearned = [], self._tasks
            self._collector = Collector(self._settings, self._follower)
        self._context.tally.unlearned_tasks += self._unlearned
        self._tasks = self._unlearned = 0
        return outgoing

    def _sample(self, model: Model, tasks: Tasks, fresh: Mask) -> None:
        """Consider the tasks whose last row is `fresh`: new to the model and to the task."""
        candidates = np.flatnonzero(fresh)
        turns = self._seen + np.arange(len(candidates))
        self._seen += len(candidates)
        chosen = (turns < self._seen_at_commit + ALWAYS_SCORED) | (turns * GOLDEN_RATIO % 1 < SAMPLED_SHARE)
        if chosen.any():
            self._scored[model].append(tasks.take(candidates[chosen]))

    def _score(self, model: Model, tasks: Tasks) -> None:
        is_last = np.isin(np.arange(len(tasks.y)), tasks.offsets[1:] - 1)
        earlier, asked = tasks.keep_rows(~is_last), tasks.keep_rows(is_last)
        answers = predict_screened(model, earlier, asked, self._settings.predict)
        assert answers.posterior is not None
        last = np.where(earlier.sizes > 0, np.append(0, earlier.y)[earlier.offsets[1:]], np.nan)
        # Judged by the earlier rows alone, as the sender would have been told, so a miss can't excuse itself.
        counted, pooled = answers.posterior.outlier <= 0.5, pooled_regression(model, asked)
        score(self._context.tally, asked.y, answers.numbers, pooled, last, counted, LARGEST_MISS)

    def _level(self, rows: Ints) -> Ints:
        """0 while a task is light, 1 once it is heavy, and one more each time it doubles."""
        return np.asarray(np.frexp(rows // self._settings.fit.heavy_rows)[1])

    def _remembered(self, requests: Requests) -> Mask:
        """Which tasks no later message forgets."""
        if not self._forgotten:
            return np.ones(len(requests), bool)
        return requests.messages >= np.array([self._forgotten.get(task_id, -1) for task_id in requests.ids])

    @contextmanager
    def _guarded(self, tasks: int) -> Iterator[None]:
        self._tasks += tasks
        try:
            yield
        except Exception:
            self._unlearned += tasks
            log.exception("Tasks were answered but could not be learned from")


def score(
    tally: Tally, y: Floats, numbers: Floats, line: Line, last: Floats, counted: Mask, wild: float
) -> None:
    """`numbers` starts with the predictions and their bounds. `last` is the label before each, or NaN."""
    y, (pooled, deviation) = bounded(y, 0.0), line
    misses = np.abs(y - np.stack([numbers[0], pooled, np.where(np.isnan(last), pooled, last)]))[:, counted]
    limits = deviation[counted] * np.where(misses.min(axis=0) < wild * deviation[counted], wild, LARGEST_MISS)
    for name, error in zip(LIVE_MODELS, np.sum(np.fmin(misses, limits) ** 2, axis=1).tolist(), strict=True):
        tally.live_squared_error[name] += error
    tally.live_rows += int(counted.sum())
    tally.live_covered_rows += int(np.sum(counted & (numbers[1] <= y) & (y <= numbers[2])))
