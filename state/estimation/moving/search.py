"""From a static model to a moving one: which kinds it has, and whether anything moves at all."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...inference.likelihood import weigh
from ...inference.moving.judging import POISSON_SIZE
from ...inference.moving.plan import NO_NOISE, still
from ...inference.posterior import Posterior, reciprocal
from ...model.densities import trust
from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, NO_TAIL, SLOPE, Dynamics
from ...model.kinds import Model
from ...model.shape import Shape
from ...tasks import Floats, Rows
from ..gating import fit_gate
from .design import Design
from .em import MOTION, NOISE, SIZED_TAILS, SPREAD, TAILS, WEAR, Fitted, Kind, Mix, refine
from .shared import shared_path

# EM steps for a model that may be kept, and for one that is only tried.
FULL_STEPS, TRIAL_STEPS = 30, 6
# Movement must gain this many nats, since the best of many parts gains a few by chance. A trial that is
# within so many nats a row is run to its end.
MARGIN, CLOSE = 5.0, 0.05
# The noise keeps this share of the variance of a step from label to label, so equal times may disagree.
LEAST_NOISE = 0.01
FIRST_TAIL = 9.0
# The gate goes by features whose variance within tasks is at most this share of that between them. One that
# moves more tells of the moment, and what a fit sees of it would not be known in time.
STEADY = 0.25


def with_dynamics(
    static: Model, posterior: Posterior, design: Design, fixed_kinds: bool, has_path: bool
) -> Model:
    """`posterior` is of the same tasks under the static model, which stays as it is where nothing moves."""
    line = design.line
    fitted = _search(design, static, posterior.probabilities.T * (1 - posterior.outlier), fixed_kinds)
    if design.clock.end > design.clock.start and (design.smallest or _moves(design, fitted)):
        model = moving_model(static, design, fitted, has_path and not design.smallest)
    else:
        model = replace(static, dynamics=replace(still(static, design.clock), surprises=design.surprises))
        if design.surprises.is_sparse:  # a task that has sold little is quiet, and no outlier
            noise = np.full(model.kinds, np.sqrt(np.median(line.sums(line.y**2) / line.sizes)) or design.unit)
            model = replace(model, noise=noise, tail=TAILS[0], outlier_share=min(model.outlier_share, 1e-6))
        if line.discrete:
            excess = np.sqrt(np.log1p(1 / static.family.size)) if line.discrete == "count" else 0
            model = replace(model, noise=np.full(model.kinds, max(excess, NO_NOISE)))
    return with_family(model, size=POISSON_SIZE) if line.discrete == "count" else model


def _search(design: Design, static: Model, membership: Floats, fixed_kinds: bool) -> Fitted:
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


def _moves(design: Design, fitted: Fitted) -> bool:
    """Whether the same kinds do worse without the parts that depend on time."""
    timeless = np.zeros(len(fitted.mix.kinds[0].variances), bool)
    timeless[SPREAD][: design.rank] = timeless[NOISE] = True
    lines, kinds = design.fixed_groups < 2, []
    for kind in fitted.mix.kinds:
        variances, priors = kind.variances * timeless, kind.priors * (np.arange(len(kind.priors)) < 2)
        # The offset and the noise must take up what moved.
        spilled = kind.variances[LEVEL] * design.clock.span / 2 + kind.variances[DISTURBANCE:MOVING].sum()
        variances[[SPREAD.start, NOISE]] += spilled
        kinds.append(Kind(kind.coefficients * lines, kind.centre * lines, priors, variances))
    fixed = refine(design, replace(fitted.mix, kinds=kinds), TRIAL_STEPS, fitted.membership)
    if 0 < fitted.score - fixed.score < CLOSE * len(design.line.y):
        fixed = refine(design, fixed.mix, FULL_STEPS)
    return fitted.score > fixed.score + MARGIN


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


def with_family(model: Model, **changes: Any) -> Model:
    return replace(model, shape=replace(model.shape or Shape(), family=replace(model.family, **changes)))


def moving_model(static: Model, design: Design, fitted: Fitted, has_path: bool) -> Model:
    """The commonest kind first, and without the directions and waves that no kind uses."""
    knots, path = shared_path(design, fitted) if has_path else (np.array([design.clock.end]), np.zeros(1))
    mix, count, features = fitted.mix, len(fitted.mix.kinds), static.features
    order = np.argsort(-mix.shares[:count], kind="stable")
    fixed = np.stack([kind.coefficients for kind in mix.kinds])[order]
    variances = np.stack([kind.variances for kind in mix.kinds])[order]
    spread, seasonal = np.split(np.sqrt(variances[:, SPREAD]), [design.rank], axis=1)
    coefficients, seasons = fixed[:, 1 : 1 + features] * reciprocal(static.scale), fixed[:, 2 + features :]
    waves = seasonal.any(axis=0) | seasons[:, ::2].any(axis=0) | seasons[:, 1::2].any(axis=0)
    outliers, weights, line = mix.shares[count:], mix.shares[order] / mix.shares[order].sum(), design.line
    distances = line.sums(np.sum(design.fixed[:, 1 : 1 + features] ** 2, axis=1)) / line.sizes
    trusted, members = trust(distances / max(features, 1)), fitted.membership[order]
    dynamics = Dynamics(
        clock=replace(design.clock, periods=design.clock.periods[waves]),
        motion=variances[:, MOTION],
        wear=variances[:, WEAR] * np.column_stack([spread[:, 1:].any(axis=1), seasonal.any(axis=1)]),
        drift=fixed[:, 1 + features] * design.fixed[:, 1 + features].any() / design.clock.span,
        seasons=seasons[:, np.repeat(waves, 2)],
        season_spread=seasonal[:, waves],
        knots=knots,
        path=path,
        surprises=mix.surprises,
    )
    return Model(
        ids=np.arange(count),
        weights=weights,
        coefficients=coefficients,
        intercepts=fixed[:, 0] - coefficients @ static.centre,
        noise=np.sqrt(variances[:, NOISE]),
        spread=_narrowed(design.directions * spread[:, None], static.scale),
        tail=None if mix.tail == NO_TAIL else mix.tail,
        outlier_share=float(outliers.sum()),
        background=replace(static.background, sizes=tuple((outliers / outliers.sum()).tolist())),
        centre=static.centre,
        scale=static.scale,
        subspace=static.subspace,
        training=static.training,
        shape=static.shape,
        dynamics=dynamics,
        gate=fit_gate(Rows(line.x, line.offsets), members, weights, trusted, static, STEADY),
    )


def _narrowed(spread: Floats, scale: Floats) -> Floats:
    """The same covariances from fewer columns. The first stays as it is, since only the others wear."""
    units = np.append(1, np.where(scale > 0, scale, 1))[:, None]
    axes, sizes, _ = np.linalg.svd(spread[..., 1:] * units, full_matrices=False)
    sizes *= sizes > 1e-9 * sizes[:, :1]
    spread = np.concatenate([spread[..., :1], axes * sizes[:, None] / units], axis=2)
    return spread[..., spread.any(axis=(0, 1))]
