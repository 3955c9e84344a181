"""EM for a mixture of moving kinds.

Coefficients come from generalised least squares on filtered columns. Each variance is multiplied by the ratio
of its part's squared shocks to their expectation (MacKay's rule). A prior takes a part that explains nothing
to zero, and so the data decides which parts a kind has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...inference.likelihood import weigh
from ...inference.moving.kalman import Filtered, Process, run_filter, shocks
from ...model.densities import log_density
from ...model.dynamics import MOVING, NO_TAIL
from ...tasks import Floats, Ints, Mask
from .design import LEAST_SURPRISE, Design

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
            design.surprises._replace(limit=mix.surprise),
        )


@dataclass(frozen=True, eq=False)
class Mix:
    kinds: list[Kind]
    shares: Floats  # (kinds + sizes of outliers,)
    least_noise: float  # a variance
    tail: float = 9.0
    surprise: float = LEAST_SURPRISE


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
        fitted = _step(design, mix, chosen, None if step else membership)
        settled = abs(fitted.total - total) < SETTLED * max(len(design.line.y) / 1000, 1)
        if settled and chosen.all():
            break
        mix, total = fitted.mix, fitted.total
        everything = settled or step % 4 == 0 or step == steps - 2
        chosen = (fitted.membership[: len(mix.kinds)] > UNLIKELY) | everything
    return fitted


def _step(design: Design, mix: Mix, chosen: Mask, given: Floats | None) -> Fitted:
    free = [kind.priors[design.fixed_groups] > 0 for kind in mix.kinds]
    processes = [
        kind.process(design, mix, design.fixed[:, own]) for kind, own in zip(mix.kinds, free, strict=True)
    ]
    passes = [
        run_filter(design.line, process, tasks) for process, tasks in zip(processes, chosen, strict=True)
    ]
    likelihoods = np.stack([found.totals for found in passes])
    membership, totals = weigh(likelihoods, design.background, np.log(mix.shares)[:, None])
    weights = (membership if given is None else given)[: len(passes)]
    weights = weights * (weights > UNLIKELY)

    kinds, prices = zip(
        *(_improved(design, mix, *each) for each in zip(mix.kinds, processes, passes, weights, strict=True)),
        strict=True,
    )
    shares = membership.sum(axis=1) + 0.01
    better = Mix(
        list(kinds),
        shares / shares.sum(),
        mix.least_noise,
        NO_TAIL if design.line.discrete else _tail(passes, weights),
        _surprise(design, passes, weights),
    )
    return Fitted(better, likelihoods, membership, float(totals.sum()), np.array(prices))


def _improved(
    design: Design, mix: Mix, kind: Kind, process: Process, found: Filtered, weights: Floats
) -> tuple[Kind, float]:
    """The kind after one step, and the price of its parameters."""
    line, precisions = design.line, found.precisions(mix.tail)
    # The mean of τ is 1. Holding it there is much quicker than letting the variances take its place.
    precisions /= (weights @ precisions + 1e-9) / (weights.sum() + 1e-9)
    errors = found.errors
    scaled = errors * np.sqrt((weights * precisions)[line.owner] / found.spent)[:, None]
    kind, change, price = _regressed(design, kind, scaled.T @ scaled)
    sums = shocks(line, process, found, errors[:, 0] - errors[:, 1:] @ change, weights, precisions)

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
    variances[NOISE] = max(variances[NOISE] * (line.discrete != "binary"), mix.least_noise)
    price += np.count_nonzero(variances) * 0.5 * np.log(weights.sum() + 2)
    return replace(kind, variances=variances, pace=pace), price


def _parts(design: Design, kind: Kind) -> Floats:
    """(the kernel's parts, variances): 1 where a part's variance is proportional to one of the kind's."""
    places, live = np.eye(len(kind.variances)), kind.variances[SPREAD][design.loading_groups] > 0
    constants = places[SPREAD][design.loading_groups[live]]
    return np.vstack(
        [places[MOTION], constants, places[NOISE], constants + design.wearing[live] @ places[WEAR]]
    )


def _regressed(design: Design, kind: Kind, gram: Floats) -> tuple[Kind, Floats, float]:
    """Ridge regression from the Gram matrix of the filtered columns: the kind, the change and its price."""
    free = kind.priors[design.fixed_groups] > 0
    groups: Ints = design.fixed_groups[free]
    root, away = np.sqrt(kind.priors[groups]), (kind.coefficients - kind.centre)[free]
    sizes, axes = np.linalg.eigh(gram[1:, 1:] * np.outer(root, root))
    sizes = np.maximum(sizes, 0)
    standard = axes @ (axes.T @ (root * (gram[0, 1:] + gram[1:, 1:] @ away)) / (1 + sizes))
    seen, expected = (
        np.bincount(groups, each, len(kind.priors)) for each in (standard**2, axes**2 @ (sizes / (1 + sizes)))
    )
    ratio = np.clip(seen / (expected + PART_PRIOR), 1 / LONGEST_STEP, LONGEST_STEP)
    priors = kind.priors * ratio * ((expected > VANISHED) | (ratio > 1))
    # The intercept and the features always have a place.
    priors[:2] = kind.priors[0], kind.priors[1] * (seen[1] + 1) / (expected[1] + 1)
    coefficients = kind.centre.copy()
    coefficients[free] += root * standard
    price = 0.5 * (np.log1p(sizes).sum() + standard @ standard)
    return replace(kind, coefficients=coefficients, priors=priors), root * standard - away, float(price)


def _tail(passes: list[Filtered], weights: Floats) -> float:
    """The likeliest degrees of freedom of τ."""
    squares, rows = np.stack([found.misfits for found in passes])[weights > 0].T
    likelihoods = [weights[weights > 0] @ log_density(squares, rows, tail) for tail in TAILS]
    return TAILS[int(np.argmax(likelihoods))]


def _surprise(design: Design, passes: list[Filtered], weights: Floats) -> float:
    """The limit of a surprise: twice the size that 95% of the errors stay within."""
    sizes = [
        (np.abs(found.errors[:, 0]) / np.sqrt(found.variances * found.scales + found.blur))[own > 0.5]
        for found, own in zip(passes, weights[:, design.line.owner], strict=True)
    ]
    usual = float(np.quantile(np.concatenate([[0], *sizes]), 0.95, method="lower"))
    return float(np.clip(2 * usual, LEAST_SURPRISE, 2 * LEAST_SURPRISE))
