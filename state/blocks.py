"""Tasks of like size padded into rectangular blocks, so that one numpy call handles them all."""

from dataclasses import dataclass
from math import prod

import numpy as np

from .tasks import Floats, Ints, Mask, Rows


@dataclass(frozen=True, eq=False)
class Block:
    tasks: Ints  # (n,)
    rows: Ints  # (n, width): row numbers; padding repeats a task's last row
    real: Mask  # (n, width): False for padding


def blocks_of(batch: Rows, among: Ints | slice = slice(None), most_rows: int = 2**62) -> list[Block]:
    """Blocks that hold every task with a row. Two size classes to a doubling keep padding under a third.

    Tasks are numbered by their place `among` those chosen.
    """
    starts, sizes, blocks = batch.offsets[:-1][among], batch.sizes[among], []
    filled = np.flatnonzero(sizes)
    classes = np.ceil(2 * np.log2(sizes[filled]) - 1e-9).astype(int)
    for size_class in np.flatnonzero(np.bincount(classes)):
        members = filled[classes == size_class]
        position = np.arange(sizes[members].max())
        length = max(most_rows // len(position), 1)
        for start in range(0, len(members), length):
            tasks = members[start : start + length]
            size = sizes[tasks, None]
            blocks.append(Block(tasks, starts[tasks, None] + np.minimum(position, size - 1), position < size))
    return blocks


class Stacks:
    """Matrix products between each task's rows and a matrix of that task's own."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self._blocks = rows, blocks_of(rows)

    def gram(self, left: Floats, right: Floats) -> Floats:
        """(tasks, a, b): leftᵀ·right over each task's rows, for shapes (rows, a) and (rows, b)."""
        if left.shape[1] == 1:
            return self.rows.sums(left * right)[:, None]
        products = np.zeros((len(self.rows), left.shape[1], right.shape[1]))
        for block in self._blocks:
            products[block.tasks] = (left[block.rows] * block.real[..., None]).mT @ right[block.rows]
        return products

    def times(self, values: Floats, matrices: Floats) -> Floats:
        """(rows, b): each row of shape (a,) times its task's matrix, of shape (a, b)."""
        if values.shape[1] == 1:
            return np.asarray(values * matrices[self.rows.owner, 0])
        products = np.empty((len(values), matrices.shape[2]))
        for block in self._blocks:
            products[block.rows[block.real]] = (values[block.rows] @ matrices[block.tasks])[block.real]
        return products


# Up to this side, working through a whole stack at once is quicker than one LAPACK call for each matrix.
STACKED_SIDE = 12


def invert(matrices: Floats) -> tuple[Floats, Floats]:
    """Add the identity to a stack of Gram matrices, in place. Returns their inverses and log-determinants."""
    matrices += np.eye(side := matrices.shape[-1])
    if side > STACKED_SIDE:
        return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
    stack = matrices.reshape(prod(matrices.shape[:-2]), side, side).transpose(1, 2, 0)
    # The inverse of the Cholesky factor, a row at a time.
    factor, pivots = np.zeros(stack.shape), np.empty(stack.shape[1:])
    for i in range(side):
        known, row = factor[:i, :i], stack[i, : i + 1].copy()
        solved = np.einsum("ijn,jn->in", known, row[:i])
        pivots[i] = np.maximum(row[i] - np.einsum("in,in->n", solved, solved), 1.0)
        factor[i, i] = 1 / np.sqrt(pivots[i])
        factor[i, :i] = np.einsum("in,ijn->jn", solved * -factor[i, i], known)
    inverses = np.empty(matrices.shape)
    entries = inverses.reshape(stack.shape[-1], side, side).transpose(1, 2, 0)
    for i in range(side):
        entries[i] = np.einsum("kn,kjn->jn", factor[i:, i], factor[i:])
    return inverses, np.log(pivots).sum(axis=0).reshape(matrices.shape[:-2])
