"""The one path from whole tasks to their answers: for task messages, `taskmix predict` and the library.

A task that breaks the predictor is kept from taking the others with it.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from taskmix.state.inference.explaining import explained
from taskmix.state.inference.prediction import possible_means
from taskmix.state.inference.quarantine import predict_screened
from taskmix.state.model.kinds import Model
from taskmix.state.tasks import Ints

from ..settings import Settings
from ..wire.refusals import Reason, Refusal
from ..wire.replies import Prediction, Replies
from ..wire.requests import Requests
from .appends import Appends, steps_of
from .context import Context

log = logging.getLogger(__name__)
T = TypeVar("T")


def answer(model: Model | None, requests: Requests, settings: Settings, seen: Ints | None = None) -> Replies:
    """Answer tasks from their rows. For growing tasks, `seen` is how many rows each has been sent."""
    answers = predict_screened(model, requests.tasks, requests.queries, settings.predict)
    if model is None:
        numbers = possible_means(answers.numbers, settings.fit.family)
        prediction, lower, upper = numbers[:3]
        answers = replace(answers, prediction=prediction, lower=lower, upper=upper, quantiles=numbers[3:])
    values = [answers.coefficients, answers.intercepts, answers.numbers]
    if answers.posterior:
        values += [answers.posterior.probabilities, answers.posterior.outlier]
    if not all(np.isfinite(value).all() for value in values):
        raise FloatingPointError("the answer is not finite")
    heavy = (requests.tasks.sizes if seen is None else seen) >= settings.fit.heavy_rows
    options, rows = settings.predict, (requests.tasks, requests.queries)
    explanation = explained(model, *rows, answers, options) if options.explain else None
    masses = list(options.masses)
    return Replies(requests.ids, answers, requests.queries, heavy, model, seen, explanation, masses)


def answer_in_order(
    model: Model, batches: Iterable[Requests], settings: Settings
) -> Iterator[tuple[Requests, list[Prediction]]]:
    """Each batch with its predictions. An append is answered from its task's rows so far, as by a worker."""
    appends = Appends(Context(settings))
    for batch in batches:
        numbered = replace(batch, messages=np.arange(len(batch)))
        growing = batch.append | batch.forget
        parts: list[tuple[Requests, Ints | None]] = [(numbered.take(~growing), None)]
        steps = steps_of(numbered.take(growing))
        while steps:
            with appends.all_or_nothing():
                (grown,), _ = appends.apply(steps, model.features, now=0.0)
            parts.append((grown.requests, grown.seen))
            steps = steps[len(grown.steps) :]
        found: dict[int, Prediction] = {}
        for part, seen in parts:
            if len(part):
                predictions = answer(model, part, settings, seen).predictions()
                found.update(zip(part.messages.tolist(), predictions, strict=True))
        yield batch, [found[task] for task in range(len(batch))]


def isolated(
    count: int, attempt: Callable[[int, int], tuple[int, T]], give_up: Callable[[int, Refusal], None]
) -> Iterator[T]:
    """Results for all of `count` tasks, in order. A run that raises is halved until the culprit stands alone.

    `attempt(start, stop)` returns how far it got, and its result.
    """
    start, size = 0, count
    while start < count:
        size = min(size, count - start)
        try:
            start, result = attempt(start, start + size)
        except Exception as error:
            if size == 1:
                give_up(start, our_fault(error))
                start += 1
            size = max(size // 2, 1)
        else:
            size = min(2 * size, count)
            yield result


def our_fault(error: Exception) -> Refusal:
    log.error("A task could not be answered: %r", error)
    return Refusal(Reason.INTERNAL, f"the task could not be answered ({error!r}): report this as a bug")
