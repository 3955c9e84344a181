"""What a row's past looks like to the shared correction. A stored correction depends on these columns."""

from __future__ import annotations

import numpy as np

from ...tasks import Floats, Ints, Mask
from .following import Followed
from .kalman import running_sums

# How many labels back: the last few, and the same weekday of daily rows.
LAGS = (1, 2, 3, 7)
# The columns that hold the last label less the prediction, and log(1 + the gap over the usual one).
LAST, GAP = 0, len(LAGS) + 6
# So many columns at the end mean nothing to a straight line: the deviation and the calendar.
BENT = 4
YEAR = 365.2425


def believable(followed: Followed) -> Mask:
    """(rows,): the labels that are not plain garbage."""
    return (followed.of_likeliest("kept") > 0) | (
        np.abs(followed.of_likeliest("errors")) < followed.dynamics.surprises.usual
    )


def width_of(features: int) -> int:
    return GAP + 1 + 3 * features + BENT


def lag_inputs(followed: Followed, rows: Ints) -> Floats:
    """(rows, width): for rows that have a label before them. A garbage label counts as its prediction."""
    line, means, deviations = followed.line, followed.means, followed.of_likeliest("deviations")
    # Of a discrete label's error, only this share is news about its η.
    news = deviations**2 / (deviations**2 + followed.of_likeliest("blur"))
    errors = np.where(believable(followed), news * (followed.labels - means), 0)
    labels, back = means + errors, [line.previous[rows]]
    for _ in range(max(LAGS) - 1):
        back.append(np.where((earlier := line.previous[back[-1]]) >= 0, earlier, back[-1]))
    last, days = back[0], line.at[rows] * line.calendar
    running = running_sums(line, np.column_stack([np.ones(len(labels)), labels, line.x]))[last]
    usual = running[:, 1:] / running[:, :1]
    return np.column_stack(
        [
            labels[last] - means[rows],
            *(labels[back[lag - 1]] - labels[last] for lag in LAGS[1:]),
            *(errors[back[lag - 1]] for lag in (1, 2, LAGS[-1])),
            usual[:, 0] - labels[last],
            means[rows],
            1 / running[:, 0],
            np.log1p((line.at[rows] - line.at[last]) / followed.dynamics.clock.gap),
            line.x[rows],
            line.x[rows] - line.x[last],
            line.x[rows] - usual[:, 1:],
            deviations[rows],
            *(np.mod(days, period) for period in (1, 7, YEAR)),
        ]
    )
