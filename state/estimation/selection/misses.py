"""How a mixture misses its own tasks' labels: the few-shot error, and the few wild labels of sound tasks.

EM gives the wild ones up, but least squares and totals would heed them.
"""

import numpy as np

from ...inference.likelihood import MAX_BAD_ROWS
from ...inference.prediction import forecast
from ...model.densities import KIND_REACH
from ...tasks import Floats, Ints, Mask, Rows
from ..em.mixture import Fit, Mixture, to_model
from ..whitening import LEAST_NOISE, ROUNDS, Frame, Whitened

# The few-shot error is that of predicting a task's other rows from half of them, but at most this many.
SHOTS = 5
# A change in that error matters from this share. Likelihood alone would keep adding kinds that describe the
# shape of the noise and predict nothing.
WORTHWHILE = 0.003
# Tasks are cut in up to so many ways, to make about so many. Else the luck of one cut would decide.
MOST_CUTS, ENOUGH_TASKS = 6, 1000
# A label is wild when it misses by this many deviations of those that are not.
WILD = 5.0
# The other misses lean the same way when their skewness is so many standard errors.
LEANING = 3.0


def repeated(tasks: Ints) -> Ints:
    return np.tile(tasks, int(np.clip(ENOUGH_TASKS // max(len(tasks), 1), 1, MOST_CUTS)))


class FewShot:
    """The ordinary tasks, each cut into a few rows to learn from and the rest to predict."""

    def __init__(self, data: Whitened, outlier: Floats, rng: np.random.Generator) -> None:
        self.chosen = repeated(np.flatnonzero((outlier < 0.5) & (data.trust > 0.5)))
        tasks = data.tasks.take(self.chosen)
        places = tasks.shuffled_places(rng)
        shown = places < np.minimum((tasks.sizes + 1) // 2, np.minimum(tasks.sizes - 1, SHOTS))[tasks.owner]
        self.shown, self.asked = tasks.keep_rows(shown), tasks.keep_rows(~shown & (places < 3 * SHOTS))

    def misses(self, mixture: Mixture) -> Floats:
        model = to_model(mixture, Frame.identity(self.shown.features))
        misses = self.asked.evened(forecast(model, self.shown, self.asked).mean - self.asked.y)
        return np.clip(misses, -KIND_REACH, KIND_REACH)

    def error(self, mixture: Mixture) -> float:
        return float(np.linalg.norm(self.misses(mixture)))


def tame_rows(data: Whitened, fit: Fit) -> Mask:
    """All rows but the wild. The far end of a skew is not wild, and nor is what stands out from ties."""
    tasks, mixture = data.tasks, fit.mixture
    every, ordinary = np.ones(len(tasks.y), bool), (fit.outlier < 0.5)[tasks.owner]
    if data.least_noise > LEAST_NOISE or not ordinary.any():
        return every
    model = to_model(mixture, Frame.identity(tasks.features))
    kinds, means = fit.membership.argmax(axis=0), []
    for own, part in tasks.parts():
        found = forecast(model, part, Rows(part.x, part.offsets))
        means.append(found.means[kinds[own][part.owner], np.arange(len(part.y))])
    kinds, misses = kinds[tasks.owner], tasks.evened(tasks.y - np.concatenate(means))
    sizes = np.abs(misses) / mixture.noise[kinds]
    near, reach = sigma_clipped(sizes, WILD, 1.0, ordinary)
    # One wild label can make an outlier of a short task. A task with many is an outlier, and stays whole.
    far = sizes > reach
    wild = far & (tasks.sums(far * 1.0) <= np.minimum(tasks.sizes / 2, MAX_BAD_ROWS))[tasks.owner]
    if not wild.any():
        return every
    rest = misses[near] - misses[near].mean()
    lean = np.sign(misses[wild].sum()) * np.mean(rest**3)
    return every if lean > LEANING * np.sqrt(6 / len(rest)) * rest.std() ** 3 else ~wild


def sigma_clipped(
    sizes: Floats, sigmas: float, least: float, counted: Mask | bool = True
) -> tuple[Mask, float]:
    """The sizes within so many of their own deviations, which is at `least` this, and how far that reaches.

    The reach only grows, so it follows a long tail out, but does not cross a gap.
    """
    reach = sigmas * least
    for _ in range(ROUNDS):
        near = counted & (sizes <= reach)
        reach = max(reach, sigmas * float(np.linalg.norm(sizes[near]) / np.sqrt(max(near.sum(), 1))))
    return near, reach
