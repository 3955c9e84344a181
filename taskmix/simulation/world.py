"""Synthetic tasks with known truth, and the best predictor that there can be for them."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from taskmix.simulation.attacks import ATTACKS, LEAST_ROWS, Attacker
from taskmix.state.errors import InputError
from taskmix.state.model.kinds import Background, Model
from taskmix.state.tasks import Floats, Ints, Mask, Rows, Tasks, offsets_of

# Raw features have Student-t tails of this many degrees: the fewest that leave a finite fourth moment.
RAW_TAIL = 5
# Raw features share a common factor that gives any two of them this correlation.
RAW_CORRELATION = 0.4
# Raw labels lie this far from zero, where their own standard deviation is about 1.
RAW_LEVEL = 50.0
# A kind without noise has no likelihood, so the oracle gives it this much.
LEAST_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Sample:
    """Drawn tasks and the truth about them. Queries and answers are never corrupted."""

    tasks: Tasks
    queries: Rows
    answers: Floats  # (query rows,): their labels, noise included
    kinds: Ints  # (tasks,)
    corrupted: Mask  # (tasks,)


class World:
    """A mixture of linear regressions. Successive draws differ; the same seed gives the same succession.

    Kinds are made in standard coordinates z ~ (0, I), where their slopes have length 1 and, as far as the
    dimension allows, are orthogonal. Tasks and the public attributes are in the user's units.

    noise: the standard deviation of a label, or the range that the kinds' noises span.
    skew: the largest weight over the smallest.
    raw_units: features are correlated, shifted, heavy-tailed and of any size, and kinds have intercepts.
    spread: the root mean square by which a task's regression differs from its kind's. It is shared equally
        among `spread_rank` directions: the intercept, and slopes that are the kind's own.
    """

    def __init__(
        self,
        features: int,
        kinds: int,
        seed: int = 0,
        *,
        noise: float | tuple[float, float] = 0.5,
        skew: float = 1.0,
        raw_units: bool = False,
        spread: float = 0.0,
        spread_rank: int = 3,
    ) -> None:
        self.features, self.raw_units, self.spread = features, raw_units, spread
        self._rank = min(spread_rank, features + 1) if spread else 0
        self._rng = rng = np.random.default_rng(seed)
        self._mixing, self._shift = np.eye(features), np.zeros(features)  # x = z·mixing + shift
        if raw_units:
            correlation = np.where(np.eye(features), 1, RAW_CORRELATION)
            units = 10 ** rng.uniform(-2, 3, features)
            self._mixing = np.linalg.cholesky(correlation).T * units
            self._shift = rng.uniform(-8, 8, features) * units
        low, high = noise if isinstance(noise, tuple) else (noise, noise)
        self.noise: Floats = rng.permutation(np.linspace(low, high, kinds))
        shares = np.geomspace(1, 1 / skew, kinds)
        self.weights: Floats = shares / shares.sum()
        self._invent(kinds, np.empty((0, features)))
        # Attackers keep to the same directions from draw to draw, as a persistent one would.
        self._unused = self._directions(max(features - kinds, 2), self._slopes)

    @property
    def kinds(self) -> int:
        return len(self.weights)

    @property
    def coefficients(self) -> Floats:
        """(kinds, features)"""
        return np.linalg.solve(self._mixing, self._slopes.T).T

    @property
    def intercepts(self) -> Floats:
        """(kinds,)"""
        return self._levels - self.coefficients @ self._shift

    def model(self) -> Model:
        """The truth, in the form that a fit would give it."""
        slopes, level = self.weights @ self._slopes, self.weights @ self._levels
        apart = np.sum((self._slopes - slopes) ** 2, axis=1) + (self._levels - level) ** 2
        noise = np.maximum(self.noise, LEAST_NOISE)
        spread = self._loadings.copy()
        spread[:, 1:] = np.linalg.inv(self._mixing) @ spread[:, 1:]
        return Model(
            ids=np.arange(self.kinds),
            weights=self.weights,
            coefficients=self.coefficients,
            intercepts=self.intercepts,
            noise=noise,
            spread=spread,
            tail=None,
            outlier_share=0.0,
            background=Background(
                coefficients=self.weights @ self.coefficients,
                intercept=float(self.weights @ self.intercepts),
                noise=float(self.weights @ (apart + noise**2) + self.spread**2) ** 0.5,
            ),
            centre=self._shift,
            scale=np.linalg.norm(self._mixing, axis=0),
            subspace=np.linalg.qr(self.coefficients.T)[0].T,
        )

    def with_seed(self, *seed: int) -> World:
        """The same truth, from which other tasks are drawn."""
        world = copy(self)
        world._rng = np.random.default_rng(seed)
        return world

    def with_new_kind(self, share: float) -> World:
        """This world with one more kind, the last, to which `share` of the tasks belong."""
        world = self._offspring(1)
        world._slopes = np.concatenate([self._slopes, world._slopes])
        world._levels = np.concatenate([self._levels, world._levels])
        world._loadings = np.concatenate([self._loadings, world._loadings])
        world.noise = np.append(self.noise, self.noise.mean())
        world.weights = np.append((1 - share) * self.weights, share)
        return world

    def with_kinds_replaced(self) -> World:
        """A world of the same features, weights and noises, in which every regression is new."""
        return self._offspring(self.kinds)

    def sizes(self, counts: dict[int, int]) -> Ints:
        """Shuffled sizes for `draw`, from the number of tasks wanted of each size."""
        return self._rng.permutation(np.repeat(list(counts), list(counts.values())))

    def draw(
        self, sizes: ArrayLike | dict[int, int], queries: int = 0, attack: str = "none", alpha: float = 0.0
    ) -> Sample:
        """Tasks with these numbers of rows, each corrupted by `attack` with probability `alpha`.

        `sizes` lists the tasks, or maps a size to how many tasks have it: {2: 8000, 48: 200}.
        """
        if attack != "none" and attack not in ATTACKS:
            raise InputError(f"there is no attack {attack!r}: use none or one of {', '.join(ATTACKS)}")
        counts = self.sizes(sizes) if isinstance(sizes, dict) else np.asarray(sizes, np.int64)
        kinds = self._rng.choice(self.kinds, len(counts), p=self.weights)
        effects = self._rng.normal(size=(len(counts), self._rank))
        tasks = self._rows(counts, kinds, effects)
        asked = self._rows(np.full(len(counts), queries), kinds, effects)
        # Drawn whatever the attack, so that one seed gives the same honest tasks under every attack.
        chances, rng = self._rng.random(len(counts)), self._rng.spawn(1)[0]
        corrupted = (attack != "none") & (chances < alpha) & (counts >= LEAST_ROWS.get(attack, 1))
        if attack != "none":
            own, (rows, _) = tasks.take(corrupted), tasks.locate(corrupted)
            attacker = Attacker(own, own.x, own.y, self._slopes, self._levels, self.noise, self._unused, rng)
            tasks.x[rows], tasks.y[rows] = ATTACKS[attack](attacker)
        observed = Tasks(self._observed(tasks.x), tasks.offsets, tasks.y)
        return Sample(observed, Rows(self._observed(asked.x), asked.offsets), asked.y, kinds, corrupted)

    def oracle(self, tasks: Tasks, queries: Rows) -> Floats:
        """The posterior mean of each query's label, given the truth. No predictor does better on average."""
        z, asked = self._standard(tasks.x), self._standard(queries.x)
        log_odds = np.empty((len(tasks), self.kinds))
        guesses = np.empty((len(asked), self.kinds))
        for kind, noise in enumerate(np.maximum(self.noise, LEAST_NOISE)):
            residual = (tasks.y - self._levels[kind] - z @ self._slopes[kind]) / noise
            design = self._spread_design(z, kind) / noise
            precision = np.eye(self._rank) + tasks.sums(design[:, :, None] * design[:, None, :])
            pull = tasks.sums(design * residual[:, None])
            effects = np.linalg.solve(precision, pull[:, :, None])[:, :, 0]
            misfit = tasks.sums(residual**2) - np.sum(pull * effects, axis=1)
            volume = tasks.sizes * np.log(noise) + np.linalg.slogdet(precision)[1] / 2
            log_odds[:, kind] = np.log(self.weights[kind]) - misfit / 2 - volume
            own = np.sum(self._spread_design(asked, kind) * effects[queries.owner], axis=1)
            guesses[:, kind] = self._levels[kind] + asked @ self._slopes[kind] + own
        return np.asarray(np.sum(guesses * softmax(log_odds, axis=1)[queries.owner], axis=1))

    def _offspring(self, kinds: int) -> World:
        """A copy that has so many new regressions in place of these."""
        world = copy(self)
        world._rng = self._rng.spawn(1)[0]
        world._invent(kinds, self._slopes)
        return world

    def _directions(self, count: int, taken: Floats) -> Floats:
        """Unit vectors, orthogonal to `taken` and to each other until the dimensions run out."""
        fresh = self._rng.normal(size=(count, self.features))
        orthogonal = np.linalg.qr(np.concatenate([taken, fresh]).T)[0].T[len(taken) :]
        fresh[: len(orthogonal)] = orthogonal
        directions: Floats = fresh / np.linalg.norm(fresh, axis=1, keepdims=True)
        return directions

    def _invent(self, count: int, taken: Floats) -> None:
        """New kinds: slopes (count, features), levels (count,) and loadings (count, 1 + features, rank)."""
        self._slopes = self._directions(count, taken)
        self._levels: Floats = RAW_LEVEL + self._rng.normal(size=count) if self.raw_units else np.zeros(count)
        self._loadings = loadings = np.zeros((count, 1 + self.features, self._rank))
        if self._rank:
            loadings[:, 0, 0] = 1
            loadings[:, 1:, 1:] = np.linalg.qr(self._rng.normal(size=loadings[:, 1:, 1:].shape))[0]
            loadings *= self.spread / self._rank**0.5

    def _spread_design(self, z: Floats, kind: int) -> Floats:
        """(rows, rank): how far each of a task's own effects moves each label."""
        design: Floats = self._loadings[kind, 0] + z @ self._loadings[kind, 1:]
        return design

    def _rows(self, sizes: Ints, kinds: Ints, effects: Floats) -> Tasks:
        """Honest tasks in standard coordinates."""
        owner = np.repeat(np.arange(len(sizes)), sizes)
        shape = (len(owner), self.features)
        if self.raw_units:
            z = self._rng.standard_t(RAW_TAIL, shape) * (1 - 2 / RAW_TAIL) ** 0.5
        else:
            z = self._rng.standard_normal(shape)
        own = np.einsum("tfr,tr->tf", self._loadings[kinds], effects)
        slopes, levels = self._slopes[kinds] + own[:, 1:], self._levels[kinds] + own[:, 0]
        errors = self.noise[kinds][owner] * self._rng.standard_normal(len(owner))
        y = levels[owner] + np.einsum("rf,rf->r", z, slopes[owner]) + errors
        return Tasks(x=z, y=y, offsets=offsets_of(sizes))

    def _observed(self, z: Floats) -> Floats:
        return z @ self._mixing + self._shift if self.raw_units else z

    def _standard(self, x: Floats) -> Floats:
        return np.linalg.solve(self._mixing.T, (x - self._shift).T).T if self.raw_units else x
