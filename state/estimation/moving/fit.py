"""From tasks with times to a moving model: the static estimator's kinds, and then what time adds to them."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...features.almanac import Almanac
from ...features.dates import NUMBERED, numbered_order
from ...inference.moving.timeline import Timeline
from ...inference.posterior import classify
from ...inference.shaping import straightened, task_medians, usable_rows
from ...model.dynamics import NO_TAIL
from ...model.family import Family
from ...model.kinds import Model, Stage
from ...model.shape import Shape
from ...options import FitOptions
from ...tasks import Floats, Mask, Tasks
from ...wording import named
from ..shape.candidates import floor_of, rival_family
from ..shape.search import CLEAR_LEAD, TIE, Linear, ShapeSearch
from .correction import fit_correction, uncorrected
from .design import Design
from .rerun import Sharing, with_keys, with_shared_levels
from .screening import halved, sample, strays_warning, timeless, timely
from .search import with_dynamics
from .steps import Steps, calibration, tails_of, with_best_surprises

# The dynamics are fitted to a sample of tasks with about so many rows, and families are tried on fewer.
MOST_ROWS, TRIAL_ROWS = 60_000, 4_000
# A curve is fitted without regard to time, so it must lower the squared one-step errors by this share.
CURVE_GAIN = 0.03
# Positive labels whose logarithms vary less than this stay gaussian in a tie, which extrapolates more safely.
WIDE_LOGARITHMS = 0.5
# A correction does worse on later rows than on held-out tasks, by about this factor.
STALE = 1.05
CLOSED = 0.01  # of a task's usual amount


def estimate_moving(
    tasks: Tasks,
    options: FitOptions,
    previous: Model | None,
    linear: Callable[..., Model],
    on_stage: Callable[[str], None] | None,
    usual_family: str | None,
    sharing: Sharing | None,
) -> Model:
    """The options must be resolved, and there must be rows. `linear` is the static estimator."""
    start, given = time.perf_counter(), len(tasks.y)
    tasks = with_almanac(timely(tasks), options)
    tasks = tasks.take(tasks.sizes > 0)
    found, tasks = len(tasks), halved(tasks) if len(tasks) == 1 else tasks
    family = _family(tasks, options, linear, usual_family)
    if family.name == "positive" and not sharing and tasks.calendar and Almanac(*tasks.almanac).country:
        tasks = _with_closures(tasks)
    plain = timeless(tasks)
    if sharing and sharing.is_linked == (family.name == "gaussian"):
        tasks, sharing = replace(tasks, shared=None), sharing._replace(before=None)
    straight = replace(options, curves="none")
    static = ShapeSearch(plain, straight, previous, partial(linear, on_stage=on_stage)).run(family)
    if on_stage:
        on_stage("time")
    fitted = sample(tasks, MOST_ROWS, options.seed)
    steps, start_from = _steps(static, fitted, options, sharing), static
    if options.curves == "auto" and not steps.is_sized:
        # EM refits moving kinds around the curve. Only static ones need the whole search again.
        search = ShapeSearch(plain, options, None, linear)
        bent = search.with_shared_terms(replace(static, shape=static.shape or Shape(family))).model
        if bent.shape and bent.shape.curve:
            curved = _steps(bent, fitted, options, sharing)
            if not curved.dynamics.parts:
                curved = _steps(bent := search.run(family), fitted, options, sharing)
            steps, start_from = (curved, bent) if _clearly_better(curved, steps) else (steps, static)
    steps = with_best_surprises(steps)
    if sharing:
        steps = with_shared_levels(steps, timeline_of(steps.model, fitted)[0], sharing)
    elif tasks.calendar:
        steps = _with_calendar(steps, start_from, fitted, options)
    model = finished(steps, options.curves == "auto", options.seed)
    stages = static.training.stages
    stage = time_stage(steps, start + sum(stage.seconds for stage in stages))
    warnings = static.training.warnings + time_warnings(tasks, options, given - len(tasks.y))
    training = replace(static.training, tasks=found, rows=len(tasks.y), warnings=warnings)
    return replace(model, training=replace(training, stages=(*stages, stage)))


def time_stage(steps: Steps, start: float) -> Stage:
    return Stage("time", time.perf_counter() - start, note=", ".join(steps.dynamics.parts) or "nothing moves")


def time_warnings(tasks: Tasks, options: FitOptions, strays: int = 0) -> tuple[str, ...]:
    found, times = strays_warning(strays), tasks.times
    if tasks.calendar:
        return found
    if times is not None and numbered_order(times) and np.ptp(times) > 53:
        choices = " or ".join(named("date_order", order) for order in NUMBERED)
        found += (f"the numbers of {named('time')} look like months or weeks: if they are, give {choices}",)
    if idle := [named(name) for name in ("holidays", "timezone") if getattr(options, name)]:
        found += (f"{' and '.join(idle)} can't be used unless {named('time')} names a column of dates",)
    return found


def with_almanac(tasks: Tasks, options: FitOptions) -> Tasks:
    """Dates are the same in every zone."""
    zone, country = tasks.almanac
    zone, country = Almanac(options.timezone or zone, options.holidays or country).checked()
    has_hours = tasks.times is not None and (tasks.times % 1).any()
    return replace(tasks, almanac=Almanac(zone if has_hours else "", country))


def _with_closures(tasks: Tasks) -> Tasks:
    """A holiday's label of 0 is no garbage, so it becomes an amount that is next to nothing."""
    assert tasks.times is not None
    almanac = Almanac(*tasks.almanac)
    is_closed = (tasks.y <= 0) & (almanac.holiday(almanac.local(tasks.times)) > 0)
    return replace(tasks, y=np.where(is_closed, CLOSED * task_medians(tasks, tasks.y), tasks.y))


def _with_calendar(steps: Steps, static: Model, tasks: Tasks, options: FitOptions) -> Steps:
    """A table's rows get levels for the calendar, as events do. The kinds are fitted again around those."""
    tasks, _ = timeline_of(steps.model, replace(tasks, ids=(1.0 + tasks.owner)[:, None]))
    first = with_keys(steps, tasks, Sharing([], None, False, True))
    if not (first.rerun and _has_calendar(first)):
        return steps
    shifts = np.empty(len(tasks.y))
    shifts[first.line.source] = first.rerun.changes
    tasks = replace(tasks, shared=shifts)
    again = with_best_surprises(_steps(static, replace(tasks, ids=None), options))
    again = with_keys(again, tasks, Sharing([], first.dynamics.shared, False, True))
    shared = again.dynamics.shared
    if not (shared and again.rerun and _has_calendar(again) and again.beats(steps)):
        return steps
    common = shared.levels[~shared.is_own(shared.levels)]
    return again.with_rerun(replace(shared, snapshot=common.tobytes()), again.rerun)


def _has_calendar(steps: Steps) -> bool:
    return bool((shared := steps.dynamics.shared) and any(key.calendar for key in shared.keys))


def _clearly_better(rival: Steps, steps: Steps) -> bool:
    """By the mean squared error, since a new ceiling may have left the rival other rows."""
    both = steps.sound & rival.sound if len(rival.sound) == len(steps.sound) else None
    own, other = (each.errors[each.sound if both is None else both] for each in (rival, steps))
    return bool(len(other) and np.sum(own**2) / max(len(own), 1) < (1 - CURVE_GAIN) * np.mean(other**2))


def _steps(static: Model, tasks: Tasks, options: FitOptions, sharing: Sharing | None = None) -> Steps:
    tasks, line = timeline_of(static, tasks)
    design, posterior = Design(static, line, not sharing or sharing.drifts), classify(static, timeless(tasks))
    return Steps(with_dynamics(static, posterior, design, options.k is not None, tasks.ids is None), line)


def timeline_of(model: Model, tasks: Tasks) -> tuple[Tasks, Timeline]:
    """The usable rows of the tasks that have any: as they are, and as the model's kinds see them."""
    shape = model.shape or Shape()
    tasks = tasks.keep_rows(usable_rows(shape, tasks))
    tasks = tasks.take(tasks.sizes > 0)
    seen = tasks if shape.family.discrete else straightened(shape, tasks, model.usual_noise)
    return tasks, Timeline.of(seen, shape)


def _family(tasks: Tasks, options: FitOptions, linear: Linear, usual: str | None) -> Family:
    """With auto: gaussian, unless the labels allow another family with which one kind predicts as well."""
    if options.family != "auto":
        return Family(options.family or "gaussian", named=True)
    plain, rival = Family(floor=floor_of(tasks.y)), rival_family(tasks)
    if rival is None or rival.name == "binary":
        return rival or plain
    tasks = tasks.keep_rows(rival.admits(tasks.y) & (tasks.row_precisions > 0))
    sizes = (tasks.sums(rival.link(tasks.y)) / np.maximum(tasks.sizes, 1))[tasks.owner]
    tasks = sample(tasks, TRIAL_ROWS, options.seed)  # which may be too few to show how sizes differ
    tasks = replace(tasks, baselines=None, levels=None, shared=None)
    quick = replace(options, k=1, curves="none", heavy_rows=len(tasks.y) + 2)
    trials = []
    for family in (plain, rival):
        static = ShapeSearch(timeless(tasks), quick, None, linear).run(family)
        shape = static.shape and Shape(replace(static.family, ceiling=None), weight=static.shape.weight)
        trials.append(_steps(replace(static, shape=shape), tasks, quick))
    sound = trials[1].sound & (trials[1].likeliest.kept > 0)
    # The later half, which is most like what is to come.
    sound &= trials[1].line.at >= np.median(trials[1].line.at)
    # The trial has no shared levels. Amounts of very different sizes can share shocks only as factors.
    unshared = _agreement(trials[1], sound) if not rival.discrete and sizes.std() > WIDE_LOGARITHMS else 0
    gains = ((1 + unshared) * trials[0].misses ** 2 - trials[1].misses ** 2)[sound]
    evidence = gains.sum() / max(float(np.linalg.norm(gains)), 1e-300)
    if usual in (plain.name, rival.name) and abs(evidence) <= CLEAR_LEAD:
        return rival if usual == rival.name else plain
    if not -TIE <= evidence <= CLEAR_LEAD:
        return rival if evidence > 0 else plain
    votes = trials[1].likelihoods - tasks.sums(rival.link(tasks.y)) - trials[0].likelihoods
    votes = np.clip(votes, -tasks.sizes, tasks.sizes)
    wide = max(trials[1].model.background.noise, sizes.std()) > WIDE_LOGARITHMS
    return rival if rival.discrete or ((wide or evidence > TIE) and votes.sum() > 0) else plain


def _agreement(steps: Steps, rows: Mask) -> float:
    """From 0 to 1: how far the errors of one time have the same sign."""
    errors, times = np.sign(steps.errors[rows]), np.unique(steps.line.at[rows], return_inverse=True)[1]
    counts, sums = np.bincount(times), np.bincount(times, errors - errors.sum() / max(len(errors), 1))
    return max(float(sums @ sums - len(errors)) / max(int(counts @ counts), 1), 0.0)


def finished(steps: Steps, corrected: bool, seed: int) -> Model:
    """With the correction, intervals as wide as the errors call for, and a positive family's gain."""
    stretch, freedom = (1.0, NO_TAIL) if steps.line.discrete else calibration(steps)
    ratios = _ratios(steps, 1.0, stretch)[0] if steps.model.family.name == "positive" else None
    is_tried = corrected and not steps.is_sized
    correction, shrunk, errors = fit_correction(steps, seed, ratios) if is_tried else uncorrected(steps)
    model = steps.model.with_dynamics(correction=correction, doubts=_doubts(steps))
    if steps.rerun and not (correction or steps.rerun.changes.any() or steps.dynamics.shared_parts):
        model = model.with_dynamics(shared=None)  # the task's level alone would serve nothing
    if steps.line.discrete:
        # Far ahead, the mean of a count would be all tail. No more doubt counts than one step has had.
        return model.with_family(widest=float(steps.run.trace.deviations.max()))
    if steps.dynamics.surprises.is_sparse:  # most errors say nothing of a sale's size, so their squares count
        squares = np.mean((steps.errors / steps.deviations)[steps.sound] ** 2) if steps.sound.any() else 1
        stretch = float(np.sqrt(np.clip(squares, 0.25, 4)))
        model = model.with_dynamics(stretch=stretch, freedom=NO_TAIL, tails=(1.0, 1.0))
        return model.with_family(sparse=True)
    model = model.with_family(sparse=False) if model.family.sparse else model
    stretch *= min(1, STALE * shrunk)
    model = model.with_dynamics(stretch=stretch, freedom=freedom, tails=tails_of(errors))
    return model if ratios is None else model.with_family(gain=_ratios(steps, shrunk, stretch)[1])


def _doubts(steps: Steps) -> tuple[float, ...]:
    """As in a pooled regression with the usual one-step error, and a prior as wide as the labels are."""
    model, x, noise = steps.model, steps.standard, float(np.median(steps.deviations))
    x = (x - x.mean(axis=0)) * model.background.noise / max(noise, 1e-6 * model.background.noise)
    variances = np.diag(np.linalg.inv(x.T @ x + np.eye(model.features)))
    return tuple((model.background.noise * np.sqrt(np.abs(variances))).tolist())


def _ratios(steps: Steps, shrunk: float, stretch: float) -> tuple[Floats, float]:
    """Positive labels over their predictions, and the gain that those have."""
    ratios = np.exp(np.minimum(steps.errors * shrunk - (stretch * steps.deviations) ** 2 / 2, 100))
    sound = ratios[steps.sound]
    excess, doubt = (sound.mean() - 1, sound.var() / len(sound)) if len(sound) else (0, 1)
    gain = 1 + excess**3 / (excess**2 + doubt + 1e-300)
    return ratios / gain, float(gain)
