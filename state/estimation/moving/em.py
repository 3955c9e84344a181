"""EM for a mixture of moving kinds.

Coefficients come from generalised least squares on filtered columns. Each variance is multiplied by the ratio
of its part's squared shocks to their expectation (MacKay's rule). A prior takes a part that explains nothing
to zero, and so the data decides which parts a kind has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...inference.likelihood import weigh
from ...inference.moving.timeline import Timeline
from ...model.densities import log_density, precision
from ...model.dynamics import LEAST_SURPRISE, MOVING, NO_TAIL, Surprises
from ...tasks import Floats, Mask
from .design import Design
from .smoother import Filtered, Process, run_filter, shocks

# A part must explain this many degrees of freedom beyond chance; at 1 it needs about 1.4 standard errors.
PART_PRIOR = 1.0
# Coefficients that wear need more: on a feature that grows, they can pass for any other part.
WEAR_PRIOR = 8.0
# A part that explains less than this many degrees of freedom, and is shrinking, is gone.
VANISHED = 0.2
# A variance changes by at most this factor in a step.
LONGEST_STEP = 6.0
# EM stops at a gain below this, in nats for each thousand rows, and for fewer.
SETTLED = 0.1
TAILS = (3.0, 4.0, 6.0, 9.0, 14.0, 25.0, 50.0, NO_TAIL)
SIZED_TAILS = (0.2, 0.4, 0.8, 1.5)  # for signed labels of very different sizes
# A task that is less likely than this to be of a kind is not filtered under it in the next step.
UNLIKELY = 1e-6

# Where a kind's variances are: those of `Dynamics`, of each group of loadings, and of the noise.
MOTION, WEAR, SPREAD, NOISE = slice(MOVING), slice(MOVING, MOVING + 2), slice(MOVING + 2, -1), -1


@dataclass(frozen=True, eq=False)
class Kind:
    coefficients: Floats  # (fixed columns,)
    centre: Floats  # (fixed columns,): their prior mean
    priors: Floats  # (fixed groups,): their prior variances
    variances: Floats  # MOTION, WEAR, SPREAD and NOISE
    pace: Floats | float = 0.0  # the last step in the variances' logarithms

    def process(self, design: Design, mix: Mix, others: Floats) -> Process:
        """With other columns to filter beside the residuals."""
        spread = np.sqrt(self.variances[SPREAD][design.loading_groups])
        return Process(
            design.fixed @ self.coefficients,
            others,
            design.loadings[:, spread > 0] * spread[spread > 0],
            float(self.variances[NOISE]),
            self.variances[:MOVING],
            design.clock.memories,
            design.wearing[spread > 0] @ self.variances[WEAR],
            mix.tail,
            mix.surprises,
        )


@dataclass(frozen=True, eq=False)
class Mix:
    kinds: list[Kind]
    shares: Floats  # (kinds + sizes of outliers,)
    least_noise: float  # a variance
    tail: float
    surprises: Surprises
    common: Kind | None = None  # whose coefficients are the kinds' centre, if that is fitted with them


@dataclass(frozen=True, eq=False)
class Fitted:
    mix: Mix
    likelihoods: Floats  # (kinds, tasks)
    membership: Floats  # (kinds + sizes, tasks)
    total: float  # the log-likelihood
    prices: Floats  # (kinds,): of their parameters, in nats

    @property
    def score(self) -> float:
        return self.total - float(self.prices.sum())


def refine(design: Design, mix: Mix, steps: int, membership: Floats | None = None) -> Fitted:
    """So many steps at most. `membership` stands in for the first expectation."""
    chosen, total = np.ones((len(mix.kinds), len(design.line)), bool), -np.inf
    for step in range(steps):
        fitted = em_step(design, mix, chosen, None if step else membership)
        settled = abs(fitted.total - total) < SETTLED * max(len(design.line.y) / 1000, 1)
        if settled and chosen.all():
            break
        mix, total = fitted.mix, fitted.total
        everything = settled or step % 4 == 0 or step == steps - 2
        chosen = (fitted.membership[: len(mix.kinds)] > UNLIKELY) | everything
    return fitted


def em_step(design: Design, mix: Mix, chosen: Mask, given: Floats | None, rounds: int = 1) -> Fitted:
    """Each kind filters its `chosen` tasks. The coefficients' priors move for so many `rounds`."""
    processes = [kind.process(design, mix, design.fixed) for kind in mix.kinds]
    passes = [run_filter(design.line, *each) for each in zip(processes, chosen, strict=True)]
    likelihoods = np.stack([found.totals for found in passes])
    membership, totals = weigh(likelihoods, design.background, np.log(mix.shares)[:, None])
    weights = (membership if given is None else given)[: len(passes)]
    weights = weights * (weights > UNLIKELY)

    # The mean of τ is 1. Holding it there is much quicker than letting the variances take its place.
    squares, labels = np.stack([found.misfits.T for found in passes], axis=1)
    precisions = precision(squares, labels, mix.tail)
    precisions /= ((np.sum(weights * precisions, axis=1) + 1e-9) / (weights.sum(axis=1) + 1e-9))[:, None]
    grams = [gram_of(design.line, *each) for each in zip(passes, weights * precisions, strict=True)]
    common = mix.common and _common(design, mix.common, mix.kinds, grams, rounds)
    kinds, prices = [], []
    for place, (kind, found) in enumerate(zip(mix.kinds, passes, strict=True)):
        centred = replace(kind, centre=common.coefficients) if common else kind
        moved, price = _regressed(design, centred, grams[place], rounds)
        errors = found.errors @ np.append(1, kind.coefficients - moved.coefficients)
        sums = shocks(design.line, processes[place], found, errors, weights[place], precisions[place])
        kinds.append(_varied(design, mix, moved, sums))
        prices.append(price + np.count_nonzero(kinds[-1].variances) * 0.5 * np.log(weights[place].sum() + 2))
    shares = membership.sum(axis=1) + 0.01
    better = Mix(kinds, shares / shares.sum(), mix.least_noise, *_tails(design, passes, weights), common)
    return Fitted(better, likelihoods, membership, float(totals.sum()), np.array(prices))


def gram_of(line: Timeline, found: Filtered, weights: Floats) -> Floats:
    """Of the filtered labels and columns, with each task at its weight."""
    rows = np.flatnonzero((weights > 0)[line.owner])
    scaled = found.errors.take(rows, axis=0)
    scaled *= np.sqrt(weights[line.owner[rows]] * found.weights[rows])[:, None]
    return np.asarray(scaled.T @ scaled)


def _varied(design: Design, mix: Mix, kind: Kind, sums: Floats) -> Kind:
    """The kind after one step of its variances."""
    seen, expected = sums @ _parts(design, kind)
    priors = np.full(len(seen), PART_PRIOR)
    priors[WEAR.start] = WEAR_PRIOR
    ratio = (seen + 1e-12) / (expected + priors)
    ratio[NOISE] = (seen[NOISE] + 1) / (expected[NOISE] + 1)
    # Parts that can stand in for each other trade slowly, so a step that repeats the last one builds on it.
    pace = np.log(ratio) + 0.7 * kind.pace * (np.log(ratio) * kind.pace > 0)
    pace = np.clip(pace, -np.log(LONGEST_STEP), np.log(LONGEST_STEP))
    variances = kind.variances * np.exp(pace) * ((expected > VANISHED) | (ratio > 1))
    # Noise in a binary label's η could not be told from smaller coefficients.
    variances[NOISE] = max(variances[NOISE] * (design.line.discrete != "binary"), mix.least_noise)
    return replace(kind, variances=variances, pace=pace)


def _parts(design: Design, kind: Kind) -> Floats:
    """(the kernel's parts, variances): 1 where a part's variance is proportional to one of the kind's."""
    places, live = np.eye(len(kind.variances)), kind.variances[SPREAD][design.loading_groups] > 0
    constants = places[SPREAD][design.loading_groups[live]]
    worn = constants + design.wearing[live] @ places[WEAR]
    return np.vstack([places[MOTION], constants, places[NOISE], worn])


def _regressed(design: Design, kind: Kind, gram: Floats, rounds: int) -> tuple[Kind, float]:
    """Ridge regression from the Gram matrix of the filtered columns: the kind, and its price."""
    pull, priors = gram[0, 1:] + gram[1:, 1:] @ (kind.coefficients - kind.centre), kind.priors
    groups = design.fixed_groups
    for _ in range(rounds):
        root = np.sqrt(priors[groups])
        sizes, axes = np.linalg.eigh(gram[1:, 1:] * np.outer(root, root))
        sizes = np.maximum(sizes, 0)
        standard = axes @ (axes.T @ (root * pull) / (1 + sizes))
        seen = np.bincount(groups, standard**2, len(priors))
        expected = np.bincount(groups, axes**2 @ (sizes / (1 + sizes)), len(priors))
        ratio = np.clip(seen / (expected + PART_PRIOR), 1 / LONGEST_STEP, LONGEST_STEP)
        ratio *= (expected > VANISHED) | (ratio > 1)
        # The intercept and the features always have a place.
        ratio[:2] = 1, (seen[1] + 1) / (expected[1] + 1)
        priors = priors * ratio
    price = 0.5 * (np.log1p(sizes).sum() + standard @ standard)
    return replace(kind, coefficients=kind.centre + root * standard, priors=priors), float(price)


def _common(design: Design, common: Kind, kinds: list[Kind], grams: list[Floats], rounds: int) -> Kind:
    """The regression that the kinds share, with each one's own deviation from it integrated out."""
    total = np.zeros_like(grams[0])
    for kind, gram in zip(kinds, grams, strict=True):
        curvature, root = gram[1:, 1:], np.sqrt(kind.priors[design.fixed_groups])
        sizes, axes = np.linalg.eigh(curvature * np.outer(root, root))
        doubt = axes * root[:, None] / np.sqrt(1 + np.maximum(sizes, 0))
        rows = np.vstack([gram[0, 1:] + curvature @ (kind.coefficients - common.coefficients), curvature])
        total[:, 1:] += rows - rows @ doubt @ (curvature @ doubt).T
    return _regressed(design, common, total, rounds)[0]


def _tails(design: Design, passes: list[Filtered], weights: Floats) -> tuple[float, Surprises]:
    """The likeliest degrees of freedom of τ. A surprise is twice the size that 95% of errors stay within."""
    tails = (NO_TAIL,) if design.line.discrete else SIZED_TAILS * bool(design.smallest) + TAILS
    squares, labels = np.stack([found.misfits for found in passes])[weights > 0].T
    likelihoods = [weights[weights > 0] @ log_density(squares, labels, tail) for tail in tails]
    sizes = []
    for found, own in zip(passes, weights > 0.5, strict=True):
        rows = np.flatnonzero(own[design.line.owner])
        sizes.append(np.abs(found.errors[rows, 0]) / np.sqrt(found.variances[rows]))
    usual = float(np.quantile(np.concatenate([[0], *sizes]), 0.95, method="lower"))
    limit = max(2 * min(usual, LEAST_SURPRISE), design.surprises.limit)
    return tails[int(np.argmax(likelihoods))], design.surprises._replace(limit=limit)
