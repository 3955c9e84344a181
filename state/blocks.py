"""Tasks of like size padded into rectangular blocks, so that one numpy call handles them all."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import numpy as np

from .tasks import Floats, Ints, Mask, Rows


@dataclass(frozen=True, eq=False)
class Block:
    tasks: Ints  # (n,)
    rows: Ints  # (n, width): row numbers; padding repeats a task's last row
    real: Mask  # (n, width): False for padding


def blocks_of(batch: Rows) -> list[Block]:
    """Blocks that hold every task with a row. Two size classes to a doubling keep padding under a third."""
    filled = np.flatnonzero(batch.sizes)
    sizes = batch.sizes[filled]
    classes = np.ceil(2 * np.log2(sizes) - 1e-9).astype(int)
    blocks = []
    for size_class in np.flatnonzero(np.bincount(classes)):
        chosen = classes == size_class
        tasks, size = filled[chosen], sizes[chosen, None]
        position = np.arange(size.max())
        blocks.append(
            Block(tasks, batch.offsets[tasks, None] + np.minimum(position, size - 1), position < size)
        )
    return blocks


# Up to this side, working through a whole stack at once is quicker than one LAPACK call for each matrix.
STACKED_SIDE = 12


def invert(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and log-determinants of a stack of matrices, each the identity plus a Gram matrix."""
    side = matrices.shape[-1]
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
