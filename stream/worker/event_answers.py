"""From a run of events to their replies: onward from a carry where that can be, and else from all rows."""

from __future__ import annotations

from itertools import repeat
from typing import Any

import numpy as np
from msgspec import UNSET

from taskmix.state.inference.moving.carry import Carry, Slot
from taskmix.state.inference.onward import odd_labels, predict_onward
from taskmix.state.inference.prediction import Answers
from taskmix.state.model.kinds import Model
from taskmix.state.storage.windows import PackedWindow, unpacked
from taskmix.state.tasks import Floats, Ints, Mask, Tasks, offsets_of, slices_of, spans_of

from ..settings import Settings
from ..wire.event_messages import EventReply
from ..wire.replies import Replies
from ..wire.requests import Requests
from .answering import answer
from .event_tasks import Run

# Earlier rows are worked on about so many at a time, which bounds memory and keeps them in the cache.
PART_ROWS = 2**13
# A task's carry is kept if it takes no more than this for each row held. Few rows are quickly filtered again.
CARRY_BYTES_A_ROW = 1024


class Answered:
    def __init__(self, model: Model | None, carry: Carry, run: Run, settings: Settings) -> None:
        self._model, self._carry, self._run, self._settings = model, carry, run, settings
        self._encoding, count = model.encoding if model else None, len(run.events)
        rows = PackedWindow.of_rows([event.row for event in run.events], False)
        self.asked = unpacked([rows]).encoded(self._encoding)  # each event as a task of one row
        self.numbers = np.empty((4, count))  # the predictions, their bounds, and the p-values
        self.probabilities, self.outlier = np.empty((count, model.kinds if model else 0)), np.ones(count)
        self._is_open = np.ones(count, bool)
        self._held, self._owner = run.held, run.owner

    @classmethod
    def of(cls, model: Model | None, carry: Carry, run: Run, settings: Settings) -> Answered:
        found = cls(model, carry, run, settings)
        if model and model.dynamics and not model.in_quarantine and found.asked.times is not None:
            found._go_onward(model)
        rest = np.flatnonzero(found._is_open)
        rest = rest[np.argsort(found._owner[rest], kind="stable")]
        for part in slices_of(offsets_of(run.rows[rest] + 1), PART_ROWS):
            found._note(rest[part], found.from_all_rows(rest[part]).answers)
        if not all(
            np.isfinite(each).all() for each in (found.numbers[:3], found.probabilities, found.outlier)
        ):
            raise FloatingPointError("the answer is not finite")
        return found

    def from_all_rows(self, events: Ints) -> Replies:
        """By the path that every task takes."""
        run, (tasks, which) = self._run, np.unique(self._owner[events], return_inverse=True)
        known = self._earlier(tasks, which, run.rows[events])
        requests = Requests.plain(
            [run.events[at].task_id for at in events.tolist()], known, self.asked.take(events)
        )
        return answer(self._model, requests, self._settings, run.seen[events])

    def replies(self) -> list[EventReply]:
        model, run, numbers = self._model, self._run, self.numbers
        if model is None:
            numbers = np.where(run.seen > 0, numbers, None)  # type: ignore[call-overload]
        kinds: Any = model.ids[self.probabilities.argmax(axis=1)].tolist() if model else repeat(None)
        version = int(model.version) if model else 0
        return [
            EventReply(
                task_id=event.task_id,
                event_id=UNSET if event.event_id is None else event.event_id,
                time=UNSET if event.stated_time is None else event.stated_time,
                prediction=prediction,
                lower=lower,
                upper=upper,
                rows=rows,
                component=kind,
                outlier=outlier,
                model_version=version,
                actual=UNSET if event.label is None else event.label,
                p_value=UNSET if event.label is None else p_value,
                event=UNSET if event.kept is None else event.kept,
            )
            for event, prediction, lower, upper, p_value, rows, kind, outlier in zip(
                run.events, *numbers.tolist(), run.seen.tolist(), kinds, self.outlier.tolist(), strict=False
            )
        ]

    def anomalous(self, level: float) -> Mask:
        """Which replies have a p-value, and one below the level."""
        run = self._run
        has_one = run.labelled & ((run.seen > 0) | (self._model is not None))
        return np.asarray(has_one & (self.numbers[3] < level))

    def _earlier(self, tasks: Ints, which: Ints, sizes: Ints) -> Tasks:
        """For each of `which`, so many of the first rows of that one of the tasks."""
        windows = [self._held[task].window for task in tasks.tolist()]
        rows, offsets = spans_of(offsets_of(list(map(len, windows)))[which], sizes)
        return unpacked(windows).encoded(self._encoding).regrouped(rows, offsets)

    def _go_onward(self, model: Model) -> None:
        run, owner, times = self._run, self._owner, self.asked.times
        assert times is not None
        order = np.argsort(owner, kind="stable")
        offsets = offsets_of(np.bincount(owner))
        sizes = run.rows[order[offsets[:-1]]]
        slots = self._carry.slots([held.slot for held in self._held])
        for held, slot in zip(self._held, slots, strict=True):
            held.slot = slot
        fresh = np.array([slot.size for slot in slots]) != sizes
        is_odd = odd_labels(model, self.asked) & run.labelled
        for part in slices_of(offsets_of(sizes * fresh + np.diff(offsets)), PART_ROWS):
            events, tasks = order[offsets[part.start] : offsets[part.stop]], np.arange(part.start, part.stop)
            earlier = self._earlier(
                tasks[fresh[part]], np.cumsum(fresh[part]) - fresh[part], (sizes * fresh)[part]
            )
            if earlier.times is None:
                continue
            latest = np.where(fresh[part], -np.inf, [slot.latest for slot in slots[part]])
            np.maximum.at(latest, earlier.owner, earlier.times)
            own = owner[events] - part.start
            events = events[_in_order(own, times[events], latest, run.learned[events], is_odd[events])]
            self._onward(model, events, earlier, latest, slots[part], part.start)

    def _onward(
        self, model: Model, events: Ints, earlier: Tasks, latest: Floats, slots: list[Slot], first: int
    ) -> None:
        """`earlier`, `latest` and `slots` are of the tasks from the `first` on."""
        run, own = self._run, self._owner[events] - first
        counts = np.bincount(own, minlength=len(slots))
        if not len(tasks := np.flatnonzero(counts)):
            return
        if len(tasks) < len(slots):
            earlier, slots = earlier.take(tasks), [slots[task] for task in tasks.tolist()]
        for slot in slots:
            slot.size = -1  # until the carry is whole again
        asked, learned = self.asked.regrouped(events, offsets_of(counts[tasks])), run.learned[events]
        rows, options = np.array([slot.row for slot in slots]), self._settings.predict
        found = predict_onward(model, earlier, asked, learned, run.rows[events], self._carry, rows, options)
        self._note(events, found.answers)
        self.probabilities[events], self.outlier[events] = found.probabilities, found.outlier
        self._is_open[events] = ~found.valid

        assert asked.times is not None
        np.maximum.at(latest, own[learned], asked.times[learned])
        sizes = (run.rows[events] + learned)[asked.offsets[1:] - 1]
        kept = np.logical_and.reduceat(found.valid, asked.offsets[:-1])
        kept &= sizes * CARRY_BYTES_A_ROW >= self._carry.bytes_a_task
        sizes[~kept] = -1
        for slot, size, time in zip(slots, sizes.tolist(), latest[tasks].tolist(), strict=True):
            slot.size, slot.latest = size, time
        for task in (first + tasks[~kept]).tolist():
            self._held[task].slot = None

    def _note(self, events: Ints, answers: Answers) -> None:
        self.numbers[:, events] = answers.prediction, answers.lower, answers.upper, answers.p_value
        if (posterior := answers.posterior) is not None:
            self.probabilities[events], self.outlier[events] = posterior.probabilities, posterior.outlier


def _in_order(owner: Ints, times: Floats, latest: Floats, learned: Mask, is_odd: Mask) -> Mask:
    """Of events sorted by task: those that are neither late nor odd, and follow no such label."""
    values, ranks = np.unique(np.append(latest, times), return_inverse=True)
    # Each task's ranks lie above those of the tasks before it, so one running maximum serves all.
    floors, ranks = ranks[owner] + owner * len(values), ranks[len(latest) :] + owner * len(values)
    is_late = ranks < np.maximum.accumulate(np.where(learned, np.maximum(ranks, floors), floors))
    broken = np.maximum.accumulate(np.where(learned & (is_late | is_odd), owner, -1)) == owner
    return np.asarray(~(is_late | is_odd | broken))
