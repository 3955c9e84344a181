"""A growing task's history: its latest rows whole, and a few stand-in rows for all the older ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..tasks import Floats, Mask, Tasks, offsets_of
from .posterior import bounded

# A fold waits for this many rows more than it must, because it costs as much for one row as for all of them.
FOLD_STEP = 16
# A row can be given up as garbage only while it is whole, so wild ones are left out of a fold. Wildness is
# measured against the deviation that nine rows in ten stay within, which copes with binary columns.
USUAL_SHARE = 0.9
WILD_RESIDUAL = 6.0  # about ten standard deviations of normal noise
WILD_VALUE = 100.0  # honest features can have long tails, but this far out one row would fix the slope
WILD_STEP = 1e6  # times a column's level (or 1), where it has hardly moved and so has no usual deviation
# Removing the wildest rows can uncover lesser ones.
SCREENINGS = 3
# Deviations below this fraction of a column's size are rounding.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class History:
    table: Floats  # (rows, features + 1): x, then y; stand-in rows first, then whole ones from old to new
    folded: int = 0  # rows that the stand-ins stand for
    seen: int = 0  # rows ever added, wild ones too

    @property
    def features(self) -> int:
        return int(self.table.shape[1]) - 1

    @property
    def stand_ins(self) -> int:
        """As many rows as it takes to have any mean and scatter."""
        return self.features + 2 if self.folded else 0

    def extended(self, table: Floats) -> History:
        return History(np.concatenate([self.table, table]), self.folded, self.seen + len(table))

    def trimmed(self, window: int) -> History:
        """This history in at most `row_cap` rows, of which the latest `window` are whole."""
        if len(self.table) <= row_cap(window, self.features):
            return self
        table, weights = bounded(self.table, 0.0), np.ones(len(self.table))
        weights[: self.stand_ins] = self.folded / max(self.stand_ins, 1)
        old = ~_wild(table, weights, self.stand_ins)
        old[-window:] = False
        folded = self.folded + int(old.sum()) - self.stand_ins
        if folded <= self.features + 2:  # too few were left to be worth standing in for
            return History(np.concatenate([self.table[old], self.table[-window:]]), 0, self.seen)
        stand_ins = _stand_ins(table[old], weights[old])
        return History(np.concatenate([stand_ins, self.table[-window:]]), folded, self.seen)


def row_cap(window: int, features: int) -> int:
    """The most rows that are held for one task."""
    return window + features + 2 + FOLD_STEP


def stack_histories(histories: Sequence[History]) -> Tasks:
    """One or more histories with one number of features, as tasks."""
    table = np.concatenate([history.table for history in histories])
    sizes = np.array([len(history.table) for history in histories])
    folded, offsets = np.array([history.folded for history in histories]), offsets_of(sizes)
    weights = None
    if folded.any():
        stand_ins = table.shape[1] + 1
        weights = np.ones(len(table))
        rows = offsets[:-1][folded > 0, None] + np.arange(stand_ins)
        weights[rows] = folded[folded > 0, None] / stand_ins
    return Tasks(x=table[:, :-1].copy(), y=table[:, -1].copy(), offsets=offsets, weights=weights)


def _stand_ins(table: Floats, weights: Floats) -> Floats:
    """One more row than there are columns; at equal weights they have the table's count, mean and scatter."""
    total, side = weights.sum(), table.shape[1] + 1
    mean = table[0] + weights @ (table - table[0]) / total  # exact for a constant column
    root = np.linalg.qr((table - mean) * np.sqrt(weights)[:, None], mode="r")
    return np.asarray(mean + _contrasts(side) @ root * np.sqrt(side / total))


@lru_cache(maxsize=4)
def _contrasts(side: int) -> Floats:
    """(side, side − 1): orthonormal columns that each sum to 0. Cosines keep all the rows of like size."""
    angles = np.outer(np.arange(side) + 0.5, np.arange(1, side)) * np.pi / side
    return np.asarray(np.cos(angles) * np.sqrt(2 / side))


def _wild(table: Floats, weights: Floats, stand_ins: int) -> Mask:
    """The whole rows with a value far from the task's other values, or a label far from its regression."""
    whole = table[stand_ins:]
    middle = _quantile(whole, 0.5)
    distances = np.abs(whole - middle)
    usual = _quantile(distances, USUAL_SHARE)
    limit = np.where(usual > 0, WILD_VALUE * usual, WILD_STEP * np.maximum(np.abs(middle), 1))
    wild = np.concatenate([np.zeros(stand_ins, bool), (distances > limit).any(axis=1)])
    for _ in range(SCREENINGS):
        rows = np.flatnonzero(~wild)
        if len(rows) <= max(table.shape[1], stand_ins):
            break
        misses = _misses(table[rows] - middle, weights[rows])[stand_ins:]
        found = misses > WILD_RESIDUAL * _quantile(misses, USUAL_SHARE) + ROUNDING * limit[-1]
        if not found.any():
            break
        wild[rows[stand_ins:][found]] = True
    return wild


def _misses(table: Floats, weights: Floats) -> Floats:
    """The size of each row's least-squares residual, corrected for the row's pull on the fit."""
    root = np.sqrt(weights)
    design, labels = table * root[:, None], table[:, -1] * root
    design[:, -1] = root
    design /= np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
    basis, singular, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, singular > ROUNDING * singular[0]]
    freedom = np.maximum(1 - (basis**2).sum(axis=1), ROUNDING)
    return np.asarray(np.abs(labels - basis @ (labels @ basis)) / np.sqrt(freedom))


def _quantile(values: Floats, share: float) -> Floats:
    """Along the first axis, without interpolation; `np.quantile` would take longer than the whole fold."""
    return np.asarray(np.sort(values, axis=0)[int(share * (len(values) - 1))])
