"""Tasks of like size padded into rectangular blocks, so that one numpy call handles them all."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from taskmix.state.tasks import Floats, Ints, Mask, Rows


@dataclass(frozen=True, eq=False)
class Block:
    tasks: Ints  # (n,)
    rows: Ints  # (n, width): row numbers; padding repeats a task's last row
    real: Mask  # (n, width): False for padding


def blocks_of(batch: Rows) -> list[Block]:
    """Blocks that hold every task with a row. Two size classes to a doubling keep padding under a third."""
    filled = np.flatnonzero(batch.sizes)
    sizes = batch.sizes[filled]
    classes = np.ceil(2 * np.log2(sizes) - 1e-9)
    blocks = []
    for size_class in np.unique(classes):
        chosen = classes == size_class
        tasks, size = filled[chosen], sizes[chosen, None]
        position = np.arange(size.max())
        blocks.append(
            Block(tasks, batch.offsets[tasks, None] + np.minimum(position, size - 1), position < size)
        )
    return blocks


# Up to this side, sweeping a whole stack at once is quicker than one LAPACK call for each matrix.
SWEEP_SIDE = 12


def invert(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and log-determinants of a stack of matrices, each the identity plus a Gram matrix."""
    side = matrices.shape[-1]
    if side > SWEEP_SIDE:
        return np.linalg.inv(matrices), np.linalg.slogdet(matrices)[1]
    work = np.moveaxis(matrices, (-2, -1), (0, 1)).copy()
    log_det = np.zeros(matrices.shape[:-2])
    for i in range(side):
        pivot = np.maximum(work[i, i], 1.0)
        log_det += np.log(pivot)
        column = work[i].copy()
        scaled = column / pivot
        work -= column[:, None] * scaled
        work[i] = work[:, i] = scaled
        work[i, i] = -1 / pivot
    return np.negative(np.moveaxis(work, (0, 1), (-2, -1)), order="C"), log_det
