"""The demo's story: rounds of simulated tasks, and how well each round was answered."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from taskmix.demo.services import Message, Service
from taskmix.simulation.world import Sample, World
from taskmix.state.inference.prediction import predict
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Floats

FEATURES, KINDS, NOISE = 32, 8, 0.5
ROWS, HEAVY_ROWS, HEAVY_EVERY = 8, 32, 50
QUERIES = 8
ATTACK, CORRUPTED = "hijack", 0.05
# Each round but the last doubles the tasks seen, which is what it takes to see the error fall.
ROUNDS = (32, 32, 64, 128, 256, 512, 1024, 2048, 2048)


@dataclass(frozen=True)
class Score:
    """One round. Errors are root mean squares over the queries of its honest tasks."""

    seen: int  # tasks before this round
    version: int  # of the model that answered the middle one
    kinds: int
    caught: float | None  # the share of corrupted tasks that were called outliers
    per_task: float
    pooled: float
    taskmix: float
    oracle: float


class Story:
    def __init__(self, seed: int) -> None:
        self._world = World(FEATURES, KINDS, seed, noise=NOISE)
        self._drawn = 0
        self._moments = np.zeros((FEATURES, FEATURES + 1))  # Σ x·[x, y] over honest rows

    def draw(self, count: int) -> tuple[Sample, list[Message]]:
        """The next tasks."""
        numbers = range(self._drawn, self._drawn + count)
        self._drawn += count
        sizes = [ROWS if (number + 1) % HEAVY_EVERY else HEAVY_ROWS for number in numbers]
        sample = self._world.draw(sizes, QUERIES, ATTACK, CORRUPTED)
        return sample, _messages([f"demo-{number}" for number in numbers], sample)

    def play(self, service: Service, count: int) -> Score:
        """Send so many tasks, and judge the answers."""
        sample, messages = self.draw(count)
        replies = {reply["task_id"]: reply for reply in service.answer(messages)}
        return self._score(sample, [replies[message["task_id"]] for message in messages])

    def _score(self, sample: Sample, replies: Sequence[Message]) -> Score:
        honest = ~sample.corrupted[sample.queries.owner]

        def error(predictions: Floats) -> float:
            return float(np.sqrt(np.mean((predictions - sample.answers)[honest] ** 2)))

        middle = replies[len(replies) // 2]
        judged = [reply for reply, bad in zip(replies, sample.corrupted, strict=True) if bad]
        caught = [reply["outlier"] > 0.5 for reply in judged if reply["model_version"]]
        return Score(
            seen=self._drawn - len(replies),
            version=middle["model_version"],
            kinds=len(middle["probabilities"]),
            caught=float(np.mean(caught)) if caught else None,
            per_task=error(predict(None, sample.tasks, sample.queries, PredictOptions()).prediction),
            pooled=error(self._pooled(sample)),
            taskmix=error(np.concatenate([reply["prediction"] for reply in replies])),
            oracle=error(self._world.oracle(sample.tasks, sample.queries)),
        )

    def _pooled(self, sample: Sample) -> Floats:
        """Least squares on all rows so far. It is spared the corrupted ones."""
        honest = sample.tasks.take(~sample.corrupted)
        self._moments += honest.x.T @ np.column_stack([honest.x, honest.y])
        return sample.queries.x @ np.linalg.solve(self._moments[:, :-1], self._moments[:, -1])


def _messages(ids: Sequence[str], sample: Sample) -> list[Message]:
    tasks, queries = sample.tasks, sample.queries
    x, y = np.split(tasks.x, tasks.offsets[1:-1]), np.split(tasks.y, tasks.offsets[1:-1])
    columns = zip(ids, x, y, np.split(queries.x, queries.offsets[1:-1]), strict=True)
    return [dict(zip(("task_id", "x", "y", "query"), values, strict=True)) for values in columns]
