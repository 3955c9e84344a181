"""The service's worker and trainer in this process, one event at a time."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from taskmix.api import Model, load
from taskmix.files.output import write_atomically
from taskmix.files.source import open_source
from taskmix.state.errors import InputError
from taskmix.state.storage.formats import Format, LaterFormat, pack, unpack
from taskmix.stream.inprocess import NOW, InProcess, Snapshot
from taskmix.stream.settings import Settings, settings_for_events
from taskmix.stream.wire.event_messages import EventReply
from taskmix.stream.wire.events.reader import flatten

FORMAT = Format("the saved learner")


class _Saved(msgspec.Struct):
    format: int
    settings: dict[str, dict[str, Any]]  # in groups, by the names of the keywords
    state: Snapshot


class Learner:
    """Learns from events as `taskmix serve` does, without Kafka. An event is a dict of named values.

        learner = taskmix.Learner("store", "units", time="sold_at")
        for event in sales:
            print(learner.predict_one(event))
            learner.learn_one(event)

    `model`, or its file, is one to start from. The other keywords are flags of `taskmix replay`, such as
    `event_id`, `features`, `interval` or `seed`. An event that can't be used raises `InputError`.
    """

    def __init__(
        self,
        task: str | Sequence[str],
        target: str,
        *,
        time: str | None = None,
        model: Model | str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        tasks = (task,) if isinstance(task, str) else tuple(task)
        settings = settings_for_events(task=tasks, target=target, time=time, **options)
        model = load(model) if isinstance(model, str | os.PathLike) else model
        self._start(settings, InProcess(settings, initial=model._fitted if model else None))

    @property
    def model(self) -> Model | None:
        """The model of the moment. There is none until some thirty events have been learned from."""
        return None if self._service.model is None else Model(self._service.model)

    def predict_one(self, event: Mapping[str, Any]) -> float | None:
        """The mean of the event's label, or None with nothing at all to go on. Nothing is learned."""
        try:
            mean = self._events.mean(flatten(event, (), self._operations), NOW)
        except InputError as error:
            raise InputError(str(error)) from None
        return self.answer_one(event)["prediction"] if mean is None else mean

    def answer_one(self, event: Mapping[str, Any]) -> dict[str, Any]:
        """The whole reply, with the interval, as the service would write it. Nothing is learned."""
        with np.errstate(all="ignore"):
            return _fields_of(*self._events.peek([flatten(event, (), self._operations)], NOW))

    def learn_one(self, event: Mapping[str, Any], y: float | None = None) -> dict[str, Any]:
        """Answer the event, learn from it, and return the reply. The label is `y`, or else in the event.

        With `event_id`, an event without a label is held until its label comes. Now and then a call takes
        longer, to refit the model.
        """
        fields = flatten(event, (), self._operations) | ({} if y is None else flatten({self._target: y}))
        return _fields_of(self._service.step(fields))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that it knows: options, model, tasks' events and the sample for refits."""
        with write_atomically(path) as file:
            file.write(pack(_Saved(FORMAT.version, asdict(self._settings), self._service.snapshot())))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Learner:
        """A learner that goes on where the saved one was."""
        try:
            saved = FORMAT.read(b"".join(open_source(path).blocks), _Saved, unpack)
        except LaterFormat as error:
            raise InputError(f"{Path(path)}: {error}") from None
        except InputError as error:
            raise InputError(
                f"{Path(path)} is no saved learner, as {error}: name a file from Learner.save"
            ) from None
        learner = cls.__new__(cls)
        keywords = {name: value for group in saved.settings.values() for name, value in group.items()}
        settings = settings_for_events(**keywords | {"task": tuple(keywords["task"])})
        learner._start(settings, InProcess(settings, snapshot=saved.state))
        return learner

    def _start(self, settings: Settings, service: InProcess) -> None:
        assert settings.events and service.worker.events
        self._settings, self._service, self._target = settings, service, settings.events.roles.target
        self._events, self._operations = service.worker.events, settings.events.operations

    def __repr__(self) -> str:
        return f"<taskmix.Learner of {self._target!r}: {self._service.worker.growing_tasks:,} tasks held>"


def _fields_of(reply: EventReply | InputError) -> dict[str, Any]:
    if isinstance(reply, InputError):
        raise InputError(str(reply))
    fields: dict[str, Any] = msgspec.to_builtins(reply)
    return fields
