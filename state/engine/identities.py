"""The compiled memory of which events a task has had: by its rows, then by receipts, then by ids alone."""

from math import isnan
from typing import Any

import numpy as np

from ..compiling import part
from ..features import cells
from ..features.cells import ID, LABEL_TIME, MARKS, TIME, number_in, read_whole, text_in
from . import lists
from .lists import BLOCKS, GONE, RECEIPTS, ROWS, link_of, part_of, pop, push, resize, size_of, write

# Beyond its latest events, a task keeps a sample of older ones, up to this many times as large. That is
# halved at random whenever it is full, so old events grow ever rarer. The task is then filtered afresh.
OLDER = 2
# A dropped row leaves a receipt, which says what a reply repeats. After about so many labels only its id is
# left, and after so many more, nothing.
REMEMBERED_LABELS, REMEMBERED_IDS = 256, 4_096
IDENTITY = (
    1 << TIME | 1 << ID | 1 << cells.STATED_TIME | 1 << cells.KEPT | 1 << LABEL_TIME | 1 << cells.SERVED
)
# An entry of a block holds so many bits of the id, and above them a hash of the time.
_ENTRY_BYTES, _ID_BITS = 8, 40


@part
def find(heap: Any, task: Any, which: int, event_id: float, time: float, by_label: bool) -> Any:
    """The latest row with this id, and with this time if there is one: its own, or perhaps its label's."""
    row, left = task["heads"][which], task["counts"][which]
    while left:
        if not heap.data[row + MARKS] & GONE:
            own, left = time if isnan(time) else number_in(heap.data, row, TIME), left - 1
            if which == ROWS and own < time and not by_label:
                break
            is_labelled_then = by_label and number_in(heap.data, row, LABEL_TIME) == time
            if (isnan(time) or own == time or is_labelled_then) and number_in(heap.data, row, ID) == event_id:
                return row
        row = link_of(heap.data, row)
    return 0


@part
def find_labelled(heap: Any, task: Any, event_id: float, time: float, by_label: bool, latest: int) -> Any:
    """Its row or its receipt, or -1 if not even that is left of it, or 0 if it is new.

    Once ids have been lost, an event from before all of the task's rows is taken to be one of those.
    """
    found = find(heap, task, ROWS, event_id, time, by_label)
    if found or not task["counts"][RECEIPTS] + task["counts"][BLOCKS]:
        return found
    row, later = task["heads"][ROWS], 0
    while row and number_in(heap.data, row, TIME) > time:
        row, later = link_of(heap.data, row), later + 1
    if row and later < latest and number_in(heap.data, row, TIME) < time and not by_label:
        return 0
    found = find(heap, task, RECEIPTS, event_id, time, by_label)
    if found:
        return found
    is_lost = later > 0 and not row and task["counts"][BLOCKS] >= _most_blocks(latest)
    return -1 if is_lost or _is_in_a_block(heap, task, event_id, time) else 0


@part
def _most_blocks(latest: int) -> int:
    return REMEMBERED_IDS // latest + 1


@part
def _entry(event_id: float, time: float) -> Any:
    bits = np.float64(0.0 if isnan(time) else time).view(np.int64)
    hashed = (bits ^ bits >> 23 ^ bits >> 46) & 2**23 - 1
    return np.int64(event_id) & (1 << _ID_BITS) - 1 | hashed << _ID_BITS


@part
def _is_in_a_block(heap: Any, task: Any, event_id: float, time: float) -> bool:
    block, entry = task["heads"][BLOCKS], _entry(event_id, time)
    size = _ID_BITS // 8 if isnan(time) else _ENTRY_BYTES  # no time has the hash 0
    for _ in range(task["counts"][BLOCKS]):
        start, stop = text_in(heap.data, block, cells.OLD_IDS)
        for at in range(start, stop - _ENTRY_BYTES + 1, _ENTRY_BYTES):
            if heap.data[at] == entry & 255 and read_whole(heap.data, at, size) == entry:
                return True
        block = link_of(heap.data, block)
    return False


@part
def remove_all(heap: Any, task: Any, which: int, event_id: float) -> int:
    """The rows or the receipts with this id. Returns how many there were."""
    if not find(heap, task, which, event_id, np.nan, False):
        return 0
    count = task["counts"][which]
    pop(heap, task, which, count)
    task["heads"][which] = 0
    for place in range(count - 1, -1, -1):
        if number_in(heap.data, heap.path[place], ID) != event_id:
            push(heap, task, which, write(heap, heap.data, heap.path[place]))
    return int(count - task["counts"][which])


@part
def thin(heap: Any, task: Any, latest: int) -> None:
    """The same rows are kept wherever it is done."""
    count, wanted, draw = task["counts"][ROWS], OLDER * latest // 2, task["seen"] * 7919 % 2147483646 + 1
    pop(heap, task, ROWS, count)
    for place in range(count - 1, -1, -1):
        row, draw = heap.path[place], draw * 48271 % 2147483647
        if place < latest or draw % (place - latest + 1) < wanted:
            push(heap, task, ROWS, write(heap, heap.data, row))
            wanted -= 1
        elif not isnan(number_in(heap.data, row, ID)):
            push(heap, task, RECEIPTS, part_of(heap, row, IDENTITY, cells.RECEIPT))
    spare = task["counts"][RECEIPTS] - max(REMEMBERED_LABELS - latest, 0)
    if spare > 0:
        _make_block(heap, task, spare)
    if task["counts"][BLOCKS] > _most_blocks(latest):
        resize(heap, task, BLOCKS, -1, -(task["sizes"][BLOCKS] // task["counts"][BLOCKS]))


@part
def _make_block(heap: Any, task: Any, count: int) -> None:
    """Of the oldest receipts."""
    data, row, times = heap.data, task["heads"][RECEIPTS], 1 + task["retimed"]
    for _ in range(task["counts"][RECEIPTS] - count):
        row = link_of(data, row)
    block = part_of(heap, row, 0, cells.RECEIPT)
    at = cells.open_text(data, cells.end_of(data, block), cells.OLD_IDS, _ENTRY_BYTES * count * times)
    for _ in range(count):
        for turn in range(times):
            time = number_in(data, row, LABEL_TIME if turn else TIME)
            cells.write_whole(data, at, _ENTRY_BYTES, _entry(number_in(data, row, ID), time))
            at += _ENTRY_BYTES
        resize(heap, task, RECEIPTS, -1, -size_of(data, row))
        row = link_of(data, row)
    lists.end_top_row(heap, block, at)
    push(heap, task, BLOCKS, block)
