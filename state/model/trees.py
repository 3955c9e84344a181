"""A sum of regression trees in two flat arrays, which need no LightGBM to answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiling import Kernel, part
from ..tasks import Floats, Ints

LEAF = -1
# Values are clipped here, within single precision. A tree's missing input counts as the lowest.
LARGEST = 1e30

# A leaf leads to itself. A row goes to the node after the child if its input is above the threshold.
NODE = np.dtype([("column", "u4"), ("threshold", "f4"), ("child", "u4"), ("value", "f4")])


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
        (nodes, roots), sums = linked([self]), np.empty(len(x))
        descend_all(len(x), np.ascontiguousarray(tree_inputs(x)), nodes, roots, roots.copy(), sums)
        return sums


def linked(sums: Sequence[Trees]) -> tuple[Any, Ints]:
    """The nodes of all these trees, and the places of their roots."""
    nodes, roots, start = np.zeros(sum(len(each.inputs) for each in sums), NODE), list[int](), 0
    for trees in sums:
        own, split = nodes[start : start + len(trees.inputs)], trees.inputs != LEAF
        own["column"], own["value"] = np.maximum(trees.inputs, 0), trees.values
        own["threshold"] = np.where(split, trees.values, np.inf)
        children = trees.count + 2 * (np.cumsum(split) - 1)
        own["child"] = start + np.where(split, children, np.arange(len(split)))
        roots += range(start, start + trees.count)
        start += len(own)
    return nodes, np.array(roots, np.uint32)


@part
def descend(x: Any, nodes: Any, roots: Any, reached: Any) -> float:
    """The sum of the trees for one row. All go down abreast, so that none waits for another's step."""
    for i in range(len(roots)):
        reached[i] = roots[i]
    moved, total = True, 0.0
    while moved:
        moved = False
        for i in range(len(roots)):
            node = nodes[reached[i]]
            child = node["child"] + np.uint32(x[node["column"]] > node["threshold"])
            moved |= child != reached[i]
            reached[i] = child
    for i in range(len(roots)):
        total += np.float64(nodes[reached[i]]["value"])
    return total


@Kernel
def descend_all(count: int, x: Any, nodes: Any, roots: Any, reached: Any, sums: Any) -> None:
    for row in range(count):
        sums[row] = descend(x[row], nodes, roots, reached)
