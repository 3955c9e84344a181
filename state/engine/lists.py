"""Tasks' packed rows in one heap of bytes, as lists that run from the latest row back.

A row is never changed once it is written, but for its marks. Its link, just before it, leads to a lower
address. To change a list, the rows after the change are written anew. So an address stands for a whole
history: a state made from it stays right, and a task's earlier record brings back all that it then held.
"""

from typing import Any, NamedTuple

import numpy as np

from ..compiling import Kernel, part
from ..features import cells
from ..features.cells import FIELDS, HEAD, LABELLED, MARKS, TIME, copy_bytes, end_of, number_in, write_whole
from ..tasks import Ints

LINK = 5  # bytes
FIRST_ADDRESS = 8  # 0 is no row
# A task's lists: its labelled rows by time, its events that wait for a label, receipts for dropped rows, and
# blocks of older ids. Only so many of a list's rows count as its task's record says, and none that is GONE.
ROWS, WAITING, RECEIPTS, BLOCKS, LISTS = range(5)
GONE, _LIVE = 64, 128

TASK = np.dtype(
    [
        ("heads", "i8", LISTS),
        ("sizes", "i8", LISTS),  # in bytes; of those that wait, only roughly
        ("counts", "i4", LISTS),
        ("partition", "i4"),
        ("id_bytes", "i4"),  # what it takes beside its rows
        ("seen", "i8"),  # labelled events, ever
        ("last", "f8"),  # the label that came last
        ("used", "f8"),  # when it last had an event
        ("turn", "i8"),  # and which event that was, of all
        # For the changelog: its `used` there, how many steps it has ever had there, how many of them since it
        # was written whole, and the number of parts that it then had.
        ("written", "f8"),
        ("steps", "i4"),
        ("loose_steps", "i4"),
        ("parts", "i4"),
        ("draw", "f4"),  # by which the trainer samples it, or 0 until that is known
        ("held", "?"),
        ("untimed", "?"),  # whether any labelled row has no time
        ("retimed", "?"),  # whether any label came with another time than its event
        ("renewed", "?"),  # whether it has lost rows since it was written
        ("offered", "?"),  # whether it waits for its turn to go to the trainer
    ],
    align=True,
)
TOTALS = np.dtype([(name, "i8") for name in ("top", "tasks", "bytes", "turn", "largest")])


class Heap(NamedTuple):
    data: Any  # bytes
    tasks: Any
    totals: Any  # an array of one: the heap's first free address, what is held, and the largest row's size
    path: Ints  # to work in: room for any task's rows


@part
def link_of(data: Any, row: int) -> Any:
    return cells.read_whole(data, row - LINK, LINK)


@part
def size_of(data: Any, row: int) -> Any:
    return LINK + end_of(data, row) - row


@part
def write(heap: Any, source: Any, row: int) -> Any:
    """A copy at the top of the heap, in no list."""
    totals = heap.totals[0]
    address = totals["top"] + LINK
    totals["top"] = copy_bytes(source, row, end_of(source, row), heap.data, address)
    return address


@part
def resize(heap: Any, task: Any, which: int, rows: int, size: int) -> None:
    size = max(size, -task["sizes"][which])
    task["counts"][which] += rows
    task["sizes"][which] += size
    heap.totals[0]["bytes"] += size


@part
def push(heap: Any, task: Any, which: int, row: int) -> None:
    """The row must be above all of the list's."""
    write_whole(heap.data, row - LINK, LINK, task["heads"][which])
    task["heads"][which] = row
    resize(heap, task, which, 1, size_of(heap.data, row))


@part
def pop(heap: Any, task: Any, which: int, count: int) -> None:
    """Take so many rows off and into the path, the latest first. Not for events that wait."""
    for place in range(count):
        row = heap.path[place] = task["heads"][which]
        task["heads"][which] = link_of(heap.data, row)
        resize(heap, task, which, -1, -size_of(heap.data, row))


@part
def push_back(heap: Any, task: Any, count: int) -> None:
    for place in range(count - 1, -1, -1):
        push(heap, task, ROWS, write(heap, heap.data, heap.path[place]))


@part
def end_top_row(heap: Any, row: int, end: int) -> None:
    totals = heap.totals[0]
    write_whole(heap.data, row, MARKS, end - row)
    totals["top"], totals["largest"] = end, max(totals["largest"], LINK + end - row)


@part
def part_of(heap: Any, row: int, names: int, marks: int) -> Any:
    """A new top row with some of its cells."""
    target = heap.totals[0]["top"] + LINK
    write_whole(heap.data, target, HEAD, HEAD | marks << 8 * MARKS)
    add_cells(heap, target, heap.data, row, names, -1)
    return target


@part
def add_cells(heap: Any, target: int, data: Any, row: int, names: int, field: int) -> None:
    """Give the top row the cells of another that it lacks, and this one field.

    `names` has bits, and FIELDS stands for all of the user's.
    """
    at, stop, had, end = row + HEAD, end_of(data, row), end_of(heap.data, target), end_of(heap.data, target)
    while at < stop:
        start = at
        name, _, _, at = cells.read_cell(data, at)
        is_wanted = names >> min(name, FIELDS) & 1 or name == field
        if is_wanted and np.isnan(cells.find_cell(heap.data, target + HEAD, had, name)):
            end = copy_bytes(data, start, at, heap.data, end)
            mark = cells.DATED * (name == TIME) | LABELLED * (name == cells.LABEL)
            heap.data[target + MARKS] |= data[row + MARKS] & mark
    end_top_row(heap, target, end)


@Kernel
def load(count: int, data: Any, starts: Any, heap: Any, number: int) -> None:
    """Fill an empty task's lists from rows as `list_rows` gives them."""
    task, totals = heap.tasks[number], heap.totals[0]
    task["held"], task["turn"] = True, totals["turn"] + 1
    totals["tasks"], totals["turn"] = totals["tasks"] + 1, task["turn"]
    for i in range(count):
        marks, size = data[starts[i] + MARKS], size_of(data, starts[i])
        dropped = BLOCKS if np.isnan(number_in(data, starts[i], cells.ID)) else RECEIPTS
        which = ROWS if marks & LABELLED else dropped if marks & cells.RECEIPT else WAITING
        push(heap, task, which, write(heap, data, starts[i]))
        task["retimed"] |= not np.isnan(number_in(data, starts[i], cells.LABEL_TIME))
        task["untimed"] |= marks & LABELLED > 0 and np.isnan(number_in(data, starts[i], TIME))
        totals["largest"] = max(totals["largest"], size)


@Kernel
def list_rows(count: int, heap: Any, numbers: Any, lists: int, out: Any) -> None:
    """The addresses in these tasks' first so many lists, each from its earliest row on."""
    end = 0
    for number in numbers:
        for which in range(lists):
            row, left = heap.tasks[number]["heads"][which], heap.tasks[number]["counts"][which]
            start, end = end, end + left
            while left:
                if not heap.data[row + MARKS] & GONE:
                    left -= 1
                    out[start + left] = row
                row = link_of(heap.data, row)


@Kernel
def compact(count: int, heap: Any, pins: Any, moved: Any) -> None:
    """Slide the rows that count to the bottom, in place. `moved` gets the new addresses of the rising `pins`.

    Each such row's link first names its list. Rows come up in a list's own order, and so are linked again.
    """
    data, totals = heap.data, heap.totals[0]
    for number in range(len(heap.tasks)):
        task = heap.tasks[number]
        for which in range(LISTS):
            row, left = task["heads"][which], task["counts"][which]
            while left:
                below = link_of(data, row)
                if not data[row + MARKS] & GONE:
                    data[row + MARKS] |= _LIVE
                    write_whole(data, row - LINK, LINK, LISTS * number + which)
                    left -= 1
                row = below
            task["heads"][which] = task["counts"][which] = task["sizes"][which] = 0
    row, top, pin = FIRST_ADDRESS + LINK, totals["top"], 0
    totals["top"], totals["bytes"] = FIRST_ADDRESS, 0
    while row < top:
        above, address = end_of(data, row) + LINK, 0
        if data[row + MARKS] & _LIVE:
            data[row + MARKS] ^= _LIVE
            owner, address = link_of(data, row), write(heap, data, row)
            push(heap, heap.tasks[owner // LISTS], owner % LISTS, address)
        while pin < len(pins) and pins[pin] <= row:
            moved[pin], pin = address if pins[pin] == row else 0, pin + 1
        row = above
