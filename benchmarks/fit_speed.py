"""How long `taskmix fit` takes as a whole process: beside flexmix and lme4, and as the rows grow."""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.grouped_data import RECIPES, split, write_messages, write_table
from benchmarks.processes import TASKMIX, Cost, peer, run
from taskmix.simulation.world import World
from taskmix.state.tasks import Tasks


@dataclass(frozen=True)
class Shape:
    features: int
    kinds: int
    sizes: dict[int, int]  # rows in a task -> number of such tasks
    noise: float | tuple[float, float] = 0.5
    skew: float = 1.0

    def draw(self, scale: float) -> Tasks:
        world = World(self.features, self.kinds, seed=11, noise=self.noise, skew=self.skew)
        return world.draw({rows: round(count * scale) for rows, count in self.sizes.items()}).tasks


SHAPES = {
    "paper": Shape(32, 8, {2: 8000, 8: 4000, 48: 200}, noise=1.0),
    "rare": Shape(24, 6, {4: 12_000, 32: 300}, noise=(0.2, 0.8), skew=25),
    "no-heavy": Shape(32, 16, {4: 30_000}),
}
REAL = ("egsingle", "wages", "flights")
HELP_RUNS = 11

Row = tuple[str, str, str, str, str]  # work, ours, beside what, theirs, and the ratio


def _fit(folder: Path, *flags: str) -> Cost:
    return run([*TASKMIX, "fit", folder / "train.jsonl", "--out", folder / "model.json", *flags])


def _write(folder: Path, tasks: Tasks) -> None:
    write_messages(folder / "train.jsonl", tasks)
    write_table(folder / "train.csv", tasks)


def _races(work: str, rival: str, seconds: dict[str, tuple[float, float]]) -> Iterator[Row]:
    for name, (ours, theirs) in seconds.items():
        yield (
            f"{work}, {name}",
            f"{ours:.2f} s",
            rival,
            f"{theirs:.1f} s",
            f"{theirs / ours:.1f} times as fast",
        )
    mean = statistics.geometric_mean(theirs / ours for ours, theirs in seconds.values())
    yield f"{work}, geometric mean", "", rival, "", f"**{mean:.1f} times as fast**"


def beside_flexmix(folder: Path, scale: float) -> Iterator[Row]:
    given, chosen = {}, {}
    for name, shape in SHAPES.items():
        _write(folder, shape.draw(scale))
        theirs = run(peer("flexmix", folder / "train.csv", folder / "peer.json", shape.kinds)).seconds
        given[name] = _fit(folder, "--k", str(shape.kinds)).seconds, theirs
        chosen[name] = _fit(folder).seconds, theirs
    yield from _races("`fit --k`", "flexmix, true k, one start", given)
    yield from _races("`fit`, choosing k", "flexmix, true k, one start", chosen)


def beside_lme4(folder: Path, scale: float) -> Iterator[Row]:
    seconds = {}
    for name in REAL:
        tasks = split(RECIPES[name]).train
        _write(folder, tasks.take(np.arange(round(len(tasks) * min(scale, 1)))))
        theirs = run(peer("lme4_slopes", folder / "train.csv", folder / "peer.json")).seconds
        seconds[name] = _fit(folder).seconds, theirs
    yield from _races("`fit`", "lme4, random slopes", seconds)


def growth(folder: Path, scale: float) -> Iterator[Row]:
    costs = []
    for times in (1, 10):
        write_messages(folder / "train.jsonl", SHAPES["paper"].draw(times * scale))
        costs.append(_fit(folder))
    for what, form, (usual, large) in (
        ("time", "{:.2f} s", [cost.seconds for cost in costs]),
        ("peak memory", "{:.0f} MB", [cost.megabytes for cost in costs]),
    ):
        work = f"`fit`, ten times the rows: {what}"
        yield (
            work,
            form.format(large),
            "`fit`, paper",
            form.format(usual),
            f"{large / usual:.1f} times as much",
        )


def start_up(folder: Path, scale: float) -> Iterator[Row]:
    commands: list[list[str | Path]] = [[*TASKMIX, "--help"], [sys.executable, "-c", "import numpy"]]
    runs = [[run(command).seconds for command in commands] for _ in range(max(1, round(HELP_RUNS * scale)))]
    ours, floor = map(statistics.median, zip(*runs, strict=True))
    yield "`--help`", f"{ours:.3f} s", "`import numpy`", f"{floor:.3f} s", f"{ours / floor:.1f} times as long"


PARTS: dict[str, Callable[[Path, float], Iterator[Row]]] = {
    "flexmix": beside_flexmix,
    "lme4": beside_lme4,
    "growth": growth,
    "help": start_up,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(PARTS), action="append", help="run this part; can be repeated")
    parser.add_argument("--scale", type=float, default=1.0, help="share of the tasks, for a trial run")
    arguments = parser.parse_args()
    print("| work | taskmix | beside | that | ratio |\n| --- | ---: | --- | ---: | --- |", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for part in arguments.only or PARTS:
            for row in PARTS[part](Path(folder), arguments.scale):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
