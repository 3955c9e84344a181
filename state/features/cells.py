"""An event as a packed row, and the kernels that read and write such rows. This is a stored format.

A row is its size in three little-endian bytes, a byte of marks, and its cells in any order. A cell starts
with the varint 4·name + form, where a name is a number. What follows depends on the form:

    DECIMAL  the varint 16·digits + 8·(it is negative) + places, for the number digits / 10^places
    DOUBLE   eight little-endian bytes
    TEXT     its length as a varint, and so many bytes
"""

from math import inf, nan
from typing import Any

import numpy as np

from ..compiling import Kernel, part

HEAD, MARKS = 4, 3  # the bytes before a row's cells, and the place of its marks
# The marks: it has a label; its time is a date; it is only the receipt of a labelled row that was dropped.
LABELLED, DATED, RECEIPT = 1, 2, 4
# These are not stored: it is a change event's update; it takes its event back; it gets no reply.
UPDATE, RETRACTS, QUIET = 8, 16, 32
DECIMAL, DOUBLE, TEXT = 0, 1, 2
# Our own names. ID is a hash of the event's id. The next two hold, in msgpack, what a reply repeats.
TIME, LABEL, ID, STATED_TIME, KEPT = 0, 1, 2, 3, 4
# What shared levels added to its η when it came. The two names take turns whenever η changes its scale. Until
# its batch has been answered, it has a ticket instead. All three are doubles.
SHIFT, OTHER_SHIFT, TICKET = 5, 6, 7
# The time that its label came with, if that is another; what it was served, as doubles in a text; and the ids
# in a block of receipts.
LABEL_TIME, SERVED, OLD_IDS = 8, 9, 10
FIELDS = 11  # the first name of a user's field
MOST_NAMES, CELL_BYTES = 2**24, 14  # the second is the most that a cell takes beside its text

_POWERS = (1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7)
CELL = np.dtype([("row", "i8"), ("name", "i8"), ("number", "f8"), ("start", "i8"), ("stop", "i8")])


@part
def read_whole(data: Any, at: int, size: int) -> Any:
    value = np.int64(0)
    for i in range(size):
        value |= np.int64(data[at + i]) << (8 * i)
    return value


@part
def write_whole(data: Any, at: int, size: int, value: Any) -> None:
    for i in range(size):
        data[at + i] = (value >> (8 * i)) & 255


@part
def copy_bytes(source: Any, start: int, stop: int, target: Any, at: int) -> int:
    """Returns where they end. Within one array they may move down."""
    for i in range(stop - start):
        target[np.uint64(at + i)] = source[np.uint64(start + i)]
    return at + stop - start


@part
def end_of(data: Any, row: int) -> Any:
    return row + read_whole(data, row, MARKS)


@part
def _read_varint(data: Any, at: int) -> Any:
    value, shift = np.int64(data[at] & 127), 7
    while data[at] > 127 and shift < 63:
        at += 1
        value, shift = value | np.int64(data[at] & 127) << shift, shift + 7
    return value, at + 1


@part
def _write_varint(data: Any, at: int, value: Any) -> int:
    while value > 127:
        data[at], at, value = value & 127 | 128, at + 1, value >> 7
    data[at] = value
    return at + 1


@part
def read_cell(data: Any, at: int) -> Any:
    """Its name, its number or else NaN, where its text starts, and where it ends."""
    key, at = _read_varint(data, at)
    if key & 3 == DOUBLE:
        return key >> 2, np.int64(read_whole(data, at, 8)).view(np.float64), at + 8, at + 8
    value, at = _read_varint(data, at)
    if key & 3 == TEXT:
        return key >> 2, nan, at, at + value
    number = (value >> 4) / _POWERS[value & 7]
    return key >> 2, -number if value & 8 else number, at, at


@part
def write_double(data: Any, at: int, name: int, number: float) -> int:
    at = _write_varint(data, at, 4 * name + DOUBLE)
    write_whole(data, at, 8, np.float64(number).view(np.int64))
    return at + 8


@part
def write_number(data: Any, at: int, name: int, number: float) -> int:
    """Most numbers that people write have few digits, and so take two or three bytes."""
    digits, places = np.int64(min(abs(number), 9e8) * 1e7 + 0.5), 7
    if digits / 1e7 != abs(number):
        return write_double(data, at, name, number)
    while places and digits % 10 == 0:
        digits, places = digits // 10, places - 1
    return _write_varint(data, _write_varint(data, at, 4 * name), 16 * digits + 8 * (number < 0) + places)


@part
def open_text(data: Any, at: int, name: int, size: int) -> int:
    """Returns where its bytes go."""
    return _write_varint(data, _write_varint(data, at, 4 * name + TEXT), size)


@part
def text_in(data: Any, row: int, name: int) -> Any:
    """Where it starts and ends. Both are 0 if there is none."""
    at, stop = row + HEAD, end_of(data, row)
    while at < stop:
        found, _, start, at = read_cell(data, at)
        if found == name:
            return start, at
    return 0, 0


@part
def find_cell(data: Any, at: int, stop: int, name: int) -> Any:
    """Among the cells from `at` to `stop`, its number: infinite for a text, and NaN if there is none."""
    while at < stop:
        found, number, _, at = read_cell(data, at)
        if found == name:
            return number if number == number else inf
    return nan


@part
def number_in(data: Any, row: int, name: int) -> Any:
    return find_cell(data, row + HEAD, end_of(data, row), name)


@Kernel
def pack(count: int, columns: Any, texts: Any, starts: Any, ends: Any, out: Any) -> None:
    """Rows from groups of columns, with room between them. `starts` and `ends` come as zeros.

    A group is its numbers of rows and of columns, each row's place, and each row's marks. A column is its
    name, whether it holds text, and for each row a number or the length of the next of the `texts`.
    """
    for writes in range(2):
        at = text = 0
        while at < len(columns):
            size, width, places = int(columns[at]), int(columns[at + 1]), at + 2
            at = places + 2 * size
            for _ in range(width):
                name, is_text = int(columns[at]), columns[at + 1] > 0
                for i in range(size):
                    row, value = int(columns[places + i]), columns[at + 2 + i]
                    if not writes:
                        ends[row] += CELL_BYTES + (int(value) if is_text else 0)
                    elif is_text and value:
                        start = open_text(out, ends[row], name, int(value))
                        ends[row] = copy_bytes(texts, text, text + int(value), out, start)
                        text += int(value)
                    elif not is_text and abs(value) < inf:
                        ends[row] = write_number(out, ends[row], name, value)
                        out[starts[row] + MARKS] |= LABELLED * (name == LABEL)
                at += 2 + size
            for i in range(size * writes):
                row = int(columns[places + i])
                write_whole(out, starts[row], MARKS, ends[row] - starts[row])
                out[starts[row] + MARKS] |= int(columns[places + size + i])
        start = 0
        for row in range(count * (1 - writes)):
            starts[row], ends[row], start = start, start + HEAD, start + HEAD + ends[row]
            out[starts[row] + MARKS] = 0


@Kernel
def list_cells(count: int, data: Any, starts: Any, below: int, out: Any) -> int:
    """Those with names below a limit, as far as `out` has room. Returns how many there are."""
    found = 0
    for row in range(count):
        at, stop = starts[row] + HEAD, end_of(data, starts[row])
        while at < stop:
            name, number, start, at = read_cell(data, at)
            if name < below and found < len(out):
                cell = out[found]
                cell["row"], cell["name"], cell["number"] = row, name, number
                cell["start"], cell["stop"] = start, at
            found += name < below
    return found


@Kernel
def gather(count: int, data: Any, starts: Any, groups: Any, last_in: Any, names: Any, out: Any) -> None:
    """Copy groups of rows end to end, and list the names in each. `last_in` is -1 for each name.

    Each of `groups` holds where it starts among the rows, and gets where it does in `out` and in `names`.
    """
    end = listed = 0
    for group in range(len(groups) - 1):
        for row in range(groups[group, 0], groups[group + 1, 0]):
            at, stop = starts[row] + HEAD, end_of(data, starts[row])
            end = copy_bytes(data, starts[row], stop, out, end)
            while at < stop:
                name, _, _, at = read_cell(data, at)
                if name >= FIELDS and last_in[name] != group:
                    last_in[name], names[listed], listed = group, name, listed + 1
        groups[group + 1, 1], groups[group + 1, 2] = end, listed


@Kernel
def rename(count: int, data: Any, size: int, names: Any, starts: Any, out: Any) -> int:
    """Copy rows with other numbers for their names. Returns their end, or -1 if they are unsound.

    `data` has CELL_BYTES to spare beyond its `size`, and `out` is three times as long. `starts` gets where
    the rows are in that, and then where they were.
    """
    at = end = 0
    for row in range(count):
        stop = end_of(data, at)
        if not at + HEAD <= stop <= size:
            return -1
        starts[row], starts[count + row] = end, at
        out[end + MARKS] = data[at + MARKS] & (LABELLED | DATED | RECEIPT)
        at, end, labels = at + HEAD, end + HEAD, 0
        while at < stop:
            key, body = _read_varint(data, at)
            if body >= stop or key & 3 > TEXT or not 0 <= key >> 2 < len(names) or names[key >> 2] < 0:
                return -1
            name, number, start, at = read_cell(data, at)
            if not start <= at <= stop or not (abs(number) < inf or (key & 3 == TEXT and name > ID)):
                return -1
            end = copy_bytes(data, body, at, out, _write_varint(out, end, 4 * names[name] + (key & 3)))
            labels += name == LABEL
        if labels != out[starts[row] + MARKS] & LABELLED:
            return -1
        write_whole(out, starts[row], MARKS, end - starts[row])
    return end if at == size else -1
