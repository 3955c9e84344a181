"""The tasks that grow by appends, and what `append` and `forget` do to their rows."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from taskmix.state.inference.history import History, stack_histories
from taskmix.state.tasks import Floats, Ints, Mask, Rows, offsets_of

from ..records.changelog import decode_history, encode_history, last_used
from ..wire.refusals import ALONE, Reason, Refusal
from ..wire.requests import Requests
from .context import Context
from .store import EVICTIONS_PER_FLUSH, ByteStore, Place

# Each message is answered from its own copy of the task's rows. So many bytes of copies are made at a time.
COPIED_BYTES = 4 * 2**20


class Step(NamedTuple):
    """A message that appends or forgets, on the partition that holds its task."""

    message: int
    task_id: str
    partition: int
    table: Floats  # (rows, features + 1): x, then y
    query: Floats  # (queries, features)
    append: bool
    forget: bool


@dataclass(frozen=True, eq=False)
class Grown:
    """Steps with one number of features, each with the task's history as that step left it."""

    steps: list[Step]
    histories: list[History]

    @cached_property
    def requests(self) -> Requests:
        """Each step as a whole task."""
        tasks, no = stack_histories(self.histories), np.zeros(len(self.steps), bool)
        asked = [np.empty((0, tasks.features)), *(step.query for step in self.steps if len(step.query))]
        queries = Rows(np.concatenate(asked), offsets_of([len(step.query) for step in self.steps]))
        ids, messages = [step.task_id for step in self.steps], [step.message for step in self.steps]
        return Requests(ids, tasks, queries, np.array(messages), np.full(len(ids), ALONE), no, no)

    @cached_property
    def seen(self) -> Ints:
        """How many rows each task has been sent so far."""
        return np.array([history.seen for history in self.histories])

    @cached_property
    def added(self) -> Ints:
        """How many rows each step added to what is held."""
        return np.array([len(step.table) * step.append for step in self.steps])

    @property
    def new_rows(self) -> Mask:
        """Which rows of `requests` those are."""
        tasks = self.requests.tasks
        return np.arange(len(tasks.y)) >= (tasks.offsets[1:] - self.added)[tasks.owner]


def steps_of(requests: Requests) -> list[Step]:
    """On partition 0, until they are routed."""
    table = np.column_stack([requests.tasks.x, requests.tasks.y])
    rows, queries = pairwise(requests.tasks.offsets.tolist()), pairwise(requests.queries.offsets.tolist())
    tables = (table[start:stop] for start, stop in rows)
    asked = (requests.queries.x[start:stop] for start, stop in queries)
    flags = requests.append.tolist(), requests.forget.tolist()
    return list(map(Step, requests.messages.tolist(), requests.ids, repeat(0), tables, asked, *flags))


class Appends(ByteStore):
    """Tasks are held within limits on their age, number and size."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._options = context.settings.grow

    def find(self, key: bytes, now: float) -> bytes | None:
        """What any partition holds under a key. Nothing is changed."""
        found = (held[key] for held in self._held.values() if key in held)
        return next((data for data in found if not self._is_idle(last_used(data), now)), None)

    def get(self, place: Place, now: float) -> History | None:
        data = self._held[place[0]].get(place[1])
        if data is not None and self._is_idle(last_used(data), now):
            self._evict(last_used(data), place, now)
            return None
        return None if data is None else decode_history(data)

    def put(self, place: Place, history: History, now: float) -> None:
        if self._count >= self._options.max_growing_tasks and place[1] not in self._held[place[0]]:
            self._evict(*self._oldest(), now)
        self.change(place, encode_history(history, now))

    def expire(self, now: float, room: float) -> None:
        """Evict what is due or does not fit in so many bytes."""
        for _ in range(min(EVICTIONS_PER_FLUSH, self._count)):
            used, place = self._oldest()
            is_full = self._count > self._options.max_growing_tasks or self.size > room
            if not (is_full or self._is_idle(used, now)):
                break
            self._evict(used, place, now)

    def apply(
        self, steps: Sequence[Step], features: int | None, now: float
    ) -> tuple[list[Grown], list[Refusal]]:
        """Take the first steps in order, as many as COPIED_BYTES allows. `features` are the model's."""
        groups: defaultdict[int, Grown] = defaultdict(lambda: Grown([], []))
        refusals, copied = [], 0
        for step in steps:
            try:
                history = self._take(step, features, now)
            except Refusal as refusal:
                refusals.append(refusal.at(step.message))
                continue
            group = groups[history.features]
            group.steps.append(step)
            group.histories.append(history)
            if (copied := copied + history.table.nbytes) > COPIED_BYTES:
                break
        return list(groups.values()), refusals

    def _take(self, step: Step, features: int | None, now: float) -> History:
        place = step.partition, step.task_id.encode()
        if step.forget:
            self.change(place, None)
        history = self.get(place, now)
        if history is None:
            history = History(step.table, seen=len(step.table))
        elif (sent := step.query.shape[1] or features or history.features) != history.features:
            problem = f"the rows held for the task have {history.features} features, not {sent}"
            remedy = 'send the same features, or "forget": true to start the task again'
            raise Refusal(Reason.FEATURE_COUNT, f"{problem}: {remedy}")
        elif len(step.table):
            history = history.extended(step.table)
        if step.append and history.seen:
            self.put(place, history.trimmed(self._context.settings.whole_rows), now)
        return history

    def _is_idle(self, used: float, now: float) -> bool:
        return now - used > self._options.task_ttl_seconds

    def _evict(self, used: float, place: Place, now: float) -> None:
        self.change(place, None)
        self._context.tally.growing_evictions["idle" if self._is_idle(used, now) else "capacity"] += 1
