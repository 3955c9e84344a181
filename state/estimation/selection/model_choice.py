"""The last choice of a fit: between the mixture that the search found and the random-intercept model."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...tasks import Ints
from ..em.mixture import LEAST_OUTLIERS, TAIL_PRICE, Fit, Mixture, Refiner, occam
from ..em.spread import ANY_SPREAD_PRICE, spread_price
from ..em.with_spread import VariedRefiner
from ..em.without_spread import PlainRefiner
from ..whitening import RATIO_PRIOR, Ridge, Whitened, ridge
from .misses import SHOTS, WORTHWHILE, FewShot

# Predictions get added up, so the error that counts is that of a total of so many rows. A trial with fewer
# rows to show than SHOTS sees less of what kinds gain, and weighs their bias less too.
TOTALLED_ROWS = 80
# Calibration mends most of a bias, so none counts for more than this share of the squared error.
MOST_BIAS = 0.25
# The log of the levels' variance over the noise's is sought from here, by steps of these lengths.
FIRST_LOG_RATIO, STEPS = 3.0, 6 / 2.0 ** np.arange(8)


def refiner_for(mixture: Mixture, data: Whitened) -> Refiner:
    return PlainRefiner(data) if mixture.plain else VariedRefiner(data)


def winner(fit: Fit, data: Whitened, varied: bool, sample: Ints, rng: np.random.Generator) -> Fit:
    """A mixture must be likelier by a margin, with its lines integrated out, and predict no worse."""
    mixture = random_intercept(data, varied)
    refiner = refiner_for(mixture, data)
    found = refiner.weighed(mixture)[0].sum(axis=1)
    found[1] = 0  # as in EM with spread: tasks that misfit a little are not for that reason outliers
    simple = refiner.fit_of(mixture.reweighted(found))
    # Its own spread is free, since levels that differ are what is assumed until the data says otherwise.
    margin = spread_price(mixture, np.ones(1)).sum() + ANY_SPREAD_PRICE
    likelier = _evidence(fit, data) > _evidence(simple, data) + margin
    return fit if likelier and _predicts_no_worse(fit, simple, data, sample, rng) else simple


def _predicts_no_worse(fit: Fit, simple: Fit, data: Whitened, sample: Ints, rng: np.random.Generator) -> bool:
    # A mixture is not excused from the tasks that only it calls outliers.
    trial = FewShot(data.take(sample), np.minimum(fit.outlier, simple.outlier)[sample], rng)
    if not len(owner := trial.asked.owner):
        return True
    theirs, shots = trial.misses(simple.mixture), trial.shown.sizes[owner]
    ours = np.where(shots > 0, trial.misses(fit.mixture), theirs)
    # The simple model is linear in the labels, so no skew biases it, though garbage may. A bias is the
    # mixture's when it shows against both that model and the labels of its own tasks.
    own = fit.outlier[sample[trial.chosen[owner]]] < 0.5
    bias = min(np.mean(own * ours) ** 2, np.mean(ours - theirs) ** 2)
    error = np.mean(ours**2)
    error += min(TOTALLED_ROWS * (shots.mean() / SHOTS) ** 2 * bias, MOST_BIAS * error)
    return bool(error <= (1 + WORTHWHILE) ** 2 * np.mean(theirs**2))


def _evidence(fit: Fit, data: Whitened) -> float:
    mixture = fit.mixture
    tasks = mixture.weights * len(data.tasks)
    # A spread of slopes that dwarfs the noise was aimed the more finely, and may have used up the rows.
    aim = 1 + 0.5 * np.log1p(np.sum(mixture.spread[:, 1:] ** 2, axis=(1, 2)))
    # The logarithm is BIC's charge for a kind's noise and weight.
    cost = occam(data, mixture) + np.sum(aim * spread_price(mixture, tasks) + np.log1p(tasks))
    return float(fit.likelihood @ data.trust - cost - TAIL_PRICE * (mixture.tail is not None))


class _Panel:
    """Rows [1, x, y] split into their tasks' means and the rest, which is all that the likelihood needs."""

    def __init__(self, data: Whitened) -> None:
        self.data, self.sizes = data, data.tasks.sums(data.tasks.row_precisions)
        side = data.columns + 1
        self.within, self.means = np.zeros((side, side)), np.empty((len(data.tasks), side))
        for own, tasks in data.tasks.parts():
            values = np.column_stack([np.ones(len(tasks.y)), tasks.x, tasks.y])
            self.means[own] = tasks.sums(values * tasks.row_precisions[:, None]) / self.sizes[own, None]
            values -= self.means[own][tasks.owner]
            values *= np.sqrt(tasks.row_precisions * data.heed[own][tasks.owner])[:, None]
            self.within += values.T @ values

    def solve(self, ratio: float) -> tuple[Ridge, float]:
        """The regression and its noise, were the levels to have this variance over the noise's."""
        data = self.data
        between = self.means * np.sqrt(data.heed * self.sizes / (1 + ratio * self.sizes))[:, None]
        moments, rows = self.within + between.T @ between, float(data.heed @ data.tasks.sizes)
        found = ridge(moments, rows, data.variances, data.origin[1:])
        contrast = np.append(-found.line, 1)
        variance = max(contrast @ moments @ contrast, 0) / max(rows - found.used, 1e-3)
        evidence = found.evidence - 0.5 * data.heed @ np.log1p(ratio * self.sizes)
        return replace(found, evidence=evidence), max(float(np.sqrt(variance)), data.least_noise)

    def gain(self, ratio: float) -> float:
        """The share of a label's variance that the levels explain, from the task's other rows."""
        others = ratio * self.sizes * (1 - 1 / self.data.tasks.sizes)
        return float(ratio / (1 + ratio) * np.average(others / (1 + others), weights=self.sizes))


def random_intercept(data: Whitened, varied: bool) -> Mixture:
    """One shrunken regression with a random intercept, fitted by REML.

    Its tasks have no levels of their own unless they may be `varied`, and the levels are either
    significant or large enough to matter.
    """
    panel = _Panel(data)
    solve, best, ratio = cache(panel.solve), FIRST_LOG_RATIO, 0.0
    if varied:
        for step in STEPS:
            nearby = (best - step, best, best + step)
            best = max(nearby, key=lambda log: solve(np.exp(log))[0].evidence - RATIO_PRIOR * abs(log))
        ratio = np.exp(best)
        earned = solve(ratio)[0].evidence - solve(0.0)[0].evidence
        ratio *= earned > ANY_SPREAD_PRICE or panel.gain(ratio) > 2 * WORTHWHILE
    found, noise = solve(ratio)
    spread = np.sqrt(ratio) * np.eye(data.columns)[None, :, : int(ratio > 0)]
    mixture = Mixture(found.line[None], np.array([noise]), np.ones(1), LEAST_OUTLIERS, spread)
    return replace(mixture, covariance=noise**2 * found.covariance[None])
