"""A sum of regression trees in two flat arrays, which need no LightGBM to answer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..tasks import Floats, Ints

LEAF = -1
# Inputs are clipped here, within single precision. A missing one counts as the lowest.
LARGEST = 1e30
ABREAST = 16  # rows that go down a tree together


def tree_inputs(x: Floats) -> Floats:
    """The values that trees compare with their thresholds, both when they are grown and when they answer."""
    return np.fmin(np.fmax(x, -LARGEST), LARGEST).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Trees:
    """The nodes are in breadth-first order, roots first, so the children of the i-th split are the nodes
    count + 2i and count + 2i + 1. A row goes to the second if its input is above the threshold.
    """

    inputs: Ints  # (nodes,): the column that a node splits on, or LEAF
    values: Floats  # (nodes,), in single precision: a split's threshold, or what a leaf adds

    @property
    def count(self) -> int:
        return len(self.inputs) - 2 * int(np.sum(self.inputs != LEAF))

    def fits(self, columns: int) -> bool:
        """Whether these are sound trees over so many columns, in which every path ends."""
        splits = np.flatnonzero(self.inputs != LEAF)
        return bool(
            len(self.inputs) == len(self.values)
            and np.isfinite(self.values).all()
            and ((self.inputs >= LEAF) & (self.inputs < columns)).all()
            and (self.count + 2 * np.arange(len(splits)) > splits).all()
        )

    def __call__(self, x: Floats) -> Floats:
        """(rows,): the sum of the trees, for x of shape (rows, columns)."""
        from .descent import descend

        x, sums = np.ascontiguousarray(tree_inputs(x)), np.zeros(len(x))
        descend(x, self._routes, np.array(self.values, float), np.empty(ABREAST, np.uint32), sums)
        return sums

    @cached_property
    def _routes(self) -> tuple[Any, ...]:
        """Each node's column, threshold and first child, where a leaf leads to itself; and the count."""
        split, count = self.inputs != LEAF, self.count
        children = np.where(split, count + 2 * (np.cumsum(split) - 1), np.arange(len(split)))
        thresholds = np.where(split, self.values, np.inf).astype(np.float32)
        return np.maximum(self.inputs, 0).astype(np.uint32), thresholds, children.astype(np.uint32), count
