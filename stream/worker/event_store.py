"""The tasks of events that one worker holds, and their records on the changelog.

A task's window is long, so a commit writes only the events that it added, as a step. Steps take turns under a
few keys, and the task is written whole before a key is used again. So compaction keeps all that is needed.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable

import msgspec

from taskmix.state.storage.windows import PackedWindow, shared

from ..records.changelog import changelog_records, decode_events, encode_events, last_used, parts_of
from ..records.topics import Outgoing
from ..wire.event_messages import Event
from .held import Held
from .store import Shelf

STEP_KEYS = 16
_STEP_MARK = b"\xfd"  # never in UTF-8


class _Whole(msgspec.Struct):
    window: PackedWindow
    seen: int
    last: float
    untimed: bool
    waiting: dict[str, bytes]
    labelled: bytes
    labelled_count: int
    steps: int


class _Step(msgspec.Struct):
    number: int
    events: tuple[Event, ...]


class EventStore(Shelf[Held]):
    _tombstones = 1 + STEP_KEYS

    def whole(self, held: Held) -> bytes:
        fields = {name: getattr(held, name) for name in _Whole.__struct_fields__}
        fields["window"] = held.own_window()
        return encode_events(_Whole(**fields), held.used)

    def write_all(self, changes: Iterable[tuple[int, bytes, Held]], now: float) -> None:
        """Each is a partition, a key and what is now held there. Most tasks are known, which is quicker."""
        changed = self._changed
        for partition, key, data in changes:
            data.used, held = now, self._held[partition]
            if (before := held.get(key)) is None:
                self.write(partition, key, data, now)
            else:
                held[key], changed[partition, key] = data, changed.pop((partition, key), before)
                held.move_to_end(key)

    def _used(self, data: Held) -> float:
        return data.used

    def _records(self, partition: int, key: bytes, data: Held | None, before: Held | None) -> list[Outgoing]:
        parts = before.parts if before else 0
        if data is None:
            steps = range(min(before.steps if before else 0, STEP_KEYS))
            keys = [(key, parts), *((_step_key(key, step), 1) for step in steps)]
            return [record for own, old in keys for record in changelog_records(partition, own, None, old)]
        news, data.news, data.steps = data.news, (), (before or data).steps
        if before and news is not None and data.loose_steps < STEP_KEYS:
            step = encode_events(_Step(data.steps, news), data.used)
            if parts_of(step) == 1:
                data.steps, data.loose_steps = data.steps + 1, data.loose_steps + 1
                return changelog_records(partition, _step_key(key, before.steps), step, 0)
        whole = self.whole(data)
        data.loose_steps, data.parts = 0, parts_of(whole)
        return changelog_records(partition, key, whole, parts)

    def _restore(self, partition: int, key: bytes, data: bytes | None) -> None:
        key, is_step, _ = key.partition(_STEP_MARK)
        if not is_step:
            self._set(partition, key, None if data is None else _held(data))
        elif data is not None and (held := self._held[partition].get(key)):
            step = decode_events(data, _Step)
            # Any other was written before the task was last written whole, or is followed by that.
            if step.number == held.steps:
                for event in step.events:
                    layout, numbers, texts = event.row
                    event.row = shared(layout), numbers, tuple(map(sys.intern, texts))
                    held.add(event)
                held.news, held.used = (), last_used(data)
                held.steps, held.loose_steps = held.steps + 1, held.loose_steps + 1
                self._set(partition, key, held)


def _step_key(key: bytes, step: int) -> bytes:
    return b"%s%s%d" % (key, _STEP_MARK, step % STEP_KEYS)


def _held(data: bytes) -> Held:
    whole = decode_events(data, _Whole)
    window = whole.window
    window.layouts, window.texts = list(map(shared, window.layouts)), list(map(sys.intern, window.texts))
    fields = msgspec.structs.asdict(whole)
    return Held(**fields, rows=len(window), used=last_used(data), news=(), parts=parts_of(data))
