"""How well a mixture predicts the tasks that it was fitted to, from a few of their rows."""

from __future__ import annotations

import numpy as np

from ...inference.prediction import predict
from ...options import PredictOptions
from ..em.mixture import Fit, Mixture, to_model
from ..whitening import Frame, Whitened
from .proposals import CLIP

# The few-shot error is that of predicting a task's other rows from at most this many.
SHOTS = 5


class FewShot:
    """The ordinary tasks, each cut into a few rows to learn from and the rest to predict."""

    def __init__(self, data: Whitened, fit: Fit, rng: np.random.Generator) -> None:
        tasks = data.tasks.take((fit.outlier < 0.5) & (data.trust > 0.5))
        order = np.lexsort((rng.random(len(tasks.y)), tasks.owner))
        position = np.argsort(order) - tasks.offsets[tasks.owner]
        shown = position < np.minimum(tasks.sizes - 1, SHOTS)[tasks.owner]
        self.shown, self.asked = tasks.keep_rows(shown), tasks.keep_rows(~shown & (position < 3 * SHOTS))

    def error(self, mixture: Mixture) -> float:
        model = to_model(mixture, Frame.identity(self.shown.features))
        misses = predict(model, self.shown, self.asked, PredictOptions()).prediction - self.asked.y
        return float(np.linalg.norm(np.clip(self.asked.evened(misses), -CLIP, CLIP)))
