"""Tasks whose labels are of each family, with the mean that each label has."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from taskmix.state.inference.prediction import predict
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Tasks, offsets_of

SLOPES = np.array([0.7, -0.4])
MEANS = {
    "gaussian": lambda eta: eta,
    "binary": lambda eta: expit(1.5 * eta - 1),
    "count": lambda eta: np.exp(eta),
    "positive": lambda eta: 20 * np.exp(0.6 * eta),
}
LABELS = {
    "gaussian": lambda rng, mean: rng.normal(mean, 0.5),
    "binary": lambda rng, mean: rng.binomial(1, mean),
    "count": lambda rng, mean: rng.poisson(mean * rng.gamma(4, 1 / 4, len(mean))),
    "positive": lambda rng, mean: mean * rng.gamma(2, 1 / 2, len(mean)),
}


@dataclass(frozen=True)
class Drawn:
    known: Tasks
    new: Tasks  # as many other rows of the same tasks
    means: np.ndarray  # of the new labels

    def answers(self, model):
        return predict(model, self.known, self.new, PredictOptions())

    def error(self, model):
        """Against the labels' true means."""
        return np.sqrt(np.mean((self.answers(model).prediction - self.means) ** 2))


def draw(family, tasks=150, rows=8, seed=0, bend=lambda x: 0, kinds=(1,)):
    """The tasks' levels vary. Each of `kinds` multiplies the slopes."""
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(tasks), 2 * rows)
    x = rng.normal(size=(len(owner), len(SLOPES)))
    eta = x @ SLOPES * rng.choice(kinds, tasks)[owner] + rng.normal(0, 0.8, tasks)[owner] + bend(x)
    means = MEANS[family](eta)
    both = Tasks(x, offsets_of([2 * rows] * tasks), LABELS[family](rng, means).astype(float))
    known = np.arange(len(owner)) % 2 == 0
    return Drawn(both.keep_rows(known), both.keep_rows(~known), means[~known])


def spoiled(tasks):
    """One task in twenty has labels or features in a wrong unit, or a code for unknown. So do a few rows."""
    turn, row = tasks.owner % 60, np.arange(len(tasks.y))
    y = np.select([turn == 0, turn == 20, row % 211 == 100], [100 * tasks.y, -999, 99_999], tasks.y)
    return replace(tasks, x=np.where((turn == 40)[:, None], 30 * tasks.x, tasks.x), y=y)
