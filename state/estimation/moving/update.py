"""A moving model brought up to date by a few steps of EM. Its family and its curve stay.

Its kinds may first end or divide, as the tracks of their tasks show it.
"""

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ...inference.moving.plan import log_shares
from ...inference.moving.timeline import Timeline
from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, NO_TAIL, SLOPE
from ...model.kinds import Model, Training
from ...options import FitOptions
from ...tasks import Floats, Mask, Tasks
from ..selection.kind_count import MAX_KINDS
from ..shape.candidates import floor_of
from ..shape.trial import ceiling_of
from ..whitening import whiten
from .correction import shows_pattern
from .design import Design, background_likelihoods
from .em import MOTION, NOISE, SETTLED, SPREAD, Fitted, Kind, Mix, em_step
from .fit import finished, time_stage, time_warnings, timeline_of, with_almanac
from .rerun import Sharing, with_shared_levels
from .screening import timeless, timely
from .search import LEAST_NOISE, first_kind, moving_model, outlier_shares, worth_of
from .steps import Steps, with_best_surprises

# EM takes between so many steps, and stops at this many times the gain at which a search does.
LEAST_STEPS, MOST_STEPS, HASTE = 3, 12, 10
# In each step the coefficients' priors move for so many rounds, which need no filtering.
ROUNDS = 3
# A task is filtered only under the kinds that it has this probability of.
PLAUSIBLE = 0.003
# With fewer rows, a correction is tried without a sign of one: a test could miss it, and trees are cheap.
TESTED_ROWS = 4_000
# A part that a kind lacks is tried again, at this share of the variance that a search starts it with.
REVIVED = 0.1
# Steps of the least squares that spread a covariance over a design's directions.
SHARING_STEPS = 60

# A kind divides into two of at least so many tasks, so many deviations apart, that gain so many nats.
LEAST_TASKS, LEAST_APART, LEAST_GAIN = 4, 3.0, 10.0
CLUSTERING_STEPS = 15


@dataclass(frozen=True, eq=False)
class Update:
    model: Model
    gain: float  # over the model before, in nats a row, less what fitting these very rows flatters it
    members: Floats  # (tasks, kinds), of the tasks that have usable rows
    earlier: Floats  # (tasks, kinds): under the model before


def update(
    previous: Model, tasks: Tasks, places: list[int | None], options: FitOptions, sharing: Sharing
) -> Update:
    """`places` are those of the tasks' features among the previous model's. The options must be resolved."""
    start, given = time.perf_counter(), len(tasks.y)
    strays = given - len((tasks := timely(tasks)).y)
    assert previous.dynamics
    tasks = with_almanac(replace(tasks, almanac=previous.dynamics.clock.almanac), options)
    previous = replace(previous, shape=previous.shape and replace(previous.shape, crossed=()))
    tasks, line = timeline_of(previous, tasks)
    before = Steps(_reframed(previous, line, places), line)
    earlier, deviations = before.members, before.run.constants @ before.model.spread.mT
    model, members = (before.model, earlier) if options.k else regrouped(before, deviations)
    design = _design(before, deviations, sharing.drifts)
    fitted = _refined(design, model, members.T)

    steps = Steps(moving_model(model, design, fitted, has_path=False), line)
    habits = before.dynamics.surprises
    surprises = steps.dynamics.surprises._replace(patience=habits.patience, belief=habits.belief)
    has_doubled = (given - strays).bit_length() > previous.training.rows.bit_length()
    steps = with_best_surprises(steps) if has_doubled else steps.with_dynamics(surprises=surprises)
    steps = with_shared_levels(steps, tasks, sharing)
    is_tried = before.dynamics.correction is not None or len(line.y) < TESTED_ROWS
    corrected = options.curves == "auto" and (is_tried or shows_pattern(steps))
    model = _with_limits(finished(steps, corrected, options.seed), tasks, steps)

    gain = np.sum(steps.likelihoods - before.likelihoods) - model.kinds * (2 + model.features)
    heavy, stage = int(np.sum(tasks.sizes >= options.heavy_rows)), time_stage(steps, start)
    warnings = time_warnings(tasks, options, strays)
    training = Training(len(tasks), given - strays, heavy, (stage,), warnings=warnings)
    return Update(replace(model, training=training), gain / len(line.y), steps.members, earlier)


def _design(steps: Steps, deviations: Floats, drifts: bool) -> Design:
    """Its directions are those of the model's spread, and of the tasks' own deviations."""
    weighted = deviations * np.sqrt(steps.members / (steps.members.sum(axis=0) + 1)).T[..., None]
    spread = np.concatenate([steps.model.spread, np.asarray(np.linalg.qr(weighted, mode="r")).mT], axis=2)
    return Design(replace(steps.model, spread=spread), steps.line, drifts)


def _refined(design: Design, model: Model, members: Floats) -> Fitted:
    """A part on trial stays only if EM raises it."""
    (mix, trials), total = _mix_of(design, model), -np.inf
    # A task of no known kind may be of one once that has moved.
    chosen = (members > PLAUSIBLE) | (members.sum(axis=0) < 0.5)
    for step in range(1, MOST_STEPS + 1):
        fitted = em_step(design, mix, chosen, members if step == 1 else None, ROUNDS)
        mix, total, gain = fitted.mix, fitted.total, fitted.total - total
        if step == LEAST_STEPS - 1:
            for kind, least in zip(mix.kinds, trials, strict=True):
                kind.variances[kind.variances <= least] = 0
        elif step >= LEAST_STEPS and gain < HASTE * SETTLED * max(len(design.line.y) / 1000, 0.2):
            break
    return fitted


def _with_limits(model: Model, tasks: Tasks, steps: Steps) -> Model:
    """The floor or the ceiling that these labels call for. They are in the timeline, in another order."""
    if (shape := model.shape) and shape.family.ceiling is not None:
        sound = np.zeros(len(tasks.y), bool)
        sound[steps.line.source] = steps.sound
        return model.with_family(ceiling=max(ceiling_of(shape, tasks, sound), shape.family.ceiling))
    return model if model.family.floor is None else model.with_family(floor=floor_of(tasks.y))


def _reframed(model: Model, line: Timeline, places: list[int | None]) -> Model:
    """With these rows' centre, scale and pooled regression. `places` are their features' in the model."""
    rows = timeless(Tasks(line.x, line.offsets, line.y, times=line.at, precisions=1 / line.noise))
    frame, _ = whiten(rows.take(rows.sizes > 0))
    choice = np.array([[place == old for place in places] for old in range(model.features)], float)
    choice = choice.reshape(model.features, len(places))
    coefficients, slopes = model.coefficients @ choice, choice.T @ model.spread[:, 1:]
    lost = model.centre * (1 - choice.sum(axis=1))
    levels = model.spread[:, 0] + (frame.centre - model.centre @ choice) @ slopes
    _, strengths, directions = np.linalg.svd(coefficients, full_matrices=False)
    return replace(
        model,
        coefficients=coefficients,
        intercepts=model.intercepts + model.coefficients @ lost,
        spread=np.concatenate([levels[:, None], slopes], axis=1),
        background=replace(frame.pooled, sizes=model.background.sizes),
        gate=model.gate if places == list(range(model.features)) else None,
        centre=frame.centre,
        scale=frame.scale,
        subspace=directions[strengths >= 1e-12 * strengths.max(initial=0)],
    )


def _mix_of(design: Design, model: Model) -> tuple[Mix, Floats]:
    """And (kinds, variances): where those parts start that are only on trial, and 0 for the others."""
    first, (fixed, variances) = first_kind(design, model), _parameters(design, model)
    tried = np.tile(REVIVED * first.variances, (model.kinds, 1))
    tried[:, SPREAD.start] = tried[:, SPREAD.start + 1 :].min(axis=1)
    tried[:, SLOPE] = tried[:, LEVEL] / design.clock.span**2
    if not design.line.discrete:  # a search starts from the pooled steps, and a kind's own are smaller
        steps = variances[:, LEVEL] * design.clock.gap + variances[:, DISTURBANCE:MOVING].sum(axis=1)
        smaller = np.minimum((steps + variances[:, NOISE]) / first.variances[NOISE], 1)[:, None]
        tried[:, MOTION] *= smaller
        tried[:, SPREAD] *= smaller
    if not (design.line.previous >= 0).any() or design.clock.end == design.clock.start:
        tried[:, : SPREAD.start] = 0
    lacking: Mask = variances < 1e-2 * tried
    lacking[:, NOISE] = False
    # A slow disturbance passes for a walk until the times grow long, so it lends the walk's trial half.
    lent = variances[:, MOVING - 1] * lacking[:, LEVEL] * ~lacking[:, MOVING - 1] / 2
    tried[:, LEVEL] = np.where(lent > 0, lent / design.clock.memories[-1], tried[:, LEVEL])
    variances = np.where(lacking, tried, variances)
    variances[:, MOVING - 1] -= lent

    # Several kinds are shrunk to a centre that is fitted with them, and a lone one to 0.
    centre = model.weights @ fixed if model.kinds > 1 else first.centre
    priors = _priors(design, first, np.sqrt(model.weights @ (fixed - centre) ** 2))
    kinds = [Kind(line, centre, priors, own) for line, own in zip(fixed, variances, strict=True)]
    shared = replace(first, coefficients=centre, priors=_priors(design, first, centre - first.centre))
    shares = np.append(model.weights, outlier_shares(model))
    least_noise = min(LEAST_NOISE * first.variances[NOISE], model.noise.min() ** 2)
    tail = NO_TAIL if design.line.discrete else model.tail or NO_TAIL
    assert model.dynamics
    surprises = design.surprises._replace(limit=model.dynamics.surprises.limit)
    mix = Mix(kinds, shares / shares.sum(), least_noise, tail, surprises, shared if model.kinds > 1 else None)
    return mix, variances * lacking


def _priors(design: Design, first: Kind, sizes: Floats) -> Floats:
    """As large as each group's coefficients are, and wide for a group that has none."""
    groups, count = design.fixed_groups, len(first.priors)
    found = np.bincount(groups, sizes**2, count) / np.maximum(np.bincount(groups, minlength=count), 1)
    found[0] = 0
    return np.where(found > 1e-9 * first.priors, found, first.priors)


def _parameters(design: Design, model: Model) -> tuple[Floats, Floats]:
    """Each kind's coefficients and variances, as `Kind` has them. It is the way back from `moving_model`."""
    assert model.dynamics
    dynamics, clock = model.dynamics, model.dynamics.clock
    harmonics = np.equal.outer(clock.periods, design.clock.periods).astype(float)
    elapsed = np.clip(design.clock.end - clock.end, -3 * clock.reach / 2, clock.reach)
    lines = model.levels + dynamics.drift * elapsed, model.coefficients * model.scale
    in_time = dynamics.drift * design.clock.span, dynamics.seasons @ np.kron(harmonics, np.eye(2))

    units = np.append(1, model.scale)[:, None]
    directions = design.directions * units
    along = np.sum((directions.T @ (model.spread * units)) ** 2, axis=2)
    overlap, spread = (directions.T @ directions) ** 2, along
    for _ in range(SHARING_STEPS):
        spread = spread * along / np.maximum(spread @ overlap, 1e-300)
    variances = dynamics.motion, dynamics.wear, spread, dynamics.season_spread**2 @ harmonics, model.noise**2
    return np.column_stack([*lines, *in_time]), np.column_stack(variances)


def regrouped(steps: Steps, deviations: Floats) -> tuple[Model, Floats]:
    """The model and its members, less a kind that isn't worth its price, or with double kinds divided.

    `deviations` (kinds, tasks, 1 + features) say how far a task's level and coefficients lie from a kind's.
    """
    model, likelihoods, members = steps.model, steps.run.likelihoods, steps.members
    if model.kinds > 1:
        background = background_likelihoods(model, steps.line)
        worth = worth_of(likelihoods, background, np.exp(log_shares(model)))
        worth -= 0.5 * (2 + model.features) * np.log(members.sum(axis=0) + 2)
        if worth.min() < 0:
            kept = np.arange(model.kinds) != worth.argmin()
            heirs = likelihoods[kept] == likelihoods[kept].max(axis=0)
            return model.take(kept), members[:, kept] + members[:, ~kept] * (heirs / heirs.sum(axis=0)).T
    for kind in range(model.kinds):
        own = np.flatnonzero(members[:, kind] > 0.5)
        side = _sides(deviations[kind, own, 1:] * model.scale)
        if side is not None and model.kinds < MAX_KINDS:
            model = _divided(model, kind, deviations[kind, own], side)
            leaving = np.zeros(len(members))
            leaving[own] = side * members[own, kind]
            members = np.column_stack([members, leaving])
            members[:, kind] -= leaving
    return model, members


def _sides(points: Floats) -> Floats | None:
    """If the points form two clusters along their main axis, each one's probability of the second."""
    if len(points) < 2 * LEAST_TASKS or not np.ptp(points, axis=0).any():
        return None
    points = points - points.mean(axis=0)
    along = points @ np.linalg.eigh(points.T @ points)[1][:, -1]
    along /= along.std()
    side = 1.0 * (along > 0)
    for _ in range(CLUSTERING_STEPS):
        shares = np.stack([1 - side, side]) + 1e-12
        sizes = shares.sum(axis=1)
        means = shares @ along / sizes
        squares = (along - means[:, None]) ** 2
        variance = np.sum(shares * squares) / len(along) + 1e-6
        logs = np.log(sizes / len(along))[:, None] - (squares / variance + np.log(2 * np.pi * variance)) / 2
        side = expit(logs[1] - logs[0])
    # One cluster may be normal, or have long tails as Laplace's distribution has.
    laplace = 1 + np.log(2 * np.mean(np.abs(along - np.median(along))))
    gain = np.logaddexp(*logs).sum() + len(along) * min(np.log(2 * np.pi * np.e) / 2, laplace)
    apart = np.ptp(means) > LEAST_APART * np.sqrt(variance)
    return side if apart and gain > LEAST_GAIN and sizes.min() >= LEAST_TASKS else None


def _divided(model: Model, kind: int, deviations: Floats, side: Floats) -> Model:
    """The second cluster becomes the last kind. Neither keeps the spread that lay between them."""
    shares, pair = np.stack([1 - side, side]), [kind, model.kinds]
    shifts = shares @ deviations / shares.sum(axis=1)[:, None]
    units = np.append(1, model.scale)
    apart = (shifts[1] - shifts[0]) * units**2 @ model.spread[kind]
    apart /= np.linalg.norm(apart)
    model = model.take(np.append(np.arange(model.kinds), kind))  # whose arrays are new
    model.weights[pair] *= shares.mean(axis=1)
    model.coefficients[pair] += shifts[:, 1:]
    model.intercepts[pair] += shifts[:, 0] - shifts[:, 1:] @ model.centre
    model.spread[pair] -= (1 - 1 / LEAST_APART) * np.outer(model.spread[kind] @ apart, apart)
    return replace(model, weights=model.weights / model.weights.sum())
