"""One model's filters over the held tasks: which rows each event needs, and from which kept state.

A state is known by the address of the last row that it reflects. An event goes on from a state that lies in
its own history, or else from the start. So a late event, a second label and a new model need no path of their
own.
"""

from typing import Any, NamedTuple

import numpy as np

from ..compiling import Kernel, part, reserved
from ..features.encoder import Encoder
from ..inference.explaining import Explainer
from ..inference.moving.answers import Expected
from ..inference.moving.levels import Table
from ..inference.moving.plan import Plan
from ..inference.moving.step import FRESH, ORDER, TEACHES, step
from ..model.kinds import Model
from ..tasks import Ints
from .admission import LEARNED
from .lists import link_of
from .table import TaskTable, grown

# A task with fewer rows keeps no state, which would be far larger than they are. They are quickly filtered
# again.
LEAST_ROWS = 4
# Rows are encoded and filtered about so many at a time, which keeps them in the processor's cache.
PART_ROWS = 1_024
# A task has a state at its latest label. Once an event has come late, it has another that trails behind.
LEADING, TRAILING = 0, 1
_NOTHING_MORE = np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0, 0))  # no trace, lags or reports
_WORK = 0  # the slot for a state that is not kept
_SLOT = np.dtype([("task", "i8"), ("row", "i8"), ("lateness", "f8")])


class _Kept(NamedTuple):
    slots: Any
    of_tasks: Ints  # (tasks, 2): a slot that is the task's, unless another has taken it since
    taken: Ints  # one number: how many slots have ever been given out. They take turns


class Filters:
    def __init__(self, model: Model | None, table: TaskTable, most_bytes: int) -> None:
        self._table, self._plan, self._kinds = table, Plan.of(model), model.kinds if model else 0
        self._moves = bool(model and model.dynamics)
        ids = model.shared.fields if model and model.shared else ()
        encoding, shift = (model.encoding, model.shift_cell) if model else (None, 0)
        self.encoder = Encoder(encoding, table.names, shift, ids)
        slots = 1 + most_bytes // (self._plan.state_bytes + _SLOT.itemsize)
        self._states = self._plan.states(slots)
        self._kept = _Kept(reserved((slots,), _SLOT), reserved((0, 2), np.int32), np.zeros(1, np.int64))
        self.strangest = 0.0  # as the step returns it, of the last answers
        self._make_room()

    @property
    def pins(self) -> Ints:
        """The addresses of the states' last rows. Keep them up to date as rows move."""
        return np.asarray(self._kept.slots["row"][: self._kept.taken[0] + 1])

    @property
    def size(self) -> int:
        return len(self.pins) * (self._plan.state_bytes + _SLOT.itemsize)

    def follow(
        self, admitted: Any, lasting: int, shared: Table, explainer: Explainer | None = None
    ) -> Expected:
        """The answers to events that were admitted. Rows from the address `lasting` up will not stay.

        Those with a hash look at the shared levels, and teach them.
        """
        heap, count, done = self._table.heap, len(admitted), 0
        if len(heap.tasks) > len(self._kept.of_tasks) or len(heap.path) + PART_ROWS > len(self._rows):
            self._make_room()
        (orders, addresses), rows = self._laid, self._rows
        found, self.strangest = Expected.empty(self._kinds, count), 0.0
        out = (*found, *_NOTHING_MORE)
        try:
            while done < count:
                done, size = _lay(count, done, admitted, heap, self._moves, lasting, self._kept, self._laid)
                self.encoder.fill(size, heap.data, addresses, rows)
                if explainer:
                    variants = np.append(admitted["variant"], 0)[orders["answer"][:size]]
                    (own,) = variants.nonzero()
                    rows[own] = explainer.vary(rows[own], variants[own] - 1)
                strangest = step(size, self._plan, shared, orders, rows, self._states, out)
                self.strangest = max(self.strangest, strangest)
        except BaseException:
            self.pins[:] = 0  # the slots say what was planned, not what was done
            raise
        return found

    def _make_room(self) -> None:
        heap, old = self._table.heap, self._kept.of_tasks
        self._kept = self._kept._replace(of_tasks=grown(old, len(old), len(heap.tasks)))
        size = PART_ROWS + len(heap.path)
        self._laid = np.empty(size, ORDER), np.empty(size, np.int64)
        self._rows = np.empty((size, self.encoder.width))


@Kernel
def _lay(
    count: int, done: int, events: Any, heap: Any, moves: bool, lasting: int, kept: Any, out: Any
) -> Any:
    """Orders for the step, with their rows' addresses. Returns how far it got, and how many there are."""
    (orders, rows), size = out, 0
    for answer in range(done, count):
        event = events[answer]
        if size + event["rows"] >= len(orders):
            return answer, size
        task = event["task"]
        before, later = (event["before"], event["later"]) if moves else (event["whole"], 0)
        leading, trailing = _slot_of(kept, task, LEADING), _slot_of(kept, task, TRAILING)
        row, behind = before, 0
        while row and row != kept.slots[leading]["row"] and row != kept.slots[trailing]["row"]:
            heap.path[behind], row, behind = row, link_of(heap.data, row), behind + 1
        source = FRESH if not row else leading if row == kept.slots[leading]["row"] else trailing
        learns = event["outcome"] == LEARNED and event["before"] == before
        keeps, ahead = event["rows"] >= LEAST_ROWS and before < lasting and len(kept.slots) > 1, 0
        if keeps and later and source != leading:
            # The trailing state stops short of this event by as much as others have been later.
            trailing = trailing or _take_slot(kept, task, TRAILING)
            slot = kept.slots[trailing]
            slot["lateness"] = max(0.98 * slot["lateness"], later + 1.0)
            for ahead in range(1, behind - int(slot["lateness"]) + later + 1):
                rows[size] = slot["row"] = heap.path[behind - ahead]
                size, source = _order(orders, size, trailing, source, -1, True), trailing
            keeps = learns
        slot = (_slot_of(kept, task, LEADING) or _take_slot(kept, task, LEADING)) if keeps else _WORK
        for place in range(behind - ahead - 1, -1, -1):
            rows[size] = heap.path[place]
            size, source = _order(orders, size, slot, source, -1, True), slot
        rows[size], size = event["row"], _order(orders, size, slot, source, answer, learns)
        orders[size - 1]["task"] = event["hash"]
        orders[size - 1]["learns"] = TEACHES if learns and event["hash"] and not event["repeats"] else learns
        kept.slots[slot]["row"] = 0 if slot == _WORK else event["row"] if learns else before
    return count, size


@part
def _slot_of(kept: Any, task: int, which: int) -> Any:
    slot = np.int64(kept.of_tasks[task, which])
    return slot if kept.slots[slot]["task"] == task else _WORK


@part
def _take_slot(kept: Any, task: int, which: int) -> Any:
    number = kept.of_tasks[task, which] = 1 + kept.taken[0] % (len(kept.slots) - 1)
    kept.taken[0] += 1
    slot = kept.slots[number]
    slot["task"], slot["row"], slot["lateness"] = task, 0, 0
    return number


@part
def _order(orders: Any, size: int, slot: int, source: int, answer: int, learns: bool) -> int:
    order = orders[size]
    order["slot"], order["source"], order["answer"], order["learns"] = slot, source, answer, learns
    order["task"] = 0
    return size + 1
