"""What a family with a logarithmic link needs, so that its means are right and can't run away."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...inference.posterior import classify
from ...model.kinds import Model
from ...model.shape import Shape
from ...tasks import Mask, Tasks
from .trial import Trial

# The ceiling is within this factor of the labels' ninth decile, even if garbage has become a kind.
CEILING_REACH = 100.0
# Of the deviation of a logarithm, at most this many pooled noises count toward the label's mean.
WIDEST = 1.2


def ceiling_of(shape: Shape, tasks: Tasks, sound: Mask) -> float:
    logs = shape.family.link(np.maximum(tasks.y, shape.family.discrete)) - shape.offsets(tasks)
    usual = np.quantile(logs, 0.9)
    return float(logs[sound & (logs < usual + np.log(CEILING_REACH))].max(initial=usual))


def calibrated(model: Model, tasks: Tasks, trial: Trial) -> Model:
    """`tasks` are the usable rows that the model was fitted to."""
    shape = model.shape
    assert shape is not None
    posterior, family = classify(model, tasks), shape.family
    weights = np.einsum("rk,rk->r", posterior.row_weights.x, posterior.probabilities[tasks.owner])
    sound = (posterior.outlier[tasks.owner] < 0.5) & (weights > 1e-3 * np.median(weights))
    family = replace(family, ceiling=ceiling_of(shape, tasks, sound), gain=1.0)
    if not family.discrete:
        doubt = sum(column.doubts[-1] for column in shape.crossed)
        family = replace(family, widest=float(WIDEST * np.sqrt(model.background.noise**2 + doubt)))
        family = replace(family, gain=trial.gain(replace(model, shape=replace(shape, family=family))))
    return replace(model, shape=replace(shape, family=family))
