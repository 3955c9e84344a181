"""Kinds of binary or count tasks. The Gaussian stages propose them, and the family's likelihood decides.

Each step of their EM is the Gaussian one, on the labels' working responses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...blocks import Stacks
from ...inference.discrete import Belief, Prior
from ...inference.posterior import bounded, classify, reciprocal
from ...model.densities import normalise, trust
from ...model.family import Family
from ...model.kinds import Background, Model, Uncertainty
from ...tasks import Floats, Mask, Tasks
from ..em.spread import FULL_COLUMNS, ROUND_PRIOR_TASKS, square_roots

MOST_STEPS = 40
# EM has settled when a step moves the log-likelihood by less than this for each kind.
SETTLED = 0.1
# Steps for which tasks stay in the kinds that they were proposed for.
HELD_STEPS = 3
# The deviations of η that priors allow at most: of an intercept, and of a standardised slope or a spread.
WIDEST_INTERCEPT, WIDEST = 30.0, 6.0
LEAST_OUTLIER_SHARE, MOST_OUTLIER_SHARE = 1e-3, 0.5
# A count's size, from wildly uneven to Poisson in all but name.
SIZES = (0.02, 1e7)
# The search runs on about so many rows, and its result is refined on the second number.
SEARCHED_ROWS, REFINED_ROWS, LEAST_TASKS = 12_000, 300_000, 50
FIRST_SPREAD, FIRST_SLOPE_SPREAD = 0.7, 0.3
# Until there is a fit to judge by, a count this many times the ninth decile is left out.
FIRST_SCREEN = 10
# This share of outliers is a reason to look for kinds.
MANY_OUTLIERS = 0.05

Proposer = Callable[[], Model | None]


@dataclass(frozen=True, eq=False)
class Kinds:
    """On standardised features. All kinds have the spread directions·factor."""

    family: Family
    lines: Floats  # (kinds, columns)
    weights: Floats  # (kinds,)
    directions: Floats  # (columns, rank): the intercept's first
    factor: Floats  # (rank, rank)
    slope_variance: float = 1.0  # of the prior on the lines
    outlier_share: float = 0.02
    doubts: Floats | None = None  # (kinds, columns, columns): the covariance of each line

    @property
    def spread(self) -> Floats:
        return self.directions @ self.factor


@dataclass(frozen=True, eq=False)
class Fit:
    kinds: Kinds
    beliefs: list[Belief]
    shares: Floats  # (kinds + 1, tasks): of each kind, and last of none
    likelihood: float

    @property
    def score(self) -> float:
        """BIC for the lines. The spread is shrunk, so each of its numbers costs only half a nat."""
        rank = len(self.kinds.factor)
        price = (self.kinds.lines.size + len(self.beliefs)) / 2 * np.log(self.shares.shape[1])
        return float(self.likelihood - price - rank * (rank + 1) / 4 - (rank > 1))


class DiscreteRefiner:
    def __init__(self, tasks: Tasks, design: Floats, shift: Floats, family: Family, level: float) -> None:
        """`design` is [1, standardised x], and `level` the η of a typical row, less its shift."""
        self.tasks, self.design, self.shift, self.stacks = tasks, design, shift, Stacks(tasks)
        self.trust = trust(tasks.sums(np.mean(design**2, axis=1)) / tasks.sizes)
        self.level = level
        self.sound: Mask = np.ones(len(shift), bool)  # the rows that are not left out as garbage
        self.strange = Prior.strange(family, tasks, self.stacks, shift + level).infer().likelihood

    def priors(self, kinds: Kinds) -> list[Prior]:
        loadings = self.design @ kinds.spread
        return [
            Prior.of(kinds.family, self.tasks, self.stacks, self.shift + self.design @ line, loadings)
            for line in kinds.lines
        ]

    def sound_rows(self, fit: Fit) -> Mask:
        """Those that are no garbage under their task's likeliest kind."""
        sound = [prior.infer().weights > 0 for prior in self.priors(fit.kinds)]
        return self._of_likeliest(fit, np.array(sound))

    def refine(self, kinds: Kinds, start: list[Belief] | None = None, held: Floats | None = None) -> Fit:
        """From an earlier fit's beliefs, if any. `held` are the shares that the first steps go by."""
        weights, last = self.tasks.row_precisions * self.sound, -np.inf
        first = kinds.family.start(self.tasks.y, self.shift + self.level), np.zeros(len(weights))
        about = [(each.point, each.doubt) for each in start] if start else [first] * len(kinds.lines)
        for step in range(MOST_STEPS):
            priors = self.priors(kinds)
            beliefs = [prior.step(weights, *point) for prior, point in zip(priors, about, strict=True)]
            fit, about = self.weigh(kinds, beliefs), [(each.point, each.doubt) for each in beliefs]
            if step > HELD_STEPS and abs(fit.likelihood - last) < SETTLED * len(beliefs):
                break
            last = fit.likelihood
            if held is not None and step < HELD_STEPS:
                kinds = self._maximise(replace(fit, shares=held), priors)
            else:
                kinds = self._variances(self._maximise(fit, priors), fit)
        return fit

    def weigh(self, kinds: Kinds, beliefs: list[Belief]) -> Fit:
        priors = np.append(kinds.weights * (1 - kinds.outlier_share), kinds.outlier_share)
        likelihoods = np.vstack([*(belief.likelihood for belief in beliefs), self.strange])
        shares, total = normalise(likelihoods + np.log(priors)[:, None])
        return Fit(kinds, beliefs, shares, float(total @ self.trust))

    def _maximise(self, fit: Fit, priors: list[Prior]) -> Kinds:
        """Generalised least squares for each line, and then the variance of their slopes."""
        kinds, design = fit.kinds, self.design
        ridge = np.append(WIDEST_INTERCEPT**-2, np.full(design.shape[1] - 1, 1 / kinds.slope_variance))
        lines, freedom, doubts = kinds.lines.copy(), 0.0, []
        for line, prior, belief, share in zip(lines, priors, fit.beliefs, fit.shares, strict=False):
            share = share * self.trust
            weighted = design * belief.precision[:, None]
            cross = self.stacks.gram(prior.loadings, weighted)
            absorbed = (belief.covariance * share[:, None, None]) @ cross
            weighted *= share[self.tasks.owner, None]
            information = weighted.T @ design - np.tensordot(cross, absorbed, ([0, 1], [0, 1]))
            doubt = np.linalg.inv(information + np.diag(ridge))
            doubts.append(doubt)
            line += doubt @ ((belief.response - belief.mean) @ weighted - ridge * line)
            freedom += np.sum(1 - np.diag(doubt)[1:] * ridge[1:])
        # One imaginary slope of 0.5 keeps a few weak ones from being shrunk to nothing.
        variance = min(float(np.sum(lines[:, 1:] ** 2) + 0.25) / (freedom + 1), WIDEST**2)
        weights = fit.shares[:-1].sum(axis=1) + 1e-6
        weights /= weights.sum()
        return replace(kinds, lines=lines, weights=weights, slope_variance=variance, doubts=np.array(doubts))

    def _variances(self, kinds: Kinds, fit: Fit) -> Kinds:
        # Where features say little, any task might as well be of no kind, so only clear cases count.
        outliers = float(np.clip(np.mean(fit.shares[-1] > 0.9), LEAST_OUTLIER_SHARE, MOST_OUTLIER_SHARE))
        family = kinds.family if kinds.family.name == "binary" else self._resized(kinds.family, fit)
        return replace(kinds, family=family, factor=self._factor(fit), outlier_share=outliers)

    def _factor(self, fit: Fit) -> Floats:
        """The step of Zhou, Hu, Zhou and Lange (2019), which is much longer than EM's own."""
        factor, shares = fit.kinds.factor, fit.shares[:-1] * self.trust
        rank, tasks = len(factor), shares.sum()
        information, scatter = np.zeros((2, rank, rank))
        for belief, share in zip(fit.beliefs, shares, strict=True):
            information += np.tensordot(share, np.eye(rank) - belief.covariance, 1)
            scatter += (belief.deviation.T * share) @ belief.deviation
        # The lines were fitted to these same tasks, which hides one task's worth of scatter for each.
        scatter += information * len(shares) / max(tasks, 2 * len(shares))
        if rank > 1:
            inverse = np.linalg.inv(factor)
            sizes = np.sum(inverse**2, axis=0)
            sizes[1:] = sizes[1:].mean()
            information += ROUND_PRIOR_TASKS * np.eye(rank)
            scatter += ROUND_PRIOR_TASKS * (inverse / sizes) @ inverse.T
        root, inverse_root = square_roots(information)
        step = inverse_root @ square_roots(root @ scatter @ root)[0] @ inverse_root
        left, sizes, _ = np.linalg.svd(factor @ step)
        return np.asarray(left * np.clip(sizes, 1e-3, WIDEST))

    def _resized(self, family: Family, fit: Fit) -> Family:
        """One step of Newton's method in the logarithm of a count's size."""
        by_kind = np.array([(each.mean, each.variance, each.weights) for each in fit.beliefs])
        mean, variance, weights = self._of_likeliest(fit, by_kind).T
        weights = weights * ((1 - fit.shares[-1]) * self.trust)[self.tasks.owner]
        nearby = (replace(family, size=family.size * np.exp(step)) for step in (-0.1, 0, 0.1))
        less, same, more = (weights @ each.expected_log_mass(self.tasks.y, mean, variance) for each in nearby)
        step = np.clip(0.05 * (more - less) / max(2 * same - less - more, 1e-9), -1, 2)
        return replace(family, size=float(np.clip(family.size * np.exp(step), *SIZES)))

    def _of_likeliest(self, fit: Fit, values: NDArray[Any]) -> NDArray[Any]:
        """(rows, ...): from values of shape (kinds, ..., rows), those under each task's likeliest kind."""
        return values[fit.shares[:-1].argmax(axis=0)[self.tasks.owner], ..., np.arange(len(self.shift))]


def fit_discrete(
    family: Family,
    tasks: Tasks,
    shift: Floats,
    pooled: Model,
    propose: Proposer,
    k: int | None,
    rng: np.random.Generator,
) -> tuple[Model, Family]:
    """`pooled` is one kind for the labels under `rough_link`, and `propose` looks for more in them."""
    bulk = tasks.y <= FIRST_SCREEN * (1 + np.quantile(tasks.y, 0.9))
    mean = (tasks.y[bulk].sum() + 0.5) / (bulk.sum() + 1)
    level = float(family.link(np.array([mean]))[0] - np.median(shift))

    def refiner_of(most: int) -> DiscreteRefiner:
        chosen = tasks.sample(most, rng, LEAST_TASKS)
        rows, part = tasks.locate(chosen)[0], tasks.take(chosen)
        x = np.clip(bounded(part.x, pooled.centre) * reciprocal(pooled.scale), -1e4, 1e4)
        refiner = DiscreteRefiner(part, np.column_stack([np.ones(len(x)), x]), shift[rows], family, level)
        refiner.sound = bulk[rows]
        return refiner

    refiner = refiner_of(SEARCHED_ROWS)
    fit = _search(refiner, family, pooled, propose, k)
    if len(refiner.tasks) < len(tasks):
        refiner = refiner_of(REFINED_ROWS)
        fit = refiner.weigh(fit.kinds, [prior.infer() for prior in refiner.priors(fit.kinds)])
        refiner.sound = refiner.sound_rows(fit)
        fit = refiner.refine(fit.kinds, fit.beliefs)
    elif len(fit.beliefs) > 1 or fit.kinds.factor.size > 1:
        fit = _screened(refiner, fit)
    return _as_model(fit, pooled, level), fit.kinds.family


def _search(refiner: DiscreteRefiner, family: Family, pooled: Model, propose: Proposer, k: int | None) -> Fit:
    """The best of one kind and of several, each with spread in the intercept alone and in more."""
    intercept = np.eye(pooled.features + 1, 1)
    first = Kinds(family, refiner.level * intercept.T, np.ones(1), intercept, np.full((1, 1), FIRST_SPREAD))
    single = _screened(refiner, refiner.refine(first, held=np.ones((2, len(refiner.tasks)))))

    def with_slopes(fit: Fit, directions: Floats) -> Fit:
        if not (slopes := directions.shape[1] - 1):
            return fit
        level = max(abs(fit.kinds.factor.item()), 0.05)
        factor = np.diag([level] + [min(level, 1) * FIRST_SLOPE_SPREAD / np.sqrt(slopes)] * slopes)
        wider = refiner.refine(replace(fit.kinds, directions=directions, factor=factor), fit.beliefs)
        return wider if wider.score > fit.score else fit

    # Kinds that differ in more than their level would show as a spread of slopes, or as outliers.
    best, wide = with_slopes(single, _directions(pooled)), np.count_nonzero(pooled.scale) >= FULL_COLUMNS
    called_for = k > 1 if k else wide or best is not single or single.kinds.outlier_share > MANY_OUTLIERS
    if not called_for or (proposal := propose()) is None:
        return best
    best = with_slopes(single, _directions(proposal)) if wide else best
    if (count := proposal.kinds) == 1:
        return best
    tasks = refiner.tasks
    posterior = classify(proposal, Tasks(tasks.x, tasks.offsets, family.rough_link(tasks.y) - refiner.shift))
    held = np.vstack([posterior.membership.T, posterior.outlier])
    start = replace(single.kinds, lines=np.repeat(single.kinds.lines, count, 0), weights=proposal.weights)
    several = refiner.refine(start, single.beliefs * count, held)
    if not k and len((several := _pruned(refiner, several)).beliefs) == 1:
        return best
    several = with_slopes(several, _directions(proposal))
    return several if k or several.score > best.score else best


def _screened(refiner: DiscreteRefiner, fit: Fit) -> Fit:
    """Refitted without the rows that it takes for garbage, if those are others than it left out."""
    if fit.kinds.family.name == "binary" or np.array_equal(found := refiner.sound_rows(fit), refiner.sound):
        return fit
    refiner.sound = found
    return refiner.refine(fit.kinds, fit.beliefs)


def _pruned(refiner: DiscreteRefiner, fit: Fit) -> Fit:
    """Drop the kind that is missed least, for as long as that pays."""
    while len(fit.beliefs) > 1:
        rivals = (_without(refiner, fit, kind) for kind in range(len(fit.beliefs)))
        fewer = max(rivals, key=lambda each: each.score)
        if fewer.score < fit.score:
            fewer = refiner.refine(fewer.kinds, fewer.beliefs)
        if fewer.score < fit.score:
            break
        fit = fewer
    return fit


def _without(refiner: DiscreteRefiner, fit: Fit, kind: int) -> Fit:
    lines, weights = np.delete(fit.kinds.lines, kind, axis=0), np.delete(fit.kinds.weights, kind)
    doubts = None if fit.kinds.doubts is None else np.delete(fit.kinds.doubts, kind, axis=0)
    kinds = replace(fit.kinds, lines=lines, weights=weights / weights.sum(), doubts=doubts)
    return refiner.weigh(kinds, fit.beliefs[:kind] + fit.beliefs[kind + 1 :])


def _directions(proposal: Model) -> Floats:
    """(columns, rank), orthonormal: where tasks may deviate from their kind."""
    moving = np.append(True, proposal.scale > 0)
    if moving.sum() <= FULL_COLUMNS:
        return np.eye(len(moving))[:, moving]
    slopes = np.hstack(list(proposal.spread))[1:] * proposal.scale[:, None]
    left, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    left = left[:, sizes > 1e-6][:, : FULL_COLUMNS - 1]
    return np.column_stack([np.eye(len(moving), 1), np.pad(left, [(1, 0), (0, 0)])])


def _as_model(fit: Fit, pooled: Model, level: float) -> Model:
    """Its noise is that of a typical working response."""
    kinds, count, unit = fit.kinds, len(fit.beliefs), np.append(1, reciprocal(pooled.scale))
    noise = max(float(np.mean(fit.beliefs[kinds.weights.argmax()].precision)), 1e-9) ** -0.5
    coefficients = (kinds.lines * unit)[:, 1:]
    slopes, scatter = kinds.weights @ coefficients, float(np.hypot(noise, np.linalg.norm(kinds.spread)))
    assert kinds.doubts is not None
    sizes, directions = np.linalg.eigh(kinds.doubts)
    factor = (directions * np.sqrt(np.maximum(sizes, 0))[:, None] * unit[:, None])[..., ::-1]
    return Model(
        ids=np.arange(count),
        weights=kinds.weights,
        coefficients=coefficients,
        intercepts=kinds.lines[:, 0] - coefficients @ pooled.centre,
        noise=np.full(count, noise),
        spread=np.tile(kinds.spread * unit[:, None], (count, 1, 1)),
        tail=None,
        outlier_share=kinds.outlier_share,
        background=Background(slopes, float(level - slopes @ pooled.centre), scatter),
        centre=pooled.centre,
        scale=pooled.scale,
        subspace=np.linalg.svd(coefficients, full_matrices=False)[2],
        uncertainty=Uncertainty.of(factor, pooled.centre, FULL_COLUMNS, np.zeros(count)),
    ).take(np.argsort(-kinds.weights, kind="stable"))
