"""Columns that give away the target or the task, and so make a fit look better than it will predict."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taskmix.state.tasks import Floats, Ints, Mask

_SAMPLE_ROWS = 5000
_LEAST_ROWS, _LEAST_TASKS = 10, 5  # fewer may agree by chance
_AS_GOOD_AS_EQUAL = 0.9999  # a correlation
_DIGITS = re.compile(r"\D*([0-9]{1,15})\D*")


@dataclass(frozen=True, eq=False)
class Keys:
    """The task and the label of each row of a table."""

    ids: list[str]
    owner: Ints  # (rows,)
    y: Floats  # (rows,), NaN in a query

    @cached_property
    def labelled(self) -> Mask:
        return ~np.isnan(self.y)

    @cached_property
    def _numbers(self) -> Floats:
        """(tasks,): the number in each id, as 17 in store-17, or NaN."""
        return np.array(
            [float(found[1]) if (found := _DIGITS.fullmatch(own)) else np.nan for own in self.ids]
        )

    def copied_by(self, values: Floats) -> str | None:
        """Which of the two a column repeats, value for value."""
        rows = self.labelled & ~np.isnan(values)
        first = rows.argmax()
        if values[first] not in (self.y[first], self._numbers[self.owner[first]]):
            return None
        if rows.sum() < _LEAST_ROWS or (values[rows] == values[first]).all():
            return None
        if np.array_equal(values[rows], self.y[rows]):
            return "is a copy of the target"
        return (
            "is a copy of the task's id"
            if np.array_equal(values[rows], self._numbers[self.owner[rows]])
            else None
        )

    def mirrored_by(self, values: Floats) -> str | None:
        """Which of the two a column looks like: in other units, rounded, transformed or renumbered."""
        rows = np.flatnonzero(self.labelled & ~np.isnan(values))
        if len(rows) < _LEAST_ROWS:
            return None
        sample = rows[:: 1 + len(rows) // _SAMPLE_ROWS]
        x, y = values[sample], self.y[sample]
        if _agree(x, y) or _agree(_ranks(x), _ranks(y)):
            return "rises or falls exactly with the target"
        codes = np.full(len(self.ids), np.nan)
        for some in (sample, rows):
            codes[self.owner[some]] = values[some]
            if not np.array_equal(codes[self.owner[some]], values[some]):
                return None
        codes = np.sort(codes[~np.isnan(codes)])
        return (
            "only numbers the tasks" if len(codes) >= _LEAST_TASKS and (np.diff(codes) == 1).all() else None
        )


def _ranks(values: Floats) -> Floats:
    return np.searchsorted(np.sort(values), values).astype(float)


def _agree(x: Floats, y: Floats) -> bool:
    with np.errstate(all="ignore"):  # a constant or a huge column gives NaN
        return bool(abs(np.corrcoef(x, y)[0, 1]) > _AS_GOOD_AS_EQUAL)
