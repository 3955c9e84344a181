"""Which kinds a moving model has, and whether anything moves at all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...inference.likelihood import weigh
from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, NO_TAIL, SLOPE
from ...model.kinds import Model
from ...tasks import Floats
from .design import Design
from .em import NOISE, SIZED_TAILS, SPREAD, WEAR, Fitted, Kind, Mix, refine

# EM steps for a model that may be kept, and for one that is only tried.
FULL_STEPS, TRIAL_STEPS = 30, 6
# Movement must gain this many nats, since the best of many parts gains a few by chance. A trial that is
# within so many nats a row is run to its end.
MARGIN, CLOSE = 5.0, 0.05
# The noise keeps this share of the variance of a step from label to label, so equal times may disagree.
LEAST_NOISE = 0.01
FIRST_TAIL = 9.0


def search(design: Design, static: Model, membership: Floats, fixed_kinds: bool) -> Fitted:
    """One kind, or the static model's if they do better. `membership` (kinds, tasks) is under those."""
    first, outliers = first_kind(design, static), outlier_shares(static)
    # With sized tasks, what all share is as small as the smallest, and each task's own parts scale up.
    tail = NO_TAIL if design.line.discrete else SIZED_TAILS[0] if design.smallest else FIRST_TAIL
    mix = Mix([first], np.append(1, outliers), LEAST_NOISE * first.variances[NOISE], tail, design.surprises)
    if design.smallest and not fixed_kinds:
        membership = np.ones((1, len(design.line)))
    one = refine(design, mix, FULL_STEPS, membership.sum(axis=0, keepdims=True))
    if len(membership) == 1:
        return one

    # Each kind starts from the pooled one, to which its coefficients are shrunk, and may grow any part.
    pooled = one.mix.kinds[0]
    lines, variances = np.column_stack([static.levels, static.coefficients * static.scale]), pooled.variances
    apart = np.pad(lines - static.weights @ lines, ((0, 0), (0, design.fixed.shape[1] - lines.shape[1])))
    kind = Kind(pooled.coefficients, pooled.coefficients, first.priors, variances + first.variances / 10)
    kinds = [replace(kind, coefficients=kind.centre + own) for own in apart]
    least_noise = LEAST_NOISE * min(first.variances[NOISE], static.noise.min() ** 2)
    mix = replace(one.mix, kinds=kinds, shares=np.append(static.weights, outliers), least_noise=least_noise)
    many = refine(design, mix, TRIAL_STEPS, membership)
    while not fixed_kinds and len(many.mix.kinds) > 2:
        fewer = refine(design, _without_weakest(design, many), TRIAL_STEPS)
        if fewer.score < many.score:
            break
        many = fewer
    many = refine(design, many.mix, FULL_STEPS - TRIAL_STEPS)
    return many if fixed_kinds or many.score > one.score else one


def moves(design: Design, fitted: Fitted) -> bool:
    """Whether the same kinds do worse without the parts that depend on time."""
    timeless = np.zeros(len(fitted.mix.kinds[0].variances), bool)
    timeless[SPREAD][: design.rank] = timeless[NOISE] = True
    static = design.fixed_groups < 2
    kinds = [
        Kind(
            kind.coefficients * static,
            kind.centre * static,
            kind.priors * (np.arange(len(kind.priors)) < 2),
            (kind.variances + _spilled(design, kind)) * timeless,
        )
        for kind in fitted.mix.kinds
    ]
    still = refine(design, replace(fitted.mix, kinds=kinds), TRIAL_STEPS, fitted.membership)
    if 0 < fitted.score - still.score < CLOSE * len(design.line.y):
        still = refine(design, still.mix, FULL_STEPS)
    return fitted.score > still.score + MARGIN


def _spilled(design: Design, kind: Kind) -> Floats:
    """What the offset and the noise must take up when nothing else moves."""
    spilled = np.zeros(len(kind.variances))
    spilled[[SPREAD.start, NOISE]] = (
        kind.variances[LEVEL] * design.clock.span / 2 + kind.variances[DISTURBANCE:MOVING].sum()
    )
    return spilled


def first_kind(design: Design, static: Model) -> Kind:
    """Wide enough that only garbage surprises it."""
    line, pooled, gap, total = design.line, static.background, design.clock.gap, design.unit**2
    residuals = line.y - line.x @ pooled.coefficients
    steps = np.abs(residuals - residuals[line.previous])[line.previous >= 0]
    step = min(float(np.quantile(steps, 0.9, method="lower")) ** 2 / 3, total) if len(steps) else 0
    step = step or total
    if design.smallest:
        step = total = design.smallest**2
    variances = np.full(SPREAD.start + design.loading_groups[-1] + 2, step / 10)
    variances[[LEVEL, SLOPE, SPREAD.start, NOISE]] = step / 10 / gap, step / 100 / gap**2, total, step / 2
    variances[WEAR] = 0.3 / design.clock.span
    coefficients = np.zeros(design.fixed.shape[1])
    coefficients[: 1 + line.features] = static.pooled_level, *(pooled.coefficients * static.scale)
    coefficients *= not design.smallest
    priors = np.full(design.fixed_groups[-1] + 1, total)
    priors[:2] = 100 * (total + coefficients[1:] @ coefficients[1:]), total + np.max(coefficients[1:] ** 2)
    return Kind(coefficients, coefficients * (design.fixed_groups == 0), priors, variances)


def outlier_shares(model: Model) -> Floats:
    """Of each size, for EM to start from."""
    return np.asarray(np.maximum(model.outlier_share * np.array(model.background.sizes), 1e-3))


def _without_weakest(design: Design, fitted: Fitted) -> Mix:
    """The mixture without the kind that is least worth its price."""
    worth = worth_of(fitted.likelihoods, design.background, fitted.mix.shares) - fitted.prices
    mix, weakest = fitted.mix, int(worth.argmin())
    shares = np.delete(mix.shares, weakest)
    return replace(mix, kinds=mix.kinds[:weakest] + mix.kinds[weakest + 1 :], shares=shares / shares.sum())


def worth_of(likelihoods: Floats, background: Floats, shares: Floats) -> Floats:
    """(kinds,): the log-likelihood that would be lost without each."""

    def total(kinds: Floats, shares: Floats) -> float:
        return float(weigh(kinds, background, np.log(shares / shares.sum())[:, None])[1].sum())

    kinds = range(len(likelihoods))
    others = [total(np.delete(likelihoods, kind, 0), np.delete(shares, kind)) for kind in kinds]
    return np.subtract(total(likelihoods, shares), others)
