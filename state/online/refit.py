"""One refit: a pure function from what the learner remembers to the next model, or to a reason for none."""

import time
from dataclasses import replace

import numpy as np

from ..errors import TooLittleData
from ..estimation.pipeline import estimate
from ..inference.posterior import bounded, classify
from ..model.kinds import Model
from ..storage.model_file import decode_model, encode_model
from ..tasks import Floats, Mask, Tasks
from .event_refit import refit_events
from .jobs import EventJob, Job, Outcome, Verdict
from .kind_ids import inherit_ids, probe_of, variances_of, with_kinds
from .memory import HELD_OUT_SHARE, LEAST_JUDGED, draws_of
from .screening import Screening
from .statistics import Statistics, gather, sharpen
from .traffic import Traffic, recent_of

# A model of fewer tasks is too rough to start from: the search is quick, and finds what `fit` would.
LEAST_WARM_TASKS = 2_000
# What more kinds must gain, in nats, beyond BIC's price of one.
BIRTH_MARGIN = 10.0
# This share is held out when the model in use was fitted to far more tasks than the sample holds.
THIN_HELD_OUT_SHARE = 1 / 4
# A held-out task's vote is clipped here, in nats, so that garbage can't decide.
MOST_EVIDENCE = 10.0
# Traffic is garbage when this much more of it has no regression to learn, and next to none has a new one.
GARBAGE_RISE, LEAST_NEW_SHARE = 0.25, 0.05
# A kind has a regression to learn when its features explain this much, beside its unexplained variance.
LEAST_SIGNAL = 0.1
# Statistics are dropped when this share of the tasks in them now belongs to another kind.
MOST_MISFILED = 0.02
# Statistics that hold hardly more than the sample start afresh from it, as classified by the new model.
LEAST_SURPLUS = 1.1
# An absent kind keeps this much of its weight, so that its tasks are answered well if they come back.
DORMANT_WEIGHT, LEAST_WEIGHT = 0.1, 1e-4


def refit(job: Job | EventJob) -> Outcome:
    """Never raises, and never gives a model that a worker could not read."""
    start = time.perf_counter()
    try:
        outcome = refit_events(job) if isinstance(job, EventJob) else _refit_tasks(job)
        if outcome.model is not None:
            decode_model(encode_model(outcome.model))
    except TooLittleData as error:
        outcome = Outcome(Verdict.TOO_FEW, str(error))
    except Exception as error:
        outcome = Outcome(Verdict.FAILED, f"{type(error).__name__}: {error}")
    return replace(outcome, seconds=time.perf_counter() - start)


def _refit_tasks(job: Job) -> Outcome:
    sample, incumbent = job.sample, job.incumbent
    screening = Screening.of(incumbent, sample.tasks, job.options)
    if not screening.kept.all():
        job = replace(job, sample=sample.take(screening.kept))
    outcome = _first_fit(job) if incumbent is None else _next_fit(job, replace(incumbent, quarantined=()))
    outcome = screening.carried(outcome, sample.tasks, job.next_id)
    return outcome.with_examples(incumbent, job.sample.tasks, job.sample.digests)


def _first_fit(job: Job) -> Outcome:
    """It holds tasks out too, or it would have seen those on which its successors are judged against it."""
    everything = np.ones(len(job.sample.tasks), bool)
    tasks = _chosen(job.sample.tasks, ~_held_out(job, None, everything, draws_of(job.sample.digests)))
    model = estimate(tasks, job.options)
    model = inherit_ids(model, None, tasks.x, job.next_id)
    seeds = gather(model, tasks, classify(model, tasks))
    return Outcome(Verdict.PUBLISHED, training=model.training, model=model, seeds=seeds)


def _next_fit(job: Job, incumbent: Model) -> Outcome:
    """Fit the tasks of the kinds that are still about, judge the result, and carry the absent kinds over."""
    tasks, draws = job.sample.tasks, draws_of(job.sample.digests)
    recent = recent_of(job.sample, job.changed_at)
    before = Traffic.of(incumbent, tasks, recent)
    absent = before.absent(np.isin(incumbent.ids, job.dormant)) | before.foreign
    present = incumbent if absent.all() else incumbent.take(~absent)
    current = recent if before.foreign else ~_drawn_from(before, absent, draws)
    held_out = current & _held_out(job, incumbent, current, draws)
    training = _chosen(tasks, current & ~held_out)

    candidate = _estimate(job, training, present)
    candidate = inherit_ids(candidate, incumbent, probe_of(candidate, training.x), job.next_id)
    kept = _chosen(tasks, current)
    after = Traffic.of(candidate, kept, recent[current])
    if job.may_reject and before.shifted:
        telling = _telling(candidate, kept, after, probe_of(incumbent, tasks.x[~recent[tasks.owner]]))
        if share := _garbage_share(before, after, candidate.ids >= job.next_id, telling):
            reason = f"{share:.0%} of recent tasks follow no regression"
            return Outcome(Verdict.GARBAGE, reason, training=candidate.training)

    absent &= ~np.isin(incumbent.ids, candidate.ids)
    misfiled = _misfiled(job, incumbent, candidate, before.membership[current], after, current, absent)
    candidate, seeds = _sharpened(candidate, training, job.statistics, misfiled)
    if objection := _objection(candidate, present, tasks.take(held_out)):
        return Outcome(Verdict.WITHHELD, objection, training=candidate.training)
    if after.shifted:
        candidate = replace(candidate, weights=after.recent_weights)

    # A fixed number of kinds leaves no room for absent ones.
    dormant = absent & ~np.isin(incumbent.ids, job.overdue) & (job.options.k is None)
    dormant &= candidate.family.name == incumbent.family.name  # or their lines are on another scale
    if dormant.any():
        weights = np.maximum(DORMANT_WEIGHT * before.earlier_weights[dormant], LEAST_WEIGHT)
        candidate = with_kinds(candidate, incumbent.take(dormant), weights)
    purged = np.flatnonzero(_drawn_from(before, absent & ~dormant, draws) & ~recent)
    return Outcome(
        Verdict.PUBLISHED,
        training=candidate.training,
        model=candidate,
        seeds=seeds,
        dormant=incumbent.ids[dormant].tolist(),
        purged=[job.sample.digests[task] for task in purged],
    )


def _chosen(tasks: Tasks, marked: Mask) -> Tasks:
    count = int(marked.sum())
    return tasks.between(0, count) if marked[:count].all() else tasks.take(marked)


def _estimate(job: Job, training: Tasks, present: Model) -> Model:
    """Refit after refit of a changing sample, chance alone would add kinds, so more must earn a margin."""
    warm = present if present.training.tasks >= LEAST_WARM_TASKS else None
    candidate = estimate(training, job.options, warm)
    if candidate.kinds <= present.kinds or job.clock < 2 * len(job.sample.tasks):
        return candidate
    plainer = estimate(training, replace(job.options, k=present.kinds), present)
    gain = np.sum(classify(candidate, training).log_likelihood - classify(plainer, training).log_likelihood)
    price = (training.features + 3) / 2 * np.log(len(training)) + BIRTH_MARGIN
    return candidate if gain > price else replace(plainer, training=candidate.training)


def _drawn_from(traffic: Traffic, kinds: Mask, draws: Floats) -> Mask:
    """The tasks of these kinds, each by its probability. Taking the likeliest would bias those that stay."""
    drawn: Mask = draws[:, 1] < traffic.membership[:, :-1] @ kinds
    return drawn


def _held_out(job: Job, incumbent: Model | None, current: Mask, draws: Floats) -> Mask:
    """By hash, so that a task held out from this candidate was held out from those before it."""
    if incumbent and len(current) < incumbent.training.tasks / 2:
        return draws[:, 2] < THIN_HELD_OUT_SHARE
    heavy = job.sample.tasks.sizes >= job.options.heavy_rows
    peers = np.where(heavy, np.sum(current & heavy), np.sum(current & ~heavy))
    held_out: Mask = (draws[:, 2] < HELD_OUT_SHARE) & (peers >= LEAST_JUDGED)
    return held_out


def _objection(candidate: Model, incumbent: Model, held_out: Tasks) -> str | None:
    """Why the candidate is clearly worse: by two paired standard errors of held-out log-likelihood."""
    # A density can't be set against a probability. The fit has compared the families by their errors.
    if len(held_out) < 2 or candidate.family.discrete != incumbent.family.discrete:
        return None
    gains = classify(candidate, held_out).log_likelihood - classify(incumbent, held_out).log_likelihood
    gains = np.clip(gains, -MOST_EVIDENCE, MOST_EVIDENCE)
    gain, error = gains.mean(), gains.std(ddof=1) / np.sqrt(len(gains))
    if gain < -2 * error:
        return f"it is worse by {-gain:.2g} ± {error:.1g} nats a task on {len(gains)} held-out tasks"
    return None


def _telling(model: Model, tasks: Tasks, traffic: Traffic, usual: Floats) -> Mask:
    """Which kinds have a regression that says something, both of their own rows and of usual ones."""
    fitted = bounded(tasks.x, model.centre) @ model.coefficients.T
    weights = np.where(traffic.membership[:, :-1] > 0.5, 1, 1e-100)[tasks.owner]
    signal = np.average((fitted - np.average(fitted, axis=0, weights=weights)) ** 2, axis=0, weights=weights)
    signal = np.minimum(signal, np.var((usual - model.centre) @ model.coefficients.T, axis=0))
    telling: Mask = signal > LEAST_SIGNAL * variances_of(model, usual)
    return telling


def _garbage_share(before: Traffic, after: Traffic, born: Mask, telling: Mask) -> float:
    """The share of recent tasks that are garbage, if that is all the news that they bring; else 0."""
    share = float(after.recent[-1] + after.recent[:-1] @ (born & ~telling))
    risen = share - before.earlier[-1] > GARBAGE_RISE
    return share if risen and after.recent[:-1] @ (born & telling) < LEAST_NEW_SHARE else 0.0


def _misfiled(
    job: Job, incumbent: Model, candidate: Model, was: Floats, after: Traffic, current: Mask, absent: Mask
) -> list[int]:
    """The ids of kinds that lose tasks to a newborn kind, or that inherit those of a kind merged away."""
    settled = ~job.sample.fresh[current]
    flow = was[settled, :-1].T @ after.membership[settled, :-1]  # (old kinds, new kinds)
    born, merged = candidate.ids >= job.next_id, ~np.isin(incumbent.ids, candidate.ids) & ~absent
    givers = incumbent.ids[flow @ born > MOST_MISFILED * flow.sum(axis=1)]
    heirs = candidate.ids[merged @ flow > MOST_MISFILED * flow.sum(axis=0)]
    return [*givers.tolist(), *heirs.tolist()]


def _sharpened(
    candidate: Model, training: Tasks, statistics: Statistics | None, misfiled: list[int]
) -> tuple[Model, Statistics]:
    """The candidate improved by the statistics, and the sample's own for each kind that has none to trust."""
    sample = gather(candidate, training, classify(candidate, training))
    if statistics is None:
        return candidate, sample
    statistics = statistics.take(~np.isin(statistics.ids, misfiled))
    sharper, contradicted = sharpen(candidate, statistics, sample)
    rows = (candidate.ids[:, None] == statistics.ids) @ statistics.rows
    return sharper, sample.take(contradicted | (rows < LEAST_SURPLUS * sample.rows))
