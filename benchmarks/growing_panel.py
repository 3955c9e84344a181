"""Real panels fed row by row, from a cold start: each row is predicted, then learned from. Beside River.

Every task's first row comes first, then every task's second, and so on. taskmix runs with its defaults. River
gets standardised features, and runs with its defaults and with the learning rates that are best in hindsight.
"""

from __future__ import annotations

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import islice, product
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

import numpy as np
from river import linear_model, optim, preprocessing

from benchmarks.grouped_data import RECIPES, load
from benchmarks.service_rig import DEADLINE_SECONDS, serve
from taskmix.broker.node import Broker
from taskmix.state.tasks import Floats, Ints, Tasks
from taskmix.stream.inprocess import InProcess
from taskmix.stream.kafka.client.client import Sender
from taskmix.stream.kafka.client.tail import Tail
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.settings import Settings
from taskmix.stream.wire.batching import Message, encode_task
from taskmix.stream.wire.replies import decode_predictions

PANELS = ("egsingle", "empluk", "gapminder", "males", "milk", "pbc", "produc", "wages")  # rows in time order
SLOPE_RATES, INTERCEPT_RATES = (0.001, 0.01, 0.05), (0.01, 0.1, 0.25, 0.5)
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "growing-panels.png"
DEFAULT_RATES = (0.01, 0.01)
CONTENDERS = ("taskmix", "River a task", "River pooled", "River a task, tuned", "River pooled, tuned")
ROWS_A_SECOND = 25  # on Kafka, where rows keep coming while a refit runs

Driver = Callable[[Iterator[Message]], Iterator[bytes]]


def arrival_order(tasks: Tasks) -> Ints:
    turn = np.random.default_rng(0).permutation(len(tasks))
    return np.lexsort((turn[tasks.owner], np.arange(len(tasks.y)) - tasks.offsets[tasks.owner]))


def messages(tasks: Tasks, order: Ints) -> Iterator[Message]:
    """For each row, a query and then an append."""
    for row in order:
        name, x = str(tasks.owner[row]), tasks.x[row, None]
        for fields in ({"query": x}, {"x": x, "y": tasks.y[row, None]}):
            yield Message(name.encode(), encode_task({"task_id": name, "append": True, **fields}), 1, row)


def in_process(stream: Iterator[Message]) -> Iterator[bytes]:
    records = (Record(Topic.TASKS.named("taskmix"), 0, 0, 0, one.key, one.value) for one in stream)
    return (reply.value for reply in InProcess(Settings()).feed(records))


def on_kafka(bootstrap: str, stream: Iterator[Message]) -> Iterator[bytes]:
    connection = Connection(bootstrap, f"panel-{uuid4().hex[:8]}")
    with (
        TemporaryDirectory() as folder,
        serve(connection, folder, "--partitions", 1),
        Sender(connection) as sender,
        Tail(connection, Topic.PREDICTIONS) as predictions,
    ):
        while burst := list(islice(stream, 2 * ROWS_A_SECOND)):
            start, replies = time.monotonic(), []
            sender.send_all(burst)
            sender.flush()
            while len(replies) < len(burst):
                if time.monotonic() > start + DEADLINE_SECONDS:
                    raise TimeoutError("the service did not answer")
                replies += predictions.poll()
            yield from (reply.value for reply in replies)
            time.sleep(max(start + 1 - time.monotonic(), 0))


def taskmix_misses(tasks: Tasks, order: Ints, driver: Driver = in_process) -> Floats:
    replies = driver(messages(tasks, order))
    return tasks.y[order] - [
        guess for reply in replies for guess in decode_predictions(reply)[0]["prediction"]
    ]


def river_misses(tasks: Tasks, order: Ints, pooled: bool) -> dict[tuple[float, float], Floats]:
    """For each pair of learning rates."""
    scaler, rows = preprocessing.StandardScaler(), []
    for row in tasks.x[order].tolist():
        scaler.learn_one(features := dict(enumerate(row)))
        rows.append(scaler.transform_one(features))

    def run(slope_rate: float, intercept_rate: float) -> Iterator[float]:
        models = defaultdict(
            lambda: linear_model.LinearRegression(optim.SGD(slope_rate), intercept_lr=intercept_rate)
        )
        for x, y, task in zip(rows, tasks.y[order].tolist(), tasks.owner[order].tolist(), strict=True):
            model = models[None if pooled else task]
            yield y - model.predict_one(x)
            model.learn_one(x, y)

    return {rates: np.array(list(run(*rates))) for rates in product(SLOPE_RATES, INTERCEPT_RATES)}


def rmse(misses: Floats) -> float:
    return float(np.sqrt(np.mean(misses**2)))


def draw(curves: dict[str, list[Floats]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5.8), layout="constrained")
    for axes, (panel, misses) in zip(figure.subplots(2, 4).flat, curves.items(), strict=False):
        rows = np.arange(1, len(misses[0]) + 1)
        for name, one in zip(CONTENDERS, misses, strict=True):
            axes.plot(rows, np.sqrt(np.cumsum(one**2) / rows), label=name)
        axes.set(title=panel, ylim=(0, 3 * rmse(misses[0])))
    figure.supxlabel("rows predicted, from each task's second row on")
    figure.supylabel("running root mean square error")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(PICTURE, dpi=90)


def compare(panel: str, tasks: Tasks, driver: Driver) -> list[Floats]:
    """Print the panel's lines of the table, and return each contender's misses from the second rows on."""
    order = arrival_order(tasks)
    rivers = [river_misses(tasks, order, pooled) for pooled in (False, True)]
    runs = [[taskmix_misses(tasks, order, driver)], *([river[DEFAULT_RATES]] for river in rivers)]
    runs += [list(river.values()) for river in rivers]
    for scored, start in (("all", 0), ("later", len(tasks))):
        best = [min((misses[start:] for misses in tried), key=rmse) for tried in runs]
        errors = [rmse(misses) for misses in best]
        cells = [f"**{error:#.3g}**" if error == min(errors) else f"{error:#.3g}" for error in errors]
        rows = f"{scored} {len(tasks.y) - start:,}"
        print(
            "|",
            "" if start else f"{panel}, {len(tasks):,}",
            "|",
            rows,
            "|",
            " | ".join(cells),
            "|",
            flush=True,
        )
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", nargs="*", help="default: all")
    parser.add_argument("--kafka", action="store_true", help="through `taskmix serve` on a real broker")
    options, curves = parser.parse_args(), {}
    print("| panel, tasks | rows |", " | ".join(CONTENDERS), "|\n" + "| --- " * 7 + "|")
    with ExitStack() as stack:
        driver = partial(on_kafka, stack.enter_context(Broker()).bootstrap) if options.kafka else in_process
        for panel in options.panels or PANELS:
            curves[panel] = compare(panel, load(RECIPES[panel]), driver)
    if not (options.panels or options.kafka):
        draw(curves)


if __name__ == "__main__":
    main()
