"""A task's window of events as bytes: the same in a worker's store, on the way to the trainer, and there."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from ..errors import InputError
from ..features.named import Fields, NamedRows, Symbol
from ..features.window import Window
from ..tasks import Ints, offsets_of, spans_of
from .formats import PARSE_ERRORS, Format

FORMAT = Format("the window of events")
STAMPS = 2  # a row's numbers start with its time and its label
_COUNT, _FLOAT = np.dtype("<u4"), np.dtype("<f8")

Layout = tuple[tuple[str, ...], tuple[str, ...]]  # the names of a row's numbers, and of its texts
Row = tuple[Layout, bytes, tuple[str, ...]]  # with the numbers as doubles, and the texts


@lru_cache(maxsize=256)
def shared(layout: Layout) -> Layout:
    """One object for all the rows that have it, which saves memory and is quick to compare."""
    return layout


def row_of(fields: Fields, label: float | None, time: float) -> Row:
    numbers = {name: value for name, value in fields.items() if not isinstance(value, str)}
    texts = {name: value for name, value in fields.items() if isinstance(value, str)}
    packed = struct.pack(f"<{STAMPS + len(numbers)}d", time, label or 0.0, *numbers.values())
    return shared((tuple(numbers), tuple(texts))), packed, tuple(texts.values())


def fields_of(row: Row) -> dict[str, float | str]:
    (numbered, named), packed, texts = row
    numbers = np.frombuffer(packed, _FLOAT)[STAMPS:].tolist()
    return dict(zip(numbered + named, [*numbers, *texts], strict=True))


class PackedWindow(msgspec.Struct, gc=False):
    """Rows one after another, so that adding one is quick and moves none of the others."""

    format: int = FORMAT.version
    layouts: list[Layout] = []
    forms: bytearray = bytearray()  # each row's place among the layouts
    numbers: bytearray = bytearray()
    texts: list[str] = []
    calendar: bool = False

    @classmethod
    def of_rows(cls, rows: Sequence[Row], calendar: bool) -> PackedWindow:
        layouts, numbers, texts = (list(map(itemgetter(part), rows)) for part in range(3))
        places: dict[Layout, int] = {}
        forms = bytearray()
        for layout, alike in groupby(layouts):
            forms += places.setdefault(layout, len(places)).to_bytes(4, "little") * len(list(alike))
        flat = list(chain.from_iterable(texts))
        return cls(FORMAT.version, list(places), forms, bytearray().join(numbers), flat, calendar)

    def __len__(self) -> int:
        return len(self.forms) // _COUNT.itemsize

    def append(self, row: Row, calendar: bool) -> None:
        layout, numbers, texts = row
        try:
            form = self.layouts.index(layout)
        except ValueError:
            form = len(self.layouts)
            self.layouts.append(layout)
        self.forms += form.to_bytes(4, "little")
        self.numbers += numbers
        if texts:
            self.texts += texts
        self.calendar = calendar

    def stamps(self) -> Any:
        """(2, rows): the times and the labels."""
        return np.frombuffer(self.numbers, _FLOAT)[self._starts()[0, :-1] + np.arange(STAMPS)[:, None]]

    def rows(self, chosen: Ints) -> list[Row]:
        starts, numbers = self._starts(), bytes(self.numbers)
        starts[0] *= _FLOAT.itemsize
        spans = np.vstack(
            [np.frombuffer(self.forms, _COUNT)[chosen], starts[:, chosen], starts[:, chosen + 1]]
        )
        return [
            (self.layouts[form], numbers[start:stop], tuple(self.texts[first:last]))
            for form, start, first, stop, last in spans.T.tolist()
        ]

    def take(self, chosen: Ints) -> PackedWindow:
        starts, numbers = self._starts(), np.frombuffer(self.numbers, _FLOAT)
        used, forms = np.unique(np.frombuffer(self.forms, _COUNT)[chosen], return_inverse=True)
        return PackedWindow(
            self.format,
            [self.layouts[form] for form in used.tolist()],
            bytearray(forms.astype(_COUNT)),
            bytearray(numbers[_spans(starts[0], chosen)]),
            list(map(self.texts.__getitem__, _spans(starts[1], chosen).tolist())) if self.texts else [],
            self.calendar,
        )

    def then(self, later: PackedWindow) -> PackedWindow:
        layouts = list(dict.fromkeys(self.layouts + later.layouts))
        places = {layout: place for place, layout in enumerate(layouts)}
        forms = bytearray().join(
            np.array([places[own] for own in part.layouts], _COUNT)[np.frombuffer(part.forms, _COUNT)].data
            for part in (self, later)
        )
        numbers, texts = self.numbers + later.numbers, self.texts + later.texts
        return PackedWindow(self.format, layouts, forms, numbers, texts, later.calendar)

    def _starts(self) -> Ints:
        """(2, rows + 1): of each row's numbers, and of its texts."""
        widths = _widths(self.layouts)[:, np.frombuffer(self.forms, _COUNT)]
        return np.array([offsets_of(widths[0] + STAMPS), offsets_of(widths[1])])


def _spans(starts: Ints, chosen: Ints) -> Ints:
    """The places of all that the chosen rows hold."""
    return spans_of(starts[chosen], starts[chosen + 1] - starts[chosen])[0]


def _widths(layouts: Sequence[Layout]) -> Ints:
    return np.array([[len(layout[part]) for layout in layouts] for part in (0, 1)], int)


def unpacked(parts: Sequence[PackedWindow]) -> Window:
    """Any number of them as one window."""
    places: dict[Layout, int] = {}
    merged = np.array([places.setdefault(one, len(places)) for part in parts for one in part.layouts], int)
    sizes = np.array([len(part.forms) for part in parts], int) // _COUNT.itemsize
    starts = offsets_of([len(part.layouts) for part in parts])[:-1].repeat(sizes)
    forms = merged[np.frombuffer(b"".join([part.forms for part in parts]), _COUNT) + starts]
    packed = np.frombuffer(b"".join([part.numbers for part in parts]), _FLOAT)

    # Each cell's name, and whether it holds a number, by the cell's place in its row's layout.
    names, widths = dict[str, int](), _widths(list(places))
    named = np.array([names.setdefault(name, len(names)) for one in places for name in chain(*one)], int)
    cells, numbered = widths.sum(axis=0), widths[0, forms]
    within, offsets = spans_of(offsets_of(cells)[forms], cells[forms])
    keys, stamps = named[within], offsets_of(numbered + STAMPS)
    is_field, stamps = np.ones(len(packed), bool), stamps[:-1]
    is_field[stamps] = is_field[stamps + 1] = False
    numbers, symbols = packed[is_field], list[Symbol]((name, None) for name in names)

    if len(numbers) < len(keys):
        is_text = np.tile([False, True], len(places)).repeat(widths.T.ravel())[within]
        texts = list(chain.from_iterable(part.texts for part in parts))
        codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        pairs = np.fromiter(map(codes.__getitem__, texts), int, len(texts)) * len(names) + keys[is_text]
        pairs, which = np.unique(pairs, return_inverse=True)
        keys[is_text], distinct = len(names) + which, list(codes)
        symbols += [(symbols[pair % len(names)][0], distinct[pair // len(names)]) for pair in pairs.tolist()]
        numbers, given = np.zeros(len(keys)), numbers
        numbers[~is_text] = given
    calendar = 2 * sizes[[part.calendar for part in parts]].sum() > len(forms)
    return Window(
        NamedRows(symbols, keys, numbers, offsets), packed[stamps + 1], packed[stamps], bool(calendar)
    )


def encode_window(window: PackedWindow) -> bytes:
    return msgspec.msgpack.encode(window)


def decode_window(data: bytes) -> PackedWindow:
    try:
        window: PackedWindow = FORMAT.read(data, PackedWindow, msgspec.msgpack.decode)
    except PARSE_ERRORS as error:
        raise InputError(f"a window of events is malformed: {error}") from error
    return window


def checked_windows(sent: Sequence[bytes]) -> list[PackedWindow]:
    """For those that another process sent, and that would otherwise fail every later refit."""
    windows = list(map(decode_window, sent))
    if windows and not _fit_together(windows):
        raise InputError("a window of events has arrays that do not fit together")
    return windows


def _fit_together(windows: list[PackedWindow]) -> bool:
    lengths = [(len(one.layouts), len(one.forms), len(one.numbers), len(one.texts)) for one in windows]
    layouts, form_bytes, number_bytes, texts = np.array(lengths).T
    rows, spare = np.divmod(form_bytes, _COUNT.itemsize)
    if spare.any() or not rows.all():
        return False
    forms = np.frombuffer(b"".join([one.forms for one in windows]), _COUNT)
    if np.any(forms >= layouts.repeat(rows)):
        return False
    widths = _widths([layout for one in windows for layout in one.layouts])
    widths[0] += STAMPS
    widths = widths[:, forms + offsets_of(layouts)[:-1].repeat(rows)]
    needed = np.add.reduceat(widths, offsets_of(rows)[:-1], axis=1)
    if not np.array_equal(needed * [[_FLOAT.itemsize], [1]], [number_bytes, texts]):
        return False
    numbers = np.frombuffer(b"".join([one.numbers for one in windows]), _FLOAT)
    untimed = np.isnan(numbers[offsets_of(widths[0])[:-1]])
    return bool(np.count_nonzero(~np.isfinite(numbers)) == np.count_nonzero(untimed))
