"""One refit of a stream of events: learn the encoding, fit the tasks' windows, and judge the result."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress, cycle, islice

import numpy as np

from ..estimation.pipeline import estimate
from ..features.discovery import Roles, discover
from ..features.encoding import Encoding
from ..features.window import Window
from ..inference.posterior import bounded, classify
from ..inference.prediction import predict
from ..model.kinds import Model
from ..options import PredictOptions
from ..storage.windows import decode_window
from ..tasks import Floats, Ints, Tasks, offsets_of
from .examples import with_examples
from .jobs import EventJob, Outcome, Verdict
from .kind_ids import inherit_ids_by_members
from .screening import Screening

# A refit takes whole tasks until it has this many events, which bounds its time.
MOST_EVENTS = 60_000
# A model of fewer events is too rough to start from.
LEAST_WARM_EVENTS = 2_000
# Models are compared on the last events of each task: this share of them, and so many in all at most.
JUDGED_SHARE, MOST_JUDGED = 0.25, 2_000
# One event's vote is clipped at this quantile of all, so that garbage can't decide.
VOTE_QUANTILE = 0.9


def refit_events(job: EventJob) -> Outcome:
    window, offsets, digests = _sample(job.windows)
    incumbent = job.incumbent
    encoding = _encoding(job.roles, window, offsets, incumbent)
    tasks = _tasks(window, offsets, encoding)
    if incumbent is None:
        return with_examples(_published(job, _fit(job, tasks, encoding), tasks, None), None, tasks, digests)

    before = _tasks(window, offsets, incumbent.encoding)
    screening = Screening.of(incumbent, before, job.options.resolved(automatic=True))
    kept, thin = screening.kept, len(window) < min(incumbent.training.rows, MOST_EVENTS) / 2
    job = replace(job, incumbent=replace(incumbent, quarantined=()))
    outcome = _challenge(job, tasks.take(kept), before.take(kept), encoding, thin)
    outcome = screening.carried(outcome, tasks, job.next_id)
    return with_examples(outcome, incumbent, tasks.take(kept), list(compress(digests, kept)))


def _challenge(job: EventJob, tasks: Tasks, before: Tasks, encoding: Encoding, thin: bool) -> Outcome:
    """A model that was fitted to far more events gives way only to one that beats it on unseen events."""
    assert job.incumbent is not None
    incumbent, judged = job.incumbent, _judged(tasks)
    candidate = _fit(
        job, tasks.keep_rows(~np.isin(np.arange(len(tasks.y)), judged)) if thin else tasks, encoding
    )
    gain, error = _gain(_misses(incumbent, before, judged), _misses(candidate, tasks, judged))
    if gain < (2 if thin else -2) * error:
        how = "is not clearly better than a model of far more events" if thin else "is clearly worse"
        reason = f"it {how} on the latest {len(judged)} events"
        return Outcome(Verdict.WITHHELD, reason, training=candidate.training)
    return _published(job, _fit(job, tasks, encoding) if thin else candidate, tasks, before)


def _sample(stored: dict[bytes, bytes]) -> tuple[Window, Ints, list[bytes]]:
    """The events of the first tasks, and their offsets and digests. A lone task counts as two halves."""
    windows, events = [], 0
    for data in stored.values():
        windows.append(decode_window(data))
        if (events := events + len(windows[-1])) >= MOST_EVENTS:
            break
    sizes = [len(window) for window in windows] if len(windows) > 1 else [events // 2, events - events // 2]
    return Window.concatenate(windows), offsets_of(sizes), list(islice(cycle(stored), len(sizes)))


def _encoding(roles: Roles, window: Window, offsets: Ints, incumbent: Model | None) -> Encoding:
    owner = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    return discover(roles, window.fields, owner, window.calendar, incumbent.encoding if incumbent else None)


def _tasks(window: Window, offsets: Ints, encoding: Encoding | None) -> Tasks:
    return replace(window.encoded(encoding), offsets=offsets)


def _fit(job: EventJob, tasks: Tasks, encoding: Encoding) -> Model:
    warm = job.incumbent
    if not (warm and warm.encoding and warm.encoding.feature_names == encoding.feature_names):
        warm = None
    model = estimate(
        tasks, job.options.resolved(automatic=True), warm if len(tasks.y) >= LEAST_WARM_EVENTS else None
    )
    return replace(model, encoding=encoding)


def _published(job: EventJob, model: Model, tasks: Tasks, before: Tasks | None) -> Outcome:
    was = (
        None
        if job.incumbent is None or before is None
        else (job.incumbent.ids, classify(job.incumbent, before).membership)
    )
    model = inherit_ids_by_members(model, classify(model, tasks).membership, was, job.next_id)
    return Outcome(Verdict.PUBLISHED, training=model.training, model=model)


def _judged(tasks: Tasks) -> Ints:
    """The rows to compare models on. Of tasks with few rows, some give their last one and others none."""
    left = tasks.offsets[1:][tasks.owner] - np.arange(len(tasks.y))  # 1 for a task's last row
    share = min(JUDGED_SHARE, MOST_JUDGED / max(len(tasks.y), 1))
    quota = np.diff(np.floor(share * tasks.offsets))
    return np.flatnonzero(left <= quota[tasks.owner])


def _misses(model: Model, tasks: Tasks, judged: Ints) -> Floats:
    """The squared error of each judged row, when predicted from its task's rows before it."""
    starts = tasks.offsets[tasks.owner[judged]]
    offsets = offsets_of(judged - starts)
    known = tasks.regrouped(
        np.repeat(starts - offsets[:-1], judged - starts) + np.arange(offsets[-1]), offsets
    )
    asked = tasks.regrouped(judged, np.arange(len(judged) + 1))
    return bounded(predict(model, known, asked, PredictOptions()).prediction, bounded(asked.y, 0.0)) ** 2


def _gain(before: Floats, after: Floats) -> tuple[float, float]:
    """How much smaller the later misses are, and the standard error of that."""
    if len(before) < 2:
        return -1.0, np.inf
    votes = before - after
    limit = np.quantile(np.abs(votes), VOTE_QUANTILE)
    votes = np.clip(votes, -limit, limit)
    return float(votes.mean()), float(votes.std(ddof=1) / np.sqrt(len(votes)))
