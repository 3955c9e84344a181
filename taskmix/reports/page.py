"""A model as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

import numpy as np

from taskmix.reports.picture import colour_of, draw, plane_of
from taskmix.reports.summary import describe_noise, describe_spread, describe_suspects, shorten
from taskmix.state.features.encoding import Encoding, TextColumn
from taskmix.state.model.kinds import Model
from taskmix.state.wording import count

_OPEN_FEATURES = 20  # the weaker ones are folded away
_NAME_CHARACTERS, _TOOLTIP_CHARACTERS = 40, 400
_POSITIVE, _NEGATIVE = "0 114 178", "213 94 0"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def render(model: Model) -> str:
    names = model.feature_names
    encoding = model.encoding
    about = f"{encoding.target} by {encoding.task}" if encoding else f"version {model.version}"
    title = escape(f"taskmix model: {shorten(about, 2 * _NAME_CHARACTERS)}")
    kinds = np.argsort(-model.weights, kind="stable").tolist()
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>\n{files(__package__).joinpath('page.css').read_text()}</style>",
        f"<h1>{title}</h1>",
        _overview(model),
        _kinds(model, kinds),
        _subspace(model, names),
        _coefficients(model, kinds, names),
        _baselines(encoding) if encoding else "",
        _stages(model),
    ]
    return "\n".join(parts) + "\n</html>\n"


def _name(text: str) -> str:
    """A user's text, isolated so that its writing direction can't reorder what follows."""
    whole, short = (escape(shorten(text, length)) for length in (_TOOLTIP_CHARACTERS, _NAME_CHARACTERS))
    return f'<bdi title="{whole}">{short}</bdi>'


def _number(value: float) -> str:
    return (f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value + 0.0:.3g}").replace("-", "−")


def _cells(*contents: str) -> str:
    return "".join(f"<td>{content}</td>" for content in contents)


def _table(header: Sequence[str], rows: Iterable[tuple[str, str]]) -> str:
    """Each row is its heading and its cells. All of it is HTML already."""
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "\n".join(f'<tr><th scope="row">{heading}</th>{cells}</tr>' for heading, cells in rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'


def _label(model: Model, kind: int) -> str:
    return f'<span class="dot" style="background:{colour_of(model, kind)}"></span>{model.ids[kind]}'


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


def _kinds(model: Model, kinds: list[int]) -> str:
    level_spread = np.linalg.norm(model.spread[:, 0], axis=1)
    rows = []
    for kind in kinds:
        width = 12 * model.weights[kind] / model.weights.max()
        bar = f'<span class="bar" style="width:{width:.2f}rem;background:{colour_of(model, kind)}"></span>'
        level = _number(model.levels[kind]) + (f" ± {_number(level_spread[kind])}" if model.rank else "")
        weight = f'<td class="words">{bar}{model.weights[kind]:.1%}</td>'
        rows.append((_label(model, kind), _cells(level, _number(model.noise[kind])) + weight))
    meaning = "; ± is the typical difference" * bool(model.rank)
    return (
        "<h2>Kinds</h2><p>A kind's weight is its share of the tasks that are no outliers. Its level is its "
        "prediction for a typical row, and its noise is how far a label falls from the task's own line. "
        f"One regression for all tasks misses by {_number(model.background.noise)}.</p>"
        f"<p><b>Spread:</b> {describe_spread(model)}{meaning}. "
        f"<b>Noise:</b> {describe_noise(model)}.</p>" + _table(["kind", "level", "noise", "weight"], rows)
    )


def _subspace(model: Model, names: list[str]) -> str:
    if (plane := plane_of(model)) is None:
        return "<h2>Subspace</h2><p>All tasks follow one regression, so there is no difference to draw.</p>"
    ellipses = " An ellipse shows the spread of a kind's tasks." * bool(model.rank)
    return (
        f"<h2>Subspace</h2><p>The plane in which regressions differ most; it holds {plane.shown:.0%} of "
        f"their differences. Each disc is a kind, and close kinds predict alike.{ellipses} Along a dashed "
        f"line, the level or that feature's coefficient grows.</p>{draw(model, plane, names)}"
    )


def _coefficients(model: Model, kinds: list[int], names: list[str]) -> str:
    lines = np.vstack([model.coefficients[kinds], model.background.coefficients])
    spread = np.vstack([np.linalg.norm(model.spread[kinds, 1:], axis=2), np.zeros(model.features)])
    effects = lines * model.scale
    shades = np.nan_to_num(0.55 * effects / max(np.abs(effects).max(), np.finfo(float).tiny))

    def cell(line: int, feature: int) -> str:
        shade, own = shades[line, feature], spread[line, feature]
        fill = f"rgb({_POSITIVE if shade > 0 else _NEGATIVE}/{abs(shade):.2f})"
        varies = f"<small>± {_number(own)}</small>" if own else ""
        return f'<td style="background:{fill}">{_number(lines[line, feature])}{varies}</td>'

    order = np.argsort(-(model.weights[kinds] @ np.abs(effects[:-1])), kind="stable").tolist()
    rows = [(_name(names[j]), "".join(cell(line, j) for line in range(len(lines)))) for j in order]
    intercepts = (
        "(intercept)",
        _cells(*map(_number, [*model.intercepts[kinds], model.background.intercept])),
    )
    header = ["feature", *(_label(model, kind) for kind in kinds), "pooled"]
    html = (
        "<h2>Coefficients</h2><p>The change in the prediction for one unit of a feature, the strongest "
        "feature first. Blue raises it and orange lowers it; the deeper the colour, the more over the "
        f"feature's usual range.</p>{_table(header, [*rows[:_OPEN_FEATURES], intercepts])}"
    )
    if rest := rows[_OPEN_FEATURES:]:
        html += (
            f"<details><summary>{count(len(rest), 'more feature')}</summary>{_table(header, rest)}</details>"
        )
    return html


def _baselines(encoding: Encoding) -> str:
    texts = [column for column in encoding.columns if isinstance(column, TextColumn)]
    baselines = ", ".join(_name(f"{column.name} = {column.levels[0] or '(empty)'}") for column in texts)
    return f"<p>Levels of text are compared with the most common one: {baselines}.</p>" if texts else ""


def _stages(model: Model) -> str:
    training = model.training
    rows = [
        (
            _name(stage.name),
            _cells(f"{stage.seconds:.2f}", f"{stage.removed_tasks:,}", f"{stage.removed_rows:,}")
            + f'<td class="words">{escape(stage.note)}</td>',
        )
        for stage in training.stages
    ]
    if not rows:
        return ""
    return (
        f"<h2>The fit</h2><p>{count(training.heavy_tasks, 'heavy task')}; "
        f"{count(training.solves, 'sum-of-squares solve')}, of which {training.failed_solves} failed.</p>"
        + _table(["stage", "seconds", "tasks removed", "rows removed", ""], rows)
    )
