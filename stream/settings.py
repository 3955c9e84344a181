"""The options of the worker and the trainer."""

from __future__ import annotations

from dataclasses import dataclass, field

from taskmix.state.options import FitOptions, Options, PredictOptions, option


@dataclass(frozen=True)
class LearnOptions(Options):
    """What the trainer remembers, and when it refits."""

    reservoir_tasks: int = option(20_000, "Light tasks kept for refits.", low=50)
    heavy_reservoir_tasks: int = option(1_000, "Heavy tasks kept for refits.", low=10)
    half_life_tasks: int = option(500_000, "A task's influence halves after this many later tasks.", low=100)
    refit_tasks: int = option(20_000, "Refit after at most this many new tasks.", low=10)


@dataclass(frozen=True)
class GrowOptions(Options):
    """What a worker holds for growing tasks."""

    window_rows: int = option(
        64, "Latest rows of a growing task that are held whole; older ones are folded.", low=2, high=10_000
    )
    task_ttl_seconds: float = option(7 * 86_400.0, "Forget a growing task after this long idle.", low=1)
    max_growing_tasks: int = option(1_000_000, "Growing tasks that one worker holds at most.", low=1)


@dataclass(frozen=True)
class Settings:
    """All that the worker and the trainer are told, whichever driver runs them."""

    fit: FitOptions = field(default_factory=FitOptions)
    predict: PredictOptions = field(default_factory=PredictOptions)
    learn: LearnOptions = field(default_factory=LearnOptions)
    grow: GrowOptions = field(default_factory=GrowOptions)
