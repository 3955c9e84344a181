"""Rows of named values, before any encoding. They are sparse, so stray fields cost only their own cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..tasks import Floats, Ints, Rows, offsets_of
from .values import as_text

Fields = Mapping[str, float | str]  # plain values; what is missing is left out
Symbol = tuple[str, str | None]  # a field's name, and the text that it holds, or None for a number


@dataclass(frozen=True, eq=False)
class Field:
    """The cells of one name."""

    rows: Ints  # (cells,), rising
    numbers: Floats  # (cells,): where the cell holds a number
    codes: Ints  # (cells,): where it holds a text, its place in `texts`; else -1
    texts: list[str]

    def read(self, parse: Callable[[str], float]) -> Floats:
        """Each cell as a number."""
        parsed = np.array([*map(parse, self.texts), math.nan])
        return np.where(self.codes < 0, self.numbers, parsed[self.codes])

    def levels(self) -> tuple[list[str], Ints]:
        """The distinct cells as text, and each cell's place among them."""
        numbers, which = np.unique(self.numbers[self.codes < 0], return_inverse=True)
        codes, places = self.codes.copy(), dict[str, int]()
        codes[codes < 0] = len(self.texts) + which
        merged = [
            places.setdefault(text, len(places)) for text in [*self.texts, *map(as_text, numbers.tolist())]
        ]
        return list(places), np.array(merged, int)[codes]


NO_FIELD = Field(np.zeros(0, int), np.zeros(0), np.zeros(0, int), [])


@dataclass(frozen=True, eq=False)
class NamedRows:
    symbols: list[Symbol]
    keys: Ints  # (cells,): each cell's symbol
    numbers: Floats  # (cells,): 0 where the symbol is a text
    offsets: Ints  # (rows + 1,): row i holds cells offsets[i]:offsets[i + 1]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def _cells(self) -> Rows:
        return Rows(self.numbers[:, None], self.offsets)

    @cached_property
    def fields(self) -> dict[str, Field]:
        """By name, in order of name."""
        texts: dict[str, list[str]] = {name: [] for name in sorted({name for name, _ in self.symbols})}
        places, codes = {name: place for place, name in enumerate(texts)}, []
        for name, text in self.symbols:
            codes.append(-1 if text is None else len(texts[name]))
            if text is not None:
                texts[name].append(text)
        names = np.array([places[name] for name, _ in self.symbols], np.min_scalar_type(len(texts)))[
            self.keys
        ]
        order = np.argsort(names, kind="stable")
        rows, numbers, coded = (
            self._cells.owner[order],
            self.numbers[order],
            np.array(codes, int)[self.keys[order]],
        )
        edges = offsets_of(np.bincount(names, minlength=len(texts))).tolist()
        return {
            name: Field(rows[start:stop], numbers[start:stop], coded[start:stop], texts[name])
            for name, start, stop in zip(texts, edges, edges[1:], strict=False)
        }
