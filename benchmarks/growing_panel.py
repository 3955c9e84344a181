"""Real panels fed row by row, from a cold start: each row is predicted, then learned from. Beside River.

Every task's first row comes first, then every task's second, and so on. taskmix runs with its defaults. River
gets standardised features, and runs with its defaults and with the learning rates that are best in hindsight.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from river import linear_model, optim, preprocessing

from benchmarks.grouped_data import RECIPES, load
from taskmix.state.tasks import Floats, Ints, Tasks
from taskmix.stream.inprocess import InProcess
from taskmix.stream.records import Record, Topic
from taskmix.stream.settings import Settings
from taskmix.stream.wire.encoding import encode_task
from taskmix.stream.wire.replies import decode_predictions

PANELS = ("egsingle", "empluk", "gapminder", "males", "milk", "pbc", "produc", "wages")  # rows in time order
SLOPE_RATES, INTERCEPT_RATES = (0.001, 0.01, 0.05), (0.01, 0.1, 0.25, 0.5)
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "growing-panels.png"
DEFAULT_RATES = (0.01, 0.01)
CONTENDERS = ("taskmix", "River a task", "River pooled", "River a task, tuned", "River pooled, tuned")


def arrival_order(tasks: Tasks) -> Ints:
    turn = np.random.default_rng(0).permutation(len(tasks))
    return np.lexsort((turn[tasks.owner], np.arange(len(tasks.y)) - tasks.offsets[tasks.owner]))


def taskmix_misses(tasks: Tasks, order: Ints) -> Floats:
    def records() -> Iterator[Record]:
        for row in order:
            name, x = str(tasks.owner[row]), tasks.x[row, None]
            for fields in ({"query": x}, {"x": x, "y": tasks.y[row, None]}):
                value = encode_task({"task_id": name, "append": True, **fields})
                yield Record(Topic.TASKS.named("taskmix"), 0, 0, 0, name.encode(), value)

    replies = InProcess(Settings()).feed(records())
    guesses = [guess for reply in replies for guess in decode_predictions(reply.value)[0]["prediction"]]
    return tasks.y[order] - guesses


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", nargs="*", help="default: all, and draw the picture")
    chosen, curves = parser.parse_args().panels, {}
    print("| panel | tasks | rows | scored |", " | ".join(CONTENDERS), "|\n" + "| --- " * 9 + "|")
    for panel in chosen or PANELS:
        tasks = load(RECIPES[panel])
        order = arrival_order(tasks)
        rivers = [river_misses(tasks, order, pooled) for pooled in (False, True)]
        runs = [[taskmix_misses(tasks, order)], *([river[DEFAULT_RATES]] for river in rivers)]
        runs += [list(river.values()) for river in rivers]
        for scored, start in (("all rows", 0), ("from the second", len(tasks))):
            curves[panel] = [min((misses[start:] for misses in tried), key=rmse) for tried in runs]
            errors = [rmse(misses) for misses in curves[panel]]
            cells = [f"**{error:.3g}**" if error == min(errors) else f"{error:.3g}" for error in errors]
            about = "| | |" if start else f"{panel} | {len(tasks):,} | {len(tasks.y):,} |"
            print("|", about, scored, "|", " | ".join(cells), "|", flush=True)
    if not chosen:
        draw(curves)


if __name__ == "__main__":
    main()
