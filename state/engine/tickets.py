"""A row is written before its answer is known. It has tickets instead, which are redeemed after its batch."""

from math import inf
from typing import Any

import numpy as np

from ..compiling import Kernel, part
from ..features import cells
from ..features.cells import HEAD, end_of, read_cell, read_whole, text_in, write_whole
from .lists import LINK, end_top_row

# What an event was served. NaN is none. Below -1, the kind's id is a ticket.
PREDICTION, LOWER, UPPER, LAST_LABEL, KIND, SERVED_NUMBERS = range(6)
_SERVED_BYTES = 8 * SERVED_NUMBERS


@part
def issue_shift(heap: Any, row: int, ticket: int) -> None:
    end_top_row(heap, row, cells.write_double(heap.data, end_of(heap.data, row), cells.TICKET, ticket))


@part
def issue_served(heap: Any, row: int, ticket: int) -> None:
    at = cells.open_text(heap.data, end_of(heap.data, row), cells.SERVED, _SERVED_BYTES)
    write_whole(heap.data, at + 8 * KIND, 8, np.float64(-2 - ticket).view(np.int64))
    end_top_row(heap, row, at + _SERVED_BYTES)


@Kernel
def redeem_shifts(count: int, heap: Any, start: int, shifts: Any, name: int) -> None:
    """In the rows from this address up, each ticket becomes the shared part that it stands for."""
    data, row = heap.data, start + LINK
    while row < heap.totals[0]["top"]:
        at, stop = row + HEAD, end_of(data, row)
        while at < stop:
            cell = at
            found, number, _, at = read_cell(data, at)
            if found == cells.TICKET and at - cell == 9 and 0 <= number < count:
                shift = shifts[int(number)]
                cells.write_double(data, cell, name, shift if abs(shift) < inf else 0.0)
        row = stop + LINK


@Kernel
def redeem_served(count: int, heap: Any, start: int, served: Any) -> None:
    """The same for what was served: (tickets, SERVED_NUMBERS)."""
    data, row = heap.data, start + LINK
    while row < heap.totals[0]["top"]:
        at, stop = text_in(data, row, cells.SERVED)
        if stop - at == _SERVED_BYTES:
            ticket = -2 - np.int64(read_whole(data, at + 8 * KIND, 8)).view(np.float64)
            for i in range(SERVED_NUMBERS * (0 <= ticket < count)):
                write_whole(data, at + 8 * i, 8, np.float64(served[int(ticket), i]).view(np.int64))
        row = end_of(data, row) + LINK


@Kernel
def read_served(count: int, data: Any, rows: Any, out: Any) -> None:
    for event in range(count):
        at, stop = text_in(data, rows[event], cells.SERVED)
        for i in range(SERVED_NUMBERS):
            is_there = stop - at == _SERVED_BYTES
            out[event, i] = np.int64(read_whole(data, at + 8 * i, 8)).view(np.float64) if is_there else np.nan
