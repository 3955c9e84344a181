"""The worker: task records go in; replies, dead letters and what the trainer needs come out. No I/O."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from taskmix.state.errors import InputError
from taskmix.state.model.kinds import Model
from taskmix.state.storage.formats import PARSE_ERRORS, LaterFormat
from taskmix.state.wording import named

from ..records.changelog import is_event_key, is_part, joined
from ..records.control import Fields, encode_control
from ..records.topics import Outgoing, Record, Topic
from ..settings import Settings
from ..wire.deadletters import dead_letter
from ..wire.event_messages import is_event
from ..wire.events.registry import Registry
from ..wire.refusals import Reason, Refusal, Room
from .context import Context, Tally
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
        self.settings, self.follower, self.progress = settings, context.follower, context.progress
        # The driver says how wide the tasks topic is. One that only forwards from the source must do so too.
        self.homes, self._messages = context.homes, TaskMessages(context)
        self.appends = self._messages.appends
        self.events = Events(context, settings.events, registry) if settings.events else None
        self._stores = (self.appends, *((self.events.store, self.events.early) if self.events else ()))
        self._source = settings.events.source if settings.events else None
        self._parts: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)  # restored, but not yet joined
        self._has_withdrawn = False

    @property
    def model(self) -> Model | None:
        return self.follower.model

    @property
    def growing_tasks(self) -> int:
        return len(self.appends) + (len(self.events.store) if self.events else 0)

    @property
    def held_bytes(self) -> int:
        return self.appends.size + (self.events.size if self.events else 0)

    def follow(self, record: Record) -> None:
        """Take in a record of the models or the control topic."""
        self.homes.follow(record)
        self.follower.follow(record)

    def restore(self, record: Record) -> None:
        """A partition's changelog must be restored before its tasks are processed.

        A damaged record is skipped. A later format is an `InputError`, lest the task's rows be lost.
        """
        key, value, parts = record.key or b"", record.value, self._parts[record.partition]
        if key == PROGRESS_KEY:
            return self.progress.restore(record)
        if (store := self.events if is_event_key(key) else self.appends) is None:
            return None
        try:
            if not is_part(key):
                store.restore(record.partition, key, None if value is None else joined(key, value, parts))
            elif value:
                parts[key] = value
            else:
                parts.pop(key, None)
        except LaterFormat:
            raise
        except (InputError, *PARSE_ERRORS) as error:
            self._context.tally.skipped_records["changelog"] += 1
            record.log_skipped(error)

    def release(self, partition: int) -> None:
        for store in self._stores:
            store.release(partition)
        self.progress.release(partition)
        self._parts.pop(partition, None)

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

    def peek(self, message: bytes, task_id: str, now: float, explains: bool = False) -> list[Outgoing]:
        """What `process` would return for a task message with this id as its key, while changing nothing.

        A twin does the work, with a copy of that one task.
        """
        context, key = self._context, task_id.encode()
        settings = self.settings.explaining(True) if explains else self.settings
        twin = TaskMessages(Context(settings, context.room, context.follower))
        twin.appends.change((0, key), self.appends.find(key, now))
        with np.errstate(all="ignore"):
            return twin.process([Record(Topic.TASKS, 0, 0, 0, key, message)], now)[0]

    def flush(self, now: float, changelog: bool = True) -> tuple[list[Outgoing], Tally]:
        """What must be committed together with everything that `process` returned since the last flush."""
        context, told = self._context, self.follower.fields
        # Appends and events share the limit: each may have half of it, and what the other does not use.
        half, of_events = self.settings.grow.most_bytes // 2, self.events.size if self.events else 0
        self.appends.expire(now, half + max(half - of_events, 0))
        outgoing = self.homes.drain() + self.appends.flush(changelog)
        outgoing += self._messages.feedback.flush() + self.progress.flush()
        context.tally.replayed_records, self.progress.replayed = self.progress.replayed, 0
        if self.events:
            outgoing += self.events.flush(now, half + max(half - self.appends.size, 0), changelog)
        elif told and told != (none := Fields(None, [], [], told.roles)) and not self._has_withdrawn:
            outgoing.append(encode_control(none))  # or `status` would still look for a source
            self._has_withdrawn = True
        tally, context.tally = context.tally, Tally()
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
