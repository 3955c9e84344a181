"""Each query's label as a mixture over the kinds, given the labels of its task up to its own time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.densities import BACKGROUND_TAIL, normalise
from ...model.dynamics import DISTURBANCE, MOVING, NO_TAIL, Dynamics
from ...model.kinds import Model
from ...tasks import Floats, Ints, Mask
from .following import Followed, Track, track, widening_after
from .lags import lag_inputs
from .sizes import GAP

# Below this probability of no known kind, the kinds answer for a task alone.
STRANGE_FROM = 0.01
# Such a task's level and standard coefficients differ from any kind's by about this many pooled noises.
STRANGE_SPREAD = 2.0
STRANGER = "stranger"  # its filter's name in a carry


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
    model, line = followed.model, followed.line
    asked = np.flatnonzero(~line.labelled)
    asked = asked[np.argsort(line.source[asked])]
    suspects = (followed.judged[0] > STRANGE_FROM) & (line.last_labels >= 0)
    stranger, strange = follow_stranger(followed, suspects)
    tracks, owner = [*followed.tracks, strange], line.owner[asked]
    mixture = mixture_at(followed, strange, asked, suspects[owner], line.label_counts[owner], likeliest)
    by_task = _weights(model, np.stack([each.totals for each in tracks]), suspects, likeliest)
    own = [(model, kind) for kind in range(model.kinds)] + [(stranger, 0)]
    by_kind = [_lines(*which, each) for which, each in zip(own, tracks, strict=True)]
    lines = np.einsum("kt,ktf->tf", by_task, by_kind)
    intercepts = lines[:, 0] - lines[:, 1:] @ model.centre
    return Expected(lines[:, 1:], intercepts, *mixture, freedom_after(followed, line.label_counts))


def mixture_at(
    followed: Followed, strange: Track, asked: Ints, suspects: Mask, counts: Floats, likeliest: bool
) -> tuple[Floats, Floats, Floats]:
    """The weights, means and scales at these rows. For each: whether its task is suspect, and its labels."""
    model, dynamics, line = followed.model, followed.dynamics, followed.line
    before, means, scales = (
        np.stack([getattr(each, name)[asked] for each in (*followed.tracks, strange)])
        for name in ("before", "means", "deviations")
    )
    means[:-1] += _correction(followed, dynamics, asked)
    scales[:-1] *= dynamics.stretch / widening_after(counts, model.tail or NO_TAIL, dynamics.freedom)
    scales[-1] *= dynamics.stretch / widening_after(counts, BACKGROUND_TAIL, dynamics.freedom)
    # Where the drift has stopped, it may as well have gone on.
    at, clock = line.at[asked], dynamics.clock
    beyond = np.maximum(at - clock.end - clock.elapsed(at, line.reached[asked]), 0)
    if beyond.any():
        scales[:-1] = np.hypot(scales[:-1], dynamics.drift[:, None] * beyond)
    return _weights(model, before, suspects, likeliest), means, scales


def freedom_after(followed: Followed, counts: Floats) -> Floats:
    """(components, n): of the errors after so many labels."""
    tails = np.append(np.full(followed.model.kinds, followed.model.tail or NO_TAIL), BACKGROUND_TAIL)
    return np.asarray(np.minimum(tails[:, None] + counts, followed.dynamics.freedom))


def _weights(model: Model, likelihoods: Floats, suspects: Mask, likeliest: bool) -> Floats:
    """A suspect gets a line of its own only so far as that has foreseen its labels better."""
    joint = likelihoods + np.log(np.append(model.weights, max(model.outlier_share, 1e-9)))[:, None]
    joint[-1, ~suspects] = -np.inf
    weights = normalise(joint)[0]
    weights[-1] *= suspects
    return np.eye(len(weights))[:, weights.argmax(axis=0)] if likeliest else weights


def _lines(model: Model, kind: int, found: Track) -> Floats:
    """(tasks, 1 + features): the level at the centre and the coefficients, were the task of that kind."""
    lines: Floats = found.constants @ model.spread[kind].T + np.append(
        model.levels[kind], model.coefficients[kind]
    )
    lines[:, 0] += found.levels
    return lines


def follow_stranger(followed: Followed, suspects: Mask) -> tuple[Model, Track]:
    """A task of no known kind moves as the commonest kind does, but may have any line and any scale."""
    model, dynamics = followed.model, followed.dynamics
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
    moving = replace(moving, motion=moving.motion * factor)
    return stranger, track(stranger, moving, 0, followed.line, followed.setting, STRANGER, suspects)


def _correction(followed: Followed, dynamics: Dynamics, asked: Ints) -> Floats:
    """It fades over a longer gap than any that it was fitted to."""
    shifts, known = np.zeros(len(asked)), followed.line.counts[asked] > 0
    if (correction := dynamics.correction) and followed.line.calendar == dynamics.clock.calendar:
        inputs = lag_inputs(followed, asked[known])
        shifts[known] = correction(inputs) * np.exp(np.minimum(correction.high[GAP] - inputs[:, GAP], 0))
    return shifts
