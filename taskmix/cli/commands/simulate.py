"""`taskmix simulate`"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import click
import msgspec
import numpy as np

from taskmix.cli.flags.declaring import flag, flags_of
from taskmix.cli.stderr import progress
from taskmix.files.output import check_output, suffix_of, write_atomically
from taskmix.simulation.attacks import ATTACKS
from taskmix.simulation.moving import Day, Motion, days_of
from taskmix.simulation.sales import Chain
from taskmix.simulation.world import World
from taskmix.state.errors import InputError
from taskmix.state.options import Options, option
from taskmix.state.storage.model_file import encode_model
from taskmix.state.tasks import Floats
from taskmix.stream.wire.refusals import MAX_FEATURES, MAX_ROWS

Message = dict[str, Any]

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
    truth: bool = option(False, "Add `truth` (`@truth` with --days): the kind and the true answers.")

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


def _messages(world: World, rng: np.random.Generator, options: DrawOptions) -> Iterator[Message]:
    """Tasks without end."""
    (sizes, chances), numbers = options.mix(), count()
    at_once = max(1, VALUES_A_DRAW // ((max(sizes) + options.queries + 1) * (world.features + 1)))
    while True:
        chosen = rng.choice(sizes, at_once, p=chances)
        sample = world.draw(chosen, options.queries, options.attack, options.corrupted)
        tasks, queries, kinds, corrupted = sample.tasks, sample.queries, sample.kinds, sample.corrupted
        x, y, query, answers = map(_rounded, (tasks.x, tasks.y, queries.x, sample.answers))
        oracle = _rounded(world.oracle(tasks, queries)) if options.truth else []
        for task in range(at_once):
            rows, asked = slice(*tasks.offsets[task : task + 2]), slice(*queries.offsets[task : task + 2])
            message = {"task_id": f"sim-{options.draw}-{next(numbers)}", "x": x[rows], "y": y[rows]}
            if query:
                message["query"] = query[asked]
            if options.truth:
                truth = {"kind": int(kinds[task]), "corrupted": bool(corrupted[task])}
                message["truth"] = truth | {"answers": answers[asked], "oracle": oracle[asked]}
            yield message


def _events(days: Iterable[Day], options: DrawOptions) -> Iterator[Message]:
    """Of tasks that move. A field whose name starts with @ is never a feature."""
    for day in days:
        date, names = str(np.datetime64(day.time, "D")), [f"x{j}" for j in range(day.x.shape[1])]
        x, y, answers, means = map(_rounded, (day.x, day.y, day.answers, day.means))
        for row, task in enumerate(day.tasks):
            features = dict(zip(names, x[row], strict=True))
            event = {"task": f"sim-{options.draw}-{task}", "time": date, **features, "y": y[row]}
            if options.truth:
                truth = {"kind": int(day.kinds[row]), "corrupted": bool(day.corrupted[row])}
                event["@truth"] = truth | {"answer": answers[row], "mean": means[row]}
            yield event


def _rounded(values: Floats) -> Any:
    return values.round(DECIMALS).tolist()


def _paced(messages: Iterator[Message], rate: float) -> Iterator[Message]:
    due = time.monotonic()
    for message in messages:
        now = time.monotonic()
        due = max(due, now - 1)  # a reader that stalled gets at most a second's worth at once
        time.sleep(max(0, due - now))
        yield message
        due += 1 / rate


@click.command()
@flag("--out", "Where the tasks go. - is stdout.", default="-", metavar="FILE")
@flag("--tasks", "Number of tasks.", type=click.IntRange(0), default=10_000)
@flag("--endless", "Write to stdout until stopped, whatever --tasks says.", is_flag=True)
@flag("--true-model", "Also write the true kinds, as a model file.", metavar="FILE")
@flag("--sales", "Write the demo's sales events instead; --tasks counts them.", is_flag=True)
@flag("--days", "Write the events of tasks that move, for so many days.", type=click.IntRange(1))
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
    if days is None and motion != Motion():
        raise InputError("only tasks that move have that option: add --days")
    usual = DrawOptions(drawn.rate, drawn.draw, corrupted=drawn.corrupted, truth=drawn.truth)
    if days is not None and (sales or drawn != usual or not tasks):
        raise InputError(
            "--days needs at least one task, and takes no --sales, --rows, --queries or --attack"
        )
    check_output(out)
    if suffix_of(out) in (".csv", ".tsv"):
        raise InputError(f"{out}: simulated tasks are JSON Lines, not a table: end --out in .jsonl")
    if endless and out != "-":
        raise InputError("--endless would never finish --out: write to stdout, or give --tasks instead")
    is_plain = described == WorldOptions(described.seed) and drawn == DrawOptions(drawn.rate)
    if sales and (true_model or not is_plain):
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
    total, seeds = None if endless or days else tasks, (described.seed, drawn.draw)
    world, rng = world.with_seed(*seeds, 1), np.random.default_rng([*seeds, 2])
    if days:
        every_day = days_of(world, motion, tasks, drawn.corrupted, rng)
        messages = _events(islice(every_day, None if endless else days), drawn)
    elif sales:
        stores = Chain(described.seed)
        messages = islice((event for _ in count() for event in stores.next_day().events), total)
    else:
        messages = islice(_messages(world, rng, drawn), total)
    with write_atomically(out) as file, progress("Simulating", total, prints=out == "-") as bar:
        for done, message in enumerate(_paced(messages, drawn.rate) if drawn.rate else messages, 1):
            file.write(msgspec.json.encode(message) + b"\n")
            bar.update(done)
            if drawn.rate:
                file.flush()
