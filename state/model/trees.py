"""A sum of regression trees in two flat arrays, evaluated with numpy alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..tasks import Floats, Ints

LEAF = -1
# Inputs are clipped here, within single precision. A missing one counts as the lowest.
LARGEST = 1e30
# Rows are evaluated in runs that visit about this many nodes at once, which stay in the cache.
RUN = 2**15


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
        columns, thresholds, children, depth = self._routes
        x, count = tree_inputs(x), self.count
        sums, step = np.empty(len(x)), max(RUN // max(count, 1), 1)
        for start in range(0, len(x), step):
            run = x[start : start + step]
            flat, origins = run.ravel(), np.arange(len(run))[:, None] * x.shape[1]
            nodes = np.broadcast_to(np.arange(count), (len(run), count))
            for _ in range(depth):
                above = flat.take(origins + columns.take(nodes)) > thresholds.take(nodes)
                nodes = children.take(nodes) + above
            sums[start : start + step] = self.values.take(nodes).sum(axis=1, dtype=np.float64)
        return sums

    @cached_property
    def _routes(self) -> tuple[Ints, Floats, Ints, int]:
        """Each node's column, threshold and first child, where a leaf leads to itself; and the depth."""
        split, count = self.inputs != LEAF, self.count
        before = np.append(0, np.cumsum(split))
        children = np.where(split, count + 2 * before[:-1], np.arange(len(split)))
        depth, reached = 0, count
        while reached < len(split):
            depth, reached = depth + 1, count + 2 * int(before[reached])
        columns = np.maximum(self.inputs, 0).astype(np.intp)
        return columns, np.where(split, self.values, np.inf), children, depth
