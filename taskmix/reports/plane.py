"""The kinds, drawn in the plane of the subspace in which they differ most."""

from __future__ import annotations

from html import escape
from typing import NamedTuple

import numpy as np

from taskmix.reports.formatting import shorten
from taskmix.reports.portrait import Portrait
from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Floats

# Okabe and Ito's palette, which people with colour blindness can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a7a7a")

_WIDTH, _HEIGHT, _MARGIN = 860, 460, 44
_RADII = (9, 26)  # of a kind of no weight, and of the heaviest
_ARROWS, _LABEL_CHARACTERS = 6, 22
_LABEL_BOX = (130, 15)  # about the room that an arrow's label takes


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


def colour_of(model: Model, kind: int) -> str:
    return COLOURS[int(model.ids[kind]) % len(COLOURS)]


def draw(portrait: Portrait, plane: Plane) -> str:
    """An SVG element. Both axes have one scale, so distances are true."""
    model, room = portrait.model, np.array([_WIDTH, _HEIGHT]) / 2 - _MARGIN
    reach = np.abs(plane.points) + np.sqrt(plane.covariances.diagonal(axis1=1, axis2=2))
    zoom = float(1 / np.max(reach.max(axis=0) / room))
    centres, ellipses, discs = plane.points * [zoom, -zoom], "", ""
    radii = _RADII[1] * np.sqrt(model.weights / model.weights.max() * min(1, 6 / model.kinds))
    for kind in portrait.kinds:
        (x, y), colour = centres[kind], colour_of(model, kind)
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
