"""Decoded tasks, with the place that each came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from taskmix.state.tasks import Ints, Mask, Rows, Tasks, offsets_of

from .refusals import Refusal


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
        merged = cls(
            ids=[task_id for part in parts for task_id in part.ids],
            tasks=Tasks.concatenate([part.tasks for part in parts]),
            queries=Rows(
                np.concatenate([part.queries.x for part in parts]),
                offsets_of(np.concatenate([part.queries.sizes for part in parts])),
            ),
            messages=np.concatenate([part.messages for part in parts]),
            indices=np.concatenate([part.indices for part in parts]),
            append=np.concatenate([part.append for part in parts]),
            forget=np.concatenate([part.forget for part in parts]),
        )
        return merged.take(np.lexsort((merged.indices, merged.messages)))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def features(self) -> int:
        return self.tasks.features

    def take(self, chosen: Ints | Mask) -> Requests:
        """The chosen tasks. Nothing is copied when that is all of them, in order."""
        everyone = np.arange(len(self))
        chosen = everyone[chosen]
        if np.array_equal(chosen, everyone):
            return self
        return Requests(
            [self.ids[task] for task in chosen.tolist()],
            self.tasks.take(chosen),
            self.queries.take(chosen),
            self.messages[chosen],
            self.indices[chosen],
            self.append[chosen],
            self.forget[chosen],
        )

    def widened(self, features: int) -> Requests:
        """These tasks, which have no rows, as tasks of so many features."""
        nothing = np.empty((0, features))
        return replace(self, tasks=replace(self.tasks, x=nothing), queries=replace(self.queries, x=nothing))

    def refuse(self, task: int, refusal: Refusal) -> Refusal:
        """The refusal, placed at one of these tasks."""
        return refusal.at(int(self.messages[task]), int(self.indices[task]))
