"""Letting the data decide how much tasks vary inside their kind: not at all, in intercept, or in more."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from taskmix.state.estimation import spread
from taskmix.state.estimation.mixture import Fit, Mixture, to_model
from taskmix.state.estimation.proposals import CLIP, assign, divide, scatter
from taskmix.state.estimation.selection import TRIAL_STEPS, prune, score
from taskmix.state.estimation.variation import VariedRefiner
from taskmix.state.estimation.whitening import Frame, Whitened
from taskmix.state.options import PredictOptions
from taskmix.state.prediction import predict
from taskmix.state.tasks import Tasks

FIRST_TAIL = 14.0
# EM steps that show whether a simpler structure does as well.
SHORT_STEPS = 8
# A test statistic this many standard errors above chance is a reason to look for variation.
SUSPICIOUS = 4.0
# So is a direction of this strength, where chance gives 1.
SUSPICIOUS_STRENGTH = 1.3
# Rounds of dividing kinds. Each adds up to two.
GROWTH_ROUNDS = 6
# The search runs on a sample of at most this many tasks for each column. Its result is refined on all.
TASKS_PER_COLUMN = 400
# Kinds without spread can hide it by tiling it. That shows as kinds which lie flatter than this, as the
# ratio of their least extent to their greatest, or which hold fewer tasks each than this.
FLAT, FEW_TASKS = 0.15, 100
# Spread rivals a set of kinds when it earns this share of what they earn over the pooled regression.
RIVAL_SHARE = 0.8
# Of kinds that tile, only this many, the heaviest, are worth starting from.
TILES = 8
# Dividing goes on while it cuts the few-shot error by this share. Likelihood alone would keep adding kinds
# that describe the shape of the noise and predict nothing.
WORTHWHILE = 0.003
# The few-shot error is that of predicting a task's other rows from at most this many.
SHOTS = 5


def varies(data: Whitened, fit: Fit, rng: np.random.Generator) -> bool:
    """Whether the residuals of kinds without spread hint at any. It is quick, so clean data stays quick."""
    drawn, mixture = assign(fit, rng), fit.mixture
    members = drawn < len(mixture)
    tasks, drawn = data.tasks.take(members), drawn[members]
    if not np.any(tasks.sizes > 1):
        return False
    lines = mixture.lines.astype(np.float32)[drawn[tasks.owner]]
    residuals = (tasks.y - lines[:, 0] - np.vecdot(lines[:, 1:], tasks.x)) / mixture.noise[drawn[tasks.owner]]
    residuals = np.clip(residuals, -CLIP, CLIP)
    found = scatter(
        Tasks(x=tasks.x, y=residuals, offsets=tasks.offsets), np.zeros(data.columns), 1, data.trust[members]
    )
    signs = (
        residuals[:, None],
        residuals[:, None] * tasks.x,
        residuals[:, None] ** 2 - np.mean(residuals**2),
    )
    return found.strength > SUSPICIOUS_STRENGTH or any(_agreement(tasks, sign) > SUSPICIOUS for sign in signs)


def _agreement(tasks: Tasks, values: np.ndarray) -> float:
    """The z-score of how much the rows of one task agree in these values, which by chance they don't."""
    pairs = ((tasks.sums(values) ** 2).sum(axis=1) - tasks.sums(np.vecdot(values, values))) / tasks.sizes
    return float(pairs.sum() / max(np.linalg.norm(pairs), 1e-300))


def _tiles(fit: Fit) -> bool:
    lines, weights = fit.mixture.lines, fit.mixture.weights
    kinds, columns = lines.shape
    if columns > spread.FULL_COLUMNS:
        return False
    extents = np.linalg.svd(lines - weights @ lines, compute_uv=False)
    flat = kinds > columns or (kinds > 2 and extents[kinds - 2] < FLAT * extents[0])
    return bool(flat or len(fit.likelihood) < FEW_TASKS * kinds)


class Search:
    """The search for a mixture whose tasks vary. It costs next to nothing until something calls for it."""

    def __init__(self, data: Whitened, rng: np.random.Generator) -> None:
        self.data, self.rng = data, rng
        self.sample = np.sort(rng.permutation(len(data.tasks))[: TASKS_PER_COLUMN * data.columns])

    @cached_property
    def refiner(self) -> VariedRefiner:
        return VariedRefiner(self.data.take(self.sample))

    @cached_property
    def single(self) -> Fit:
        """One kind with spread: the linear mixed model."""
        pooled = Mixture.of(np.zeros((1, self.data.columns)), np.array([0.7]), np.ones(1))
        return _with_spread(self.refiner, pooled, shared=True)

    def outclasses(self, plain: Fit) -> bool:
        """Whether tasks so plainly vary that more kinds without spread would only tile it, slowly."""
        if self.data.columns > spread.FULL_COLUMNS or not varies(self.data, plain, self.rng):
            return False
        return (_tiles(plain) and len(plain.mixture) > TILES) or self._rivals(plain)

    def _rivals(self, plain: Fit) -> bool:
        """Whether one kind with spread explains the tasks about as well as these kinds without."""
        pooled = self.refiner.data.background[0]
        ordinary = self.refiner.data.trust * (1 - plain.outlier[self.sample])
        gain = (self.single.likelihood - pooled) @ ordinary
        return bool(gain > RIVAL_SHARE * (plain.likelihood[self.sample] - pooled) @ ordinary)

    def called_for(self, first: Fit, grown: Fit) -> bool:
        """Whether kinds without spread, as first found and after adding more, leave room for it."""
        multiplied = len(grown.mixture) > 1.5 * len(first.mixture) + 1
        return multiplied or _tiles(grown) or varies(self.data, grown, self.rng)

    def run(self, plain: Fit, most: int) -> tuple[Fit, float]:
        """The best mixture grown from one kind or from those found without spread, and its score."""
        refiner, starts, kinds = self.refiner, [self.single], plain.mixture
        if len(kinds) > 1 and (self.data.columns > spread.FULL_COLUMNS or not self._rivals(plain)):
            kinds = kinds.take(np.argsort(-kinds.weights)[: TILES if _tiles(plain) else None])
            starts += [prune(refiner, _with_spread(refiner, kinds, shared)) for shared in (True, False)]
        fit = max(starts, key=lambda start: score(refiner, start))
        if most > 1:
            fit = _grow(refiner, fit, self.rng)
        fit = _simplest(refiner, prune(refiner, fit, most))
        if len(self.sample) < len(self.data.tasks):
            refiner = VariedRefiner(self.data)
        fit = refiner.refine(fit.mixture, TRIAL_STEPS // 2)
        return fit, score(refiner, fit)


def _with_spread(refiner: VariedRefiner, plain: Mixture, shared: bool) -> Fit:
    columns, copies = refiner.data.columns, 1 if shared else len(plain)
    full = np.tile(np.diag([0.7] + [0.7 / np.sqrt(columns)] * (columns - 1)), (copies, 1, 1))
    starts = (
        [full] if columns <= spread.FULL_COLUMNS else [spread.directions(refiner.evidence(plain), shared)]
    )
    if shared and spread.FULL_COLUMNS < columns <= spread.MAX_RANK:
        starts.append(full)
    fits = [refiner.refine(replace(plain, spread=start, tail=FIRST_TAIL), TRIAL_STEPS) for start in starts]
    return max(fits, key=lambda fit: score(refiner, fit))


def _grow(refiner: VariedRefiner, fit: Fit, rng: np.random.Generator) -> Fit:
    trial = _FewShot(refiner.data, fit, rng)
    error = trial.error(fit.mixture)
    for _ in range(GROWTH_ROUNDS):
        grown = prune(refiner, refiner.refine(divide(refiner.data, fit, rng), TRIAL_STEPS))
        before, error = error, trial.error(grown.mixture)
        if score(refiner, grown) <= score(refiner, fit) or error > before * (1 + WORTHWHILE):
            break
        fit = grown
        if error >= before * (1 - WORTHWHILE):
            break
    return fit


class _FewShot:
    """The ordinary tasks, each cut into a few rows to learn from and the rest to predict."""

    def __init__(self, data: Whitened, fit: Fit, rng: np.random.Generator) -> None:
        tasks = data.tasks.take((fit.outlier < 0.5) & (data.trust > 0.5))
        order = np.lexsort((rng.random(len(tasks.y)), tasks.owner))
        tasks = Tasks(x=tasks.x[order], y=tasks.y[order], offsets=tasks.offsets)
        position = np.arange(len(tasks.y)) - tasks.offsets[tasks.owner]
        shown = position < np.minimum(tasks.sizes - 1, SHOTS)[tasks.owner]
        self.shown, self.asked = tasks.keep_rows(shown), tasks.keep_rows(~shown & (position < 3 * SHOTS))

    def error(self, mixture: Mixture) -> float:
        model = to_model(mixture, Frame.identity(self.shown.features))
        misses = predict(model, self.shown, self.asked, PredictOptions()).prediction - self.asked.y
        return float(np.linalg.norm(np.clip(misses, -CLIP, CLIP)))


def _simplest(refiner: VariedRefiner, fit: Fit) -> Fit:
    """Drop each part of the variation that doesn't pay its way."""

    def better(steps: int, **changes: Any) -> bool:
        nonlocal fit
        simpler = refiner.refine(replace(fit.mixture, **changes), steps)
        won = score(refiner, simpler) > score(refiner, fit)
        fit = simpler if won else fit
        return won

    if len(fit.mixture.spread) > 1:
        better(SHORT_STEPS, spread=spread.pooled(fit.mixture, fit.mixture.rank))
    intercept = np.zeros_like(fit.mixture.spread[:, :, :1])
    intercept[:, 0, 0] = np.linalg.norm(fit.mixture.spread[:, 0], axis=1) + 1e-3
    if better(SHORT_STEPS, spread=intercept):
        better(SHORT_STEPS, spread=intercept[:1, :, :0])
    # With no refit, only directions that held nothing can go: a shrunk one predicts better than none.
    while fit.mixture.rank > 1 and better(
        0, spread=spread.strongest(fit.mixture.spread, fit.mixture.rank // 2)
    ):
        pass
    better(SHORT_STEPS, tail=None)
    return fit
