"""A column of text, and the questions about all its cells that a big table must answer quickly."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from taskmix.state.features.numbers import decimal_evidence, parse_plain
from taskmix.state.tasks import Floats, Ints, Mask

_PADDED = re.compile(r"0[0-9]{2,}")


@dataclass(frozen=True, eq=False)
class Coded:
    """Cells as their distinct texts, so that each text is judged once."""

    distinct: list[str]  # in the order in which they first appear
    codes: Ints  # (rows,): places in that list

    @classmethod
    def of(cls, cells: Sequence[str]) -> Self:
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        return cls(list(places), np.fromiter(map(places.__getitem__, cells), np.int64, len(cells)))

    def renamed(self, texts: Sequence[str]) -> Coded:
        """With another text for each distinct one. Those that become equal are merged."""
        merged = Coded.of(texts)
        return Coded(merged.distinct, merged.codes[self.codes])

    def by_row(self, values: Mapping[str, float | None]) -> Floats:
        """NaN for a text that has no value."""
        return np.array([values.get(text) for text in self.distinct], float)[self.codes]

    def first_row(self, text: str) -> int:
        return int(np.argmax(self.codes == self.distinct.index(text)))

    def counts(self, rows: Mask) -> Counter[str]:
        """Of the texts that these rows have."""
        counts = np.bincount(self.codes[rows], minlength=len(self.distinct)).tolist()
        return Counter({text: count for text, count in zip(self.distinct, counts, strict=True) if count})


class Texts:
    """Trimmed cells. A subclass may hold them in another form, and must give the same answers."""

    def __init__(self, cells: list[str]) -> None:
        self._cells = cells

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def tolist(self) -> list[str]:
        return self._cells

    def every(self, step: int) -> list[str]:
        return self._cells[::step]

    def coded(self) -> Coded:
        return Coded.of(self._cells)

    def plain_numbers(self, decimal: str) -> Floats | None:
        return parse_plain(self.tolist(), decimal)

    def decimal_evidence(self) -> tuple[str | None, str | None]:
        return decimal_evidence(self)

    def first_padded(self) -> str | None:
        """02139 is a code, while 02 may well be a month or an hour."""
        return next(filter(_PADDED.fullmatch, self), None)
