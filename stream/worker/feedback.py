"""What a worker does with tasks once it has answered them: score the model on them, and learn from them."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from taskmix.state.inference.posterior import Posterior
from taskmix.state.tasks import Ints, Mask, Rows, offsets_of

from ..records.follower import Follower
from ..records.topics import Outgoing
from ..settings import Settings
from ..wire.requests import Requests
from .appends import Grown, Step
from .collector import Collector
from .counts import Tally
from .live_accuracy import LiveAccuracy

log = logging.getLogger(__name__)


class Feedback:
    """A fault here is logged and counted, not raised: it would recur each time its record was read again."""

    def __init__(self, settings: Settings, follower: Follower) -> None:
        self._settings, self._follower = settings, follower
        self._collector = Collector(settings)
        self._live = LiveAccuracy(settings.predict)
        self._forgotten: dict[str, int] = {}  # by id: the last of the messages in hand that forgets it
        self._tasks = self._unlearned = 0  # since the last flush

    def forget(self, steps: list[Step]) -> None:
        """Call this first for each run of messages. Its tasks can then be learned from in any order."""
        self._forgotten = {step.task_id: step.message for step in steps if step.forget}
        for task_id in self._forgotten:
            self._collector.forget(task_id)

    def mismatched(self, requests: Requests) -> None:
        """Tasks without the model's number of features. If they are the majority, the model is replaced."""
        with self._guarded(0):
            self._collector.add(self._follower, requests.ids, requests.tasks, None)

    def whole(self, requests: Requests, posterior: Posterior | None) -> None:
        tasks, model = requests.tasks, self._follower.model
        with self._guarded(int(np.count_nonzero(tasks.sizes))):
            if model and posterior:
                self._live.sample(model, tasks, tasks.sizes > 0)
            self._collector.count(self._follower, tasks, posterior, np.ones(len(tasks)))
            offered = requests.take(self._remembered(requests))
            self._collector.offer(self._follower, offered.ids, offered.tasks)

    def grown(self, grown: Grown, posterior: Posterior | None) -> None:
        requests, fresh, model = grown.requests, grown.added > 0, self._follower.model
        before, new_rows = grown.seen - grown.added, grown.new_rows
        with self._guarded(int(fresh.sum())):
            if model and posterior:
                self._live.sample(model, requests.tasks, fresh)
                weights = Rows(posterior.row_weights.x[new_rows], offsets_of(grown.added))
                posterior = replace(posterior, row_weights=weights)
            new = replace(requests.tasks.keep_rows(new_rows), weights=None)
            self._collector.count(self._follower, new, posterior, (before == 0).astype(float))

            level = self._level(grown.seen)
            due = fresh & ((level == 0) | (level > self._level(before)))
            offered = requests.take(due & self._remembered(requests))
            windows = replace(offered.tasks.keep_rows(offered.tasks.row_weights == 1), weights=None)
            self._collector.offer(self._follower, offered.ids, windows)

    def flush(self, tally: Tally) -> list[Outgoing]:
        self._live.flush(tally)
        try:
            outgoing = self._collector.drain()
        except Exception:
            log.exception("The tasks of one commit were answered but could not be learned from")
            outgoing, self._unlearned = [], self._tasks
            self._collector = Collector(self._settings)
        tally.unlearned_tasks += self._unlearned
        self._tasks = self._unlearned = 0
        return outgoing

    def _level(self, rows: Ints) -> Ints:
        """0 while a task is light, 1 once it is heavy, and one more each time it doubles."""
        level: Ints = np.frexp(rows // self._settings.fit.heavy_rows)[1]
        return level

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
