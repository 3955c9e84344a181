"""Refusing the tasks that have a label which a named family can't have."""

from __future__ import annotations

import numpy as np

from taskmix.state.model.family import LABELS, Family, impossible_label

from .refusals import Reason, Refusal
from .requests import Requests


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
