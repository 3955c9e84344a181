"""Kinds that end or divide between two searches, as the tracks of their tasks show it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ...inference.moving.plan import log_shares
from ...model.kinds import Model
from ...tasks import Floats
from ..selection.kind_count import MAX_KINDS
from .design import background_likelihoods
from .search import worth_of
from .steps import Steps

# A kind divides into two of at least so many tasks, so many deviations apart, that gain so many nats.
LEAST_TASKS, LEAST_APART, LEAST_GAIN = 4, 3.0, 10.0
CLUSTERING_STEPS = 15


def regrouped(steps: Steps, deviations: Floats) -> tuple[Model, Floats]:
    """The model and its members, less a kind that isn't worth its price, or with double kinds divided.

    `deviations` (kinds, tasks, 1 + features) say how far a task's level and coefficients lie from a kind's.
    """
    model, likelihoods, members = steps.model, steps.run.ends.likelihoods, steps.members
    if model.kinds > 1:
        background = background_likelihoods(model, steps.line)
        worth = worth_of(likelihoods, background, np.exp(log_shares(model)))
        worth -= 0.5 * (2 + model.features) * np.log(members.sum(axis=0) + 2)
        if worth.min() < 0:
            kept = np.arange(model.kinds) != worth.argmin()
            heirs = likelihoods[kept] == likelihoods[kept].max(axis=0)
            return model.take(kept), members[:, kept] + members[:, ~kept] * (heirs / heirs.sum(axis=0)).T
    for kind in range(model.kinds):
        own = np.flatnonzero(members[:, kind] > 0.5)
        side = _sides(deviations[kind, own, 1:] * model.scale)
        if side is not None and model.kinds < MAX_KINDS:
            model = _divided(model, kind, deviations[kind, own], side)
            leaving = np.zeros(len(members))
            leaving[own] = side * members[own, kind]
            members = np.column_stack([members, leaving])
            members[:, kind] -= leaving
    return model, members


def _sides(points: Floats) -> Floats | None:
    """If the points form two clusters along their main axis, each one's probability of the second."""
    if len(points) < 2 * LEAST_TASKS or not np.ptp(points, axis=0).any():
        return None
    points = points - points.mean(axis=0)
    along = points @ np.linalg.eigh(points.T @ points)[1][:, -1]
    along /= along.std()
    side = 1.0 * (along > 0)
    for _ in range(CLUSTERING_STEPS):
        shares = np.stack([1 - side, side]) + 1e-12
        sizes = shares.sum(axis=1)
        means = shares @ along / sizes
        squares = (along - means[:, None]) ** 2
        variance = np.sum(shares * squares) / len(along) + 1e-6
        logs = np.log(sizes / len(along))[:, None] - (squares / variance + np.log(2 * np.pi * variance)) / 2
        side = expit(logs[1] - logs[0])
    # One cluster may be normal, or have long tails as Laplace's distribution has.
    laplace = 1 + np.log(2 * np.mean(np.abs(along - np.median(along))))
    gain = np.logaddexp(*logs).sum() + len(along) * min(np.log(2 * np.pi * np.e) / 2, laplace)
    apart = np.ptp(means) > LEAST_APART * np.sqrt(variance)
    return side if apart and gain > LEAST_GAIN and sizes.min() >= LEAST_TASKS else None


def _divided(model: Model, kind: int, deviations: Floats, side: Floats) -> Model:
    """The second cluster becomes the last kind. Neither keeps the spread that lay between them."""
    shares, pair = np.stack([1 - side, side]), [kind, model.kinds]
    shifts = shares @ deviations / shares.sum(axis=1)[:, None]
    units = np.append(1, model.scale)
    apart = (shifts[1] - shifts[0]) * units**2 @ model.spread[kind]
    apart /= np.linalg.norm(apart)
    model = model.take(np.append(np.arange(model.kinds), kind))  # whose arrays are new
    model.weights[pair] *= shares.mean(axis=1)
    model.coefficients[pair] += shifts[:, 1:]
    model.intercepts[pair] += shifts[:, 0] - shifts[:, 1:] @ model.centre
    model.spread[pair] -= (1 - 1 / LEAST_APART) * np.outer(model.spread[kind] @ apart, apart)
    return replace(model, weights=model.weights / model.weights.sum())
