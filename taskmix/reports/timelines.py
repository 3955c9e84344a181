"""The pages of a backtest and of a forecast, which draw a few tasks' labels and predictions over time."""

from __future__ import annotations

from html import escape

import numpy as np

from taskmix.files.forecasts import Forecast
from taskmix.reports.backtest import Backtest, Replay, Trials, conclusion_of, method_of, tables_of
from taskmix.reports.formatting import document, name, number, table
from taskmix.state.inference.posterior import bounded
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Floats, Ints, Mask
from taskmix.state.wording import count
from taskmix.stream.settings import EventOptions

_ANOMALY = EventOptions.anomaly_level
_DRAWN_ROWS = 120  # of a backtest
_DRAWN_TASKS, _LEAST_ROWS, _MOST_ROWS = 6, 60, 500  # of a forecast
_WIDTH, _HEIGHT = 860, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 56, 14, 30
_TIME_TICKS = 5


def backtest_page(backtest: Backtest, replay: Replay, trials: Trials, ids: list[str], target: str) -> str:
    parts = [
        f'<p class="verdict">{escape(" ".join(conclusion_of(backtest)))}</p>',
        f"<p>{escape(' '.join(method_of(backtest)))}</p>",
        *(table([list(map(escape, row)) for row in rows], worded=True) for rows in tables_of(backtest)),
        "<h2>A few tasks</h2><p>Dots are labels. The line is what was predicted for each before it came, and "
        f"the band is its {100 * backtest.interval:g}% interval. A ring marks an anomaly: a label with a "
        f"p-value below {_ANOMALY:g}. Before the first fit there are only labels.</p>",
    ]
    past = replay.past
    for task, (why, end) in _examples(replay, trials).items():
        shown = np.arange(max(past.tasks.offsets[task], end - _DRAWN_ROWS), end)
        own = replay.of_rows(shown)
        drawn = past.times[own.rows], np.vstack([own.guesses[:, 0], own.bounds.T])
        odd = np.isin(shown, own.rows[own.p_values < _ANOMALY])
        picture = _draw(past.times[shown], past.tasks.y[shown], *drawn, past.tasks.calendar, odd)
        parts.append(f"<h3>{name(ids[task])} <small>{why}</small></h3>{picture}")
    return document(f"taskmix backtest: {target}", parts)


def _examples(replay: Replay, trials: Trials) -> dict[int, tuple[str, int]]:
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
    if trials.p_values.min() < _ANOMALY:
        task = int(tasks.owner[row := trials.rows[trials.p_values.argmin()]])
        end = max(row + _DRAWN_ROWS // 4, tasks.offsets[task] + _DRAWN_ROWS)
        examples[task] = "the most surprising label", int(min(end, tasks.offsets[task + 1]))
    return examples


def forecast_page(found: Forecast, options: PredictOptions) -> str:
    tasks, numbers, steps = found.tasks, found.numbers, len(found.times)
    assert tasks.times is not None
    ranked = np.argsort(-np.abs(numbers["prediction"]).sum(axis=1), kind="stable")
    places = np.unique(np.linspace(0, len(ranked) - 1, _DRAWN_TASKS).round().astype(int))
    what = f"The forecast of {count(steps, 'step')}"
    if options.cumulative:
        what += " is of the total from the first on, and the dots count back from 0. It"
    parts = [
        f"<p>{len(places)} of {count(len(tasks), 'task')}, from large to small. Dots are labels. "
        f"{what} is the line, and the band is its {100 * options.interval:g}% interval."
        + f" Dashes are the quantiles {', '.join(options.masses)}." * bool(options.masses)
        + "</p>",
        *(f"<p>{escape(note)}.</p>" for note in found.assumed),
    ]
    for task in ranked[places].tolist():
        rows = np.arange(*tasks.offsets[task : task + 2])
        rows = rows[np.argsort(tasks.times[rows], kind="stable")]
        rows = rows[-(steps if options.cumulative else np.clip(3 * steps, _LEAST_ROWS, _MOST_ROWS)) :]
        labels = np.cumsum(tasks.y[rows]) - tasks.y[rows].sum() if options.cumulative else tasks.y[rows]
        local, drawn = found.clock.almanac.local, np.array([own[task] for own in numbers.values()])
        picture = _draw(local(tasks.times[rows]), labels, local(found.times), drawn, found.clock.calendar)
        parts.append(f"<h3>{name(found.history.ids[task])}</h3>{picture}")
    return document(f"taskmix forecast: {found.history.encoding.target}", parts)


def _draw(
    times: Floats, labels: Floats, at: Floats, numbers: Floats, calendar: bool, odd: Mask | bool = False
) -> str:
    """An SVG element. `numbers` (3 or more, at) has the predictions, their bounds, and quantiles.

    `odd` labels get a ring. What is off the scale is drawn at its edge.
    """
    labels, (guesses, lower, upper, *quantiles) = bounded(labels, 0.0), numbers
    (low, high), every = _range(labels, numbers[1:]), np.union1d(times, at)

    def across(values: Floats) -> Floats:
        return np.interp(values, [every[0], every[-1]], [_LEFT, _WIDTH - _RIGHT])

    def down(values: Floats) -> Floats:
        return np.interp(values, [low, high], [_HEIGHT - _BOTTOM, _TOP])

    def points(at: Floats, values: Floats) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across(at), down(values), strict=True))

    levels, ticks = _round_numbers(low, high), np.linspace(every[0], every[-1], _TIME_TICKS)
    dates = np.unique(every[np.searchsorted(every, ticks).clip(max=len(every) - 1)])
    svg = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Labels and predictions over time">'
    for level, y in zip(levels, down(levels), strict=True):
        svg += f'<path class="grid" d="M{_LEFT} {y:.1f}H{_WIDTH - _RIGHT}"/>'
        svg += f'<text x="{_LEFT - 8}" y="{y:.1f}" text-anchor="end">{_level(level, levels)}</text>'
    dates = dates[np.diff(across(dates), append=np.inf) > 2 * _RIGHT]
    for time, x in zip(dates, across(dates), strict=True):
        svg += f'<text x="{x:.1f}" y="{_HEIGHT - 13}" text-anchor="middle">{_time(time, calendar)}</text>'
    svg += f'<polygon class="band" points="{points(at, lower)} {points(at[::-1], upper[::-1])}"/>'
    svg += f'<polyline class="guess" points="{points(at, guesses)}"/>'
    svg += "".join(f'<polyline class="guess quantile" points="{points(at, own)}"/>' for own in quantiles)
    for time, label, x, y, is_odd in np.broadcast(times, labels, across(times), down(labels), odd):
        ring = f'<circle class="anomaly" cx="{x:.1f}" cy="{y:.1f}" r="7"/>' if is_odd else ""
        svg += f"<g><title>{_time(time, calendar)}: {number(label, 6)}</title>"
        svg += f'<circle class="label" cx="{x:.1f}" cy="{y:.1f}" r="2.4"/>{ring}</g>'
    return svg + "</svg>"


def _range(labels: Floats, bounds: Floats) -> tuple[float, float]:
    values = np.concatenate([labels, bounds.ravel()])
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    width = (high - low) or abs(high) or 1.0
    return max(values.min(), low - width) - width / 20, min(values.max(), high + width) + width / 20


def _round_numbers(low: float, high: float) -> Floats:
    power = 10 ** np.floor(np.log10((high - low) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 6)
    ticks: Floats = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return ticks


def _level(level: float, levels: Floats) -> str:
    """Short enough for the margin."""
    for size, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= 10 * np.ptp(levels) and size * (10 if letter == "k" else 1) <= np.abs(levels).max() < 1e15:
            return number(level / size, 6) + letter * bool(level)
    return number(level, 6)


def _time(time: float, calendar: bool) -> str:
    if not calendar:
        return f"{time:.8g}"
    return str(np.datetime64(round(time * 1440), "m")).removesuffix("T00:00").replace("T", " ")
