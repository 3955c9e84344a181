"""The movement that all tasks share, as their errors give it away: a path that is straight between knots.

A priori it moves as the tasks do, but less, and takes a random walk of its own, which shows when tasks are
too short to have one. Knots after the end hold its forecast.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, SLOPE, Clock
from ...tasks import Floats
from .design import Design
from .em import Fitted, gram_of
from .smoother import run_filter

PAST_KNOTS, FUTURE_KNOTS = 48, 10
# The shares of the tasks' movement that may be common, and the pooled variances that the walk may gain.
SHARES = (0.0, 0.03, 0.1, 0.3, 1.0)
WALKS = (0.0, 0.001, 0.01, 0.1, 1.0, 10.0)
# The evidence that a path needs, in nats.
LEAST_EVIDENCE = 4.0


def shared_path(design: Design, fitted: Fitted) -> tuple[Floats, Floats]:
    """The knots and the path's values there: one knot with 0 if tasks share no movement."""
    clock, kinds, past = design.clock, fitted.mix.kinds, np.unique(design.line.at)
    if len(past) > PAST_KNOTS:  # closer toward the end
        past = np.unique(np.quantile(past, 1 - np.linspace(0, 1, PAST_KNOTS) ** 1.5, method="nearest"))
    knots = np.unique(np.append(past, clock.end + np.geomspace(clock.gap, 2 * clock.span, FUTURE_KNOTS)))
    information, pull = _evidence(design, fitted, past)

    since, known = knots - clock.start, slice(len(past))
    variances = np.average([kind.variances for kind in kinds], 0, fitted.mix.shares[: len(kinds)])
    alike = _covariance(clock, variances[:MOVING], since) + variances[-1] * np.eye(len(knots))
    walk = design.unit**2 * np.minimum.outer(since, since) / clock.span
    best, path = LEAST_EVIDENCE, None
    for share, size in product(SHARES, WALKS):
        prior = share * alike + size * walk
        # The kinds' intercepts were fitted without the path, so it may take a constant back.
        prior += prior[known, known].max()
        system = np.eye(len(past)) + information @ prior[known, known]
        mean = prior[:, known] @ np.linalg.solve(system, pull)
        if (evidence := 0.5 * (pull @ mean[known] - np.linalg.slogdet(system)[1])) > best:
            best, path = evidence, mean
    return (past[-1:], np.zeros(1)) if path is None else (knots, path)


def _evidence(design: Design, fitted: Fitted, knots: Floats) -> tuple[Floats, Floats]:
    """The log-likelihood's curvature and slope in the path's values."""
    line, mix = design.line, fitted.mix
    times, places = np.unique(line.at, return_inverse=True)
    hats = np.column_stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))])[places]
    gram = np.zeros((len(knots) + 1, len(knots) + 1))
    for kind, weights in zip(mix.kinds, fitted.membership, strict=False):
        found = run_filter(line, kind.process(design, mix, hats), weights > 0.01)
        gram += gram_of(line, found, weights * (weights > 0.01) * found.precisions(mix.tail))
    return gram[1:, 1:], gram[0, 1:]


def _covariance(clock: Clock, motion: Floats, since: Floats) -> Floats:
    """Of a task's level plus disturbances, at these times since its start."""
    both, apart = np.minimum.outer(since, since), np.abs(np.subtract.outer(since, since))
    memory = clock.memories[0]
    faded = np.exp(-since / memory)
    sloped = memory**2 * (2 * both / memory - 1 + np.add.outer(faded, faded) - np.exp(-apart / memory))
    disturbed = np.exp(-apart[..., None] / clock.memories[1:]) @ motion[DISTURBANCE:]
    covariance: Floats = motion[LEVEL] * both + motion[SLOPE] * sloped + disturbed
    return covariance
