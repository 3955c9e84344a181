"""The demo's story: days of sales, and a table of how well each stretch of them was predicted."""

from __future__ import annotations

import json
import time

import numpy as np
from rich.console import Console

from taskmix.demo.services import EVENTS, SOURCE, InMemory, Message, OnKafka
from taskmix.simulation.sales import KINDS, Chain, Day
from taskmix.state.tasks import Floats

# Days in each round. The service may refit between rounds.
ROUNDS = (2, 1, 2, 2, 3, 4, 4)
FEW_REPORTS = 5  # a store with no more than these is new
# On a slow machine the story goes on with an older model, so that it still ends within two minutes.
ALL_WAITS_SECONDS, ONE_WAIT_SECONDS = 70, 20
BAR_CELLS = 8  # for an error twice the oracle's; a line then fits in 80 columns

_ROW = "{:>4} {:>7} {:>6} {:>7}  {:>10} {:>7} [bold]{:>8}[/] {:>7}  {}"
_METHODS = ("last value", "pooled", "taskmix", "oracle")
_SHOWN = ("task_id", "prediction", "lower", "upper", "rows")  # of a reply


class Story:
    def __init__(self, seed: int) -> None:
        self.chain = Chain(seed)
        self._events = self._version = 0  # so far, and of the model that answered a round's middle event
        self._moments = np.zeros((KINDS.shape[1], KINDS.shape[1] + 1))  # Σ x·[x, y] over sound reports

    def tell(self, console: Console, service: InMemory | OnKafka) -> None:
        errors = " error on sound reports ".center(35, "─")
        console.print(f"\n{'wrong':>27}  {errors}  taskmix above", style="dim")
        console.print(_ROW.format("day", "events", "model", "caught", *_METHODS, "the oracle"), style="dim")
        deadline = time.monotonic() + ALL_WAITS_SECONDS
        for turn, count in enumerate(ROUNDS):
            with console.status("Learning") as status:
                if turn and isinstance(service, OnKafka):  # in-process, it refitted when that fell due
                    service.learn(min(ONE_WAIT_SECONDS, deadline - time.monotonic()))
                status.update("Answering")
                line, ending = self._play(service, count)
            console.print(line)
        if not self._version and isinstance(service, OnKafka):
            raise service.failure("published no model")
        console.print(ending)

    def _play(self, service: InMemory | OnKafka, count: int) -> tuple[str, str]:
        """Send so many days, and judge the replies: a line of the table, and the ending if it is the last."""
        days = [self.chain.next_day() for _ in range(count)]
        events = [event for day in days for event in day.events]
        found = {(reply["task_id"], reply["time"]): reply for reply in service.answer(events)}
        replies = [found[str(event["store"]), event["sold_at"]] for event in events]
        self._events += len(events)
        self._version = replies[len(replies) // 2]["model_version"]

        def replied(field: str) -> Floats:
            return np.array([reply[field] for reply in replies], float)

        def joined(field: str) -> Floats:
            return np.concatenate([getattr(day, field) for day in days])

        pooled = np.concatenate([self._pooled(day) for day in days])
        guesses = np.column_stack([joined("last"), pooled, replied("prediction"), joined("oracle")])
        misses, wrong = guesses - joined("units")[:, None], joined("wrong") > 0
        scored = ~wrong & np.isfinite(joined("last"))  # sound reports of stores that have reported before
        new = scored & (replied("rows") <= FEW_REPORTS)
        caught = replied("p_value")[wrong & (replied("model_version") > 0)] < EVENTS.anomaly_level
        example = np.flatnonzero(new)[np.argmax(replied("rows")[new] == 3)]
        version = f"v{self._version}" if self._version else "none"
        facts = self.chain.days, f"{self._events:,}", version, f"{caught.mean():.0%}" if len(caught) else ""
        line = _ROW.format(*facts, *_error_cells(misses[scored]))
        return line, _ending(misses[new], events[example], replies[example])

    def _pooled(self, day: Day) -> Floats:
        """Least squares on all earlier days. It is spared the wrong reports."""
        coefficients = np.linalg.lstsq(self._moments[:, :-1], self._moments[:, -1])[0]
        rows = day.design[~day.wrong]
        self._moments += rows.T @ np.column_stack([rows, day.units[~day.wrong]])
        return day.design @ coefficients


def _error_cells(misses: Floats) -> list[str]:
    """`misses` are (reports, methods). The last cell says how far taskmix is above the oracle."""
    errors = np.sqrt(np.mean(misses**2, axis=0))
    excess = errors[2] / errors[3] - 1
    colour = "green" if excess < 0.1 else "yellow" if excess < 0.5 else "red"
    bar = "━" * round(BAR_CELLS * min(excess, 1))
    return [*(f"{error:.1f}" for error in errors), f"[{colour}]{excess:>+5.0%} {bar}[/]"]


def _ending(misses: Floats, event: Message, reply: Message) -> str:
    """The errors on new stores, and an example of one."""
    last, pooled, ours, oracle, _ = _error_cells(misses)
    shown = {name: round(reply[name]) if isinstance(reply[name], float) else reply[name] for name in _SHOWN}
    return (
        f"\n[bold]On new stores, with 1 to {FEW_REPORTS} reports, the error is {ours}.[/]\n"
        f"The last value has {last} there, the pooled regression {pooled}, the oracle {oracle}.\n\n"
        f"[dim]{SOURCE}[/]\n{json.dumps(event, separators=(',', ':'))}\n"
        f"[dim]taskmix.predictions[/]\n{json.dumps(shown, separators=(',', ':'))[:-1]},…}}"
    )
