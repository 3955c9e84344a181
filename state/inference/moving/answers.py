"""Each query's label as a mixture over the kinds, given the labels of its task up to its own time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.densities import BACKGROUND_TAIL, normalise
from ...model.dynamics import DISTURBANCE, MOVING, NO_TAIL, Dynamics
from ...model.kinds import Model
from ...tasks import Floats, Ints, Mask
from ..intervals import widening
from .following import STAND_IN_LEVEL, Followed, Track, track
from .lags import GAP, lag_inputs

# Below this probability of no known kind, the kinds answer for a task alone.
STRANGE_FROM = 0.01
# Such a task's level and standard coefficients differ from any kind's by about this many pooled noises.
STRANGE_SPREAD = 2.0


@dataclass(frozen=True, eq=False)
class Expected:
    """The components are the kinds, and last the one for a task of no known kind."""

    coefficients: Floats  # (tasks, features)
    intercepts: Floats  # (tasks,): at the task's last label, without seasons
    weights: Floats  # (components, query rows)
    means: Floats  # (components, query rows)
    scales: Floats  # (components, query rows): of Student's t
    freedom: Floats  # (components, tasks)


def expect_moving(followed: Followed, likeliest: bool) -> Expected:
    model, dynamics, line = followed.model, followed.dynamics, followed.line
    asked = np.flatnonzero(~line.labelled)
    asked = asked[np.argsort(line.source[asked])]
    suspects = (followed.judged[0] > STRANGE_FROM) & (line.last_labels >= 0)
    stranger, strange = _stranger(followed, dynamics, suspects)
    tracks, owner = [*followed.tracks, strange], line.owner[asked]

    # A suspect gets a line of its own only so far as that has foreseen its labels better.
    priors = np.log(np.append(model.weights, 1))[:, None] + np.zeros(len(line))
    priors[-1] = np.where(suspects, np.log(max(model.outlier_share, 1e-9)), -np.inf)
    by_task = normalise(np.stack([each.totals for each in tracks]) + priors)[0]
    weights = normalise(np.stack([each.before[asked] for each in tracks]) + priors[:, owner])[0]
    by_task[-1] *= suspects
    weights[-1] *= suspects[owner]
    if likeliest:
        by_task, weights = (np.eye(len(tracks))[:, each.argmax(axis=0)] for each in (by_task, weights))
    means = np.stack([each.means[asked] for each in tracks])
    means[:-1] += _correction(followed, dynamics, asked)

    tails = np.append(np.full(model.kinds, model.tail or NO_TAIL), BACKGROUND_TAIL)
    freedom = np.minimum(tails[:, None] + line.label_counts, dynamics.freedom)
    values, which = np.unique(freedom, return_inverse=True)
    widths = dynamics.stretch / widening(values, STAND_IN_LEVEL)[which]
    scales = np.stack([each.deviations[asked] for each in tracks]) * widths[:, owner]
    # Where the drift has stopped, it may as well have gone on.
    at, clock = line.at[asked], dynamics.clock
    beyond = np.maximum(at - clock.end - clock.elapsed(at, line.reached[asked]), 0)
    scales[:-1] = np.hypot(scales[:-1], dynamics.drift[:, None] * beyond)

    own = [(model, kind) for kind in range(model.kinds)] + [(stranger, 0)]
    by_kind = [_lines(*which, each) for which, each in zip(own, tracks, strict=True)]
    lines = np.einsum("kt,ktf->tf", by_task, by_kind)
    return Expected(lines[:, 1:], lines[:, 0] - lines[:, 1:] @ model.centre, weights, means, scales, freedom)


def _lines(model: Model, kind: int, found: Track) -> Floats:
    """(tasks, 1 + features): the level at the centre and the coefficients, were the task of that kind."""
    lines: Floats = found.constants @ model.spread[kind].T + np.append(
        model.levels[kind], model.coefficients[kind]
    )
    lines[:, 0] += found.levels
    return lines


def _stranger(followed: Followed, dynamics: Dynamics, suspects: Mask) -> tuple[Model, Track]:
    """A task of no known kind moves as the commonest kind does, but may have any line and any scale."""
    model = followed.model
    common = np.array([model.weights.argmax()])
    if not suspects.any():
        return model.take(common), followed.tracks[common[0]]
    sizes = (
        STRANGE_SPREAD * model.background.noise / np.append(1, np.where(model.scale > 0, model.scale, np.inf))
    )
    stranger, moving = model.take(common), dynamics.take(common)
    step = stranger.noise**2 + moving.motion @ np.append(
        dynamics.clock.gap ** np.array([1, 2]), np.ones(MOVING - DISTURBANCE)
    )
    factor = model.background.noise**2 / step
    stranger = replace(
        stranger,
        noise=stranger.noise * np.sqrt(factor),
        spread=np.diag(sizes)[None],
        tail=None if followed.line.discrete else BACKGROUND_TAIL,
    )
    return stranger, track(
        stranger, replace(moving, motion=moving.motion * factor), 0, followed.line, suspects
    )


def _correction(followed: Followed, dynamics: Dynamics, asked: Ints) -> Floats:
    """It fades over a longer gap than any that it was fitted to."""
    shifts, known = np.zeros(len(asked)), followed.line.previous[asked] >= 0
    if (
        (correction := dynamics.correction)
        and followed.line.calendar == dynamics.clock.calendar
        and known.any()
    ):
        inputs = lag_inputs(followed, asked[known])
        shifts[known] = correction(inputs) * np.exp(np.minimum(correction.high[GAP] - inputs[:, GAP], 0))
    return shifts
