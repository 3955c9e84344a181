"""Does taskmix help on these tasks? Few-shot error on held-out tasks, beside two plain regressions."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from taskmix.reports.baselines import Regression, least_squares
from taskmix.reports.formatting import columns, error_figure
from taskmix.state.errors import TooLittleData
from taskmix.state.estimation.advice import advice
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.posterior import bounded
from taskmix.state.inference.prediction import predict
from taskmix.state.model.kinds import Model
from taskmix.state.options import FitOptions, PredictOptions
from taskmix.state.tasks import Floats, Mask, Rows, Tasks
from taskmix.state.wording import count

Ratios = dict[str, tuple[float, float, float]]  # taskmix's error over each other's, and its 95% bounds

METHODS = ("taskmix", "pooled", "per_task")
KNOWN_ROWS = (0, 1, 2, 3, 5, 8, 16, 32)
FOLDS = 5
LEAST_TASKS = 2 * FOLDS
ENOUGH_HELD_OUT = 500  # further folds would cost a fit each, and barely move the figures
MOST_HELD_OUT = 5000
MOST_QUERIES = 16  # from one task, so that a few large tasks don't decide the result
_FEW_SHOT = 5  # the verdict is for the most known rows, up to this, that half of the tasks can spare


@dataclass(frozen=True)
class Score:
    """How well the other rows of a task are predicted from so many known ones."""

    known_rows: int
    tasks: int
    rmse: dict[str, float]  # by method
    median_error: dict[str, float]
    coverage: float  # of taskmix's interval
    ratio: Ratios  # the geometric mean over tasks, and two standard errors either side


@dataclass(frozen=True)
class Evaluation:
    tasks: int
    held_out: int
    fits: int
    interval: float
    scores: list[Score]
    advice: str | None = None  # on options that would do better


def evaluate(
    tasks: Tasks, fitting: FitOptions, answering: PredictOptions, on_fit: Callable[[int, int], None]
) -> Evaluation:
    """Cross-validate over tasks. `on_fit` is told how many fits are done, and of how many."""
    if len(tasks) < LEAST_TASKS:
        raise TooLittleData(
            f"with {count(len(tasks), 'labelled task')}, too few can be held out: bring {LEAST_TASKS}"
        )
    rng = np.random.default_rng(fitting.seed)
    folds = np.array_split(rng.permutation(len(tasks)), FOLDS)
    folds = [fold[:MOST_HELD_OUT] for fold in folds[: -(-ENOUGH_HELD_OUT // len(folds[0]))]]
    misses, better = defaultdict(list), None
    for done, fold in enumerate(folds):
        on_fit(done, len(folds))
        train, test = tasks.take(np.delete(np.arange(len(tasks)), fold)), tasks.take(fold)
        test = test.regrouped(np.lexsort((rng.random(len(test.y)), test.owner)), test.offsets)
        model, pooled = estimate(train, fitting), least_squares(train.x, train.y)
        better = better if done else advice(model, train, fitting)
        for known in (known for known in KNOWN_ROWS if known < test.sizes.max()):
            misses[known].append(_misses(model, pooled, test.take(test.sizes > known), known, answering))
    scores = [_score(known, *map(np.hstack, zip(*parts, strict=True))) for known, parts in misses.items()]
    return Evaluation(len(tasks), sum(map(len, folds)), len(folds), answering.interval, scores, better)


def _misses(
    model: Model, pooled: Regression, tasks: Tasks, known: int, options: PredictOptions
) -> tuple[Floats, Floats, Mask]:
    """Errors (methods, query rows), their root mean squares (methods, tasks), and the covered rows."""
    place = np.arange(len(tasks.y)) - tasks.offsets[tasks.owner]
    support = tasks.keep_rows(place < known)
    asked = tasks.keep_rows(place >= np.maximum(known, tasks.sizes - MOST_QUERIES)[tasks.owner])
    answers, together = predict(model, support, asked, options), pooled(asked.x)
    alone, plain = together, replace(support, precisions=None)
    if known:
        alone = predict(None, plain, Rows(asked.x, asked.offsets), options).prediction
    errors = bounded(np.array([answers.prediction, together, alone]), bounded(asked.y, 0.0))
    covered = (answers.lower <= asked.y) & (asked.y <= answers.upper)
    return errors, np.sqrt(asked.sums(errors.T**2).T / asked.sizes), covered


def _score(known: int, errors: Floats, by_task: Floats, covered: Mask) -> Score:
    methods = METHODS if known else METHODS[:2]  # with no rows, a task has no regression of its own
    # A lucky error near zero would swamp a mean of logarithms, so errors count from a floor.
    logs = np.log(np.maximum(by_task, max(0.1 * float(np.median(by_task, axis=1).min()), 1e-300)))
    gaps, tasks = logs[0] - logs[1:], by_task.shape[1]
    margins = 2 * gaps.std(axis=1) / np.sqrt(max(tasks - 1, 1))
    rmse = dict(zip(methods, np.sqrt(np.mean(errors**2, axis=1)).tolist(), strict=False))
    medians = dict(zip(methods, np.median(np.abs(errors), axis=1).tolist(), strict=False))
    ratio = ratios(methods[1:], gaps.mean(axis=1), margins)
    return Score(known, tasks, rmse, medians, float(covered.mean()), ratio)


def ratios(rivals: Sequence[str], logs: Floats, margins: Floats) -> Ratios:
    """From their logarithms, and the margins of those."""
    found = np.exp(np.clip(logs[:, None] + np.outer(margins, [0, -1, 1]), -99, 99))
    return dict(zip(rivals, map(tuple, found.tolist()), strict=False))


def best_rival(ratio: Ratios) -> str:
    return max(ratio, key=lambda method: ratio[method][0])


def verdict_on(ratio: Ratios, is_beaten: bool) -> str:
    helps = all(high < 1 for _, _, high in ratio.values())
    return "taskmix helps" if helps else "taskmix does worse" if is_beaten else "No clear gain"


def describe(evaluation: Evaluation) -> str:
    """The scores as a table, and what they come to."""
    labels = [method.replace("_", "-") for method in METHODS]
    rows = [
        ["known", "", "RMSE", "", "", "median error", "", "", f"{100 * evaluation.interval:g}% interval"],
        ["rows", "tasks", *labels, *labels, "covers"],
    ]
    for score in evaluation.scores:
        errors = [
            error_figure(measure[method]) if method in measure else "-"
            for measure in (score.rmse, score.median_error)
            for method in METHODS
        ]
        rows.append([str(score.known_rows), f"{score.tasks:,}", *errors, f"{score.coverage:.1%}"])
    held_out = f"Held out {evaluation.held_out:,} of {count(evaluation.tasks, 'task')}"
    heading = f"{held_out}, in {count(evaluation.fits, 'fit')}. Each is predicted from some of its rows."
    ending = filter(None, [_verdict(evaluation), evaluation.advice])
    return "\n".join([heading, "", *columns(rows, ">" * len(rows[0])), "", *ending])


def _verdict(evaluation: Evaluation) -> str:
    common = (score for score in evaluation.scores if 2 * score.tasks >= evaluation.held_out)
    score = [score for score in common if score.known_rows <= _FEW_SHOT][-1]
    ratio, low, high = score.ratio[rival := best_rival(score.ratio)]
    verdict = verdict_on(score.ratio, low > 1)
    which = "the better of the two plain methods" if score.known_rows else "as no task has a row to spare"
    return (
        f"{verdict}: with {count(score.known_rows, 'known row')}, a typical task's error is {ratio:.2f} "
        f"times that of {rival.replace('_', '-')} regression,\n{which} "
        f"(95% confidence: {low:.2f} to {high:.2f})."
    )
