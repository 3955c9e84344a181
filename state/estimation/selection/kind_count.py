"""Choosing the number of kinds: merge and prune what doesn't pay its way, split what hides two."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...tasks import Ints, Mask
from ..em.mixture import Fit, Mixture, Refiner
from ..em.spread import intercept_only, intercept_part, strongest
from .proposals import propose

MAX_KINDS = 64
# EM steps after each change. They need only show whether the change was good.
TRIAL_STEPS = 30
# Rounds of adding kinds. Each can double their number.
GROWTH_ROUNDS = 6
# The log-likelihood that tasks differing in noise level must earn: a likelihood-ratio test at about 1%.
TAIL_PRICE = 3.0
# A kind is far at this many pooled noises from the pooled regression, and small below this weight.
FAR, SMALL = 5.0, 0.15


def score(refiner: Refiner, fit: Fit) -> float:
    """The log-likelihood less the price of the kinds, and of the tail."""
    price = refiner.price(fit.mixture).sum() + (0 if fit.mixture.tail is None else TAIL_PRICE)
    return float(fit.likelihood @ refiner.data.trust - price)


def select(
    refiner: Refiner, fit: Fit, rng: np.random.Generator, futile: Callable[[Fit], bool] | None = None
) -> Fit:
    """Add kinds and prune again, for as long as that improves the score and is not `futile`."""
    for _ in range(GROWTH_ROUNDS):
        if len(fit.mixture) >= MAX_KINDS or (futile and futile(fit)):
            break
        grown = prune(refiner, refiner.refine(propose(refiner.data, fit, rng), TRIAL_STEPS))
        gain = score(refiner, grown) - score(refiner, fit)
        if gain > 0:
            fit = grown
        if gain < refiner.data.columns / 2:
            break
    return fit


def prune(refiner: Refiner, fit: Fit, most: int = MAX_KINDS) -> Fit:
    """Take kinds away while that improves the score, or while there are more than `most`."""
    while len(fit.mixture) > 1:
        if (garbage := _garbage(fit.mixture)).any():
            fit = refiner.refine(fit.mixture.take(~garbage), TRIAL_STEPS)
            continue
        moves = sorted(_reductions(refiner, fit), key=lambda move: move[0])
        sure = [move for move in moves if move[0] < 0]
        optional = not sure and len(fit.mixture) <= most
        # The others adapt to a kind's absence, so a move that looks a little too costly gets a trial.
        if optional and moves[0][0] > 2 * refiner.price(fit.mixture).max():
            break
        smaller = refiner.refine(_apply(fit, sure or moves[:1]), TRIAL_STEPS)
        if optional and score(refiner, smaller) < score(refiner, fit):
            break
        fit = smaller
    return fit


def with_nearest_merged(fit: Fit) -> Mixture | None:
    """None unless two kinds' lines lie closer together than their labels lie to them."""
    mixture = fit.mixture
    variances = mixture.noise**2 * (1 + np.sum(mixture.spread**2, axis=(1, 2)))
    gaps = np.sum((mixture.lines[:, None] - mixture.lines) ** 2, axis=2) / (variances[:, None] + variances)
    np.fill_diagonal(gaps, np.inf)
    kind, into = divmod(int(gaps.argmin()), len(mixture))
    return _apply(fit, [(0, kind, into)]) if gaps[kind, into] < 1 else None


def _garbage(mixture: Mixture) -> Mask:
    """Small kinds far from all the rest, whose noise gives them away: a wrong unit, or a stuck value."""
    far = np.vecdot(mixture.lines, mixture.lines) + mixture.noise**2 > FAR**2
    relative = mixture.noise / mixture.typical_noise
    garbage: Mask = far & ((relative > FAR) | (relative < 1 / FAR)) & (mixture.weights < SMALL)
    return garbage


# What the score would lose, the kind that goes, and the kind that takes its place or -1 for all others.
Move = tuple[float, int, int]


def _reductions(refiner: Refiner, fit: Fit) -> Iterator[Move]:
    """Deleting each kind, and merging each with the one that it shares the most tasks with."""
    mixture, trust = fit.mixture, refiner.data.trust
    membership, shares = fit.membership, np.exp(mixture.log_shares[: len(mixture)])
    prices = refiner.price(mixture)
    kinds, partners = np.arange(len(mixture)), _partners(fit)
    without = np.log(np.maximum(1 - membership, 1e-15) / (1 - shares[:, None])) @ trust
    yield from ((-without[kind] - prices[kind], int(kind), -1) for kind in kinds)

    merged = _merged(mixture, kinds, partners)
    joint = refiner.log_likelihoods(merged) + np.log(shares + shares[partners])[:, None]
    rest = np.maximum(1 - membership - membership[partners], 1e-15)
    change = np.log(rest + np.exp(np.clip(joint - fit.likelihood, -50, 50))) @ trust
    saved = prices + prices[partners] - refiner.price(merged)
    yield from ((-change[kind] - saved[kind], int(kind), int(partners[kind])) for kind in kinds)


def _partners(fit: Fit) -> Ints:
    overlap = fit.membership @ fit.membership.T / np.sqrt(fit.mixture.weights)
    np.fill_diagonal(overlap, -1)
    return np.asarray(overlap.argmax(axis=1))


def _merged(mixture: Mixture, first: Ints, second: Ints) -> Mixture:
    """One kind for each pair, with the pair's weight. Its noise, or its own spread, covers the gap."""
    weights = mixture.weights[first] + mixture.weights[second]
    part = mixture.weights[first] / weights
    gap = mixture.lines[first] - mixture.lines[second]
    shares = np.sqrt([part, 1 - part])
    noises, apart = shares * mixture.noise[[first, second]], shares.prod(axis=0)[:, None] * gap
    noise, spread = np.linalg.norm(noises, axis=0), mixture.spread
    if not mixture.rank:
        noise = np.sqrt(noise**2 + np.vecdot(apart, apart))
    elif len(spread) > 1:
        columns = np.concatenate(
            [*(noises[..., None, None] * spread[[first, second]]), apart[..., None]], axis=2
        )
        spread = columns / noise[:, None, None]
        spread = intercept_part(spread) if intercept_only(mixture.spread) else strongest(spread, mixture.rank)
    return replace(
        mixture,
        lines=mixture.lines[second] + part[:, None] * gap,
        noise=noise,
        weights=weights,
        spread=spread,
    )


def _apply(fit: Fit, moves: list[Move]) -> Mixture:
    """Make the moves in order, but for any that counts on a kind which an earlier one has touched."""
    mixture, partners = fit.mixture, _partners(fit)
    lines, noise, weights = mixture.lines.copy(), mixture.noise.copy(), mixture.weights.copy()
    spread = mixture.spread.copy()
    kept, touched = np.ones(len(mixture), bool), set[int]()
    for _, kind, into in moves:
        empty = weights[kind] * len(fit.likelihood) < 1
        involved = {kind} if empty and into < 0 else {kind, int(partners[kind])}
        if involved & touched or kept.sum() == 1:
            continue
        touched |= involved
        kept[kind] = False
        if into >= 0:
            merged = _merged(mixture, np.array([kind]), np.array([into]))
            lines[into], noise[into], weights[into] = merged.lines[0], merged.noise[0], merged.weights[0]
            spread[into % len(spread)] = merged.spread[0]
    return replace(mixture, lines=lines, noise=noise, weights=weights, spread=spread).take(kept)
