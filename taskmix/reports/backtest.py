"""Would taskmix have helped on this history? Its error some steps ahead, beside plain forecasts.

The model is refitted at a few dates. Each later row is predicted from a copy of its task's earlier rows
alone, so nothing can look ahead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from taskmix.reports.baselines import Lead, Past, Plain, season_of
from taskmix.reports.evaluation import Ratios, best_rival, ratios, verdict_on
from taskmix.reports.formatting import columns, error_figure
from taskmix.state.errors import TooLittleData
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.posterior import bounded
from taskmix.state.inference.prediction import predict
from taskmix.state.model.kinds import Model
from taskmix.state.options import FitOptions, PredictOptions
from taskmix.state.tasks import Floats, Ints, Mask, Tasks, spans_of
from taskmix.state.wording import count

# Each with its heading, and its name in a sentence. The last needs a season.
METHODS = {
    "taskmix": ("taskmix", "taskmix"),
    "last_value": ("last value", "the last value"),
    "task_mean": ("task's mean", "the task's mean"),
    "lags": ("lags", "a pooled regression on lags"),
    "last_season": ("last season", "last season"),
}
REFITS = (0.4, 0.6, 0.8)  # the shares of all rows that come before each
AGES = (0, 1, 2, 5, 20)  # where each span starts; a row's age is the number of its task's earlier rows
MOST_TESTED = 2000  # rows after each refit
MOST_EARLIER = 256  # rows from which one is predicted
# A label is wild if its best forecast misses by this many times what nine in ten worst forecasts stay within.
WILD = 10
_BATCH_NUMBERS = 4_000_000
_ONE_IN = 5  # tasks is left out of each fit, to stand for a new one, if that leaves a few
_FEW_ROWS = 10
_SEASONS = {1.0: "a day", 7.0: "a week", 365.25: "a year"}


@dataclass(frozen=True)
class Score:
    least_age: int
    most_age: int | None
    rows: int
    rmse: dict[str, float]  # by method
    coverage: float  # of taskmix's interval
    ratio: Ratios  # of RMSE
    step: int | None = None


@dataclass(frozen=True)
class Backtest:
    tasks: int
    fits: int
    interval: float
    overall: Score  # of rows with all their history
    ages: list[Score]  # these have the rows of tasks that were started afresh, too
    wild_labels: int  # left out of all scores
    steps: list[Score]  # with a horizon, of rows with all their history
    season: float | None  # in days


class Trials(NamedTuple):
    """Rows of the history, each with what was predicted for it."""

    rows: Ints  # (trials,)
    ages: Ints  # (trials,)
    clusters: Ints  # (trials,): the errors of one task after one fit are not independent
    guesses: Floats  # (trials, methods)
    bounds: Floats  # (trials, 2)
    p_values: Floats  # (trials,)

    @classmethod
    def joined(cls, parts: list[Trials]) -> Trials:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class _Fit(NamedTuple):
    tested: Mask  # (rows,): those between this fit and the next
    left_out: Mask  # (tasks,)
    model: Model
    plain: Plain


class Replay:
    """A history, and the models that would have been fitted along it."""

    def __init__(
        self,
        tasks: Tasks,
        fitting: FitOptions,
        answering: PredictOptions,
        on_fit: Callable[[int, int], None],
        lead: Lead,
    ) -> None:
        self.past, self._answering = Past(tasks, lead), answering
        self._season, cutoffs = season_of(self.past), self.past.cutoffs
        self._rng, self._fits = np.random.default_rng(fitting.seed), list[_Fit]()
        tasks, times = self.past.tasks, self.past.times
        dates = np.unique(np.quantile(times, REFITS, method="higher"))
        turns = self._rng.permutation(len(tasks)) % _ONE_IN
        for done, (start, end) in enumerate(pairwise([*dates, np.inf])):
            on_fit(done, len(dates))
            left_out = (turns == done) & (len(tasks) >= 2 * _ONE_IN)
            earlier = (times < start) & ~left_out[tasks.owner]
            known, tested = tasks.keep_rows(earlier), (cutoffs >= start) & (cutoffs < end)
            if not tested.any():
                continue
            try:
                model = estimate(known.take(known.sizes > 0), fitting)
            except TooLittleData:
                continue
            self._fits.append(_Fit(tested, left_out, model, Plain(self.past, earlier, self._season)))
        if not self._fits:
            raise TooLittleData(
                "too few rows come before the last ones to fit a model: "
                "bring more tasks or a longer history, or look less far ahead"
            )

    def sampled(self) -> tuple[Trials, Trials]:
        """Rows with all their history, and the first rows of the left-out tasks as if those were new."""
        past, whole, fresh = self.past, [], []
        for number, fit in enumerate(self._fits):
            rows = self._some(np.flatnonzero(fit.tested))
            whole.append(self._trials(number, rows, past.starts[rows]))
            rows = np.flatnonzero(fit.tested & fit.left_out[past.tasks.owner])
            starts = rows[np.searchsorted(past.tasks.owner[rows], past.tasks.owner[rows])]
            young = self._some(np.flatnonzero((rows - starts < AGES[-1]) & (starts > past.starts[rows])))
            fresh.append(self._trials(number, rows[young], starts[young]))
        return Trials.joined(whole), Trials.joined(fresh)

    def of_rows(self, rows: Ints) -> Trials:
        """Those of these rows that come after a fit."""
        parts = [rows[fit.tested[rows]] for fit in self._fits]
        return Trials.joined([self._trials(fit, own, self.past.starts[own]) for fit, own in enumerate(parts)])

    def score(self) -> tuple[Backtest, Trials]:
        whole, fresh = self.sampled()
        both, y = Trials.joined([whole, fresh]), self.past.tasks.y
        misses = np.abs(bounded(both.guesses, bounded(y[both.rows], 0.0)[:, None]))
        limit = WILD * np.quantile(misses.max(axis=1), 0.9) or np.inf
        wild = np.unique(both.rows[misses.min(axis=1) > limit])
        is_sound, ages, steps = ~np.isin(both.rows, wild), [], []
        for least, stop in zip(AGES, [*AGES[1:], None], strict=True):
            if (chosen := is_sound & (both.ages >= least) & (both.ages < (stop or np.inf))).any():
                ages.append(replace(_score(both, y, chosen), least_age=least, most_age=stop and stop - 1))
        is_sound, ahead = is_sound[: len(whole.rows)], self.past.steps[whole.rows]
        for step in np.unique(ahead[is_sound]).tolist() if self.past.lead.horizon > 1 else ():
            steps.append(replace(_score(whole, y, is_sound & (ahead == step)), step=step))
        overall, season = _score(whole, y, is_sound), self._season[0] if self._season else None
        sizes = len(self.past.tasks), len(self._fits)
        return Backtest(*sizes, self._answering.interval, overall, ages, len(wild), steps, season), whole

    def _some(self, rows: Ints) -> Ints:
        return np.sort(self._rng.permutation(rows)[: MOST_TESTED * min(self.past.lead.horizon, 3)])

    def _trials(self, number: int, rows: Ints, starts: Ints) -> Trials:
        """Predict these rows, each as if its task began at the row in `starts`."""
        fit, tasks, stops = self._fits[number], self.past.tasks, np.maximum(self.past.stops[rows], starts)
        sizes, found = np.minimum(stops - starts, MOST_EARLIER), np.empty((len(rows), 4))
        batches = np.cumsum(sizes) * (tasks.features + 1) // _BATCH_NUMBERS
        for batch in (batches == batch for batch in np.unique(batches)):
            earlier, asked = _runs(tasks, stops[batch], sizes[batch]), _runs(tasks, rows[batch] + 1, 1)
            answers = predict(fit.model, earlier, asked, self._answering)
            found[batch] = np.transpose([answers.prediction, answers.lower, answers.upper, answers.p_value])
        guesses = np.column_stack([found[:, 0], fit.plain.guesses(rows, starts)])
        clusters = tasks.owner[rows] * len(self._fits) + number
        return Trials(rows, stops - starts, clusters, guesses, found[:, 1:3], found[:, 3])


def _runs(tasks: Tasks, stops: Ints, sizes: Ints | int) -> Tasks:
    """Runs of consecutive rows, each as a task of its own."""
    return tasks.regrouped(*spans_of(stops - sizes, np.broadcast_to(sizes, stops.shape)))


def _score(trials: Trials, y: Floats, chosen: Mask) -> Score:
    labels, (lower, upper) = y[trials.rows[chosen]], trials.bounds[chosen].T
    squares = bounded(trials.guesses[chosen], bounded(labels, 0.0)[:, None]) ** 2
    clusters = np.unique(trials.clusters[chosen], return_inverse=True)[1]
    sums = np.array([np.bincount(clusters, column) for column in squares.T]) + np.finfo(float).tiny
    totals, degrees = sums.sum(axis=1), sums.shape[1] - 1
    # A jackknife over clusters, which stays wide when one large task decides the result.
    without = np.log(np.maximum(totals[:, None] - sums, np.finfo(float).tiny))
    errors = 0.5 * np.std(without[0] - without[1:], axis=1) * np.sqrt(degrees)
    margins = stdtrit(degrees, 0.975) * errors if degrees else np.full(len(errors), 99.0)
    ratio = ratios(list(METHODS)[1:], 0.5 * (np.log(totals[0]) - np.log(totals[1:])), margins)
    rmse = dict(zip(METHODS, np.sqrt(totals / len(labels)).tolist(), strict=False))
    return Score(0, None, len(labels), rmse, float(np.mean((lower <= labels) & (labels <= upper))), ratio)


def describe(backtest: Backtest) -> str:
    lines = [*method_of(backtest), ""]
    for rows in tables_of(backtest):
        lines += [*columns(rows, ">" * len(rows[0][1:]) + "<"), ""]
    return "\n".join([*lines, *conclusion_of(backtest)])


def method_of(backtest: Backtest) -> list[str]:
    return [
        f"Replayed {count(backtest.tasks, 'task')} in the order of time, with {count(backtest.fits, 'fit')}. "
        "Each row is predicted from its task's earlier ones.",
        "The errors are RMSE. To test young tasks, some are also left out of a fit and started afresh.",
        f"Last season is {_SEASONS[backtest.season]} before."
        if backtest.season
        else "Last season is left out, as the times show no day, week or year twice.",
        *[f"Left out {count(backtest.wild_labels, 'label')} that every method missed wildly."]
        * bool(backtest.wild_labels),
    ]


def tables_of(backtest: Backtest) -> Iterator[list[list[str]]]:
    """By age, and with a horizon by step."""
    headings = [METHODS[method][0] for method in backtest.overall.rmse]
    for first, scores in (("earlier rows", [*backtest.ages, backtest.overall]), ("step", backtest.steps)):
        rows = [[first, "tested", *headings, "÷ best", f"{100 * backtest.interval:g}% covers", ""]]
        for score in scores:
            least, most, errors = score.least_age, score.most_age, map(error_figure, score.rmse.values())
            ages = f"{least}+" if most is None else f"{least}-{most}" if most > least else str(least)
            name = "overall" if score is backtest.overall else str(score.step or ages)
            figures = f"{score.ratio[best_rival(score.ratio)][0]:.2f}", f"{score.coverage:.1%}"
            rows.append([name, f"{score.rows:,}", *errors, *figures, _verdict(score).lower()])
        if scores:
            yield rows


def conclusion_of(backtest: Backtest) -> list[str]:
    overall = backtest.overall
    ratio, low, high = overall.ratio[rival := best_rival(overall.ratio)]
    ahead = f"up to {backtest.steps[-1].step} steps" if backtest.steps else "one step"
    return [
        f"{_verdict(overall)}: {ahead} ahead, its error is {ratio:.2f} times that of {METHODS[rival][1]},",
        f"the best of the plain methods (95% confidence: {low:.2f} to {high:.2f}).",
        *(
            f"Its lead over {METHODS[method][1]} is not sure: the ratio may be up to {bounds[2]:.2f}."
            for method, bounds in overall.ratio.items()
            if high < 1 <= bounds[2]
        ),
    ]


def _verdict(score: Score) -> str:
    is_beaten = score.rows >= _FEW_ROWS and any(low > 1 for _, low, _ in score.ratio.values())
    return verdict_on(score.ratio, is_beaten)
