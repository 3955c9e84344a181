"""Where one model's filters have got to in each task, so that the next label costs the same at any age."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...tasks import Floats, Ints, Mask


class Slot:
    """One task's row in the tables. It is free again once nothing refers to it."""

    __slots__ = ("free", "latest", "row", "size")

    def __init__(self, free: list[int], row: int) -> None:
        self.free, self.row = free, row
        self.size, self.latest = -1, -np.inf  # the number of rows that it reflects, and their latest time

    def __del__(self) -> None:
        self.free.append(self.row)


class Carry:
    """Tables by name, with a row for each slot. A row that starts with 0 stands for no labels yet."""

    def __init__(self) -> None:
        self._tables: dict[str, Floats] = {}
        self._free: list[int] = []
        self._rows = 0

    @property
    def bytes_a_task(self) -> int:
        return sum(table.itemsize * table.shape[1] for table in self._tables.values())

    def slots(self, held: Iterable[Slot | None]) -> list[Slot]:
        """Those that are of this carry, and new ones for the others. Their rows hold anything until wiped."""
        return [slot if slot is not None and slot.free is self._free else self._new_slot() for slot in held]

    def _new_slot(self) -> Slot:
        if self._free:
            return Slot(self._free, self._free.pop())
        self._rows += 1
        return Slot(self._free, self._rows - 1)

    def table(self, name: str, width: int) -> Floats:
        table = self._tables.get(name, np.empty((0, width)))
        if len(table) < self._rows:
            self._tables[name] = np.zeros((self._rows * 3 // 2, width))
            self._tables[name][: len(table)] = table
        return self._tables.get(name, table)

    def started(self, name: str, slots: Ints) -> Mask:
        if name not in self._tables:
            return np.zeros(len(slots), bool)
        return np.asarray(self.table(name, self._tables[name].shape[1])[slots, 0] != 0)

    def wipe(self, slots: Ints) -> None:
        for name, table in self._tables.items():
            self.table(name, table.shape[1])[slots, 0] = 0
