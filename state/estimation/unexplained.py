"""Kinds whose features say no more about their labels than chance does, as when labels meet the wrong rows.

It is a permutation test on the kind's own likelihood, so curves, a task's own slopes and a moving level all
count as explanations.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..inference.posterior import classify, draw_kinds
from ..model.kinds import Model
from ..tasks import Mask, Tasks

# Gains are in nats a row. For a normal kind, that is the variance that is explained over that which is not.
# So faint a gain comes from a few stray tasks of other kinds, and so clear a one is a regression.
FAINT, CLEAR = 0.02, 0.1
# Unless this share of the rows is explained, it is usual for features to say nothing.
LEAST_EXPLAINED = 1 / 3
# The test takes whole tasks until it has this many rows, which bounds its time.
MOST_ROWS = 40_000


class Gain(NamedTuple):
    """How much likelier some tasks' labels are beside their own features and times than beside others'."""

    nats: float
    rows: int
    chance: float  # what fitting pure noise gains at most

    @property
    def clear(self) -> bool:
        return self.nats > self.chance + CLEAR * self.rows

    @property
    def faint(self) -> bool:
        return self.nats < self.chance + FAINT * self.rows


def gain_of(model: Model, tasks: Tasks, rng: np.random.Generator) -> Gain:
    """Under a model of one kind, for tasks of that kind."""
    # Fitting noise with p coefficients gains χ²(p) on the rows as they are, and N(0, p) on shuffled ones.
    chance = model.features + 4 * np.sqrt(3 * (model.features + 1))
    if not (rows := len(tasks.y)):
        return Gain(0.0, 0, chance)
    shuffled = replace(
        tasks.regrouped(rng.permutation(rows), tasks.offsets),
        y=tasks.y,
        precisions=tasks.precisions,
        times=None if tasks.times is None else tasks.times[np.lexsort((rng.random(rows), tasks.owner))],
    )
    real, null = (classify(model, each).log_likelihood.sum() for each in (tasks, shuffled))
    return Gain(float(real - null), rows, chance)


def with_unexplained(model: Model, tasks: Tasks, seed: int) -> Model:
    """A kind is marked only if others are explained, and it has the rows to show a quarter of their gain."""
    if model.kinds == 1 or not model.features:
        return model
    rng = np.random.default_rng(seed)
    tasks = tasks.take(tasks.sample(MOST_ROWS, rng))
    kinds = draw_kinds(classify(model, tasks).membership, rng)
    gains = [gain_of(model.alone(kind), tasks.take(kinds == kind), rng) for kind in range(model.kinds)]
    explained = [gain for gain in gains if gain.clear]
    if (rows := sum(gain.rows for gain in explained)) <= LEAST_EXPLAINED * len(tasks.y):
        return model
    usual = min(sum(gain.nats for gain in explained) / rows, 1)
    marked: Mask = np.array([gain.faint and usual / 4 * gain.rows > gain.chance for gain in gains])
    return replace(model, unexplained=marked if marked.any() else None)
