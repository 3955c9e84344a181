"""What goes into a refit, and what comes out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from ..features.discovery import Roles
from ..inference.posterior import classify
from ..model.kinds import Model, Training
from ..options import FitOptions
from ..tasks import Tasks
from .memory import Sample
from .statistics import Statistics

# Of a kind that is news. More than are shown, since some may have left the reservoirs by the refit's end.
EXAMPLES = 20
# A refit of events that gained nothing is followed by checks: so many times more than before, up to a limit.
BACKOFF, MOST_CHECKS = 2, 31
# A search comes after so many updates at the latest.
MOST_UPDATES = 31
# A change counts at this many standard errors.
CLEAR = 3.0


def more_outliers(share: float, usual: float, tasks: int) -> bool:
    """Clearly, by the arcsine of the root, whose variance does not depend on the share."""
    now, before = np.arcsin(np.sqrt(np.clip([share, usual], 0, 1)))
    return bool(now - before > CLEAR * np.sqrt(0.5 / tasks))


@dataclass(frozen=True)
class Fitness:
    """How well a model fits the latest events of some tasks."""

    score: float  # the log-likelihood of an event
    variance: float  # of the score
    outliers: float  # their share of the tasks
    tasks: int

    def is_worse(self, usual: Fitness) -> bool:
        is_lower = usual.score - self.score > CLEAR * np.sqrt(usual.variance + self.variance)
        return bool(is_lower) or more_outliers(self.outliers, usual.outliers, min(self.tasks, usual.tasks))


@dataclass(frozen=True)
class Pace:
    """How much work the next refit of events is worth. A new one calls for a search. The cheapest first:

    check: see that the model in use still fits the latest events, and knows their fields.
    update: a few steps of EM from that model.
    search: a whole fit, which also chooses the family, the curve and the kinds afresh.
    """

    updates: int = MOST_UPDATES  # since the last search
    pause: int = 0  # the checks that the last update or search was to be followed by
    checks: int = 0  # of those, the ones still to come
    reached: float = 0.0  # the end of the times that it saw
    usual: Fitness | None = None  # of the model in use, since then

    def after(self, searched: bool, fruitful: bool) -> Pace:
        pause = 0 if fruitful else min(BACKOFF * self.pause + 1, MOST_CHECKS)
        return Pace(0 if searched else self.updates + 1, pause, pause)

    def hurried(self) -> Pace:
        """The next refit is no mere check."""
        return replace(self, pause=0, checks=0)


class Verdict(StrEnum):
    PUBLISHED = "published"
    WITHHELD = "withheld"  # clearly worse than the model in use
    GARBAGE = "garbage"  # recent traffic holds nothing to learn
    UNCHANGED = "unchanged"  # the model in use is as good as a new one
    TOO_FEW = "too few"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Job:
    options: FitOptions
    sample: Sample
    statistics: Statistics | None
    incumbent: Model | None  # the model in use, if it has the sample's number of features
    next_id: int
    clock: int = 0  # tasks seen
    changed_at: int = 0  # the clock when new kinds last came with an alarm
    dormant: list[int] = field(default_factory=list)  # ids of kinds that were absent at the last refit
    overdue: list[int] = field(default_factory=list)  # of those, the ones to retire if they still are
    may_reject: bool = True  # whether recent traffic may be found to be garbage


@dataclass(frozen=True, eq=False)
class Outcome:
    verdict: Verdict
    reason: str = ""
    seconds: float = 0.0
    training: Training = field(default_factory=Training)  # of the candidate, whatever became of it
    model: Model | None = None  # if it is to be published
    seeds: Statistics | None = None  # to replace the statistics of these kinds
    dormant: list[int] = field(default_factory=list)
    purged: list[bytes] = field(default_factory=list)  # digests of the tasks of retired kinds
    examples: dict[int, list[bytes]] = field(default_factory=dict)  # digests, by each kind that is news
    pace: Pace = field(default_factory=Pace)  # for the next refit of events
    is_afresh: bool = False  # whether the labels have just changed their unit

    def with_examples(self, incumbent: Model | None, tasks: Tasks, digests: Sequence[bytes]) -> Outcome:
        """Of each kind that the incumbent lacks, or that has become unexplained: its surest tasks."""
        if (model := self.model) is None:
            return self
        known, marked = (incumbent.ids.tolist(), incumbent.unexplained_ids) if incumbent else ([], [])
        news = ~np.isin(model.ids, known) | np.isin(model.ids, np.setdiff1d(model.unexplained_ids, marked))
        if not news.any():
            return self
        members, examples = classify(model, tasks).membership, {}
        for kind in np.flatnonzero(news):
            surest = np.argsort(-members[:, kind], kind="stable")[:EXAMPLES]
            surest = surest[members[surest, kind] >= members[surest[0], kind] / 2]
            examples[int(model.ids[kind])] = list(dict.fromkeys(digests[task] for task in surest))
        return replace(self, examples=examples)


@dataclass(frozen=True, eq=False)
class EventJob:
    options: FitOptions
    roles: Roles
    windows: dict[bytes, bytes]  # by digest, the first to be taken first
    incumbent: Model | None  # the model in use, if it predicts the same target
    next_id: int
    pace: Pace = field(default_factory=Pace)
    overdue: bool = False  # whether a new model is wanted even if it is no better
    task_ids: dict[bytes, bytes] = field(default_factory=dict)  # by digest
    changes: tuple[float, ...] = ()  # of the labels' unit
    forced: bool = False  # whether the options have changed, so that even a worse model is wanted
