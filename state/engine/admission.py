"""The compiled rules by which events join their tasks: late and second labels, retractions, order in time."""

from math import isnan, nan
from typing import Any

import numpy as np

from ..compiling import Kernel, part
from ..features import cells
from ..features.cells import FIELDS, HEAD, ID, LABEL, LABELLED, MARKS, TIME, end_of, number_in, read_cell
from . import lists
from .identities import IDENTITY, OLDER, find, find_labelled, remove_all, thin
from .lists import RECEIPTS, ROWS, WAITING, add_cells, link_of, push, resize, size_of, write
from .tickets import issue_served, issue_shift

MAX_WAITING = 256  # events of one task that wait for their label; the oldest gives way
MAX_WAITING_FIELDS = 64_000  # in all of those
NOBODY, SCRATCH, FIRST_TASK = range(3)  # tasks' numbers: one that holds nothing, and one to try things on

# What became of an event. The last two are refusals.
ANSWERED, LEARNED, WAITS, RETRACTED, NO_TIME, UNKNOWN = range(6)
# A label is its event's first; the same again; another; or one for a row that is no longer held.
FIRST, SAME, CORRECTS, UNHELD = range(4)
ADMITTED = np.dtype(
    [
        ("outcome", "i8"),
        ("task", "i8"),
        ("row", "i8"),  # its own, with all that it takes from an earlier event of its id
        ("earlier", "i8"),  # that event's row, or 0
        ("repeats", "i8"),
        ("variant", "i8"),  # 0, unless it is a copy that only serves to explain the answer
        ("hash", "f8"),  # of its task, if the model has shared levels
        ("gone", "i8"),  # the row that it ended the wait of, or 0
        # Its task's labelled rows before it came: all, their number, those up to its time, and how many more.
        ("whole", "i8"),
        ("rows", "i8"),
        ("before", "i8"),
        ("later", "i8"),
        ("seen", "i8"),
        ("last", "f8"),
        ("abandoned", "i8"),  # events that will wait no longer
    ]
)
_SHIFTS = 1 << cells.SHIFT | 1 << cells.OTHER_SHIFT | 1 << cells.TICKET
_SPARE_BYTES = 8_192  # for tickets, and for a block of ids


@Kernel
def admit(
    count: int, done: int, data: Any, starts: Any, heap: Any, rules: Any, features: Any, how: Any, out: Any
) -> Any:
    """`out` comes with each event's task. `features` marks the names that the model uses, if there is one.

    By the `rules`, a task keeps all its `latest` events, an idle one has a `ttl`, and events may be `timed`.
    `how` is the time, whether to learn, whether to be strict (not so for events that were admitted before),
    the name under which rows hold their shared part or 0, and that of the weight or -1.
    Returns how far it got, and then the bytes that it needs to go on.
    """
    rule, totals, (now, learns, strict, _, _) = rules[0], heap.totals[0], how
    for event in range(done, count):
        found, source = out[event], starts[event]
        task, totals["largest"] = heap.tasks[found["task"]], max(totals["largest"], size_of(data, source))
        needed = 4 * (task["sizes"][ROWS] + totals["largest"] + cells.CELL_BYTES * task["counts"][ROWS])
        needed += 2 * task["sizes"][RECEIPTS] + _SPARE_BYTES
        if totals["top"] + needed > len(heap.data):
            return event, needed
        size, tasks = totals["bytes"], totals["tasks"]
        if not learns:
            heap.tasks[SCRATCH] = task
            task = heap.tasks[SCRATCH]
        if task["held"] and strict and now - task["used"] > rule["ttl"]:
            clear(heap, task)
        totals["turn"] += 1
        task["used"], task["turn"] = now, totals["turn"]
        found["outcome"] = _admit_one(heap, task, data, source, rule, features, how, found, event)
        if not learns:
            totals["bytes"], totals["tasks"] = size, tasks
            heap.tasks[SCRATCH] = heap.tasks[NOBODY]
    return count, 0


@part
def clear(heap: Any, task: Any) -> None:
    for which in range(lists.LISTS):
        resize(heap, task, which, -task["counts"][which], -task["sizes"][which])
        task["heads"][which] = 0
    heap.totals[0]["tasks"] -= task["held"]
    task["seen"], task["held"], task["untimed"], task["renewed"] = 0, False, False, True


@part
def _admit_one(
    heap: Any, task: Any, data: Any, source: int, rule: Any, features: Any, how: Any, found: Any, ticket: int
) -> int:
    (_, learns, strict, shift, weight), marks = how, data[source + MARKS]
    event_id, stated = number_in(data, source, ID), number_in(data, source, TIME)
    is_labelled, is_update = marks & LABELLED > 0, marks & cells.UPDATE > 0
    retracts = marks & cells.RETRACTS > 0
    has_id, waiting, earlier = not isnan(event_id), 0, 0
    if task["untimed"] and not isnan(stated):
        _give_times(heap, task, data, source)
    if has_id:
        waiting = find(heap, task, WAITING, event_id, nan, False)
    waited = number_in(heap.data, waiting, TIME) if waiting else nan
    if has_id and (is_labelled or (is_update and not waiting)):
        time = waited if waiting else nan if is_update else stated
        earlier = find_labelled(heap, task, event_id, time, task["retimed"] and not waiting, rule["latest"])
    is_new = has_id and is_labelled and strict and not (waiting or earlier)
    if is_new and (not _has_fields(heap, task, data, source, features) or (rule["timed"] and isnan(stated))):
        return UNKNOWN
    # An event that comes again without a label is only answered. It keeps what it was first answered from.
    is_known = earlier != 0 or (waiting > 0 and (is_update or isnan(stated) or stated == waited))
    stays = is_labelled or (has_id and not retracts and not (strict and is_known))
    earlier *= is_labelled
    is_held = earlier > 0 and not heap.data[earlier + MARKS] & cells.RECEIPT
    base = earlier if is_held else (waiting or max(earlier, 0)) * is_labelled
    time = number_in(heap.data, base, TIME) if base else nan
    time = stated if isnan(time) else time
    if rule["timed"] and strict and isnan(time) and not (retracts or earlier < 0):
        return NO_TIME

    if retracts and learns:
        _retract(heap, task, event_id, waiting, found)
    later = _remove(heap, task, earlier) if is_held else 0
    row = _joined(heap, base, waiting, data, source, strict, weight) if base else write(heap, data, source)
    if shift and isnan(number_in(heap.data, row, shift)) and isnan(number_in(heap.data, row, cells.TICKET)):
        issue_shift(heap, row, ticket)
    if has_id and stays and learns and strict and not (base or earlier or marks & cells.QUIET):
        issue_served(heap, row, ticket)
    is_same = is_held and number_in(heap.data, earlier, LABEL) == number_in(data, source, LABEL)
    found["repeats"] = SAME if is_same else CORRECTS if is_held else UNHELD if earlier else FIRST
    found["row"], found["earlier"], found["seen"] = row, base, task["seen"] - (earlier != 0)
    found["whole"], found["rows"] = task["heads"][ROWS], task["counts"][ROWS]
    found["last"], before = task["last"] if task["seen"] else nan, task["heads"][ROWS]
    for _ in range(later):  # a second label keeps its row's place
        before = link_of(heap.data, before)
    while before and not isnan(time) and number_in(heap.data, before, TIME) > time:
        before, later = link_of(heap.data, before), later + 1
    found["before"], found["later"] = before, later
    if not (learns and stays):
        return RETRACTED if retracts else ANSWERED

    heap.totals[0]["tasks"] += not task["held"]
    task["held"] = True
    _end_wait(heap, task, waiting, found)
    if not is_labelled:
        found["abandoned"] = _wait(heap, task, row)
        return WAITS
    if found["repeats"] == UNHELD:  # it has counted already, so the row only ends a wait
        return WAITS if waiting else ANSWERED
    lists.pop(heap, task, ROWS, later)
    push(heap, task, ROWS, row)
    lists.push_back(heap, task, later)
    if not is_held or not (later or is_same):
        task["last"] = number_in(heap.data, row, LABEL)
    task["seen"] = found["seen"] + 1
    task["untimed"] |= isnan(time)
    task["retimed"] |= base > 0 and not isnan(number_in(heap.data, row, cells.LABEL_TIME))
    if task["counts"][ROWS] > (1 + OLDER) * rule["latest"]:
        thin(heap, task, rule["latest"])
    return LEARNED


@part
def _end_wait(heap: Any, task: Any, waiting: int, found: Any) -> None:
    found["gone"] = waiting
    if waiting:
        heap.data[waiting + MARKS] |= lists.GONE
        resize(heap, task, WAITING, -1, -size_of(heap.data, waiting))


@part
def _retract(heap: Any, task: Any, event_id: float, waiting: int, found: Any) -> None:
    _end_wait(heap, task, waiting, found)
    labels = remove_all(heap, task, ROWS, event_id) + remove_all(heap, task, RECEIPTS, event_id)
    task["seen"], task["renewed"] = max(task["seen"] - labels, 0), task["held"]
    if labels:
        task["last"] = number_in(heap.data, task["heads"][ROWS], LABEL) if task["heads"][ROWS] else 0.0


@part
def _fields_in(data: Any, row: int, features: Any) -> int:
    at, stop, found = row + HEAD, end_of(data, row), 0
    while at < stop:
        name, _, _, at = read_cell(data, at)
        found += name >= FIELDS and (not len(features) or (name < len(features) and features[name]))
    return found


@part
def _has_fields(heap: Any, task: Any, data: Any, row: int, features: Any) -> bool:
    """Whether a label could be an event by itself. With no model, those that wait show what one has."""
    has_own = _fields_in(data, row, features) > 0
    if has_own or len(features):
        return has_own
    return not (task["counts"][WAITING] and _fields_in(heap.data, task["heads"][WAITING], features))


@part
def _joined(heap: Any, base: int, waiting: int, data: Any, label: int, strict: bool, weight: int) -> Any:
    """A label has all but the label from its event. It brings no field but a weight, which is no feature."""
    row = lists.part_of(heap, base, IDENTITY | 1 << FIELDS | _SHIFTS, 0)
    if waiting and waiting != base:
        add_cells(heap, row, heap.data, waiting, 1 << cells.KEPT | 1 << cells.SERVED, -1)
    time, stated = number_in(heap.data, row, TIME), number_in(data, label, TIME)
    names = 1 << LABEL | _SHIFTS | (IDENTITY if isnan(time) else IDENTITY ^ 1 << cells.STATED_TIME)
    brings_fields = not strict or heap.data[base + MARKS] & cells.RECEIPT > 0
    add_cells(heap, row, data, label, names | brings_fields * (1 << FIELDS), weight)
    if abs(stated - time) > 0 and isnan(number_in(heap.data, row, cells.LABEL_TIME)):
        end = cells.write_number(heap.data, end_of(heap.data, row), cells.LABEL_TIME, stated)
        lists.end_top_row(heap, row, end)
    return row


@part
def _remove(heap: Any, task: Any, row: int) -> int:
    """Returns how many rows came after it."""
    later, above = 0, task["heads"][ROWS]
    while above > row:
        later, above = later + 1, link_of(heap.data, above)
    lists.pop(heap, task, ROWS, later + 1)
    lists.push_back(heap, task, later)
    return later


@part
def _wait(heap: Any, task: Any, row: int) -> Any:
    push(heap, task, WAITING, row)
    width, count = max(_fields_in(heap.data, row, heap.data[:0]), 1), task["counts"][WAITING]
    spare = max(count - min(MAX_WAITING, MAX_WAITING_FIELDS // width), 0)
    resize(heap, task, WAITING, -spare, -(task["sizes"][WAITING] * spare // count))
    return spare


@part
def _give_times(heap: Any, task: Any, data: Any, event: int) -> None:
    """Rows that came before there was a time get that of the task's first event with one."""
    count, task["untimed"], task["renewed"] = task["counts"][ROWS], False, True
    lists.pop(heap, task, ROWS, count)
    for place in range(count - 1, -1, -1):
        row = write(heap, heap.data, heap.path[place])
        add_cells(heap, row, data, event, 1 << TIME, -1)
        push(heap, task, ROWS, row)
