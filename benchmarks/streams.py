"""Simulated streams through the driver that `taskmix replay` uses, for the learning benchmarks and tests."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from taskmix.simulation.world import Sample, World
from taskmix.state.inference.prediction import predict
from taskmix.state.model.kinds import Model
from taskmix.state.online.memory import digests_of, draws_of
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Floats, Ints, Mask, Rows, Tasks
from taskmix.stream.inprocess import COMMIT_RECORDS, InProcess
from taskmix.stream.settings import Settings
from taskmix.stream.wire.packed import encode_packed

# The share of tasks with each number of rows: mostly too few to tell their kind, and one in sixty heavy.
MIX = {2: 0.656, 8: 0.328, 48: 0.016}


def sizes(world: World, tasks: int, mix: dict[int, float] = MIX) -> Ints:
    return world.sizes({rows: round(share * tasks) for rows, share in mix.items()})


def batches(tasks: Tasks, ids: Sequence[str], size: int = COMMIT_RECORDS) -> Iterator[bytes]:
    """Packed messages, which spare a benchmark the time that JSON takes."""
    for start in range(0, len(tasks), size):
        part = tasks.take(np.arange(start, min(start + size, len(tasks))))
        yield encode_packed(ids[start : start + size], part, Rows.none(len(part), tasks.features))


def ids_that_win(secret: bytes, hostile: Mask) -> list[str]:
    """An id for each task. Hostile ones have the best hashes of fifty times as many, under this key."""
    tried = [f"chosen-{number}" for number in range(50 * hostile.sum())]
    order = iter(np.argsort(draws_of(digests_of(secret, map(str.encode, tried)))[:, 0]))
    return [tried[next(order)] if chosen else f"task-{number}" for number, chosen in enumerate(hostile)]


def least_squares(sample: Sample) -> Floats:
    """Each kind's coefficients, from all the tasks that are truly of it."""
    kinds = (sample.tasks.take(sample.kinds == kind) for kind in np.unique(sample.kinds))
    return np.array([np.linalg.lstsq(np.c_[own.x, np.ones(len(own.y))], own.y)[0][:-1] for own in kinds])


def coefficient_error(world: World, coefficients: Floats) -> float:
    """The root mean square, over true kinds, of the distance to the nearest coefficients."""
    squares = np.sum((world.coefficients[:, None] - coefficients) ** 2, axis=2)
    return float(np.sqrt(squares.min(axis=1).mean()))


class Judge:
    """A model's error on clean tasks of a world, over the oracle's."""

    def __init__(self, world: World, tasks: int = 4_000) -> None:
        self._test = test = world.with_seed(1, 2, 3).draw({8: tasks}, queries=8)
        self._best = np.linalg.norm(world.oracle(test.tasks, test.queries) - test.answers)

    def __call__(self, model: Model) -> float:
        guesses = predict(model, self._test.tasks, self._test.queries, PredictOptions()).prediction
        return float(np.linalg.norm(guesses - self._test.answers) / self._best)


class Refit(NamedTuple):
    tasks: int  # sent by then
    verdict: str
    model: Model | None  # in use afterwards


class Replay:
    """The service, fed as many tasks a commit as `taskmix replay` feeds it, with a log of its refits."""

    def __init__(self, settings: Settings, initial: Model | None = None) -> None:
        self.service = InProcess(settings, initial=initial)
        self.sent = 0
        self.refits: list[Refit] = []
        self._logged = self.service.outcome

    def play(self, tasks: Tasks, ids: Sequence[str] | None = None) -> list[Refit]:
        """Returns the refits that these tasks brought on."""
        before, end = len(self.refits), self.sent + len(tasks)
        for message in batches(tasks, ids or [f"task-{number}" for number in range(self.sent, end)]):
            self.service.send([message])
            self.sent = min(self.sent + COMMIT_RECORDS, end)
            self._log()
        return self.refits[before:]

    def finish(self) -> Model:
        model = self.service.finish()
        self._log()
        assert model is not None, self.service.outcome
        return model

    def _log(self) -> None:
        if (outcome := self.service.outcome) is not None and outcome is not self._logged:
            self._logged = outcome
            self.refits.append(Refit(self.sent, outcome.verdict, self.service.model))
