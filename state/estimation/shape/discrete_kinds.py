"""Kinds of binary or count tasks. The Gaussian stages propose them, and the family's likelihood decides."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...inference.posterior import bounded, classify, reciprocal
from ...model.family import Family
from ...model.kinds import Background, Model, Uncertainty
from ...tasks import Floats, Mask, Tasks
from .discrete_em import DiscreteRefiner, Fit, Kinds

# The search runs on about so many rows, and its result is refined on the second number.
SEARCHED_ROWS, REFINED_ROWS = 12_000, 300_000
# Up to this many columns every slope may vary by task; beyond, only in the directions that were proposed.
FULL_COLUMNS = 16
FIRST_SPREAD, FIRST_SLOPE_SPREAD = 0.7, 0.3
# Until there is a fit to judge by, a count this many times the ninth decile is left out.
FIRST_SCREEN = 10
# This share of outliers is a reason to look for kinds.
MANY_OUTLIERS = 0.05


def nearly_normal(family: Family, tasks: Tasks, shift: Floats) -> Tasks:
    """Labels on roughly the scale of η, less their shift, in which the Gaussian stages can look for kinds."""
    y = 4 * tasks.y - 2 if family.name == "binary" else np.log(tasks.y + 0.5)
    return Tasks(tasks.x, tasks.offsets, y - shift)


def fit_discrete(
    family: Family,
    tasks: Tasks,
    shift: Floats,
    pooled: Model,
    propose: Callable[[], Model | None],
    k: int | None,
    rng: np.random.Generator,
) -> tuple[Model, Family]:
    """`pooled` is one kind for the `nearly_normal` labels, and `propose` looks for more in them."""
    bulk = tasks.y <= FIRST_SCREEN * (1 + np.quantile(tasks.y, 0.9))
    mean = (tasks.y[bulk].sum() + 0.5) / (bulk.sum() + 1)
    level = float(family.link(np.array([mean]))[0] - np.median(shift))
    order = rng.permutation(len(tasks))

    def refiner_of(most: int) -> tuple[DiscreteRefiner, Mask]:
        chosen = order[: max(np.searchsorted(tasks.sizes[order].cumsum(), most), 50)]
        rows, part = tasks.locate(chosen)[0], tasks.take(chosen)
        design = np.column_stack([np.ones(len(rows)), _standardised(pooled, part.x)])
        return DiscreteRefiner(part, design, shift[rows], family, level), bulk[rows]

    refiner, sound = refiner_of(SEARCHED_ROWS)
    fit, sound = _search(refiner, sound, family, pooled, propose, k)
    if len(refiner.tasks) < len(tasks):
        refiner, _ = refiner_of(REFINED_ROWS)
        fit = refiner.weigh(fit.kinds, [prior.infer() for prior in refiner.priors(fit.kinds)])
        fit = refiner.refine(fit.kinds, refiner.sound_rows(fit), fit.beliefs)
    elif len(fit.beliefs) > 1 or fit.kinds.factor.size > 1:
        fit, _ = _screened(refiner, fit, sound)
    return _as_model(fit, pooled, level), fit.kinds.family


def _standardised(model: Model, x: Floats) -> Floats:
    return np.asarray(np.clip(bounded(x, model.centre) * reciprocal(model.scale), -1e4, 1e4))


def _search(
    refiner: DiscreteRefiner,
    sound: Mask,
    family: Family,
    pooled: Model,
    propose: Callable[[], Model | None],
    k: int | None,
) -> tuple[Fit, Mask]:
    """The best of one kind and of several, each with spread in the intercept alone and in more."""
    intercept = np.eye(pooled.features + 1, 1)
    first = Kinds(family, refiner.level * intercept.T, np.ones(1), intercept, np.full((1, 1), FIRST_SPREAD))
    single = refiner.refine(first, sound, held=np.ones((2, len(refiner.tasks))))
    single, sound = _screened(refiner, single, sound)

    def with_slopes(fit: Fit, directions: Floats) -> Fit:
        if directions.shape[1] == 1:
            return fit
        return max(fit, refiner.refine(_widened(fit.kinds, directions), sound, fit.beliefs), key=_score)

    # Kinds that differ in more than their level would show as a spread of slopes, or as outliers.
    best, wide = with_slopes(single, _directions(pooled)), np.count_nonzero(pooled.scale) >= FULL_COLUMNS
    called_for = k > 1 if k else wide or best is not single or single.kinds.outlier_share > MANY_OUTLIERS
    if not called_for or (proposal := propose()) is None:
        return best, sound
    best = with_slopes(single, _directions(proposal)) if wide else best
    if (count := proposal.kinds) == 1:
        return best, sound
    posterior = classify(proposal, nearly_normal(family, refiner.tasks, refiner.shift))
    held = np.vstack([posterior.probabilities.T * (1 - posterior.outlier), posterior.outlier])
    start = replace(single.kinds, lines=np.repeat(single.kinds.lines, count, 0), weights=proposal.weights)
    several = refiner.refine(start, sound, single.beliefs * count, held)
    if not k and len((several := _pruned(refiner, several, sound)).beliefs) == 1:
        return best, sound
    several = with_slopes(several, _directions(proposal))
    return several if k else max(best, several, key=_score), sound


def _screened(refiner: DiscreteRefiner, fit: Fit, sound: Mask) -> tuple[Fit, Mask]:
    """Refitted without the rows that it takes for garbage, if those are others than it left out."""
    if fit.kinds.family.name == "binary" or np.array_equal(found := refiner.sound_rows(fit), sound):
        return fit, sound
    return refiner.refine(fit.kinds, found, fit.beliefs), found


def _score(fit: Fit) -> float:
    """BIC for the lines. The spread is shrunk, so each of its numbers costs only half a nat."""
    rank = len(fit.kinds.factor)
    price = (fit.kinds.lines.size + len(fit.beliefs)) / 2 * np.log(fit.shares.shape[1])
    return float(fit.likelihood - price - rank * (rank + 1) / 4 - (rank > 1))


def _pruned(refiner: DiscreteRefiner, fit: Fit, sound: Mask) -> Fit:
    """Drop the kind that is missed least, for as long as that pays."""
    while len(fit.beliefs) > 1:
        fewer = max((_without(refiner, fit, kind) for kind in range(len(fit.beliefs))), key=_score)
        if _score(fewer) < _score(fit):
            fewer = refiner.refine(fewer.kinds, sound, fewer.beliefs)
        if _score(fewer) < _score(fit):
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


def _widened(kinds: Kinds, directions: Floats) -> Kinds:
    level, slopes = max(abs(kinds.factor.item()), 0.05), directions.shape[1] - 1
    factor = np.diag([level] + [min(level, 1) * FIRST_SLOPE_SPREAD / np.sqrt(slopes)] * slopes)
    return replace(kinds, directions=directions, factor=factor)


def _as_model(fit: Fit, pooled: Model, level: float) -> Model:
    """Its noise is that of a typical working response."""
    kinds, unit = fit.kinds, reciprocal(pooled.scale)
    precisions = fit.beliefs[kinds.weights.argmax()].precision
    noise = max(float(np.mean(precisions)), 1e-9) ** -0.5
    coefficients, spread = kinds.lines[:, 1:] * unit, kinds.spread * np.append(1, unit)[:, None]
    slopes = kinds.weights @ coefficients
    return Model(
        ids=np.arange(len(coefficients)),
        weights=kinds.weights,
        coefficients=coefficients,
        intercepts=kinds.lines[:, 0] - coefficients @ pooled.centre,
        noise=np.full(len(coefficients), noise),
        spread=np.repeat(spread[None], len(coefficients), axis=0),
        tail=None,
        outlier_share=kinds.outlier_share,
        background=Background(
            slopes,
            float(level - slopes @ pooled.centre),
            float(np.hypot(noise, np.linalg.norm(kinds.spread))),
        ),
        centre=pooled.centre,
        scale=pooled.scale,
        subspace=np.linalg.svd(coefficients, full_matrices=False)[2],
        training=pooled.training,
        uncertainty=None if kinds.doubts is None else _uncertainty(kinds.doubts, pooled),
    ).take(np.argsort(-kinds.weights, kind="stable"))


def _uncertainty(doubts: Floats, pooled: Model) -> Uncertainty:
    """From the covariances of the standardised lines."""
    sizes, directions = np.linalg.eigh(doubts)
    factor = (
        directions * np.sqrt(np.maximum(sizes, 0))[:, None] * np.append(1, reciprocal(pooled.scale))[:, None]
    )
    at_zero = factor[:, :1] - (pooled.centre @ factor[:, 1:])[:, None]
    errors = np.linalg.norm(np.concatenate([at_zero, factor[:, 1:]], axis=1), axis=2)
    return Uncertainty(errors, factor[..., -FULL_COLUMNS:], np.zeros(len(doubts)))
