"""What the running statistics add to a small reservoir, and whether memory grows with the file.

python -m benchmarks.running_statistics
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import TASKMIX, run
from benchmarks.streams import coefficient_error, least_squares
from taskmix.files.models import load_model
from taskmix.simulation.world import World
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.options import FitOptions
from taskmix.state.tasks import Tasks
from taskmix.stream.wire.batching import encode_task

RESERVOIR_TASKS = 2_000
HEAVY_SHARE = 0.001


def write(tasks: Tasks, path: Path) -> None:
    x, y = (np.split(values.round(5), tasks.offsets[1:-1]) for values in (tasks.x, tasks.y))
    with path.open("wb") as file:
        for number, (rows, labels) in enumerate(zip(x, y, strict=True)):
            file.write(encode_task({"task_id": f"task-{number}", "x": rows, "y": labels}) + b"\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--noise", type=float, default=0.5)
    args = parser.parse_args()
    print("| light tasks | replay | least squares told the kinds | ratio | 2,000 tasks alone | peak memory |")
    print("| --- " * 6 + "|")
    for count in (20_000, 200_000):
        world = World(16, 4, args.seed, noise=args.noise)
        sample = world.draw({8: count, 40: int(HEAVY_SHARE * count)})
        with tempfile.TemporaryDirectory() as folder:
            file, out = Path(folder, "tasks.jsonl"), Path(folder, "model.json")
            write(sample.tasks, file)
            cost = run([*TASKMIX, "replay", file, "--out", out, "--reservoir-tasks", str(RESERVOIR_TASKS)])
            ours = coefficient_error(world, load_model(out).coefficients)
        best = coefficient_error(world, least_squares(sample))
        few = estimate(sample.tasks.take(np.arange(RESERVOIR_TASKS)), FitOptions())
        alone = coefficient_error(world, few.coefficients)
        errors = f"{ours:.4f} | {best:.4f} | {ours / best:.2f} | {alone:.4f}"
        print(f"| {count:,} | {errors} | {cost.megabytes:.0f} MB |")


if __name__ == "__main__":
    main()
