"""The options of the worker and the trainer."""

from __future__ import annotations

import csv
from dataclasses import dataclass, field, fields, replace
from typing import Any

from taskmix.state.errors import InputError
from taskmix.state.features.almanac import Almanac
from taskmix.state.features.dates import NUMBERED, ORDERS
from taskmix.state.features.discovery import Roles
from taskmix.state.options import FitOptions, LearnOptions, Options, PredictOptions, option
from taskmix.state.processes import memory_bytes
from taskmix.state.wording import named


@dataclass(frozen=True)
class GrowOptions(Options):
    """What a worker holds for growing tasks."""

    window_rows: int = option(
        64, "A task's latest rows that are all held; at least --heavy-rows.", low=2, high=10_000
    )
    task_ttl_seconds: float = option(7 * 86_400.0, "Forget a growing task after this long idle.", low=1)
    max_growing_tasks: int = option(1_000_000, "Growing tasks that one worker holds at most.", low=1)
    max_held_mib: int | None = option(
        None, "MiB that one worker's tasks take at most. Default: half of its memory.", low=1
    )

    @property
    def most_bytes(self) -> int:
        return self.max_held_mib << 20 if self.max_held_mib else memory_bytes() // 2


@dataclass(frozen=True)
class EventOptions(Options):
    """Where events come from, and what their fields mean. `a.b` names a nested field."""

    source: str | None = option(None, "Topic of your own to read events from. It is only ever read.")
    task: tuple[str, ...] = option((), "Field that names an event's task, or @key. May be repeated.")
    target: str | None = option(None, "Field to predict. An event without it is only answered.")
    time: str | None = option(None, "Field that says when an event happened, or @timestamp.")
    weight: str | None = option(None, "Field that says how much an event counts.")
    offset: str | None = option(None, "Field with a prediction of your own, for the model to correct.")
    features: str | None = option(None, "Fields to predict from, with commas. Default: all that can serve.")
    categories: str | None = option(None, "Fields whose numbers are codes, with commas.")
    date_order: str | None = option(
        None,
        "Order of day, month and year, for dates that leave it open. 202401 is ym or yw.",
        choices=ORDERS + NUMBERED,
    )
    event_id: str | None = option(None, "Field that names an event, so that its label can come later.")
    label_wait_seconds: float = option(
        15.0, "A label that comes before its event waits this long for it.", low=0
    )
    deletes: str = option(
        "refuse",
        "A change event's delete is a dead letter, or takes its label back.",
        choices=("refuse", "retract"),
    )
    keep: str | None = option(None, "Fields of an event to repeat in its reply, with commas.")
    anomaly_level: float = option(0.001, "A label whose p-value is below this is an anomaly.", low=0, high=1)
    event_ttl_seconds: float = option(400 * 86_400.0, "Forget a task of events after this long idle.", low=1)

    @property
    def roles(self) -> Roles:
        """Raises InputError unless the options say enough to read events by."""
        if not self.task or not self.target:
            raise InputError(
                f"events need {named('task')} and {named('target')}: "
                "name the field that says which task an event belongs to, and the field to predict"
            )
        if not isinstance(self.target, str):
            remedy = "name one field, and run a learner for each"
            raise InputError(f"{named('target')} is {self.target!r}: {remedy}")
        if self.retracts and not self.event_id:
            raise InputError(f"{named('deletes', 'retract')} needs {named('event_id')}: name the row's key")
        features = _names(self.features)
        if self.target in (*self.task, *features, self.time, self.event_id, self.weight, self.offset):
            remedy = "name another field"
            raise InputError(f"{self.target!r} is the target, so it can have no other role: {remedy}")
        columns = features, _names(self.categories), self.date_order, self.weight, self.offset
        return Roles(tuple(self.task), self.target, self.time, *columns)

    @property
    def retracts(self) -> bool:
        return self.deletes == "retract"

    @property
    def operations(self) -> tuple[str, ...]:
        """Those of change events that bear on an earlier event."""
        return ("u", "d") if self.retracts else ("u",) if self.event_id else ()

    @property
    def kept(self) -> tuple[str, ...]:
        return _names(self.keep)


def _names(listed: str | None) -> tuple[str, ...]:
    """It is a line of CSV, so quotes protect a comma."""
    names = next(csv.reader([(listed or "").replace("\n", " ")], skipinitialspace=True), [])
    return tuple(name.strip() for name in names if name.strip())


@dataclass(frozen=True)
class Settings:
    """All that the worker and the trainer are told, whichever driver runs them."""

    fit: FitOptions = field(default_factory=FitOptions)
    predict: PredictOptions = field(default_factory=PredictOptions)
    learn: LearnOptions = field(default_factory=LearnOptions)
    grow: GrowOptions = field(default_factory=GrowOptions)
    events: EventOptions | None = None

    def __post_init__(self) -> None:
        Almanac(self.fit.timezone or "", self.fit.holidays or "").checked()  # or every refit would fail

    @property
    def whole_rows(self) -> int:
        """How many of a task's latest rows are held whole. By those it shows the trainer that it is heavy."""
        return max(self.grow.window_rows, self.fit.heavy_rows)

    def explaining(self, explain: bool) -> Settings:
        return replace(self, predict=replace(self.predict, explain=explain))


def settings_for_events(**keywords: Any) -> Settings:
    """From the library's keywords, each of which is a field of one of the groups."""
    if keywords.get("cumulative"):
        raise InputError("events are answered one by one, and have no total: use taskmix.forecast")
    groups = []
    for group in (FitOptions, PredictOptions, LearnOptions, GrowOptions, EventOptions):
        chosen = {spec.name: keywords.pop(spec.name) for spec in fields(group) if spec.name in keywords}
        for name in chosen.keys() & {"features", "categories", "keep"}:
            if not isinstance(chosen[name], str | None):
                chosen[name] = ",".join('"{}"'.format(str(one).replace('"', '""')) for one in chosen[name])
        groups.append(group(**chosen))
    if keywords:
        raise TypeError(f"there is no keyword {next(iter(keywords))!r}: see the flags of `taskmix replay`")
    return Settings(*groups)  # type: ignore[arg-type]
