"""From a run of events to their replies, by the path that every task takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from msgspec import UNSET

from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Tasks

from ..settings import Settings
from ..wire.event_messages import Event, EventReply
from ..wire.replies import Replies
from ..wire.requests import Requests
from .answering import answer
from .event_tasks import Run


@dataclass(frozen=True, eq=False)
class Answered:
    known: Tasks  # for each event, its task's earlier ones
    asked: Tasks  # each event as a task of one row
    replies: Replies

    @classmethod
    def of(cls, model: Model | None, run: Run, settings: Settings) -> Answered:
        known, asked = run.encoded(model.encoding if model else None)
        requests = Requests.plain([event.task_id for event in run.events], known, asked)
        return cls(known, asked, answer(model, requests, settings, np.array(run.seen)))

    def event_replies(self, run: Run) -> list[EventReply]:
        answers, model, count = self.replies.answers, self.replies.model, len(run.events)
        assert answers.p_value is not None
        numbers = np.column_stack(
            [answers.prediction, answers.lower, answers.upper, answers.p_value]
        ).tolist()
        if model is None or answers.posterior is None:
            nothing = [None] * 4
            numbers = [found if seen else nothing for found, seen in zip(numbers, run.seen, strict=True)]
            kinds, outliers = [None] * count, [1.0] * count
        else:
            kinds = model.ids[answers.posterior.probabilities.argmax(axis=1)].tolist()
            outliers = answers.posterior.outlier.tolist()
        version = int(model.version) if model else 0
        return [
            _reply(*found, version)
            for found in zip(run.events, numbers, run.seen, kinds, outliers, strict=True)
        ]


def _reply(
    event: Event, numbers: list[float], rows: int, kind: int | None, outlier: float, version: int
) -> EventReply:
    prediction, lower, upper, p_value = numbers
    return EventReply(
        task_id=event.task_id,
        event_id=UNSET if event.event_id is None else event.event_id,
        time=UNSET if event.stated_time is None else event.stated_time,
        prediction=prediction,
        lower=lower,
        upper=upper,
        rows=rows,
        component=kind,
        outlier=outlier,
        model_version=version,
        actual=UNSET if event.label is None else event.label,
        p_value=UNSET if event.label is None else p_value,
        event=UNSET if event.kept is None else event.kept,
    )
