"""One refit of a stream of events: a check, an update or a search, as `pace` tells, and its verdict."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ..estimation.effects import QUERIES, with_effects
from ..estimation.moving.rerun import Sharing
from ..estimation.moving.update import Update, update
from ..estimation.pipeline import estimate
from ..estimation.shape.candidates import rival_family
from ..estimation.unexplained import with_unexplained
from ..features.discovery import COPIES, MIRRORS, mirrors
from ..features.encoding import Encoding, NumberColumn
from ..features.named import NO_FIELD
from ..features.usual import are_outgrown, usual_fields
from ..inference.posterior import bounded, classify
from ..inference.prediction import predict
from ..model.kinds import Model
from ..options import PredictOptions
from ..tasks import Floats, Ints, Tasks, spans_of
from ..wording import named, quote
from .event_sample import MOST_EVENTS, EventSample, ids_in
from .jobs import MOST_UPDATES, EventJob, Outcome, Pace, Verdict, more_outliers
from .kind_ids import inherit_ids_by_members
from .screening import Screening

# A model of fewer events is rough, and every refit is worth its time. What only a search chooses is open
# again each time that the events have grown by this factor, up to so many.
YOUNG_EVENTS, GROWN, SETTLED_EVENTS = 2_000, 3, 4_800
STICKY_EVENTS = 500  # a model of so many keeps its family, unless another is clearly better
# A search finds fewer outliers than the update after it. For so many updates after a search, the outliers'
# share may creep up by this much, as their tasks grow longer.
CREEPING_UPDATES, OUTLIERS_CREEP = 6, 0.05
# An update must gain so many nats an event, which is about that share of the error, or so change the
# intervals' width. One that gains this many has met kinds that are not what they were.
LEAST_GAIN, LEAST_STRETCH, UPHEAVAL = 0.01, 0.05, 0.25
# Models are compared on the last events of each task: this share of them, and so many in all at most.
JUDGED_SHARE, MOST_JUDGED = 0.25, 2_000
# One event's vote is clipped at this quantile of all, so that garbage can't decide.
VOTE_QUANTILE = 0.9
QUICK_QUERIES = 1_000  # for the effects of a model that the next refit may soon replace


def refit_events(job: EventJob) -> Outcome:
    changes = job.incumbent.dynamics.changes if job.incumbent and job.incumbent.dynamics else ()
    job = replace(job, options=job.options.resolved(automatic=True), changes=changes)
    columns = job.incumbent.encoding.columns if job.incumbent and job.incumbent.encoding else ()
    if job.forced or not all(job.roles.chooses(column.name) for column in columns):
        job = replace(job, forced=True, overdue=True, pace=Pace())
    lasts = job.overdue
    incumbent, pace, latest = job.incumbent, job.pace, EventSample.to_check(job)
    if incumbent and pace.checks and pace.usual and not job.overdue:
        if latest.fitness(incumbent).is_worse(pace.usual):
            job = replace(job, overdue=True)
        elif not latest.has_news(incumbent):
            reason = "the model fits the latest events as it did"
            pace = replace(pace, checks=pace.checks - 1)
            return _with_ranges(Outcome(Verdict.UNCHANGED, reason, pace=pace), latest)
    sample = EventSample.to_fit(job)
    if incumbent and not job.overdue and _is_premature(incumbent, sample):
        return Outcome(Verdict.UNCHANGED, "no task has a second event yet", pace=pace)
    if (change := sample.change_of_unit()) is not None:
        job = replace(job, incumbent=None, changes=(*changes, change), pace=Pace())
        sample, latest = replace(sample, job=job).current, replace(latest, job=job).current
    outcome = _refit(job, sample)
    if model := outcome.model:
        if incumbent and change is not None:
            model = replace(model, quarantined=incumbent.quarantined)
        model = _with_notes(model.with_dynamics(changes=job.changes), sample, lasts)
        outcome = replace(outcome, model=model, is_afresh=change is not None)
    else:
        outcome = _with_ranges(outcome, latest)
    if outcome.pace.checks and (model := outcome.model or incumbent):
        return replace(outcome, pace=replace(outcome.pace, reached=latest.reach, usual=latest.fitness(model)))
    return outcome


def _is_premature(incumbent: Model, sample: EventSample) -> bool:
    """Until a task has two events nothing can move, so a refit waits for four times the events."""
    rows = incumbent.training.rows
    return sample.whole and len(sample) == len(sample.job.windows) and rows < len(sample) < 4 * rows


def _refit(job: EventJob, sample: EventSample) -> Outcome:
    incumbent, encoding, tasks = job.incumbent, sample.encoding, sample.encoded
    if incumbent is None:
        outcome = _published(job, _fit(job, tasks, encoding), tasks, None, fruitful=True)
        return outcome.with_examples(None, tasks, sample.digests)

    before = tasks if encoding == incumbent.encoding else sample.tasks(incumbent.encoding)
    screening = Screening.of(incumbent, before, job.options)
    kept, thin = screening.kept, sample.whole and len(sample) < min(incumbent.training.rows, MOST_EVENTS) / 2
    job, sound = replace(job, incumbent=replace(incumbent, quarantined=())), tasks.take(kept)
    young = min(len(sample), 2 * incumbent.training.rows) < YOUNG_EVENTS
    # Trees gain from every new event.
    lively = sample.whole and bool(incumbent.dynamics and incumbent.dynamics.correction)
    events = np.array([max(incumbent.training.rows, 1), len(sample)])
    stages = np.log(events / SETTLED_EVENTS) // np.log(GROWN)
    is_open = job.forced or job.pace.updates >= MOST_UPDATES or stages[0] < min(stages[1], 0)
    eager = replace(job, overdue=job.overdue or lively or young)
    result = None if thin or is_open else _updated(eager, sound, encoding)
    result = result or _challenge(job, sound, before.take(kept), encoding, thin)
    if is_open and not thin and result.model is None:
        result = _updated(replace(eager, pace=replace(job.pace, updates=0)), sound, encoding) or result
    outcome = screening.carried(result, tasks, job.next_id)
    if young or lively or thin:
        outcome = replace(outcome, pace=outcome.pace.hurried())
    return outcome.with_examples(incumbent, sound, list(compress(sample.digests, kept)))


def _updated(job: EventJob, tasks: Tasks, encoding: Encoding) -> Outcome | None:
    """None if a search is called for."""
    incumbent = job.incumbent
    assert incumbent is not None
    if not _can_update(job, incumbent, tasks, encoding):
        return None
    known = {name: place for place, name in enumerate(incumbent.feature_names)}
    places = [known.get(name) for name in encoding.feature_names]
    found = update(incumbent, replace(tasks, levels=None), places, job.options, _sharing(job, encoding))
    usual = incumbent.outlier_share + OUTLIERS_CREEP * (job.pace.updates < CREEPING_UPDATES)
    if job.pace.updates and more_outliers(found.model.outlier_share, usual, len(tasks)):
        return None
    model = replace(found.model, encoding=encoding)
    model = inherit_ids_by_members(model, found.members, (incumbent.ids, found.earlier), job.next_id)
    regrouped = set(model.ids) != set(incumbent.ids)
    fruitful = regrouped or model.feature_names != incumbent.feature_names or _is_better(found, incumbent)
    pace = job.pace.after(searched=False, fruitful=fruitful)
    if not (fruitful or job.overdue or model.training.rows >= 2 * incumbent.training.rows):
        reason = "a new model would answer no better"
        return Outcome(Verdict.UNCHANGED, reason, training=model.training, pace=pace)
    if regrouped or found.gain > UPHEAVAL or incumbent.unexplained_ids:
        model = with_unexplained(model, tasks, job.options.seed)
    return Outcome(Verdict.PUBLISHED, training=model.training, model=model, pace=pace)


def _can_update(job: EventJob, model: Model, tasks: Tasks, encoding: Encoding) -> bool:
    """Whether all that only a search chooses still suits the options and the events."""
    options, dynamics, family = job.options, model.dynamics, model.family
    if dynamics is None or tasks.times is None or len(tasks) < 2:
        return False
    curved = bool(model.shape and model.shape.curve)
    assert model.encoding is not None
    if options.family == "auto":
        rival = rival_family(tasks)
        suits = not family.named and family.name in ("gaussian", rival and rival.name)
    else:
        suits = family.name == options.family and (family.named or model.shape is None)
    return (
        suits
        and _frame_of(encoding) == _frame_of(model.encoding)
        and model.kinds <= (options.k or model.kinds)
        and not (curved and (options.curves == "none" or model.feature_names != encoding.feature_names))
        and not (options.spread == "none" and not dynamics.parts)
    )


def _frame_of(encoding: Encoding) -> tuple[object, ...]:
    shaping = encoding.usual_weight is None, encoding.usual_offset is None
    return encoding.time, encoding.calendar, encoding.weight, encoding.offset, shaping


def _is_better(found: Update, incumbent: Model) -> bool:
    new, old = found.model.dynamics, incumbent.dynamics
    assert new is not None and old is not None
    stretched = abs(np.log(new.stretch / old.stretch)) > LEAST_STRETCH
    keys = [each.shared.keys if each.shared else () for each in (new, old)]
    same_parts = keys[0] == keys[1] and (new.correction is None) == (old.correction is None)
    return found.gain > LEAST_GAIN or stretched or not same_parts


def _challenge(job: EventJob, tasks: Tasks, before: Tasks, encoding: Encoding, thin: bool) -> Outcome:
    """A model that was fitted to far more events gives way only to one that beats it on unseen events."""
    assert job.incumbent is not None
    incumbent, judged = job.incumbent, _judged(tasks)
    unjudged = tasks.keep_rows(~np.isin(np.arange(len(tasks.y)), judged)) if thin else tasks
    candidate = _fit(job, unjudged, encoding)
    gain, error = _gain(_misses(incumbent, before, judged), _misses(candidate, tasks, judged))
    if gain < (2 if thin else -2) * error and not job.forced:
        how = "is not clearly better than a model of far more events" if thin else "is clearly worse"
        reason, pace = f"it {how} on the latest {len(judged)} events", job.pace.after(not thin, False)
        return Outcome(Verdict.WITHHELD, reason, training=candidate.training, pace=pace)
    return _published(job, _fit(job, tasks, encoding) if thin else candidate, tasks, before, gain > 2 * error)


def _fit(job: EventJob, tasks: Tasks, encoding: Encoding) -> Model:
    warm = job.incumbent
    family = warm.family.name if warm and warm.training.rows >= STICKY_EVENTS else None
    if not (warm and warm.encoding and warm.encoding.feature_names == encoding.feature_names):
        warm = None
    warm, sharing = warm if len(tasks.y) >= YOUNG_EVENTS else None, _sharing(job, encoding)
    # With times, shared levels do what crossed effects would.
    tasks = tasks if tasks.times is None else replace(tasks, levels=None)
    return replace(estimate(tasks, job.options, warm, family=family, sharing=sharing), encoding=encoding)


def _sharing(job: EventJob, encoding: Encoding) -> Sharing:
    model = job.incumbent
    has_link = bool(model and model.family.name != "gaussian")
    return Sharing(ids_in(encoding), model.shared if model else None, has_link)


def _published(job: EventJob, model: Model, tasks: Tasks, before: Tasks | None, fruitful: bool) -> Outcome:
    old = job.incumbent
    was = None if old is None or before is None else (old.ids, classify(old, before).membership)
    model = inherit_ids_by_members(model, classify(model, tasks).membership, was, job.next_id)
    return Outcome(
        Verdict.PUBLISHED, training=model.training, model=model, pace=job.pace.after(True, fruitful)
    )


def _judged(tasks: Tasks) -> Ints:
    """The rows to compare models on. Of tasks with few rows, some give their last one and others none."""
    left = tasks.offsets[1:][tasks.owner] - np.arange(len(tasks.y))  # 1 for a task's last row
    share = min(JUDGED_SHARE, MOST_JUDGED / max(len(tasks.y), 1))
    quota = np.diff(np.floor(share * tasks.offsets))
    return np.flatnonzero(left <= quota[tasks.owner])


def _misses(model: Model, tasks: Tasks, judged: Ints) -> Floats:
    """The squared error of each judged row, when predicted from its task's rows before it."""
    if model.dynamics and tasks.times is not None:
        # A query sees the labels up to its time, so one pass serves.
        asked = tasks.regrouped(judged, np.searchsorted(judged, tasks.offsets))
        known, asked = tasks, replace(asked, times=np.nextafter(tasks.times[judged], -np.inf))
    else:
        starts = tasks.offsets[tasks.owner[judged]]
        rows, offsets = spans_of(starts, judged - starts)
        known, asked = tasks.regrouped(rows, offsets), tasks.regrouped(judged, np.arange(len(judged) + 1))
    return bounded(predict(model, known, asked, PredictOptions()).prediction, bounded(asked.y, 0.0)) ** 2


def _gain(before: Floats, after: Floats) -> tuple[float, float]:
    """How much smaller the later misses are, and the standard error of that."""
    if len(before) < 2:
        return -1.0, np.inf
    votes = before - after
    limit = np.quantile(np.abs(votes), VOTE_QUANTILE)
    votes = np.clip(votes, -limit, limit)
    return float(votes.mean()), float(votes.std(ddof=1) / np.sqrt(len(votes)))


def _with_notes(model: Model, sample: EventSample, lasts: bool) -> Model:
    """Of its fields: what is usual, what each adds, and which give the target away."""
    assert model.encoding
    encoding, rows = model.encoding, sample.rows
    leaks = [
        f"The field {quote(name)} {COPIES}, so it is unused ({named('features')} can name it all the same)"
        for name, reason in encoding.unused.items()
        if reason.endswith(COPIES)
    ] + [
        f"The field {quote(column.name)} {MIRRORS}: unless it is known before the label, leave it out"
        for column in encoding.columns
        if isinstance(column, NumberColumn)
        and mirrors((field := rows.fields.get(column.name, NO_FIELD)).numbers, rows.labels[field.rows])
    ]
    others = [text for text in model.training.warnings if COPIES not in text and MIRRORS not in text]
    usual = usual_fields(rows, sample.offsets, encoding)
    model = replace(model, training=replace(model.training, usual=usual, warnings=(*others, *leaks)))
    return with_effects(model, sample.encoded, QUERIES if lasts else QUICK_QUERIES)


def _with_ranges(outcome: Outcome, latest: EventSample) -> Outcome:
    """A model that stays is published again if a field has crept out of its range."""
    model = latest.job.incumbent
    if not (model and model.encoding and are_outgrown(model.training.usual, latest.rows)):
        return outcome
    sample = EventSample.to_fit(latest.job)
    training = replace(model.training, usual=usual_fields(sample.rows, sample.offsets, model.encoding))
    if are_outgrown(training.usual, latest.rows):
        return outcome
    return replace(outcome, verdict=Verdict.PUBLISHED, model=replace(model, training=training))
