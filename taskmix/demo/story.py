"""The demo's story: days of sales, and how well each stretch of them was predicted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from taskmix.demo.services import EVENTS, Message, Service
from taskmix.simulation.sales import KINDS, Chain, Day
from taskmix.state.tasks import Floats

# Days in each round. The service may refit between rounds.
ROUNDS = (2, 1, 2, 2, 3, 4, 4)
FEW_REPORTS = 5  # a store with no more than these is new


@dataclass(frozen=True)
class Errors:
    """Root mean squares, over the sound reports of stores that have reported before."""

    last: float
    pooled: float
    taskmix: float
    oracle: float

    @classmethod
    def of(cls, misses: Floats) -> Errors:
        return cls(*np.sqrt(np.mean(misses**2, axis=0)).tolist())


@dataclass(frozen=True)
class Score:
    """One round."""

    day: int  # on which it ends
    events: int  # so far
    version: int  # of the model that answered its middle event
    caught: float | None  # the share of its wrong reports that were called anomalies
    errors: Errors
    new_stores: Errors
    example: tuple[Message, Message]  # a new store's event, and the reply


class Story:
    def __init__(self, seed: int) -> None:
        self.chain = Chain(seed)
        self._events = 0
        self._moments = np.zeros((KINDS.shape[1], KINDS.shape[1] + 1))  # Σ x·[x, y] over sound reports

    def play(self, service: Service, count: int) -> Score:
        """Send so many days, and judge the replies."""
        days = [self.chain.next_day() for _ in range(count)]
        events = [event for day in days for event in day.events]
        found = {(reply["task_id"], reply["time"]): reply for reply in service.answer(events)}
        replies = [found[str(event["store"]), event["sold_at"]] for event in events]
        self._events += len(events)

        def replied(field: str) -> Floats:
            return np.array([reply[field] for reply in replies], float)

        def joined(field: str) -> Floats:
            return np.concatenate([getattr(day, field) for day in days])

        pooled = np.concatenate([self._pooled(day) for day in days])
        guesses = np.column_stack([joined("last"), pooled, replied("prediction"), joined("oracle")])
        misses, wrong = guesses - joined("units")[:, None], joined("wrong") > 0
        scored = ~wrong & np.isfinite(joined("last"))
        new = scored & (replied("rows") <= FEW_REPORTS)
        caught = replied("p_value")[wrong & (replied("model_version") > 0)] < EVENTS.anomaly_level
        example = np.flatnonzero(new)[np.argmax(replied("rows")[new] == 3)]
        return Score(
            day=self.chain.days,
            events=self._events,
            version=replies[len(replies) // 2]["model_version"],
            caught=float(caught.mean()) if len(caught) else None,
            errors=Errors.of(misses[scored]),
            new_stores=Errors.of(misses[new]),
            example=(events[example], replies[example]),
        )

    def _pooled(self, day: Day) -> Floats:
        """Least squares on all earlier days. It is spared the wrong reports."""
        coefficients = np.linalg.lstsq(self._moments[:, :-1], self._moments[:, -1])[0]
        rows = day.design[~day.wrong]
        self._moments += rows.T @ np.column_stack([rows, day.units[~day.wrong]])
        return day.design @ coefficients
