"""Error over the Bayes oracle's on simulated worlds: clean, under attack, by corruption, and by stage.

python -m benchmarks.accuracy clean | attacks | breakdown | ablation
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from taskmix.simulation.attacks import ATTACKS
from taskmix.simulation.world import World
from taskmix.state.estimation import pipeline
from taskmix.state.estimation.em import mixture
from taskmix.state.estimation.em import without_spread as refinement
from taskmix.state.inference.prediction import predict
from taskmix.state.model import densities
from taskmix.state.options import FitOptions, PredictOptions

CHART = Path(__file__).parent.parent / "docs" / "images" / "breakdown.png"
ALPHAS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)


@dataclass(frozen=True)
class Shape:
    features: int
    kinds: int
    sizes: dict[int, int]
    extras: dict[str, Any] = field(default_factory=dict)


SHAPES = {
    "mixed sizes": Shape(24, 6, {2: 4000, 8: 2000, 40: 150}),
    "one row": Shape(24, 4, {1: 25_000, 24: 50}),
    "no heavy": Shape(24, 10, {4: 14_000}),
    "rare kind": Shape(20, 6, {4: 10_000, 32: 250}, {"noise": (0.2, 0.8), "skew": 25}),
    "raw units": Shape(20, 5, {3: 8000, 30: 200}, {"raw_units": True}),
    "few light": Shape(64, 12, {4: 1000, 48: 400}),
    "many kinds": Shape(4, 10, {6: 5000}, {"noise": 0.2}),
    "spread": Shape(8, 3, {6: 2000, 30: 100}, {"spread": 0.5}),
}


@dataclass(frozen=True)
class Result:
    ratio: float
    cover: float
    kinds: int
    outliers: float


def run(name: str, seed: int, attack: str = "none", share: float = 0.05, **options: Any) -> Result:
    shape = SHAPES[name]
    world = World(shape.features, shape.kinds, seed, **shape.extras)
    test = world.draw({8: 2000}, queries=8)
    model = pipeline.estimate(
        world.draw(shape.sizes, attack=attack, alpha=share).tasks, FitOptions(**options)
    )
    answers, truth = predict(model, test.tasks, test.queries, PredictOptions()), test.answers
    best = np.linalg.norm(world.oracle(test.tasks, test.queries) - truth)
    cover = np.mean((answers.lower <= truth) & (truth <= answers.upper))
    return Result(
        float(np.linalg.norm(answers.prediction - truth) / best),
        float(cover),
        model.kinds,
        model.outlier_share,
    )


def table(header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def clean(seed: int) -> None:
    def row(name: str) -> list[str]:
        shape, result = SHAPES[name], run(name, seed)
        sizes = ", ".join(f"{count:,} × {rows}" for rows, count in shape.sizes.items())
        figures = [f"{result.kinds} of {shape.kinds}", f"{result.ratio:.3f}", f"{result.cover:.3f}"]
        return [name, str(shape.features), sizes, *figures]

    table(["world", "features", "tasks × rows", "kinds found", "error", "90% coverage"], map(row, SHAPES))


def attacks(seed: int) -> None:
    names = ["mixed sizes", "one row", "rare kind", "raw units", "spread"]
    rows = ([attack, *(f"{run(name, seed, attack).ratio:.3f}" for name in names)] for attack in ATTACKS)
    table(["attack", *names], rows)


def breakdown(seed: int) -> None:
    import matplotlib.pyplot as plt

    chosen = [
        "labels",
        "leverage",
        "hijack",
        "flip",
        "decoy",
        "nudge",
        "clones",
        "bridge",
        "swarm",
        "heavy-only",
    ]
    ratios = {
        attack: [run("mixed sizes", seed, attack, alpha).ratio for alpha in ALPHAS] for attack in chosen
    }
    table(["attack", *map(str, ALPHAS)], ([name, *(f"{r:.3f}" for r in row)] for name, row in ratios.items()))
    figure, axes = plt.subplots(figsize=(8, 4.2), layout="constrained")
    for attack, row in ratios.items():
        axes.plot(ALPHAS, row, marker="o", markersize=3, label=attack)
    axes.axhline(1.05, color="grey", linestyle=":")
    axes.set(xlabel="share of tasks corrupted (α)", ylabel="RMSE over the oracle's")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(CHART, dpi=110)


def _random_subspace(tasks: Any, dimensions: int, alpha: float, rng: Any, threshold: str) -> Any:
    found = _ESTIMATE_SUBSPACE(tasks, dimensions, alpha, rng, threshold)
    return replace(found, basis=np.linalg.qr(rng.normal(size=found.basis.shape))[0])


def _paper_alone(stages: Any, data: Any, start: Any, *_: Any) -> Any:
    """Algorithm 9's kinds as they are, without the random kinds that follow them."""
    kinds = start.take(start.noise != 0.8) if np.any(start.noise != 0.8) else start
    return refinement.PlainRefiner(data).fit_of(kinds)


_ESTIMATE_SUBSPACE = pipeline.estimate_subspace
# What is switched off: the names to replace, and the options to pass.
ABLATIONS: dict[str, tuple[list[tuple[Any, str, Any]], dict[str, Any]]] = {
    "nothing": ([], {}),
    "subspace (a random one)": ([(pipeline, "estimate_subspace", _random_subspace)], {}),
    "filtering and trimming": ([], {"alpha": 0.0}),
    "heavy tasks (Alg. 5-9)": ([(pipeline._Stages, "paper_kinds", lambda *_: None)], {}),
    "degree 4 (degree 2)": ([], {"sos_degree": "2"}),
    "EM and all after it": (
        [
            (pipeline._Stages, "refined", _paper_alone),
            (pipeline, "winner", lambda fit, *_: fit),
            (pipeline, "tame_rows", lambda *_: np.ones(1, bool)),
            (pipeline, "calibrated", lambda model, *_: model),
        ],
        {},
    ),
    "adding kinds": ([(pipeline, "select", lambda refiner, fit, *_: fit)], {}),
    "outliers and bad rows": (
        [(mixture, "MOST_OUTLIER_SHARE", 1e-300), (densities, "BAD_ROW_SHARE", 1e-300)],
        {"spread": "none"},
    ),
    "spread": ([], {"spread": "none"}),
}
CASES = [
    ("no heavy", "none"),
    ("few light", "none"),
    ("many kinds", "none"),
    ("spread", "none"),
    ("one row", "hijack"),
    ("raw units", "garbage"),
]


def ablation(seed: int) -> None:
    def row(stage: str) -> list[str]:
        patches, options = ABLATIONS[stage]
        with ExitStack() as stack:
            for change in patches:
                stack.enter_context(patch.object(*change))
            results = [run(name, seed, attack, **options) for name, attack in CASES]
        return [stage, *(f"{result.ratio:.3f} ({result.kinds})" for result in results)]

    table(
        ["without", *(name if attack == "none" else f"{name}, {attack}" for name, attack in CASES)],
        map(row, ABLATIONS),
    )


if __name__ == "__main__":
    parts: dict[str, Callable[[int], None]] = {
        part.__name__: part for part in (clean, attacks, breakdown, ablation)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        parts[arguments.part](arguments.seed)
