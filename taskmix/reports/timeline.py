"""One task's labels, predictions and anomalies over time, as SVG."""

from __future__ import annotations

import numpy as np

from taskmix.reports.backtest import Trials
from taskmix.reports.baselines import Past
from taskmix.reports.markup import number
from taskmix.state.inference.posterior import bounded
from taskmix.state.tasks import Floats, Ints

_WIDTH, _HEIGHT = 860, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 56, 14, 30
_TIME_TICKS = 5


def draw_timeline(past: Past, rows: Ints, trials: Trials, anomaly_level: float) -> str:
    """`trials` are those of the `rows` that were predicted. What is off the scale is drawn at its edge."""
    times, labels = past.times[rows], bounded(past.tasks.y[rows], 0.0)
    low, high = _range(labels, trials)

    def across(values: Floats) -> Floats:
        return np.interp(values, [times[0], times[-1]], [_LEFT, _WIDTH - _RIGHT])

    def down(values: Floats) -> Floats:
        return np.interp(values, [low, high], [_HEIGHT - _BOTTOM, _TOP])

    def points(at: Floats, values: Floats) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across(at), down(values), strict=True))

    levels, at = _round_numbers(low, high), past.times[trials.rows]
    dates = np.unique(
        times[np.searchsorted(times, np.linspace(times[0], times[-1], _TIME_TICKS)).clip(max=len(times) - 1)]
    )
    lower, upper = trials.bounds.T
    odd = np.isin(rows, trials.rows[trials.p_values < anomaly_level])
    parts = [
        *(
            f'<path class="grid" d="M{_LEFT} {y:.1f}H{_WIDTH - _RIGHT}"/>'
            f'<text x="{_LEFT - 8}" y="{y:.1f}" text-anchor="end">{number(level, 6)}</text>'
            for level, y in zip(levels, down(levels), strict=True)
        ),
        *(
            f'<text x="{x:.1f}" y="{_HEIGHT - 13}" text-anchor="middle">{_time(time, past)}</text>'
            for time, x, gap in zip(dates, across(dates), np.diff(across(dates), append=np.inf), strict=True)
            if gap > 2 * _RIGHT
        ),
        f'<polygon class="band" points="{points(at, lower)} {points(at[::-1], upper[::-1])}"/>',
        f'<polyline class="guess" points="{points(at, trials.guesses[:, 0])}"/>',
        *(
            f"<g><title>{_time(time, past)}: {number(label, 6)}</title>"
            f'<circle class="label" cx="{x:.1f}" cy="{y:.1f}" r="2.4"/>'
            + f'<circle class="anomaly" cx="{x:.1f}" cy="{y:.1f}" r="7"/>' * bool(is_odd)
            + "</g>"
            for time, label, x, y, is_odd in zip(times, labels, across(times), down(labels), odd, strict=True)
        ),
    ]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Labels and predictions over time">'
        f"{''.join(parts)}</svg>"
    )


def _range(labels: Floats, trials: Trials) -> tuple[float, float]:
    values = np.concatenate([labels, trials.bounds.ravel()])
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    width = (high - low) or abs(high) or 1.0
    return max(values.min(), low - width) - width / 20, min(values.max(), high + width) + width / 20


def _round_numbers(low: float, high: float) -> Floats:
    power = 10 ** np.floor(np.log10((high - low) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 6)
    ticks: Floats = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return ticks


def _time(time: float, past: Past) -> str:
    if not past.tasks.calendar:
        return f"{time:.8g}"
    return str(np.datetime64(round(time * 1440), "m")).removesuffix("T00:00").replace("T", " ")
