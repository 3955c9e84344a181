"""How the service learns from a stream that changes, one that does not, and one that is attacked.

python -m benchmarks.drift [--only changes|stationary|attacks] [--kafka] [--small]
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.streams import Judge, Refit, Replay, ids_that_win, sizes
from taskmix.simulation.world import World
from taskmix.state.model.kinds import Model
from taskmix.state.options import LearnOptions
from taskmix.stream.inprocess import secret_of
from taskmix.stream.settings import Settings

Start = Callable[[Settings], AbstractContextManager[Replay]]

NOISE = 1.0
GOAL = 1.05
ATTACKS = ("none", "labels", "leverage", "hijack", "flip", "decoy", "nudge", "clones")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


@dataclass(frozen=True)
class Size:
    features: int
    kinds: int
    learn: LearnOptions  # for the stream that changes
    attacked_tasks: int


FULL = Size(32, 8, LearnOptions(), 40_000)
SMALL = Size(16, 4, LearnOptions(4_000, 200, half_life_tasks=40_000, refit_tasks=4_000), 10_000)


@dataclass(frozen=True)
class Phase:
    name: str
    start: int
    end: int
    refits: list[Refit]  # the first stands for the model in use at the start
    ratios: list[float]  # of each, on clean tasks of the phase's world


def changes(start: Start, seed: int, size: Size, picture: Path) -> None:
    """One stream. Each burst of garbage lasts a tenth of the half-life."""
    settings, first = Settings(learn=size.learn), World(size.features, size.kinds, seed, noise=NOISE)
    burst, usual = settings.learn.half_life_tasks // 10, 13 * settings.learn.refit_tasks // 4
    larger = first.with_new_kind(0.15)
    plan = [
        ("start", first, usual, "none"),
        ("wild garbage", first, burst, "garbage"),
        ("good again", first, usual // 2, "none"),
        ("shuffled labels", first, burst, "shuffle"),
        ("good again", first, usual // 2, "none"),
        ("new kind, 15%", larger, usual, "none"),
        ("all kinds replaced", larger.with_kinds_replaced(), 5 * usual // 2, "none"),
    ]
    phases: list[Phase] = []
    heading("phase", "tasks", "error at first", "after refits 1, 2, 3", "worst", "last", "ids at the end")
    with start(settings) as service:
        draws = [world.draw(sizes(world, count), 0, attack, 1.0).tasks for _, world, count, attack in plan]
        for (name, _, _, _), tasks in zip(plan, draws, strict=True):
            begun, earlier = service.sent, service.refits[-1:]
            refits = [refit._replace(tasks=begun) for refit in earlier] + service.play(tasks)
            phases.append(Phase(name, begun, service.sent, refits, []))
    for phase, (_, world, _, _) in zip(phases, plan, strict=True):
        judge = Judge(world)
        phase.ratios.extend(judge(refit.model) for refit in phase.refits)
        shown = [f"{ratio:.3f}" for ratio in phase.ratios]
        summary = shown[0], ", ".join(shown[1:4]), f"{max(phase.ratios):.3f}", shown[-1]
        row(phase.name, f"{phase.end - phase.start:,}", *summary, _ranges(phase.refits[-1].model))
    plot(phases, picture)


def _ranges(model: Model) -> str:
    runs = np.split(model.ids, np.flatnonzero(np.diff(model.ids) > 1) + 1)
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def plot(phases: list[Phase], path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    error, weights = figure.subplots(2, sharex=True)
    for phase in phases:
        times = np.array([*(refit.tasks for refit in phase.refits), phase.end]) / 1000
        error.stairs(phase.ratios, times, baseline=None, color="C0", linewidth=1.5)
        error.plot(times[1:-1], phase.ratios[1:], ".", color="C0")
        error.text(
            (phase.start + phases[-1].end / 400) / 1000,
            1.69,
            phase.name.replace(" ", "\n", 1),
            va="top",
            fontsize=8,
        )
        for axes in (error, weights):
            axes.axvline(phase.start / 1000, color="0.6", linewidth=0.6)
    error.axhline(GOAL, color="0.3", linestyle="--", linewidth=0.8)
    error.set(ylim=(0.98, 1.7), ylabel="RMSE on clean tasks / oracle's", title="A dot is a refit")
    refits = [refit for phase in phases for refit in phase.refits] + [phases[-1].refits[-1]]
    shares = np.zeros((max(refit.model.ids.max() for refit in refits) + 1, len(refits)))
    for column, refit in enumerate(refits):
        shares[refit.model.ids, column] = refit.model.weights
    times = np.array([*(refit.tasks for refit in refits[:-1]), phases[-1].end]) / 1000
    colours = colormaps["tab20"](np.arange(len(shares)) * 2 % 19)
    weights.stackplot(times, shares, step="post", colors=colours, edgecolor="white", linewidth=0.4, alpha=0.8)
    weights.set(
        xlim=(0, times[-1]), ylim=(0, 1), xlabel="thousands of tasks", ylabel="weight, one band an id"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def stationary(start: Start, seed: int) -> None:
    """The reservoir is small and forgets fast, so that its tasks are replaced about twenty times over."""
    world = World(16, 4, seed, noise=NOISE)
    settings = Settings(learn=LearnOptions(2_000, 100, half_life_tasks=4_000, refit_tasks=1_000))
    with start(settings) as service:
        service.play(world.draw(sizes(world, 4_000)).tasks)
        refits = service.refits[-1:]
        while len(refits) <= 100:
            refits += service.play(world.draw(sizes(world, 2_048)).tasks)
    ids, judge = [refit.model.ids.tolist() for refit in refits[:101]], Judge(world)
    heading("refits", "published", "that changed an id", "worst error")
    published = sum(refit.verdict == "published" for refit in refits[1:101])
    changed = sum(now != before for now, before in zip(ids[1:], ids, strict=False))
    row(100, published, changed, f"{max(judge(refit.model) for refit in refits[:101]):.3f}")


def attacks(start: Start, seed: int, size: Size) -> None:
    """5% of tasks are hostile, with ids that win under another seed's key. Reservoirs hold a tenth."""
    heading("attack", "error", "kinds")
    settings, guess = (
        Settings(learn=LearnOptions(size.attacked_tasks // 10, size.attacked_tasks // 200)),
        secret_of(1),
    )
    for attack in ATTACKS:
        world = World(size.features, size.kinds, seed, noise=NOISE)
        sample = world.draw(sizes(world, size.attacked_tasks), attack=attack, alpha=0.05)
        with start(settings) as service:
            service.play(sample.tasks, ids_that_win(guess, sample.corrupted))
            model = service.finish()
        row(attack, f"{Judge(world)(model):.3f}", model.kinds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("changes", "stationary", "attacks"))
    parser.add_argument("--kafka", action="store_true", help="through `taskmix serve` on a real broker")
    parser.add_argument("--small", action="store_true", help="a smaller world and shorter streams")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--pictures", type=Path, default=Path("docs/images"))
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    picture = args.pictures / ("drift-kafka.png" if args.kafka else "drift.png")
    with ExitStack() as stack:
        start: Start = lambda settings: nullcontext(Replay(settings))  # noqa: E731
        if args.kafka:
            from benchmarks.streams_on_kafka import served
            from taskmix.broker.node import Broker

            start = partial(served, stack.enter_context(Broker()).bootstrap)
        size = SMALL if args.small else FULL
        parts = {
            "changes": partial(changes, size=size, picture=picture),
            "stationary": stationary,
            "attacks": partial(attacks, size=size),
        }
        for name, part in parts.items():
            if args.only in (None, name):
                part(start, args.seed)


if __name__ == "__main__":
    main()
