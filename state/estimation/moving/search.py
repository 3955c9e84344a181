"""From a static model to a moving one: which kinds it has, and whether anything moves at all."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from ...inference.likelihood import weigh
from ...inference.moving.judging import POISSON_SIZE
from ...inference.moving.plan import NO_NOISE, still
from ...inference.posterior import Posterior, reciprocal
from ...model.densities import precision, trust
from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, NO_TAIL, SLOPE, Clock, Dynamics
from ...model.kinds import Model
from ...tasks import Floats, Rows
from ..gating import fit_gate
from .design import Design
from .em import MOTION, NOISE, SIZED_TAILS, SPREAD, TAILS, WEAR, Fitted, Kind, Mix, gram_of, refine
from .smoother import run_filter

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

PAST_KNOTS, FUTURE_KNOTS = 48, 10
# The shares of the tasks' movement that may be common, and the pooled variances that the walk may gain.
SHARES = (0.0, 0.03, 0.1, 0.3, 1.0)
WALKS = (0.0, 0.001, 0.01, 0.1, 1.0, 10.0)
# The evidence that a path needs, in nats.
LEAST_EVIDENCE = 4.0


def with_dynamics(
    static: Model, posterior: Posterior, design: Design, fixed_kinds: bool, has_path: bool
) -> Model:
    """`posterior` is of the same tasks under the static model, which stays as it is where nothing moves."""
    line = design.line
    fitted = _search(design, static, posterior.membership.T, fixed_kinds)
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
    return model.with_family(size=POISSON_SIZE) if line.discrete == "count" else model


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


def shared_path(design: Design, fitted: Fitted) -> tuple[Floats, Floats]:
    """The movement that all tasks share, as knots and its values there: one knot with 0 if there is none.

    A priori it moves as the tasks do, but less, and takes a random walk of its own, which shows when tasks
    are too short to have one. Knots after the end hold its forecast.
    """
    clock, kinds, past = design.clock, fitted.mix.kinds, np.unique(design.line.at)
    if len(past) > PAST_KNOTS:  # closer toward the end
        past = np.unique(np.quantile(past, 1 - np.linspace(0, 1, PAST_KNOTS) ** 1.5, method="nearest"))
    knots = np.unique(np.append(past, clock.end + np.geomspace(clock.gap, 2 * clock.span, FUTURE_KNOTS)))
    information, pull = _path_evidence(design, fitted, past)

    since, known = knots - clock.start, slice(len(past))
    variances = np.average([kind.variances for kind in kinds], 0, fitted.mix.shares[: len(kinds)])
    alike = _covariance(clock, variances[:MOVING], since) + variances[-1] * np.eye(len(knots))
    walk = design.unit**2 * np.minimum.outer(since, since) / clock.span
    best, path = LEAST_EVIDENCE, None
    for share, size in product(SHARES, WALKS):
        prior = share * alike + size * walk
        # The kinds' intercepts were fitted without the path, so it may take a constant back.
        prior += prior[known, known].max()
        system = np.eye(len(past)) + information @ prior[known, known]
        mean = prior[:, known] @ np.linalg.solve(system, pull)
        if (evidence := 0.5 * (pull @ mean[known] - np.linalg.slogdet(system)[1])) > best:
            best, path = evidence, mean
    return (past[-1:], np.zeros(1)) if path is None else (knots, path)


def _path_evidence(design: Design, fitted: Fitted, knots: Floats) -> tuple[Floats, Floats]:
    """The log-likelihood's curvature and slope in the path's values."""
    line, mix = design.line, fitted.mix
    times, places = np.unique(line.at, return_inverse=True)
    hats = np.column_stack([np.interp(times, knots, unit) for unit in np.eye(len(knots))])[places]
    gram = np.zeros((len(knots) + 1, len(knots) + 1))
    for kind, weights in zip(mix.kinds, fitted.membership, strict=False):
        found = run_filter(line, kind.process(design, mix, hats), weights > 0.01)
        precisions = precision(found.misfits[:, 0], found.misfits[:, 1], mix.tail)
        gram += gram_of(line, found, weights * (weights > 0.01) * precisions)
    return gram[1:, 1:], gram[0, 1:]


def _covariance(clock: Clock, motion: Floats, since: Floats) -> Floats:
    """Of a task's level plus disturbances, at these times since its start."""
    both, apart = np.minimum.outer(since, since), np.abs(np.subtract.outer(since, since))
    memory = clock.memories[0]
    faded = np.exp(-since / memory)
    sloped = memory**2 * (2 * both / memory - 1 + np.add.outer(faded, faded) - np.exp(-apart / memory))
    disturbed = np.exp(-apart[..., None] / clock.memories[1:]) @ motion[DISTURBANCE:]
    return np.asarray(motion[LEVEL] * both + motion[SLOPE] * sloped + disturbed)
