"""The options of fitting, predicting and learning. Each field is also a flag and an environment variable."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .errors import InputError
from .wording import named, quote

T = TypeVar("T")
MOST_QUANTILES = 99


def option(
    default: T,
    help: str,
    *,
    low: float | None = None,
    high: float | None = None,
    choices: tuple[str, ...] = (),
) -> T:
    """A field of an `Options` class, with its help text and the values that it allows."""
    return field(default=default, metadata={"help": help, "low": low, "high": high, "choices": choices})


@dataclass(frozen=True)
class Options:
    """A group of options that checks its values against what `option` declared."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            if spec.metadata and (value := getattr(self, spec.name)) is not None:
                _check(named(spec.name), value, **spec.metadata)


def _check(
    name: str, value: Any, help: str, low: float | None, high: float | None, choices: tuple[str, ...]
) -> None:
    if choices and str(value) not in choices:
        raise InputError(f"{name} is {value!r}: use one of {', '.join(choices)}")
    if low is not None and not value >= low:
        raise InputError(f"{name} is {value}, which is too small: use at least {low}")
    if high is not None and not value <= high:
        raise InputError(f"{name} is {value}, which is too large: use at most {high}")


@dataclass(frozen=True)
class FitOptions(Options):
    """How a model is estimated."""

    k: int | None = option(None, "Most kinds. Default: chosen from the data.", low=1, high=64)
    alpha: float | None = option(
        None, "Share of tasks that may be corrupted. Default: estimated.", low=0, high=0.45
    )
    seed: int = option(0, "Seed of all random choices.", low=0)
    heavy_rows: int = option(20, "A task with at least this many rows is heavy.", low=2)
    clustering: str = option(
        "certified",
        "How heavy tasks are clustered: certified cluster by cluster, or by the full relaxation (slow).",
        choices=("certified", "sos"),
    )
    sos_degree: str = option(
        "4", "Degree of the sum-of-squares programs.", choices=("2", "4", "6", "8", "auto")
    )
    filter_threshold: str = option(
        "adaptive",
        "When double filtering removes rows: by a scale-free test, or at the paper's constant.",
        choices=("adaptive", "paper"),
    )
    spread: str = option(
        "auto",
        "Whether tasks may vary inside their kind: if the data says so, or never.",
        choices=("auto", "none"),
    )
    family: str | None = option(
        None,
        "What the labels are: any number, 0 or 1, counts, or above 0; auto chooses. "
        "Default: auto for events and with a time, else gaussian.",
        choices=("gaussian", "binary", "count", "positive", "auto"),
    )
    curves: str | None = option(
        None,
        "Whether all tasks share a nonlinear part: never, or if held-out tasks say so. "
        "Default: auto for events and with a time, else none.",
        choices=("none", "auto"),
    )
    timezone: str | None = option(
        None,
        "Zone of the days and hours, such as Europe/Berlin. Default: the one that a table's times carry.",
    )
    holidays: str | None = option(None, "Country whose public holidays may have effects, as US or DE-BY.")

    def resolved(self, automatic: bool) -> FitOptions:
        """With a family and curves where the user gave none: auto, or else those of a plain regression."""
        family, curves = ("auto", "auto") if automatic else ("gaussian", "none")
        return replace(self, family=self.family or family, curves=self.curves or curves)


@dataclass(frozen=True)
class PredictOptions(Options):
    """How a task is answered."""

    estimator: str = option(
        "bayes", "Average over the kinds, or take the most probable.", choices=("bayes", "map")
    )
    interval: float = option(0.9, "Share of labels that the interval should cover.", low=0.01, high=0.9999)
    explain: bool = option(False, "Give the parts that each prediction is made of.")
    quantiles: str | None = option(None, "Also give these quantiles of each label, as 0.5,0.95.")
    cumulative: bool = option(
        False, "Each row describes its task's total, from the first asked time to its own."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.masses) > MOST_QUANTILES:
            raise InputError(f"{named('quantiles')} has {len(self.masses)}: ask for at most {MOST_QUANTILES}")
        object.__setattr__(self, "quantiles", ",".join(self.masses) or None)
        if self.cumulative and self.explain:
            raise InputError(f"a total has no parts: leave out {named('explain')} or {named('cumulative')}")

    @cached_property
    def masses(self) -> dict[str, float]:
        """Of the quantiles, rising and by name. The library may give numbers for the text."""
        given: Any = "" if self.quantiles is None else self.quantiles
        try:
            parts = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given)
            masses = sorted(map(float, parts))
        except (TypeError, ValueError):
            masses = [0.0]
        if not all(0.0001 <= mass <= 0.9999 for mass in masses):
            raise InputError(
                f"{named('quantiles')} is {quote(str(given))}: give shares from 0.0001 to 0.9999, as 0.5,0.95"
            )
        return {f"{mass:.10g}": mass for mass in masses}


@dataclass(frozen=True)
class LearnOptions(Options):
    """What the trainer remembers, and when it refits."""

    reservoir_tasks: int = option(20_000, "Light tasks kept for refits.", low=50)
    heavy_reservoir_tasks: int = option(1_000, "Heavy tasks kept for refits.", low=10)
    half_life_tasks: int = option(500_000, "A task's influence halves after this many later tasks.", low=100)
    refit_tasks: int = option(20_000, "Refit after at most this many new tasks.", low=10)

    @property
    def capacities(self) -> tuple[int, int]:
        return self.reservoir_tasks, self.heavy_reservoir_tasks


@dataclass(frozen=True)
class HorizonOptions(Options):
    """Which times a forecast is for."""

    horizon: int = option(1, "Number of steps after the history's end.", low=1, high=10_000)
    every: str | None = option(None, "The step, as 6h, 1d, 2w, 1mo, 1q or 1y. Default: the history's.")
