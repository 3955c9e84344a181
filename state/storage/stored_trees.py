"""Trees inside a model file: their two arrays as little-endian bytes, which JSON holds in base 64."""

from __future__ import annotations

import msgspec
import numpy as np

from ..model.trees import Trees


class StoredTrees(msgspec.Struct):
    inputs: bytes  # 32-bit integers
    values: bytes  # 32-bit floats

    @classmethod
    def of(cls, trees: Trees) -> StoredTrees:
        return cls(trees.inputs.astype("<i4").tobytes(), trees.values.astype("<f4").tobytes())

    def opened(self, columns: int) -> Trees:
        """Raises msgspec's ValidationError unless these are sound trees over so many columns."""
        if len(self.inputs) % 4 == len(self.values) % 4 == 0:
            trees = Trees(np.frombuffer(self.inputs, "<i4"), np.frombuffer(self.values, "<f4"))
            if trees.fits(columns):
                return trees
        raise msgspec.ValidationError("its trees are damaged")
