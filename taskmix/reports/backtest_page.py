"""A backtest in words, and as an HTML page with a few tasks' labels, predictions and anomalies."""

from __future__ import annotations

from html import escape

import numpy as np

from taskmix.reports import markup
from taskmix.reports.backtest import METHODS, Backtest, Replay, Score, Trials
from taskmix.reports.summary import columns
from taskmix.reports.timeline import draw_timeline
from taskmix.state.tasks import Ints
from taskmix.state.wording import count

_HEADINGS = ("taskmix", "last value", "task's mean", "lags")
_RIVALS = dict(
    zip(METHODS[1:], ("the last value", "the task's mean", "a pooled regression on lags"), strict=True)
)
_DRAWN_ROWS = 120


def _judged(score: Score) -> tuple[str, str]:
    """The verdict, and the best of the plain methods."""
    rival = max(score.ratio, key=lambda method: score.ratio[method][0])
    if all(bounds[2] < 1 for bounds in score.ratio.values()):
        return "taskmix helps", rival
    return "taskmix does worse" if any(
        low > 1 for _, low, _ in score.ratio.values()
    ) else "no clear gain", rival


def _rows(backtest: Backtest) -> list[list[str]]:
    rows = [["earlier rows", "tested", *_HEADINGS, "÷ best", f"{100 * backtest.interval:g}% covers", ""]]
    for score in [*backtest.ages, backtest.overall]:
        least, most, (verdict, rival) = score.least_age, score.most_age, _judged(score)
        ages = f"{least}+" if most is None else f"{least}-{most}" if most > least else str(least)
        errors = [f"{score.rmse[method]:#.4g}".removesuffix(".") for method in METHODS]
        figures = f"{score.ratio[rival][0]:.2f}", f"{score.coverage:.1%}"
        rows.append(
            [
                "overall" if score is backtest.overall else ages,
                f"{score.rows:,}",
                *errors,
                *figures,
                verdict,
            ]
        )
    return rows


def _method(backtest: Backtest) -> list[str]:
    return [
        f"Replayed {count(backtest.tasks, 'task')} in the order of time, with {count(backtest.fits, 'fit')}. "
        "Each row is predicted from its task's earlier ones.",
        "The errors are RMSE. To test young tasks, some are also left out of a fit and started afresh.",
        *[f"Left out {count(backtest.wild_labels, 'label')} that every method missed wildly."]
        * bool(backtest.wild_labels),
    ]


def _verdict(backtest: Backtest) -> list[str]:
    verdict, rival = _judged(backtest.overall)
    ratio, low, high = backtest.overall.ratio[rival]
    return [
        f"{verdict.replace('no', 'No')}: one step ahead, its error is {ratio:.2f} times "
        f"that of {_RIVALS[rival]},",
        f"the best of the three plain methods (95% confidence: {low:.2f} to {high:.2f}).",
    ]


def describe(backtest: Backtest) -> str:
    return "\n".join(
        [*_method(backtest), "", *columns(_rows(backtest), ">" * 8 + "<"), "", *_verdict(backtest)]
    )


def render(
    backtest: Backtest, replay: Replay, trials: Trials, ids: list[str], target: str, anomaly_level: float
) -> str:
    header, *rows = ([escape(cell) for cell in row] for row in _rows(backtest))
    parts = [
        f'<p class="verdict">{escape(" ".join(_verdict(backtest)))}</p>',
        f"<p>{escape(' '.join(_method(backtest)))}</p>",
        markup.table(header, ((row[0], markup.cells(*row[1:-1]) + markup.words(row[-1])) for row in rows)),
        "<h2>A few tasks</h2><p>Dots are labels. The line is what was predicted for each before it came, and "
        f"the band is its {100 * backtest.interval:g}% interval. A ring marks an anomaly: a label with a "
        f"p-value below {anomaly_level:g}. Before the first fit there are only labels.</p>",
    ]
    past = replay.past
    for task, (why, end) in _examples(replay, trials, anomaly_level).items():
        shown = np.arange(max(past.tasks.offsets[task], end - _DRAWN_ROWS), end)
        picture = draw_timeline(past, shown, replay.of_rows(shown), anomaly_level)
        parts.append(f"<h3>{markup.name(ids[task])} <small>{why}</small></h3>{picture}")
    return markup.document(f"taskmix backtest: {target}", parts)


def _examples(replay: Replay, trials: Trials, anomaly_level: float) -> dict[int, tuple[str, int]]:
    """The tasks to draw: why each, and the row at which its picture ends."""
    tasks = replay.past.tasks
    owners, which, sizes = np.unique(tasks.owner[trials.rows], return_inverse=True, return_counts=True)
    misses = np.array([np.bincount(which, own) for own in np.abs(trials.guesses.T - tasks.y[trials.rows])])
    with np.errstate(all="ignore"):
        order = np.argsort(misses[0] / misses[1:].min(axis=0), kind="stable")
    ranked: Ints = owners[order[sizes[order] >= np.median(sizes)]]
    places = {len(ranked) // 2: "a typical task", 0: "where taskmix does best", -1: "where it does worst"}
    examples: dict[int, tuple[str, int]] = {}
    for place, why in places.items():
        examples.setdefault(int(ranked[place]), (why, int(tasks.offsets[ranked[place] + 1])))
    if trials.p_values.min() < anomaly_level:
        task = int(tasks.owner[row := trials.rows[trials.p_values.argmin()]])
        end = max(row + _DRAWN_ROWS // 4, tasks.offsets[task] + _DRAWN_ROWS)
        examples[task] = "the most surprising label", int(min(end, tasks.offsets[task + 1]))
    return examples
