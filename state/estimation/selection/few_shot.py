"""How well a mixture predicts the tasks that it was fitted to, from a few of their rows."""

from __future__ import annotations

import numpy as np

from ...inference.prediction import forecast
from ...model.densities import KIND_REACH
from ...options import PredictOptions
from ...tasks import Floats, Ints, Rows
from ..em.mixture import Mixture, to_model
from ..whitening import Frame, Whitened

# The few-shot error is that of predicting a task's other rows from half of them, but at most this many.
SHOTS = 5
# A change in that error matters from this share. Likelihood alone would keep adding kinds that describe the
# shape of the noise and predict nothing.
WORTHWHILE = 0.003
# Tasks are cut in up to so many ways, to make about so many. Else the luck of one cut would decide.
MOST_CUTS, ENOUGH_TASKS = 6, 1000


def repeated(tasks: Ints) -> Ints:
    return np.tile(tasks, int(np.clip(ENOUGH_TASKS // max(len(tasks), 1), 1, MOST_CUTS)))


def shuffled_places(batch: Rows, rng: np.random.Generator) -> Ints:
    """Each row's place in a random order of its task."""
    places = np.empty(len(batch.x), np.int64)
    places[np.argsort(batch.owner + rng.random(len(places)) / 2)] = np.arange(len(places))
    return places - batch.offsets[batch.owner]


class FewShot:
    """The ordinary tasks, each cut into a few rows to learn from and the rest to predict."""

    def __init__(self, data: Whitened, outlier: Floats, rng: np.random.Generator) -> None:
        self.chosen = repeated(np.flatnonzero((outlier < 0.5) & (data.trust > 0.5)))
        tasks = data.tasks.take(self.chosen)
        places = shuffled_places(tasks, rng)
        shown = places < np.minimum((tasks.sizes + 1) // 2, np.minimum(tasks.sizes - 1, SHOTS))[tasks.owner]
        self.shown, self.asked = tasks.keep_rows(shown), tasks.keep_rows(~shown & (places < 3 * SHOTS))

    def misses(self, mixture: Mixture) -> Floats:
        model = to_model(mixture, Frame.identity(self.shown.features))
        found = forecast(model, self.shown, self.asked, PredictOptions())
        misses = self.asked.evened(np.einsum("kr,kr->r", found.weights, found.means) - self.asked.y)
        return np.clip(misses, -KIND_REACH, KIND_REACH)

    def error(self, mixture: Mixture) -> float:
        return float(np.linalg.norm(self.misses(mixture)))
