"""The worker in-process: its core beside bare numpy and River, and the whole of it for each encoding.

Times are processor time on one thread: the best of several rounds, in which the contenders take turns.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from river.linear_model import LinearRegression
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from taskmix.simulation.world import Sample, World
from taskmix.state.inference.prediction import predict
from taskmix.state.model.kinds import Model
from taskmix.state.online.statistics import gather
from taskmix.state.options import PredictOptions
from taskmix.state.processes import keep_freed_memory
from taskmix.state.storage.model_file import encode_model
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.settings import Settings
from taskmix.stream.wire.codec import Form
from taskmix.stream.worker.worker import SLICE_BYTES, Worker
from tests.stream.wire.encoded import encode_batch, encode_task

FEATURES, KINDS, ROWS = 32, 8, 8  # and as many queries as rows
TASKS = 500  # a poll
PACKED_TASKS = 100
ROUNDS = 30

Run = Callable[[], object]


def core(model: Model, sample: Sample) -> Run:
    def run() -> object:
        answers = predict(model, sample.tasks, sample.queries, PredictOptions())
        return gather(model, sample.tasks, answers.posterior)

    return run


def floor(model: Model, sample: Sample) -> Run:
    """Rows and queries times the kinds, mean coefficients, Σxxᵀ, and each kind's CDF once at each bound."""
    x, query, slopes = sample.tasks.x, sample.queries.x, model.coefficients
    shares = np.full((TASKS, KINDS), 1 / KINDS)
    columns = np.column_stack([np.ones(len(x)), x, sample.tasks.y])
    by_kind = [columns[np.repeat(sample.kinds, ROWS) == kind] for kind in range(KINDS)]
    answers = predict(model, sample.tasks, sample.queries, PredictOptions())
    scores = (np.stack([answers.lower, answers.upper])[:, None] - slopes @ query.T) / model.noise[:, None]
    return lambda: (slopes @ x.T, slopes @ query.T, shares @ slopes, [a.T @ a for a in by_kind], ndtr(scores))


def river(sample: Sample) -> Run:
    rows, queries = (
        [dict(enumerate(row)) for row in part.x.tolist()] for part in (sample.tasks, sample.queries)
    )
    labels = sample.tasks.y.tolist()

    def run() -> None:
        for start in range(0, len(labels), ROWS):
            regression = LinearRegression()
            for row in range(start, start + ROWS):
                regression.learn_one(rows[row], labels[row])
            for row in range(start, start + ROWS):
                regression.predict_one(queries[row])

    return run


def whole_worker(model: Model, sample: Sample, encoding: Form) -> Run:
    arrays = (np.split(array, TASKS) for array in (sample.tasks.x, sample.tasks.y, sample.queries.x))
    tasks = [
        {"task_id": f"task-{number}", "x": x, "y": y, "query": query}
        for number, (x, y, query) in enumerate(zip(*arrays, strict=True))
    ]
    if encoding == Form.PACKED:
        starts = range(0, TASKS, PACKED_TASKS)
        values = [encode_batch(tasks[start : start + PACKED_TASKS], encoding) for start in starts]
    else:
        values = [encode_task(task, encoding) for task in tasks]
    records = [Record(Topic.TASKS.named("taskmix"), 0, at, 0, None, value) for at, value in enumerate(values)]
    worker = Worker(Settings())
    worker.follow(Record(Topic.MODELS.named("taskmix"), 0, 0, 0, None, encode_model(model)))

    def run() -> None:
        worker.process(records, 0)
        if worker.flush(0)[1].tasks.total() != TASKS:
            raise AssertionError("the worker did not answer every task")

    return run


def measure(runs: dict[str, Run]) -> dict[str, float]:
    """Microseconds a task."""
    best = dict.fromkeys(runs, np.inf)
    for _ in range(ROUNDS):
        for name, run in runs.items():
            run()  # so that each finds its own data in the cache
            start = time.process_time()
            run()
            best[name] = min(best[name], (time.process_time() - start) / TASKS * 1e6)
    return best


def main() -> None:
    def drawn(**spread: float) -> tuple[Model, Sample]:
        world = World(FEATURES, KINDS, **spread)
        return world.model(), world.draw([ROWS] * TASKS, queries=ROWS)

    keep_freed_memory(4 * SLICE_BYTES)  # as `serve` does
    model, sample = drawn()
    runs = {"core": core(model, sample), "floor": floor(model, sample), "river": river(sample)}
    runs |= {f"rank {rank}": core(*drawn(spread=0.3, spread_rank=rank)) for rank in (3, FEATURES + 1)}
    runs |= {encoding: whole_worker(model, sample, encoding) for encoding in Form}
    with threadpool_limits(1):
        took = measure(runs)

    print("| work | µs a task | beside | µs a task | ratio |\n| --- | --- | --- | --- | --- |")
    for work, ours, peer, theirs in [
        ("the core: classify, predict, update statistics", "core", "its products and CDFs in numpy", "floor"),
        ("River's linear regression, one model a task", "river", "the core", "core"),
        ("the core, each kind with its own spread of rank 3", "rank 3", "the core without", "core"),
        ("the same, of full rank", f"rank {FEATURES + 1}", "the core without", "core"),
        *((f"the whole worker, {encoding}", encoding, "the core", "core") for encoding in Form),
    ]:
        print(
            f"| {work} | {took[ours]:.1f} | {peer} | {took[theirs]:.1f} | {took[ours] / took[theirs]:.1f} |"
        )


if __name__ == "__main__":
    main()
