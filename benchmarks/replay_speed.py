"""`taskmix replay` of named events with a time, beside a loop with one River regression a task.

All are whole processes that read JSON Lines, and write a line of JSON for each event before they learn it.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.processes import TASKMIX, Cost, run

EVENTS, TASKS, FEATURES, KINDS = 1_000_000, 10_000, 8, 4
RIVER = [sys.executable, "-m", "benchmarks.river_loop"]


def write_events(path: Path, events: int, tasks: int, seed: int) -> None:
    """Each store has one event a day. It has its kind's slopes, and a level that wanders."""
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(KINDS, FEATURES))[rng.integers(KINDS, size=tasks)]
    level, names = rng.normal(size=tasks), [f"x{j}" for j in range(1, FEATURES + 1)]
    with path.open("wb") as file:
        for day in range(events // tasks):
            level += rng.normal(scale=0.1, size=tasks)
            x = rng.normal(size=(tasks, FEATURES)).round(4)
            units = ((x * slopes).sum(axis=1) + level + rng.normal(scale=0.5, size=tasks)).round(4).tolist()
            date, rows = str(np.datetime64("2026-01-01") + day), x.tolist()
            lines = [
                {"store": f"s{task}", "sold_at": date, **dict(zip(names, rows[task], strict=True))}
                | {"units": units[task]}
                for task in rng.permutation(tasks).tolist()
            ]
            file.write(msgspec.json.Encoder().encode_lines(lines))


def _measure(command: list[str | Path], out: Path) -> tuple[Cost, float]:
    """With the root mean squared error of all its predictions."""
    cost = run(command, one_thread=False, out=out)
    with out.open("rb") as lines:
        misses = [reply["actual"] - (reply["prediction"] or 0.0) for reply in map(msgspec.json.decode, lines)]
    return cost, float(np.sqrt(np.mean(np.square(misses))))


def _replay(path: Path) -> list[str | Path]:
    roles = ["--task", "store", "--target", "units", "--time", "sold_at"]
    return [*TASKMIX, "replay", path, *roles, "--out", path.with_name("model.json")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the events and the tasks")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    events, tasks = round(EVENTS * arguments.scale), round(TASKS * arguments.scale)
    print("| program | events | tasks | seconds (CPU) | peak MB | RMSE | over the first row |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "events.jsonl"), Path(folder, "replies.jsonl")
        write_events(path, 4_000, 100, arguments.seed)
        run(_replay(path), out=out)  # compiles the kernels, which happens once after an installation
        rows = [
            ("taskmix replay", _replay(path), events, tasks),
            ("River, with its scaler", [*RIVER, path], events, tasks),
            ("River, without", [*RIVER, path, "--unscaled"], events, tasks),
            ("taskmix replay", _replay(path), events // 10, tasks),
            ("taskmix replay", _replay(path), events // 10, tasks // 10),
            ("taskmix replay", _replay(path), events, tasks // 10),
        ]
        first, written = None, None
        for name, command, *size in rows:
            if size != written:
                write_events(path, *(written := size), arguments.seed)
            cost, error = _measure(command, out)
            first = first or cost.seconds
            print(
                f"| {name} | {size[0]:,} | {size[1]:,} | {cost.seconds:.1f} ({cost.cpu_seconds:.1f})",
                f"| {cost.megabytes:.0f} | {error:.3f} | {cost.seconds / first:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
