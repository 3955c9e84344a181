"""Checking a model's answers against its own tasks, for the two things that the likelihood does not see.

A robust fit finds the centre of the labels, and with a skew that is not their mean. And a kind's regression
says how labels move inside a task, which need not be how they differ between tasks.
"""

from dataclasses import replace

import numpy as np

from ..inference.posterior import fitted_by_kind
from ..inference.prediction import forecast, noise_levels
from ..model.densities import KIND_REACH
from ..model.kinds import Calibration, Model
from ..tasks import Floats, Rows, Tasks
from .em.mixture import Mixture
from .selection.misses import WORTHWHILE, repeated, sigma_clipped
from .selection.spread_search import MOST_TASKS
from .whitening import Whitened

# Totals are checked with so many rows of each task shown. No more than the last number are used at all.
SHOWN_ROWS = (0, 1, 4, 32)
# Up to this share, outliers may be the far end of a long tail, and are too few to do harm if they are not.
RARE_OUTLIERS = 0.015
# Misses are skewed when those below their mean outnumber those above, or the reverse, by so many standard
# errors. Without a skew, a total that misses is chance.
SKEWED = 2.0


def calibrated(
    model: Model, mixture: Mixture, tasks: Tasks, data: Whitened, outlier: Floats, rng: np.random.Generator
) -> Model:
    """`mixture` and `data` are the model and the tasks in whitened units."""
    believed = (RARE_OUTLIERS / max(float(outlier.mean()), RARE_OUTLIERS)) ** 2
    counted = rng.random(len(tasks)) < data.trust**2 * (1 - outlier * (1 - believed))
    if len(chosen := rng.permutation(np.flatnonzero(counted))[:MOST_TASKS]) < 2:
        return model
    tasks, data = tasks.take(chosen), data.take(chosen)
    checked = tasks.shuffled_places(rng) < SHOWN_ROWS[-1]
    tasks = tasks.keep_rows(checked)
    share = _pooled_share(model, tasks, data.tasks.x[checked], mixture)
    blended, shown = replace(model, calibration=Calibration(share)), np.minimum(SHOWN_ROWS, tasks.sizes.max())
    shifts = dict(_shift(blended, tasks, rows, rng) for rows in np.unique(shown))
    calibration = Calibration(share, tuple(shifts), tuple(shifts.values()))
    return replace(model, calibration=calibration) if share or any(shifts.values()) else model


def _misses(model: Model, shown: Tasks, asked: Tasks) -> tuple[Floats, Floats]:
    """Of the labels asked for, and the tasks' noise levels."""
    means, noise = [], []
    for own, part in asked.parts():
        found = forecast(model, shown.between(own.start, own.stop), Rows(part.x, part.offsets))
        assert found.posterior is not None
        means.append(found.mean)
        noise.append(noise_levels(model, found.posterior))
    return asked.y - np.concatenate(means), np.concatenate(noise)


def _pooled_share(model: Model, tasks: Tasks, design: Floats, mixture: Mixture) -> float:
    """The blend of the kinds and the pooled regression that answers a task without labels best.

    The pooled regression is flattered by its own rows. The kinds are credited with that, as in Hausman's
    test: by how much more its coefficients vary than theirs.
    """
    noise = model.background.noise
    pooled = (tasks.y - fitted_by_kind(model, tasks.x)[-1]) / noise
    kinds = _misses(model, tasks.keep_rows(np.zeros(len(tasks.y), bool)), tasks)[0] / noise
    weights = sigma_clipped(np.abs(pooled), KIND_REACH, 1)[0] * tasks.row_precisions
    pooled, gap = np.where(weights > 0, pooled, 0), np.where(weights > 0, pooled - kinds, 0)
    weights /= max(weights.sum(), 1e-300)
    # A gap in level is the skew's to mend.
    pooled, gap = pooled - weights @ pooled, gap - weights @ gap
    assert mixture.covariance is not None
    theirs = mixture.weights**2 @ np.trace(mixture.covariance[:, 1:, 1:], axis1=1, axis2=2)
    credit = max(np.sum(tasks.sums(design * (weights * pooled)[:, None]) ** 2) - theirs, 0)
    size = weights @ gap**2
    share = float(np.clip(1 - (weights @ (pooled * gap) + credit) / max(size, 1e-300), 0, 1))
    return share if share**2 * size > WORTHWHILE * (weights @ pooled**2) else 0.0


def _shift(model: Model, tasks: Tasks, rows: int, rng: np.random.Generator) -> tuple[float, float]:
    """The rows that a typical task shows when so many are allowed, and the shift that mends the total."""
    asked = tasks.take(repeated(np.arange(len(tasks)))) if 0 < rows < tasks.sizes.max() else tasks
    shown = asked.keep_rows(asked.shuffled_places(rng) < rows)
    misses, noise = _misses(model, shown, asked)
    sound, _ = sigma_clipped(np.abs(asked.evened(misses)), KIND_REACH, model.background.noise)
    weights = sound * asked.row_precisions
    misses, shown_rows = np.where(weights > 0, misses, 0), float(np.average(shown.sizes, weights=asked.sizes))
    if not (unit := asked.sums(weights) @ noise):
        return shown_rows, 0.0
    mean = weights @ misses / weights.sum()
    votes = asked.sums(weights * np.sign(mean - misses)) * np.sign(mean)
    skewed = votes.mean() > SKEWED * votes.std() / np.sqrt(len(tasks))
    return shown_rows, float(weights @ misses / unit) if skewed else 0.0
