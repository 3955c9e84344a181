"""Letting the data decide how much tasks vary inside their kind: not at all, in intercept, or in more."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...inference.posterior import draw_kinds
from ...tasks import Floats, Ints, Tasks
from ..em import spread
from ..em.mixture import Fit, Mixture
from ..em.with_spread import VariedRefiner
from ..whitening import Whitened
from .kind_count import CLIP, GROWTH_ROUNDS, TRIAL_STEPS, divide, prune, scatter, with_nearest_merged
from .misses import SHOTS, WORTHWHILE, FewShot

FIRST_TAIL = 14.0
# EM steps that show whether a simpler structure does as well.
SHORT_STEPS = 8
# With fewer tasks than this for each column, a weak direction of spread can't be told from none, and stays.
TASKS_TO_DROP = 50
# This share of outliers of ordinary size is a reason to search: they may be honest tasks that vary.
MANY_MISFITS = 0.1
# The search runs on a sample of so many tasks for each column, up to a limit. All tasks refine its result.
TASKS_PER_COLUMN, MOST_TASKS = 400, 4000
# Spread rivals a set of kinds when it earns this share of what they earn over the pooled regression.
RIVAL_SHARE = 0.8
# Of kinds that tile, only this many, the heaviest, are worth starting from.
TILES = 8
# Where merged kinds predict within this share of the error for each, fewer are better: people read them.
FEWER_KINDS = WORTHWHILE / 2
# A test statistic this many standard errors above chance is a reason to look for variation.
SUSPICIOUS = 4.0
# So is a direction of this strength, where chance gives 1.
SUSPICIOUS_STRENGTH = 1.3
FEATURE_CLIP = 2.5
# A kind has no noise to speak of below this share of the typical kind's.
NOISELESS = 0.1
# Kinds without spread can hide it by tiling it. That shows as kinds which lie flatter than this, as the
# ratio of their least extent to their greatest, or which hold fewer tasks each than this.
FLAT, FEW_TASKS = 0.15, 100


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

    def called_for(self, plain: Fit) -> bool:
        """Whether kinds without spread leave room for it."""
        misfits = self.data.columns <= spread.FULL_COLUMNS and plain.mixture.outliers[0] > MANY_MISFITS
        return misfits or tiles(plain) or varies(self.data, plain, self.rng)

    def run(self, plain: Fit, most: int) -> Fit:
        """The best mixture grown from one kind or from those found without spread."""
        refiner, fit = self.refiner, self.single
        if most > 1:
            trial = FewShot(refiner.data, fit.outlier, self.rng)
            # These starts were picked to suit the same tasks, so they must win clearly, and predict better.
            bar, error = fit.score + refiner.price(fit.mixture).sum(), trial.error(fit.mixture)
            starts = [start for start in self._starts(plain) if start.score > bar]
            starts = [start for start in starts if trial.error(start.mixture) < error * (1 - WORTHWHILE)]
            fit = _grow(refiner, max(starts, key=lambda start: start.score, default=fit), trial, self.rng)
            fit = _distinct(refiner, fit, trial)
        fit = _simplest(refiner, prune(refiner, fit, most))
        refiner = VariedRefiner(self.data) if len(self.sample) < len(self.data.tasks) else refiner
        return refiner.refine(fit.mixture, TRIAL_STEPS // 2)

    def _starts(self, plain: Fit) -> list[Fit]:
        """The kinds found without spread, given a shared one, and given their own."""
        kinds, refiner = plain.mixture, self.refiner
        if len(kinds) == 1 or (tiles(plain) and len(kinds) > TILES and self._rivals(plain)):
            return []
        kinds = kinds.take(np.argsort(-kinds.weights)[: TILES if tiles(plain) else None])
        return [_settled(refiner, _with_spread(refiner, kinds, shared)) for shared in (True, False)]


def _with_spread(refiner: VariedRefiner, plain: Mixture, shared: bool) -> Fit:
    columns, copies = refiner.data.columns, 1 if shared else len(plain)
    full = np.tile(np.diag([0.7] + [0.7 / np.sqrt(columns)] * (columns - 1)), (copies, 1, 1))
    starts = [spread.directions(refiner.evidence(plain), shared)] if columns > spread.FULL_COLUMNS else []
    if not starts or (shared and columns <= spread.MAX_RANK):
        starts.append(full)
    fits = [refiner.refine(replace(plain, spread=start, tail=FIRST_TAIL), TRIAL_STEPS) for start in starts]
    return max(fits, key=lambda fit: fit.score)


def _settled(refiner: VariedRefiner, fit: Fit) -> Fit:
    """Merge the kinds that tiled a spread, and give those left the further directions that they then need."""
    fit = prune(refiner, fit)
    while fit.mixture.rank < min(refiner.data.columns, spread.MAX_RANK) - 1:
        mixture = fit.mixture
        more = spread.directions(refiner.evidence(mixture), shared=len(mixture.spread) == 1)
        rank = min(mixture.rank + more.shape[2], refiner.data.columns - 1, spread.MAX_RANK)
        wider = spread.strongest(np.concatenate([mixture.spread, more], axis=2), rank)
        grown = prune(refiner, refiner.refine(replace(mixture, spread=wider), SHORT_STEPS))
        if grown.score <= fit.score:
            break
        fit = grown
    return fit


def _grow(refiner: VariedRefiner, fit: Fit, trial: FewShot, rng: np.random.Generator) -> Fit:
    error = trial.error(fit.mixture)
    for _ in range(GROWTH_ROUNDS):
        grown = prune(refiner, refiner.refine(divide(refiner.data, fit, rng), TRIAL_STEPS))
        before, error = error, trial.error(grown.mixture)
        if grown.score <= fit.score or error > before * (1 + WORTHWHILE):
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
        won = simpler.score > fit.score
        fit = simpler if won else fit
        return won

    if len(fit.mixture.spread) > 1:
        better(SHORT_STEPS, spread=spread.pooled(fit.mixture))
    intercept = spread.intercept_part(fit.mixture.spread)
    if better(SHORT_STEPS, spread=intercept):
        better(SHORT_STEPS, spread=intercept[:1, :, :0])
    # With no refit, only directions that held nothing can go: a shrunk one predicts better than none.
    while len(refiner.data.tasks) >= TASKS_TO_DROP * refiner.data.columns and (rank := fit.mixture.rank) > 1:
        if not better(0, spread=spread.strongest(fit.mixture.spread, rank // 2)):
            break
    better(SHORT_STEPS, tail=None)
    return fit


def varies(data: Whitened, fit: Fit, rng: np.random.Generator) -> bool:
    """Whether the residuals of kinds without spread hint at any. It is quick, so clean data stays quick."""
    drawn, mixture = draw_kinds(fit.membership.T, rng), fit.mixture
    # Repeated rows make a kind without noise, whose residuals agree for that reason alone.
    members = np.append(mixture.noise > NOISELESS * mixture.typical_noise, False)[drawn]
    tasks, drawn = data.tasks.take(members), drawn[members]
    if not np.any(tasks.sizes > 1):
        return False
    lines, kinds = mixture.lines.astype(np.float32), drawn[tasks.owner]
    fitted = [np.vecdot(lines[drawn[own][part.owner], 1:], part.x) for own, part in tasks.parts()]
    residuals = (tasks.y - lines[kinds, 0] - np.concatenate(fitted)) / mixture.noise[kinds]
    # Clipped, a few rows with long-tailed features or labels can't pass for a direction.
    residuals = np.clip(tasks.evened(residuals), -CLIP, CLIP)
    x = np.clip(tasks.x, -FEATURE_CLIP, FEATURE_CLIP, out=tasks.x)  # which is a copy already
    left, usual = Tasks(x=x, y=residuals, offsets=tasks.offsets), np.mean(residuals**2)
    if scatter(left, np.zeros(data.columns), 1, data.trust[members])[2] > SUSPICIOUS_STRENGTH:
        return True
    pairs = np.hstack([_agreements(part, usual) for _, part in left.parts()])
    # The z-score of each sort of agreement, of which by chance there is none.
    return bool(np.any(pairs.sum(axis=1) > SUSPICIOUS * np.linalg.norm(pairs, axis=1)))


def _agreements(tasks: Tasks, usual: float) -> Floats:
    """(3, tasks): how much the residuals of each task agree in level, in slope and in size."""
    y = tasks.y[:, None]
    signs = y, np.multiply(y, tasks.x, dtype=tasks.x.dtype), y**2 - usual
    pairs = [(tasks.sums(sign) ** 2).sum(axis=1) - tasks.sums(np.vecdot(sign, sign)) for sign in signs]
    return np.asarray(np.array(pairs) / tasks.sizes)


def tiles(fit: Fit) -> bool:
    """Whether the kinds look like tiles laid over one spread."""
    lines, weights = fit.mixture.lines, fit.mixture.weights
    kinds, columns = lines.shape
    if columns > spread.FULL_COLUMNS:
        return False
    extents = np.linalg.svd(lines - weights @ lines, compute_uv=False)
    flat = kinds > columns or (kinds > 2 and extents[kinds - 2] < FLAT * extents[0])
    return bool(flat or len(fit.likelihood) < FEW_TASKS * kinds)
