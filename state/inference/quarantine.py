"""Telling the tasks of quarantined kinds, and answering them as outliers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..features.encoding import Encoding
from ..model.densities import normalise
from ..model.kinds import Model, Quarantined
from ..options import PredictOptions
from ..tasks import Floats, Ints, Mask, Rows, Tasks
from .posterior import Posterior, classify
from .prediction import Answers, predict


def as_seen_by(kind: Model, model: Model, tasks: Tasks) -> Tasks | None:
    """The model's tasks with the features that a quarantined kind had, or None if it is of another stream."""
    if not (kind.encoding and model.encoding):
        return tasks if kind.features == model.features else None
    if kind.encoding.target != model.encoding.target:
        return None
    places = {name: place for place, name in enumerate(model.feature_names)}
    x = np.tile(kind.centre, (len(tasks.y), 1))
    for column, name in enumerate(kind.feature_names):
        if name in places:
            x[:, column] = tasks.x[:, places[name]]
    return replace(tasks, x=x, levels=_recoded(tasks.levels, model.encoding, kind.encoding))


def _recoded(levels: Ints | None, source: Encoding, target: Encoding) -> Ints | None:
    """The codes of crossed levels in another encoding."""
    if levels is None or not target.crossed:
        return None
    known = {column.name: (column, codes) for column, codes in zip(source.crossed, levels.T, strict=True)}
    recoded = np.full((len(levels), len(target.crossed)), -1)
    for place, column in enumerate(target.crossed):
        if column.name in known:
            theirs, codes = known[column.name]
            used, which = np.unique(codes, return_inverse=True)
            names = [theirs.levels[code] if 0 <= code < len(theirs.levels) else "" for code in used.tolist()]
            recoded[:, place] = column.codes(names)[which]
    return recoded


def log_likelihoods(entries: Sequence[Quarantined], model: Model, tasks: Tasks, usual: Posterior) -> Floats:
    """(entries + 1, tasks): under each of these kinds, and last under the model, whose posterior is given."""
    found = np.full((len(entries), len(tasks)), -np.inf)
    for place, entry in enumerate(entries):
        if (seen := as_seen_by(entry.kind, model, tasks)) is not None:
            found[place] = classify(entry.kind, seen).log_likelihood
    return np.vstack([found, usual.log_likelihood])


def screened(model: Model, tasks: Tasks, posterior: Posterior) -> Posterior:
    """With each task's probability of a quarantined kind added to that of being an outlier."""
    if not (entries := model.in_quarantine):
        return posterior
    likelihoods = log_likelihoods(entries, model, tasks, posterior)
    return replace(posterior, outlier=with_quarantined(model, likelihoods, posterior.outlier))


def with_quarantined(model: Model, likelihoods: Floats, outlier: Floats) -> Floats:
    """The same from what `log_likelihoods` gives."""
    shares = np.array([entry.share for entry in model.in_quarantine])
    priors = np.log(np.append(shares, max(1 - shares.sum(), shares.min())))
    return np.asarray(1 - normalise(likelihoods + priors[:, None])[0][-1] * (1 - outlier))


def is_caught(before: Floats, outlier: Floats) -> Mask:
    """Which tasks are outliers by the quarantine."""
    return np.asarray((outlier > 0.5) & (before < 0.99))


def predict_screened(model: Model | None, tasks: Tasks, queries: Rows, options: PredictOptions) -> Answers:
    """A task that the quarantine makes an outlier is answered as any other outlier is."""
    answers = predict(model, tasks, queries, options)
    if model is None or answers.posterior is None or not model.in_quarantine:
        return answers
    posterior = screened(model, tasks, answers.posterior)
    if len(caught := np.flatnonzero(is_caught(answers.posterior.outlier, posterior.outlier))):
        own = predict(replace(model, outlier_share=1.0), tasks.take(caught), queries.take(caught), options)
        answers.coefficients[caught], answers.intercepts[caught] = own.coefficients, own.intercepts
        rows, _ = queries.locate(caught)
        for name in ("prediction", "lower", "upper", "p_value", "quantiles"):
            if (values := getattr(answers, name)) is not None:
                values[..., rows] = getattr(own, name)
    return replace(answers, posterior=posterior)
