"""`taskmix simulate`"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import click
import msgspec
import numpy as np

from taskmix.cli.flags.declaring import flag, flags_of
from taskmix.cli.progress import progress
from taskmix.files.output import check_output, suffix_of, write_atomically
from taskmix.simulation.attacks import ATTACKS
from taskmix.simulation.moving import Motion, days_of
from taskmix.simulation.sales import Chain
from taskmix.simulation.world import Sample, World
from taskmix.state.errors import InputError
from taskmix.state.options import Options, option
from taskmix.state.storage.model_file import encode_model
from taskmix.stream.wire.refusals import MAX_FEATURES, MAX_ROWS

# Tasks are drawn about this many values at a time, so that memory does not grow with their number.
VALUES_A_DRAW = 200_000
# Enough to keep a feature's smallest unit (0.01) to four digits, at a third of the full length.
DECIMALS = 6


@dataclass(frozen=True)
class WorldOptions(Options):
    """What is true."""

    seed: int = option(0, "Seed of the kinds.", low=0)
    feature_count: int = option(16, "Number of features.", low=1, high=MAX_FEATURES)
    kinds: int = option(4, "Number of kinds.", low=1, high=256)
    noise: float = option(0.5, "Standard deviation of a label. The signal's is 1.", low=0, high=1000)
    noise_ratio: float = option(1.0, "The noisiest kind's noise over --noise.", low=1, high=1000)
    skew: float = option(1.0, "The commonest kind's weight over the rarest's.", low=1, high=1000)
    task_spread: float = option(0.0, "How far a task's regression lies from its kind's.", low=0, high=1000)
    raw_units: bool = option(False, "Correlated, heavy-tailed features of any size, and intercepts.")

    def world(self) -> World:
        return World(
            self.feature_count,
            self.kinds,
            self.seed,
            noise=(self.noise, self.noise * self.noise_ratio),
            skew=self.skew,
            raw_units=self.raw_units,
            spread=self.task_spread,
        )


@dataclass(frozen=True)
class DrawOptions(Options):
    """Which tasks are drawn, and how fast."""

    rate: float | None = option(None, "Tasks a second. Default: as fast as they can be made.", low=0.001)
    draw: int = option(0, "Seed of the tasks. Another value gives other tasks of the same kinds.", low=0)
    rows: str = option("4:49,32:1", "Labelled rows in a task: one number, or a mix of ROWS:WEIGHT.")
    queries: int = option(2, "Query rows in a task.", low=0, high=MAX_ROWS)
    attack: str = option("garbage", "How tasks are corrupted.", choices=("none", *ATTACKS))
    corrupted: float = option(0.0, "Share of tasks that are corrupted.", low=0, high=1)
    truth: bool = option(False, "Add a field `truth`: the kind, the true answers and the oracle's.")

    def mix(self) -> tuple[list[int], list[float]]:
        """The sizes of tasks, and the probability of each."""
        parts = [part.partition(":") for part in self.rows.split(",")]
        try:
            sizes, weights = [int(part[0]) for part in parts], [float(part[2] or 1) for part in parts]
            if min(sizes) >= 0 and max(sizes) <= MAX_ROWS and min(weights) > 0 and sum(weights) < math.inf:
                return sizes, [weight / sum(weights) for weight in weights]
        except ValueError:
            pass
        raise InputError(
            f"--rows is {self.rows!r}: give a number from 0 to {MAX_ROWS}, "
            "or several with positive weights, like 4:49,32:1"
        )


def _messages(world: World, sample: Sample, truth: bool) -> Iterator[dict[str, Any]]:
    tasks, queries = sample.tasks, sample.queries
    x, y, query = (values.round(DECIMALS).tolist() for values in (tasks.x, tasks.y, queries.x))
    oracle = world.oracle(tasks, queries).round(DECIMALS) if truth else None
    for task in range(len(tasks)):
        rows, asked = slice(*tasks.offsets[task : task + 2]), slice(*queries.offsets[task : task + 2])
        message = {"x": x[rows], "y": y[rows]} | ({"query": query[asked]} if query else {})
        if oracle is not None:
            message["truth"] = {
                "kind": int(sample.kinds[task]),
                "corrupted": bool(sample.corrupted[task]),
                "answers": sample.answers[asked].round(DECIMALS).tolist(),
                "oracle": oracle[asked].tolist(),
            }
        yield message


def _lines(world: World, seed: int, options: DrawOptions) -> Iterator[bytes]:
    """Task messages without end."""
    sizes, chances = options.mix()
    at_once = max(1, VALUES_A_DRAW // ((max(sizes) + options.queries + 1) * (world.features + 1)))
    world, rng = world.with_seed(seed, options.draw, 1), np.random.default_rng([seed, options.draw, 2])
    numbers = count()
    while True:
        chosen = rng.choice(sizes, at_once, p=chances)
        sample = world.draw(chosen, options.queries, options.attack, options.corrupted)
        for message in _messages(world, sample, options.truth):
            yield msgspec.json.encode({"task_id": f"sim-{options.draw}-{next(numbers)}", **message}) + b"\n"


def _sales(seed: int) -> Iterator[bytes]:
    """Events without end."""
    chain = Chain(seed)
    while True:
        yield from (msgspec.json.encode(event) + b"\n" for event in chain.next_day().events)


def _events(
    world: World, seed: int, options: DrawOptions, motion: Motion, tasks: int, days: int | None
) -> Iterator[bytes]:
    """Of tasks that move, day by day. A field whose name starts with @ is never a feature."""
    world, rng = world.with_seed(seed, options.draw, 1), np.random.default_rng([seed, options.draw, 2])
    names = [f"x{feature}" for feature in range(world.features)]
    for day in islice(days_of(world, motion, tasks, options.corrupted, rng), days):
        date = str(np.datetime64(day.time, "D"))
        x, y, answers, means = (
            each.round(DECIMALS).tolist() for each in (day.x, day.y, day.answers, day.means)
        )
        for row, task in enumerate(day.tasks):
            event = {
                "task": f"sim-{options.draw}-{task}",
                "time": date,
                **dict(zip(names, x[row], strict=True)),
                "y": y[row],
            }
            if options.truth:
                kind, corrupted = int(day.kinds[row]), bool(day.corrupted[row])
                event["@truth"] = {
                    "kind": kind,
                    "corrupted": corrupted,
                    "answer": answers[row],
                    "mean": means[row],
                }
            yield msgspec.json.encode(event) + b"\n"


def _check_motion(days: int | None, tasks: int, sales: bool, motion: Motion, drawn: DrawOptions) -> None:
    if days is None and motion != Motion():
        raise InputError("only tasks that move have that option: add --days")
    usual = DrawOptions(drawn.rate, drawn.draw, corrupted=drawn.corrupted, truth=drawn.truth)
    if days is not None and (sales or drawn != usual or not tasks):
        raise InputError(
            "--days needs at least one task, and takes no --sales, --rows, --queries or --attack"
        )


def _paced(lines: Iterator[bytes], rate: float) -> Iterator[bytes]:
    due = time.monotonic()
    for line in lines:
        now = time.monotonic()
        due = max(due, now - 1)  # a reader that stalled gets at most a second's worth at once
        time.sleep(max(0, due - now))
        yield line
        due += 1 / rate


@click.command()
@flag("--out", default="-", metavar="FILE", help="Where the tasks go. - is stdout.")
@flag("--tasks", type=click.IntRange(0), default=10_000, help="Number of tasks.")
@flag("--endless", is_flag=True, help="Write to stdout until stopped, whatever --tasks says.")
@flag("--true-model", metavar="FILE", help="Also write the true kinds, as a model file.")
@flag("--sales", is_flag=True, help="Write the demo's sales events instead; --tasks counts them.")
@flag("--days", type=click.IntRange(1), help="Write the events of tasks that move, for so many days.")
@flags_of(WorldOptions, "described")
@flags_of(DrawOptions, "drawn")
@flags_of(Motion, "motion")
def simulate(
    out: str,
    tasks: int,
    endless: bool,
    true_model: str | None,
    sales: bool,
    days: int | None,
    described: WorldOptions,
    drawn: DrawOptions,
    motion: Motion,
) -> None:
    """Write synthetic tasks with known truth, as JSON Lines.

    \b
    Tasks to train on, 5% of them hostile, and clean ones of the same kinds to test on:
      taskmix simulate --corrupted 0.05 --attack decoy --out train.jsonl
      taskmix simulate --draw 1 --tasks 1000 --rows 8 --truth --out test.jsonl
    """
    drawn.mix()
    _check_motion(days, tasks, sales, motion, drawn)
    check_output(out)
    if suffix_of(out) in (".csv", ".tsv"):
        raise InputError(f"{out}: simulated tasks are JSON Lines, not a table: end --out in .jsonl")
    if endless and out != "-":
        raise InputError("--endless would never finish --out: write to stdout, or give --tasks instead")
    if sales and (
        true_model or described != WorldOptions(described.seed) or drawn != DrawOptions(drawn.rate)
    ):
        raise InputError(
            "--sales has a world of its own: give only --out, --tasks, --endless, --rate and --seed"
        )
    world = described.world()
    if true_model:
        check_output(true_model)
        if os.path.realpath(true_model) == os.path.realpath(out):
            raise InputError(f"--true-model and --out are both {out}: give each its own file")
        with write_atomically(true_model) as file:
            file.write(encode_model(world.model()))
    total = None if endless or days else tasks
    if days:
        lines = _events(world, described.seed, drawn, motion, tasks, None if endless else days)
    else:
        lines = islice(_sales(described.seed) if sales else _lines(world, described.seed, drawn), total)
    with write_atomically(out) as file, progress("Simulating", total, prints=out == "-") as bar:
        for line in _paced(lines, drawn.rate) if drawn.rate else lines:
            file.write(line)
            bar.advance()
            if drawn.rate:
                file.flush()
