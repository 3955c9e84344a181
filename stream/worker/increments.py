"""What the tasks of one commit add to the running statistics, in the smaller of two forms."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace as amend

from taskmix.state.inference.posterior import Posterior
from taskmix.state.model.kinds import Model
from taskmix.state.online.drift_alarm import Scores
from taskmix.state.online.statistics import Statistics, gather
from taskmix.state.tasks import Floats, Tasks

from ..records.summaries import FORMAT, Classified, Summary

# Rows are folded into moments once there are this many: enough to spread the cost of numpy's calls, and
# few enough to be still in the processor's cache.
FOLDED_ROWS = 1_000


@dataclass
class Increment:
    """Of the tasks that one model classified, or that none did."""

    features: int
    model: Model | None
    tasks: int = 0
    _statistics: Statistics | None = None
    _scores: Scores | None = None
    _batches: list[tuple[Tasks, Posterior, Floats]] = field(default_factory=list)  # not yet folded
    _rows = 0  # in those

    def add(self, tasks: Tasks, posterior: Posterior | None, shares: Floats) -> None:
        self.tasks += int(np.count_nonzero(tasks.sizes))
        if self.model is not None and posterior is not None:
            self._batches.append((tasks, posterior, shares))
            self._rows += len(tasks.y)
            if self._rows >= FOLDED_ROWS and not self._smaller_as_rows(self.model):
                self._fold(self.model)

    def summary(self, folded: bool = False) -> Summary:
        """`folded` spares the trainer the work of classifying rows, though moments may be more bytes."""
        if (model := self.model) is None:
            return Summary(FORMAT.version, self.features, self.tasks)
        if folded or not self._smaller_as_rows(model):
            self._fold(model)
            return Summary(
                FORMAT.version, self.features, self.tasks, model.version, self._scores, self._statistics
            )
        tasks, posterior, shares = self._joined()
        filled = tasks.sizes > 0
        outlier = posterior.outlier[filled]
        rows = Classified(
            tasks.take(filled), shares[filled], model.ids, posterior.probabilities[filled], outlier
        )
        scores = Scores.of(model, outlier)
        return Summary(FORMAT.version, self.features, self.tasks, model.version, scores, classified=rows)

    def counts_alone(self) -> Summary:
        """The statistics stay, and go with a later summary."""
        summary = amend(self.summary(folded=True), statistics=None)
        self.tasks, self._scores = 0, None
        return summary

    def _smaller_as_rows(self, model: Model) -> bool:
        numbers = self._rows * (self.features + 1) + self.tasks * (model.kinds + 3)
        return self._statistics is None and numbers < model.kinds * (self.features + 2) ** 2

    def _fold(self, model: Model) -> None:
        if not self._batches:
            return
        tasks, posterior, shares = self._joined()
        added = gather(model, tasks, posterior, shares)
        self._statistics = added if self._statistics is None else self._statistics.merge(added)
        self._scores = Scores.of(model, posterior.outlier[tasks.sizes > 0]).plus(self._scores)
        self._batches, self._rows = [], 0

    def _joined(self) -> tuple[Tasks, Posterior, Floats]:
        if len(self._batches) == 1:
            return self._batches[0]
        batches, posteriors, shares = zip(*self._batches, strict=True)
        return Tasks.concatenate(batches), Posterior.concatenate(posteriors), np.concatenate(shares)
