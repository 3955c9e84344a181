"""The worker: task records go in; replies, dead letters and what the trainer needs come out. No I/O."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from taskmix.state.model.kinds import Model
from taskmix.state.wording import named

from ..records.changelog import is_event_key
from ..records.control import Fields, encode_control
from ..records.topics import Outgoing, Record, Topic
from ..settings import Settings
from ..wire.deadletters import dead_letter
from ..wire.event_messages import is_event
from ..wire.events.registry import Registry
from ..wire.refusals import Reason, Refusal, Room
from .context import Context
from .counts import Tally
from .events import Events
from .placement import PROGRESS_KEY
from .task_messages import TaskMessages

# Records are handled about this many bytes at a time: enough to spread the cost of each numpy call, and
# little enough that the arrays stay in the processor's cache.
SLICE_BYTES = 4 * 2**20


class Worker:
    """After a failed commit it holds changes that did not happen, so the driver must make a new one."""

    def __init__(
        self, settings: Settings, registry: Registry | None = None, room: Room | None = None
    ) -> None:
        self._context = context = Context(settings, room or Room())
        self.follower, self.progress, self.options = context.follower, context.progress, settings.predict
        self._messages, self._homes = TaskMessages(context), context.homes
        self._store = self._messages.appends
        self.events = Events(context, settings.events, registry) if settings.events else None
        self._stores = (self._store, self.events.store, self.events.early) if self.events else (self._store,)
        self._source = settings.events.source if settings.events else None
        self._flushed_events, self._has_withdrawn = 0, False

    @property
    def model(self) -> Model | None:
        return self.follower.model

    @property
    def growing_tasks(self) -> int:
        return len(self._store) + (len(self.events.store) if self.events else 0)

    @property
    def learned_events(self) -> int:
        return self._flushed_events + self._context.tally.events["learned"]

    @property
    def held_bytes(self) -> int:
        return self._store.size + (self.events.size if self.events else 0)

    @property
    def partitions_needed(self) -> int:
        return self._homes.needed

    def follow(self, record: Record) -> None:
        """Take in a record of the models or the control topic."""
        if not self._homes.follow(record):
            self.follower.follow(record)

    def spread_over(self, partition_count: int) -> None:
        """Learn how wide the tasks topic is. One that only forwards from the source must know that too."""
        self._homes.partitions = partition_count

    def assign(self, partition: int, partition_count: int) -> None:
        """Start on one of the tasks topic's partitions. Its changelog must be restored before its tasks."""
        self.spread_over(partition_count)
        self.release(partition)

    def restore(self, record: Record) -> None:
        if record.key == PROGRESS_KEY:
            self.progress.restore(record)
        elif not is_event_key(record.key):
            self._store.restore(record)
        elif self.events:
            self.events.restore(record)

    def release(self, partition: int) -> None:
        for store in self._stores:
            store.release(partition)
        self.progress.release(partition)

    def salvage(self, last_flush_failed: bool) -> Iterator[Outgoing]:
        """The changelog records of all its tasks as they were last committed. It is then of no more use."""
        for store in self._stores:
            yield from store.salvage(last_flush_failed)

    def process(self, records: Sequence[Record], now: float) -> list[Outgoing]:
        """Replies, dead letters and forwarded records: for task messages, then for events, each in order.

        While a schema registry can't be asked it raises `Unreachable`, and then nothing has changed.
        """
        tasks: list[Record] = []
        events, before = list[Record](), list[int]()  # how many events came before each task message
        for record in records:
            if record.topic == self._source or is_event(record):
                events.append(record)
            else:
                tasks.append(record)
                before.append(len(events))
        read = self.events.ready().of_records(events) if self.events else None
        outgoing, forgotten, done = [], list[tuple[int, str]](), 0
        with np.errstate(all="ignore"):  # answers are checked instead
            for part in _slices(tasks):
                written, forgets = self._messages.process(part, now)
                outgoing += written
                forgotten += [(before[done + step.message], step.task_id) for step in forgets]
                done += len(part)
            if self.events and read:
                return outgoing + self.events.process(*read, forgotten, now)
        return outgoing + list(map(self._refuse_event, events))

    def holds(self, task_id: str, now: float) -> bool:
        """Whether this is a growing task of ours."""
        return self._store.find(task_id.encode(), now) is not None

    def peek(self, message: bytes, task_id: str, now: float, explains: bool = False) -> list[Outgoing]:
        """What `process` would return for a task message with this id as its key, while changing nothing.

        A twin does the work, with a copy of that one task.
        """
        context, key = self._context, task_id.encode()
        settings = context.settings.explaining(explains or context.settings.predict.explain)
        twin = TaskMessages(Context(settings, context.room, context.follower))
        twin.appends.change((0, key), self._store.find(key, now))
        with np.errstate(all="ignore"):
            return twin.process([Record(Topic.TASKS, 0, 0, 0, key, message)], now)[0]

    def flush(self, now: float, changelog: bool = True) -> tuple[list[Outgoing], Tally]:
        """What must be committed together with everything that `process` returned since the last flush."""
        context, told = self._context, self.follower.fields
        # Appends and events share the limit: each may have half of it, and what the other does not use.
        half, of_events = context.settings.grow.most_bytes // 2, self.events.size if self.events else 0
        self._store.expire(now, half + max(half - of_events, 0))
        outgoing = self._homes.drain() + self._store.flush(changelog)
        outgoing += self._messages.feedback.flush() + self.progress.flush(context.tally)
        if self.events:
            outgoing += self.events.flush(now, half + max(half - self._store.size, 0), changelog)
        elif told and told != (none := Fields(None, [], [], told.roles)) and not self._has_withdrawn:
            outgoing.append(encode_control(none))  # or `status` would still look for a source
            self._has_withdrawn = True
        tally, context.tally, self._flushed_events = context.tally, Tally(), self.learned_events
        return outgoing, tally

    def _refuse_event(self, record: Record) -> Outgoing:
        self._context.tally.dead_letters[Reason.NO_TASK.value] += 1
        remedy = f"start the service with {named('task')} and {named('target')}, then redrive"
        refusal = Refusal(Reason.NO_TASK, f"it is an event: {remedy}")
        return dead_letter(record, record.value, refusal, self._context.room[Topic.DEAD_LETTER])


def _slices(records: Sequence[Record]) -> Iterator[Sequence[Record]]:
    start = size = 0
    for stop, record in enumerate(records, 1):
        size += len(record.value or b"")
        if size >= SLICE_BYTES or stop == len(records):
            yield records[start:stop]
            start, size = stop, 0
