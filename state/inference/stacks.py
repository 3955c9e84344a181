"""Matrix products between each task's rows and a matrix of that task's own."""

from __future__ import annotations

import numpy as np

from ..blocks import blocks_of
from ..tasks import Floats, Rows


class Stacks:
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
