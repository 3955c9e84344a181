"""Letting the data decide how much tasks vary inside their kind: not at all, in intercept, or in more."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...tasks import Ints
from ..em import spread
from ..em.mixture import Fit, Mixture
from ..em.with_spread import VariedRefiner
from ..whitening import Whitened
from .few_shot import SHOTS, WORTHWHILE, FewShot
from .kind_count import TRIAL_STEPS, prune, score, with_nearest_merged
from .proposals import divide
from .spread_tests import multiplied, tiles, varies

FIRST_TAIL = 14.0
# EM steps that show whether a simpler structure does as well.
SHORT_STEPS = 8
# With fewer tasks than this for each column, a weak direction of spread can't be told from none, and stays.
TASKS_TO_DROP = 50
# This share of outliers of ordinary size is a reason to search: they may be honest tasks that vary.
MANY_MISFITS = 0.1
# Rounds of dividing kinds. Each adds up to two.
GROWTH_ROUNDS = 6
# The search runs on a sample of so many tasks for each column, up to a limit. All tasks refine its result.
TASKS_PER_COLUMN, MOST_TASKS = 400, 4000
# Spread rivals a set of kinds when it earns this share of what they earn over the pooled regression.
RIVAL_SHARE = 0.8
# Of kinds that tile, only this many, the heaviest, are worth starting from.
TILES = 8
# Where merged kinds predict within this share of the error for each, fewer are better: people read them.
FEWER_KINDS = WORTHWHILE / 2
# In tasks this long, their own line tells which rows are garbage, so that is settled once for all trials.
LONG_ROWS_PER_COLUMN = 10


def sample_of(data: Whitened, rng: np.random.Generator) -> Ints:
    return np.sort(rng.permutation(len(data.tasks))[: min(TASKS_PER_COLUMN * data.columns, MOST_TASKS)])


class Search:
    """The search for a mixture whose tasks vary. It costs next to nothing until something calls for it."""

    def __init__(self, data: Whitened, sample: Ints, rng: np.random.Generator) -> None:
        self.data, self.sample, self.rng = data, sample, rng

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
        return (tiles(plain) and len(plain.mixture) > TILES) or self._rivals(plain)

    def _rivals(self, plain: Fit) -> bool:
        """Whether one kind with spread explains the tasks about as well as these kinds without."""
        pooled = self.refiner.data.background[0]
        ordinary = self.refiner.data.trust * (1 - plain.outlier[self.sample])
        gain = (self.single.likelihood - pooled) @ ordinary
        return bool(gain > RIVAL_SHARE * (plain.likelihood[self.sample] - pooled) @ ordinary)

    def futile(self, first: Fit, grown: Fit) -> bool:
        """Whether kinds without spread keep multiplying and still don't explain the tasks."""
        return multiplied(first, grown) and varies(self.data, grown, self.rng)

    def called_for(self, first: Fit, grown: Fit) -> bool:
        """Whether kinds without spread, as first found and after adding more, leave room for it."""
        misfits = self.data.columns <= spread.FULL_COLUMNS and grown.mixture.outliers[0] > MANY_MISFITS
        return misfits or multiplied(first, grown) or tiles(grown) or varies(self.data, grown, self.rng)

    def run(self, plain: Fit, most: int) -> tuple[Fit, float]:
        """The best mixture grown from one kind or from those found without spread, and its score."""
        refiner, fit = self.refiner, self.single
        if refiner.data.tasks.sizes.mean() > LONG_ROWS_PER_COLUMN * refiner.data.columns:
            refiner = VariedRefiner(refiner.data, screened_by=fit.mixture)
        if most > 1:
            trial = FewShot(refiner.data, fit.outlier, self.rng)
            # These starts were picked to suit the same tasks, so they must win clearly, and predict better.
            bar, error = score(refiner, fit) + refiner.price(fit.mixture).sum(), trial.error(fit.mixture)
            starts = [start for start in self._starts(refiner, plain) if score(refiner, start) > bar]
            starts = [start for start in starts if trial.error(start.mixture) < error * (1 - WORTHWHILE)]
            fit = _grow(refiner, max(starts, key=partial(score, refiner), default=fit), trial, self.rng)
            fit = _distinct(refiner, fit, trial)
        fit = _simplest(refiner, prune(refiner, fit, most))
        refiner = VariedRefiner(self.data) if len(self.sample) < len(self.data.tasks) else self.refiner
        fit = refiner.refine(fit.mixture, TRIAL_STEPS // 2)
        return fit, score(refiner, fit)

    def _starts(self, refiner: VariedRefiner, plain: Fit) -> list[Fit]:
        """The kinds found without spread, given a shared one, and given their own."""
        kinds = plain.mixture
        if len(kinds) == 1 or (tiles(plain) and len(kinds) > TILES and self._rivals(plain)):
            return []
        kinds = kinds.take(np.argsort(-kinds.weights)[: TILES if tiles(plain) else None])
        return [_settled(refiner, _with_spread(refiner, kinds, shared)) for shared in (True, False)]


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


def _settled(refiner: VariedRefiner, fit: Fit) -> Fit:
    """Merge the kinds that tiled a spread, and give those left the further directions that they then need."""
    fit = prune(refiner, fit)
    while fit.mixture.rank < min(refiner.data.columns, spread.MAX_RANK) - 1:
        mixture = fit.mixture
        more = spread.directions(refiner.evidence(mixture), shared=len(mixture.spread) == 1)
        rank = min(mixture.rank + more.shape[2], refiner.data.columns - 1, spread.MAX_RANK)
        wider = spread.strongest(np.concatenate([mixture.spread, more], axis=2), rank)
        grown = prune(refiner, refiner.refine(replace(mixture, spread=wider), SHORT_STEPS))
        if score(refiner, grown) <= score(refiner, fit):
            break
        fit = grown
    return fit


def _grow(refiner: VariedRefiner, fit: Fit, trial: FewShot, rng: np.random.Generator) -> Fit:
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


def _distinct(refiner: VariedRefiner, fit: Fit, trial: FewShot) -> Fit:
    """Merge kinds that overlap, unless they predict better apart by more than their tasks flatter them."""
    fits, rows = [fit], np.minimum(refiner.data.tasks.sizes, SHOTS).sum()
    while (merged := with_nearest_merged(fits[-1])) is not None:
        fits.append(refiner.refine(merged, TRIAL_STEPS))

    def cost(fit: Fit) -> float:
        flattery = float(refiner.price(fit.mixture).sum() / rows)
        return trial.error(fit.mixture) * (1 + flattery + FEWER_KINDS * len(fit.mixture))

    return min(fits, key=cost) if len(fits) > 1 else fit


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
    intercept = spread.intercept_part(fit.mixture.spread)
    if better(SHORT_STEPS, spread=intercept):
        better(SHORT_STEPS, spread=intercept[:1, :, :0])
    columns = refiner.data.columns
    while columns > spread.FULL_COLUMNS and 1 < (rank := fit.mixture.rank) < columns:
        if not better(SHORT_STEPS // 2, spread=spread.strongest(fit.mixture.spread, rank - 1)):
            break
    # With no refit, only directions that held nothing can go: a shrunk one predicts better than none.
    while len(refiner.data.tasks) >= TASKS_TO_DROP * columns and (rank := fit.mixture.rank) > 1:
        if not better(0, spread=spread.strongest(fit.mixture.spread, rank // 2)):
            break
    better(SHORT_STEPS, tail=None)
    return fit
