"""Choosing the number of kinds: merge and prune what doesn't pay its way, split what hides two."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...inference.posterior import draw_kinds
from ...tasks import Floats, Ints, Mask, Tasks
from ..em.mixture import Fit, Mixture, Refiner
from ..em.spread import intercept_only, intercept_part, strongest
from ..whitening import Whitened

MAX_KINDS = 64
# EM steps after each change. They need only show whether the change was good.
TRIAL_STEPS = 30
# Rounds of adding kinds. Each can double their number.
GROWTH_ROUNDS = 6
# A kind is far at this many pooled noises from the pooled regression, and small below this weight.
FAR, SMALL = 5.0, 0.15
# Residuals are clipped at this many deviations, so that single rows can't pose as a direction.
CLIP = 4.0
# Noise alone gives a strength near 1. A kind is split when its strongest direction is above this.
SPLIT_STRENGTH = 1.15
# The share of tasks, the worst explained, that new kinds are sought in.
WORST_SHARE = 0.1
BLIND_SPLITS = 2
# The halves of a blind split start with this much more and less noise. Tasks longer than SHORT_ROWS would
# pick a half by the luck of their noise, whatever their lines, so for them the ratio fades.
NOISE_RATIO, SHORT_ROWS = 1.2, 40


def select(refiner: Refiner, fit: Fit, rng: np.random.Generator) -> Fit:
    """Add kinds and prune again, for as long as that improves the score."""
    for _ in range(GROWTH_ROUNDS):
        if len(fit.mixture) >= MAX_KINDS:
            break
        grown = prune(refiner, refiner.refine(propose(refiner.data, fit, rng), TRIAL_STEPS))
        gain = grown.score - fit.score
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
        if optional and smaller.score < fit.score:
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
    return np.asarray(far & ((relative > FAR) | (relative < 1 / FAR)) & (mixture.weights < SMALL))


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
        both = noises[..., None, None] * spread[[first, second]]
        spread = np.concatenate([*both, apart[..., None]], axis=2) / noise[:, None, None]
        spread = intercept_part(spread) if intercept_only(mixture.spread) else strongest(spread, mixture.rank)
    lines = mixture.lines[second] + part[:, None] * gap
    return replace(mixture, lines=lines, noise=noise, weights=weights, spread=spread)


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


def scatter(tasks: Tasks, line: Floats, noise: float, weights: Floats) -> tuple[Floats, float, float]:
    """The score test for variance in a line: the top eigenvector of Σ (g gᵀ − XᵀX) with g = Xᵀ·residuals.

    Also gives the variance along it, in units of the noise's, and its strength over what noise alone shows.
    """
    # Weighting by 1/√rows lets neither the many light tasks nor the few heavy ones drown out the others.
    weights, moment = weights / np.sqrt(tasks.sizes), np.zeros((len(line), len(line)))
    for own, part in tasks.parts():
        design = part.evened(np.column_stack([np.ones(len(part.y), np.float32), part.x]))
        residuals = (part.evened(part.y) - design @ line.astype(np.float32)) / noise
        residuals = np.clip(residuals, -CLIP, CLIP).astype(np.float32)
        pulls = part.sums(design * residuals[:, None]) * np.sqrt(weights[own])[:, None]
        design *= np.sqrt(weights[own], dtype=np.float32)[part.owner, None]
        moment += pulls.T @ pulls - design.T @ design
    values, vectors = np.linalg.eigh(moment)
    by_chance = 2 * np.sqrt(len(line) * np.sum((weights * tasks.sizes) ** 2 * (1 + 1 / tasks.sizes)))
    return vectors[:, -1], float(max(values[-1], 0) / (weights @ tasks.sizes**2)), values[-1] / by_chance


def propose(data: Whitened, fit: Fit, rng: np.random.Generator) -> Mixture:
    """The mixture with suspect kinds split in two, and new ones where the worst-explained tasks lie."""
    mixture, drawn = fit.mixture, draw_kinds(fit.membership.T, rng)
    parents, steps = [], []
    for kind, (line, noise) in enumerate(zip(mixture.lines, mixture.noise, strict=True)):
        if np.count_nonzero(members := drawn == kind) > 3:
            along, variance, strength = scatter(data.tasks.take(members), line, noise, data.trust[members])
            if strength > SPLIT_STRENGTH:
                parents.append(kind)
                steps.append(along * noise * max(np.sqrt(variance), 0.3))
    larger = split(mixture, np.array(parents, int), np.reshape(steps, (-1, data.columns)))
    return larger.joined(_births(data, fit), 0.02)


def divide(data: Whitened, fit: Fit, rng: np.random.Generator) -> Mixture:
    """A mixture with spread, with its heaviest kinds split along that spread into a calm and a noisy half.

    The spread soaks up the scatter that `propose` looks for, so these splits are blind.
    """
    mixture = fit.mixture
    parents = np.argsort(-mixture.weights)[:BLIND_SPLITS]
    factors = mixture.spread[parents % len(mixture.spread)] * mixture.noise[parents, None, None]
    left, sizes, _ = np.linalg.svd(factors, full_matrices=False)
    steps = 0.5 * left[:, :, 0] * sizes[:, :1] * rng.choice([-1, 1], (len(parents), 1))
    larger = split(mixture, parents, steps + 0.2 * factors @ rng.normal(size=mixture.rank))
    noise = larger.noise.copy()
    ratio = NOISE_RATIO ** (min(SHORT_ROWS / data.tasks.sizes.mean(), 1) ** 2)
    noise[parents] /= ratio
    noise[len(mixture) :] *= ratio
    spread = np.repeat(larger.spread, 2, axis=0) if len(mixture) == 1 else larger.spread
    return replace(larger, noise=noise, spread=spread)


def split(mixture: Mixture, parents: Ints, steps: Floats) -> Mixture:
    """Replace each parent by two kinds, a step to either side of it."""
    larger = mixture.take(np.append(np.arange(len(mixture)), parents))
    lines, weights = larger.lines.copy(), np.append(mixture.weights, mixture.weights[parents] / 2)
    lines[parents] -= steps
    lines[len(mixture) :] += steps
    weights[parents] /= 2
    return replace(larger, lines=lines, weights=weights)


def _births(data: Whitened, fit: Fit) -> Mixture:
    """Kinds on both sides of the direction in which the worst-explained tasks agree most."""
    tasks, mixture = data.tasks, fit.mixture
    odds = np.log(fit.outlier) - np.log(fit.membership.sum(axis=0))
    worst = odds >= np.quantile(odds, 1 - max(WORST_SHARE, mixture.outlier_share))
    chosen = tasks.take(worst)
    size = np.sqrt(chosen.sums(chosen.evened(chosen.y) ** 2) / chosen.sizes)
    noise = max(float(np.median(size)), data.least_noise)
    weights = (data.trust[worst] * np.minimum(2 * noise / np.maximum(size, 1e-30), 1)) ** 2
    lines = 0.7 * noise * np.outer([1, -1], scatter(chosen, np.zeros(data.columns), noise, weights)[0])
    return Mixture.of(lines, np.full(2, 0.7 * noise), np.ones(2))


def random_kinds(basis: Floats, count: int, rng: np.random.Generator) -> Mixture:
    """Kinds scattered about the pooled line, within the subspace and in intercept."""
    lines = np.column_stack([rng.normal(size=count), rng.normal(size=(count, basis.shape[1])) @ basis.T])
    lines *= 0.6 / np.linalg.norm(lines, axis=1, keepdims=True)
    return Mixture.of(lines, np.full(count, 0.8), np.ones(count))
