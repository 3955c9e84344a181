"""EM for kinds of binary or count tasks. Each step is the Gaussian one, on the labels' working responses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...inference.discrete import Belief, Prior
from ...inference.stacks import Stacks
from ...model.densities import normalise, trust
from ...model.family import Family
from ...tasks import Floats, Ints, Mask, Tasks

MOST_STEPS = 40
# EM has settled when a step moves the log-likelihood by less than this for each kind.
SETTLED = 0.1
# Steps for which tasks stay in the kinds that they were proposed for.
HELD_STEPS = 3
# The spread is pulled toward independent slopes of equal variance as if by this many tasks.
ROUND_PRIOR_TASKS = 3.0
# The deviations of η that priors allow at most: of an intercept, and of a standardised slope or a spread.
WIDEST_INTERCEPT, WIDEST = 30.0, 6.0
LEAST_OUTLIER_SHARE, MOST_OUTLIER_SHARE = 1e-3, 0.5
# A count's size, from wildly uneven to Poisson in all but name.
SIZES = (0.02, 1e7)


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


class DiscreteRefiner:
    def __init__(self, tasks: Tasks, design: Floats, shift: Floats, family: Family, level: float) -> None:
        """`design` is [1, standardised x], and `level` the η of a typical row, less its shift."""
        self.tasks, self.design, self.shift, self.stacks = tasks, design, shift, Stacks(tasks)
        self.trust = trust(tasks.sums(np.mean(design**2, axis=1)) / tasks.sizes)
        self.level = level
        self.strange = Prior.strange(family, tasks, self.stacks, shift + level).infer().likelihood

    def priors(self, kinds: Kinds) -> list[Prior]:
        loadings = self.design @ kinds.spread
        return [
            Prior.of(kinds.family, self.tasks, self.stacks, self.shift + self.design @ line, loadings)
            for line in kinds.lines
        ]

    def sound_rows(self, fit: Fit) -> Mask:
        """Those that are no garbage under their task's likeliest kind."""
        sound = np.array([prior.infer().weights > 0 for prior in self.priors(fit.kinds)])
        return np.asarray(sound[self._likeliest(fit.shares), np.arange(len(self.shift))])

    def refine(
        self, kinds: Kinds, sound: Mask, start: list[Belief] | None = None, held: Floats | None = None
    ) -> Fit:
        """From an earlier fit's beliefs, if any. `held` are the shares that the first steps go by."""
        weights, last = self.tasks.row_precisions * sound, -np.inf
        first = kinds.family.start(self.tasks.y, self.shift + self.level), np.zeros(len(weights))
        about = [(each.point, each.doubt) for each in start] if start else [first] * len(kinds.lines)
        for step in range(MOST_STEPS):
            priors = self.priors(kinds)
            beliefs = [prior.step(weights, *point) for prior, point in zip(priors, about, strict=True)]
            fit, about = self.weigh(kinds, beliefs), [(each.point, each.doubt) for each in beliefs]
            if step > HELD_STEPS and abs(fit.likelihood - last) < SETTLED * len(beliefs):
                break
            last, early = fit.likelihood, held is not None and step < HELD_STEPS
            kinds = self._maximise(replace(fit, shares=held) if early and held is not None else fit, priors)
            if not early:
                kinds = self._variances(kinds, fit)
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
        return replace(
            kinds,
            lines=lines,
            weights=weights / weights.sum(),
            slope_variance=variance,
            doubts=np.array(doubts),
        )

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
        root, inverse_root = _power(information, 0.5), _power(information, -0.5)
        left, sizes, _ = np.linalg.svd(
            factor @ inverse_root @ _power(root @ scatter @ root, 0.5) @ inverse_root
        )
        return np.asarray(left * np.clip(sizes, 1e-3, WIDEST))

    def _resized(self, family: Family, fit: Fit) -> Family:
        """One step of Newton's method in the logarithm of a count's size."""
        place = self._likeliest(fit.shares), np.arange(len(self.shift))
        mean, variance, weights = np.array([(b.mean, b.variance, b.weights) for b in fit.beliefs])[
            place[0], :, place[1]
        ].T
        weights = weights * ((1 - fit.shares[-1]) * self.trust)[self.tasks.owner]
        less, same, more = (
            weights
            @ replace(family, size=family.size * np.exp(step)).expected_log_mass(self.tasks.y, mean, variance)
            for step in (-0.1, 0, 0.1)
        )
        step = np.clip(0.05 * (more - less) / max(2 * same - less - more, 1e-9), -1, 2)
        return replace(family, size=float(np.clip(family.size * np.exp(step), *SIZES)))

    def _likeliest(self, shares: Floats) -> Ints:
        """(rows,): the kind of each row's task."""
        return np.asarray(shares[:-1].argmax(axis=0)[self.tasks.owner])


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, 1e-14 * values[-1] + 1e-30) ** exponent) @ vectors.T)
