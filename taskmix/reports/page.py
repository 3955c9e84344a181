"""A model as one HTML page, with a picture of its kinds."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

import numpy as np

from taskmix.reports.formatting import document, name, number, shorten, table
from taskmix.reports.members import Portrait, baseline_of
from taskmix.reports.summary import describe_kind, describe_parts, describe_suspects, stage_rows
from taskmix.state.features.encoding import TextColumn
from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Floats
from taskmix.state.wording import count

_OPEN_FEATURES = 20  # the weaker ones are folded away
_POSITIVE, _NEGATIVE = "0 114 178", "213 94 0"
_LISTED_TASKS = 500  # of each kind
# Okabe and Ito's palette, which people with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a7a7a")

_WIDTH, _HEIGHT, _MARGIN = 860, 460, 44
_RADII = (9, 26)  # of a kind of no weight, and of the heaviest
_ARROWS, _LABEL_CHARACTERS = 6, 22
_LABEL_BOX = (130, 15)  # about the room that an arrow's label takes


def model_page(model: Model, placed: dict[int | None, list[str]] | None = None) -> str:
    """`placed` has the ids of the tasks of each kind, and under None those of no kind."""
    encoding, portrait = model.encoding, Portrait(model)
    named = encoding and encoding.task and f"{encoding.target} by {' and '.join(encoding.task_names)}"
    parts = [
        _overview(model),
        _kinds(portrait),
        _tasks(portrait, placed) if placed else "",
        _coefficients(portrait) if portrait.telling else "",
        _baselines(portrait),
        _traits(portrait) if portrait.traits else "",
        _subspace(portrait),
        _stages(model) if model.training.stages else "",
    ]
    return document(f"taskmix model: {named or f'version {model.version}'}", parts)


def _label(model: Model, kind: int) -> str:
    return f'<span class="dot" style="background:{_colour(model, kind)}"></span>{model.ids[kind]}'


def _overview(model: Model) -> str:
    training = model.training
    tiles = [
        (str(model.kinds), "kinds of task" if model.kinds > 1 else "kind of task"),
        (f"{model.outlier_share:.1%}", "outliers: tasks of no kind"),
        (f"{model.features:,}", "features" if model.features > 1 else "feature"),
        (f"{training.tasks:,}", f"tasks, {count(training.rows, 'row')}"),
    ]
    boxes = "".join(f"<div><b>{figure}</b>{meaning}</div>" for figure, meaning in tiles)
    notes = [*describe_suspects(model), *training.warnings]
    warnings = "".join(f'<p class="warning">{escape(note)}</p>' for note in notes)
    return f'<div class="tiles">{boxes}</div>{warnings}'


def _kinds(portrait: Portrait) -> str:
    model, rows, told = portrait.model, [["kind", "level", "noise", "weight"]], ""
    level_spread = np.linalg.norm(portrait.spread[:, 0], axis=1)
    for kind in portrait.kinds:
        label, width = _label(model, kind), 12 * model.weights[kind] / model.weights.max()
        bar = f'<span class="bar" style="width:{width:.2f}rem;background:{_colour(model, kind)}"></span>'
        level = number(portrait.levels[kind]) + (f" ± {number(level_spread[kind])}" if model.rank else "")
        rows.append([label, level, number(model.noise[kind]), f"{bar}{model.weights[kind]:.1%}"])
        told += f'<p class="kind"><b>{label}.</b> {describe_kind(portrait, kind, name)}</p>'
    parts = "<br>".join(f"<b>{heading}:</b> {text}." for heading, text in describe_parts(model, name).items())
    return (
        f"<h2>Kinds</h2>{told}<p>{parts}</p>{table(rows, worded=True)}"
        "<p>A kind's level is its prediction for a typical row"
        f"{', ± how much its tasks differ' * bool(model.rank)}. Its noise is how far a label falls from the "
        f"task's own line; one regression for all tasks misses by {number(model.background.noise)}. "
        "Its weight is its share of the tasks that are no outliers.</p>"
    )


def _tasks(portrait: Portrait, placed: dict[int | None, list[str]]) -> str:
    html = "<h2>Tasks</h2><p>Each task is listed under its most probable kind.</p>"
    for kind in [*portrait.kinds, None]:
        if ids := placed.get(kind):
            rest = f" and {len(ids) - _LISTED_TASKS:,} more" * (len(ids) > _LISTED_TASKS)
            heading = "No kind" if kind is None else _label(portrait.model, kind)
            listed = ", ".join(map(name, ids[:_LISTED_TASKS])) + rest
            html += _folded(f"{heading}: {count(len(ids), 'task')}", f"<p>{listed}</p>")
    return html


def _traits(portrait: Portrait) -> str:
    rows = []
    for trait in portrait.traits:
        means = [*trait.means[portrait.kinds], trait.overall]
        rows.append(
            [name(trait.name), *(f"{mean:.0%}" if trait.is_share else number(mean) for mean in means)]
        )
    return (
        "<h2>Who is in each kind</h2><p>These features never change within a task, so their effect "
        "can't be told from a kind's level, which includes it. These are their means over each kind's tasks."
        f"</p>{_by_feature(portrait, 'all', rows, [])}"
    )


def _by_feature(portrait: Portrait, of_all: str, rows: list[list[str]], last: list[list[str]]) -> str:
    """A table with a column for each kind, and one `of_all`. The `last` rows are never folded away."""
    header = ["feature", *(_label(portrait.model, kind) for kind in portrait.kinds), of_all]
    html, rest = table([header, *rows[:_OPEN_FEATURES], *last]), rows[_OPEN_FEATURES:]
    return html + _folded(count(len(rest), "more feature"), table([header, *rest])) if rest else html


def _folded(heading: str, content: str) -> str:
    return f"<details><summary>{heading}</summary>{content}</details>"


def _subspace(portrait: Portrait) -> str:
    if (plane := plane_of(portrait)) is None:
        return "<h2>Subspace</h2><p>All tasks follow one regression, so there is no difference to draw.</p>"
    ellipses = " An ellipse shows the spread of a kind's tasks." * bool(portrait.model.rank)
    return (
        f"<h2>Subspace</h2><p>The plane in which regressions differ most; it holds {plane.shown:.0%} of "
        f"their differences. Each disc is a kind, and close kinds predict alike.{ellipses} Along a dashed "
        f"line, the level or that feature's coefficient grows.</p>{_draw(portrait, plane)}"
    )


def _coefficients(portrait: Portrait) -> str:
    model, kinds, names = portrait.model, portrait.kinds, portrait.model.feature_names
    lines = np.vstack([model.effects[kinds], model.background.coefficients])
    spread = np.vstack([np.linalg.norm(portrait.spread[kinds, 1:], axis=2), np.zeros(model.features)])
    errors = np.zeros((len(lines), 1 + model.features))
    errors[:-1] = 0 if model.standard_errors is None else model.standard_errors[kinds]
    effects = lines * model.scale
    strongest = max(np.abs(effects[:, portrait.telling]).max(), np.finfo(float).tiny)
    shades = np.nan_to_num(0.55 * effects / strongest)

    def estimate(value: float, error: float) -> str:
        return number(value) + f" ({number(error, 2)})" * bool(error)

    def cell(line: int, feature: int) -> str:
        shade, own = shades[line, feature], spread[line, feature]
        fill = f"rgb({_POSITIVE if shade > 0 else _NEGATIVE}/{abs(shade):.2f})"
        varies = f"<small>± {number(own)}</small>" if own else ""
        value = estimate(lines[line, feature], errors[line, 1 + feature])
        return f'<td style="background:{fill}">{value}{varies}</td>'

    order = sorted(portrait.telling, key=(-model.weights[kinds] @ np.abs(effects[:-1])).__getitem__)
    rows = [[name(names[j]), *(cell(line, j) for line in range(len(lines)))] for j in order]
    intercepts = map(estimate, [*model.intercepts[kinds], model.background.intercept], errors[:, 0])
    notes = " In brackets is its standard error, given the tasks' kinds." * bool(errors.any())
    notes += " With curves, it is the average over the rows." * bool(model.training.added_slopes)
    notes += " After ± is how much it differs between the kind's tasks." * bool(spread.any())
    return (
        "<h2>Coefficients</h2><p>The change in the prediction for one unit of a feature, the strongest "
        f"feature first.{notes} Blue raises it and orange lowers it; the deeper the colour, "
        "the more over the feature's usual range.</p>"
        + _by_feature(portrait, "pooled", rows, [] if portrait.constant else [["(intercept)", *intercepts]])
    )


def _baselines(portrait: Portrait) -> str:
    columns = (portrait.columns[feature] for feature in portrait.telling)
    firsts = dict.fromkeys(baseline_of(column) for column in columns if isinstance(column, TextColumn))
    listed = ", ".join(map(name, firsts))
    return f"<p>Levels of text are compared with the most common one: {listed}.</p>" if firsts else ""


def _stages(model: Model) -> str:
    training = model.training
    return (
        f"<h2>The fit</h2><p>{count(training.heavy_tasks, 'heavy task')}; "
        f"{count(training.solves, 'sum-of-squares solve')}, of which {training.failed_solves} failed.</p>"
        + table(stage_rows(model, name, escape), worded=True)
    )


class Plane(NamedTuple):
    """Regressions are compared by their level, and by each feature's effect over its usual range."""

    axes: Floats  # (2, 1 + features)
    points: Floats  # (kinds, 2)
    covariances: Floats  # (kinds, 2, 2): of a kind's tasks
    shown: float  # the share of all differences between tasks that lies in the plane


def plane_of(portrait: Portrait) -> Plane | None:
    """None if all tasks have the same regression."""
    model, units = portrait.model, np.append(1, portrait.model.scale)
    units[1:][portrait.steady] = 0
    lines = np.column_stack([portrait.levels, model.coefficients]) * units
    lines, spread = lines - model.weights @ lines, portrait.spread * units[:, None]
    directions = np.concatenate([lines[:, None], spread.mT], axis=1)
    size = np.abs(directions).max()
    if not 0 < size < np.inf or (model.kinds == 1 and not spread.any()):
        return None
    weighted = (directions / size * np.sqrt(model.weights)[:, None, None]).reshape(-1, len(units))
    _, strengths, axes = np.linalg.svd(weighted, full_matrices=False)
    axes = np.vstack([axes, np.zeros(len(units))])  # with no features, the level is the only direction
    axes = axes[:2] * np.sign(axes[[0, 1], np.abs(axes[:2]).argmax(axis=1)])[:, None]
    own = axes @ spread / size
    return Plane(axes, lines @ axes.T / size, own @ own.mT, np.sum(strengths[:2] ** 2) / np.sum(strengths**2))


def _colour(model: Model, kind: int) -> str:
    return _COLOURS[int(model.ids[kind]) % len(_COLOURS)]


def _draw(portrait: Portrait, plane: Plane) -> str:
    """An SVG element. Both axes have one scale, so distances are true."""
    model, room = portrait.model, np.array([_WIDTH, _HEIGHT]) / 2 - _MARGIN
    reach = np.abs(plane.points) + np.sqrt(plane.covariances.diagonal(axis1=1, axis2=2))
    zoom = float(1 / np.max(reach.max(axis=0) / room))
    centres, ellipses, discs = plane.points * [zoom, -zoom], "", ""
    radii = _RADII[1] * np.sqrt(model.weights / model.weights.max() * min(1, 6 / model.kinds))
    for kind in portrait.kinds:
        (x, y), colour = centres[kind], _colour(model, kind)
        variances, directions = np.linalg.eigh(plane.covariances[kind])
        short, long = np.maximum(zoom * np.sqrt(np.maximum(variances, 0)), 1.5)
        angle = -np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
        ellipses += (
            f'<ellipse rx="{long:.1f}" ry="{short:.1f}" fill="{colour}" stroke="{colour}" '
            f'transform="translate({x:.1f} {y:.1f}) rotate({angle:.1f})"/>'
        )
        discs += (
            f"<g><title>Kind {model.ids[kind]}: {model.weights[kind]:.1%} of tasks</title>"
            f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{max(radii[kind], _RADII[0]):.1f}" fill="{colour}"/>'
            f'<text class="id" x="{x:.1f}" y="{y:.1f}">{model.ids[kind]}</text></g>'
        )
    arrows = _arrows(plane, ["level", *model.feature_names], float(room[1]), list(centres))
    return (
        f'<svg viewBox="{-_WIDTH // 2} {-_HEIGHT // 2} {_WIDTH} {_HEIGHT}" role="img" aria-label="The kinds '
        f'in the plane in which they differ most">{ellipses if model.rank else ""}{arrows}{discs}</svg>'
    )


def _arrows(plane: Plane, names: list[str], length: float, taken: list[Floats]) -> str:
    """The features that the plane shows best, but none whose label would cover a place that is `taken`."""
    sizes = np.linalg.norm(plane.axes, axis=0)
    tips, arrows = plane.axes.T / sizes.max() * [length, -length], ""
    for feature in np.argsort(-sizes, kind="stable")[:_ARROWS]:
        (x, y), side = tips[feature], 1 if tips[feature, 0] >= 0 else -1
        middle = tips[feature] + [side * _LABEL_BOX[0] / 2, 0]
        if sizes[feature] < 0.25 * sizes.max() or any(np.all(abs(middle - at) < _LABEL_BOX) for at in taken):
            continue
        taken = [*taken, middle]
        arrows += (
            f'<path d="M0 0L{x:.1f} {y:.1f}"/><text x="{x + 5 * side:.1f}" y="{y + 5 * np.sign(y):.1f}" '
            f'text-anchor="{"start" if side > 0 else "end"}">'
            f"{escape(shorten(names[feature], _LABEL_CHARACTERS))}</text>"
        )
    return arrows
