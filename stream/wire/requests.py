"""Decoded tasks, with the place that each came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from taskmix.state.model.family import LABELS, Family, impossible_label
from taskmix.state.tasks import Ints, Mask, Rows, Tasks, offsets_of

from .refusals import Reason, Refusal


@dataclass(frozen=True, eq=False)
class Requests:
    """Tasks with one number of features: 0 if none of them has a row to tell it by."""

    ids: list[str]
    tasks: Tasks
    queries: Rows
    messages: Ints  # (tasks,): the position of each task's message among those decoded together
    indices: Ints  # (tasks,): its position in its batch, or ALONE
    append: Mask  # (tasks,)
    forget: Mask  # (tasks,)

    @classmethod
    def plain(cls, ids: list[str], tasks: Tasks, queries: Rows, message: int = 0) -> Requests:
        """The tasks of one batch."""
        no = np.zeros(len(ids), bool)
        return cls(ids, tasks, queries, np.full(len(ids), message), np.arange(len(ids)), no, no)

    @classmethod
    def merge(cls, parts: Sequence[Requests]) -> Requests:
        """One or more parts as one, in the order of their messages."""
        if len(parts) == 1:
            return parts[0]
        asked = [part.queries for part in parts]
        merged = cls(
            [task_id for part in parts for task_id in part.ids],
            Tasks.concatenate([part.tasks for part in parts]),
            Rows(
                np.concatenate([own.x for own in asked]),
                offsets_of(np.concatenate([own.sizes for own in asked])),
            ),
            *map(np.concatenate, zip(*(part._marks for part in parts), strict=True)),
        )
        return merged.take(np.lexsort((merged.indices, merged.messages)))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def features(self) -> int:
        return self.tasks.features

    @property
    def _marks(self) -> tuple[Any, ...]:
        return self.messages, self.indices, self.append, self.forget

    def as_message(self, task: int) -> dict[str, Any]:
        rows, asked = (slice(*own.offsets[task : task + 2]) for own in (self.tasks, self.queries))
        x, y, query = self.tasks.x[rows], self.tasks.y[rows], self.queries.x[asked]
        return {"task_id": self.ids[task], "x": x.tolist(), "y": y.tolist(), "query": query.tolist()}

    def take(self, chosen: Ints | Mask) -> Requests:
        """The chosen tasks. Nothing is copied when that is all of them, in order."""
        everyone = np.arange(len(self))
        chosen = everyone[chosen]
        if np.array_equal(chosen, everyone):
            return self
        ids, marks = [self.ids[task] for task in chosen.tolist()], (own[chosen] for own in self._marks)
        return Requests(ids, self.tasks.take(chosen), self.queries.take(chosen), *marks)

    def widened(self, features: int) -> Requests:
        """Tasks that have no rows to tell their features by, as tasks of so many. Others stay as they are."""
        if self.features:
            return self
        nothing = np.empty((0, features))
        return replace(self, tasks=replace(self.tasks, x=nothing), queries=replace(self.queries, x=nothing))

    def refuse(self, task: int, refusal: Refusal) -> Refusal:
        """The refusal, placed at one of these tasks."""
        return refusal.at(int(self.messages[task]), int(self.indices[task]))


def with_possible_labels(requests: Requests, family: str | None) -> tuple[Requests, list[Refusal]]:
    """The tasks whose labels are all possible, and a refusal for each of the others."""
    if family not in LABELS:
        return requests, []
    tasks, refusals = requests.tasks, []
    wrong = tasks.sums(1.0 * ~Family(family).admits(tasks.y)) > 0
    for task in np.flatnonzero(wrong).tolist():
        if found := impossible_label(family, tasks.y[slice(*tasks.offsets[task : task + 2])]):
            refusals.append(requests.refuse(task, Refusal(Reason.BAD_LABEL, f"y[{found[0]}] {found[1]}")))
    return requests.take(~wrong), refusals
