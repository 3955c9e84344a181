"""A model and its fit, in plain text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from taskmix.state.model.kinds import Model
from taskmix.state.wording import count, one_line

_STRONGEST = 3  # coefficients shown for each kind
_NAME_CHARACTERS = 24


def shorten(text: str, length: int) -> str:
    text = one_line(text)
    return text if len(text) <= length else text[: length - 1] + "…"


def columns(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Rows as lines, with each column set to the left (<) or to the right (>)."""
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    forms = [f"{side}{width}" for side, width in zip(alignment, widths, strict=True)]
    return ["  ".join(map(format, row, forms)).rstrip() for row in rows]


def describe_spread(model: Model) -> str:
    if not model.rank:
        return "none, so a task follows its kind exactly"
    if not model.spread[:, 1:].any():
        return "tasks of one kind differ in their level only"
    return f"tasks of one kind differ in level and coefficients, along {count(model.rank, 'direction')}"


def describe_noise(model: Model) -> str:
    if model.tail is None:
        return "normal"
    return f"heavy-tailed, as some tasks are noisier than others ({model.tail:.3g} degrees of freedom)"


def describe_suspects(model: Model) -> list[str]:
    """A line for each kind that is unexplained, or in quarantine."""
    return [
        f"Unexplained: component {kind}, with {model.weights[model.ids == kind].sum():.1%} of tasks. "
        "Its features explain its labels no better than chance"
        for kind in model.unexplained_ids
    ] + [
        f"In quarantine: component {entry.id}, with {entry.share:.1%} of tasks. They count as outliers"
        for entry in model.in_quarantine
    ]


def summarise(model: Model) -> str:
    training = model.training
    lines = [
        f"{count(model.kinds, 'component')} from {count(training.tasks, 'task')} "
        f"({training.heavy_tasks:,} heavy), {count(training.rows, 'row')} "
        f"and {count(model.features, 'feature')}",
        f"Estimated corruption: {model.outlier_share:.1%} of tasks are of no kind",
        *describe_suspects(model),
        f"Spread: {describe_spread(model)}",
        f"Noise: {describe_noise(model)}",
        f"Sum-of-squares solves: {training.solves} ({training.failed_solves} failed)",
        "",
        *_kinds(model),
    ]
    stages = [
        [
            stage.name,
            f"{stage.seconds:.2f}",
            f"{stage.removed_tasks:,}",
            f"{stage.removed_rows:,}",
            stage.note,
        ]
        for stage in training.stages
    ]
    if stages:
        lines += ["", *columns([["stage", "seconds", "tasks removed", "rows removed", ""], *stages], "<>>><")]
    if training.warnings:
        lines += ["", *(f"Warning: {warning}" for warning in training.warnings)]
    return "\n".join(map(one_line, lines))


def _kinds(model: Model) -> list[str]:
    names = [shorten(name, _NAME_CHARACTERS) for name in model.feature_names]
    rows = [["component", "weight", "noise", "intercept", "strongest coefficients"]]
    for kind in np.argsort(-model.weights, kind="stable"):
        own = model.coefficients[kind]
        strongest = np.argsort(-np.abs(own * model.scale), kind="stable")[:_STRONGEST]
        numbers = f"{model.weights[kind]:.1%}", f"{model.noise[kind]:.3g}", f"{model.intercepts[kind]:.4g}"
        rows.append(
            [str(model.ids[kind]), *numbers, ", ".join(f"{names[j]} {own[j]:+.3g}" for j in strongest)]
        )
    return columns(rows, ">>>><")
