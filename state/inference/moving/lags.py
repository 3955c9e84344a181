"""What a row's past looks like to the shared correction. A stored correction depends on these columns."""

from __future__ import annotations

import numpy as np

from ...tasks import Floats, Ints, Mask
from .following import Followed
from .sizes import DEPTH, GAP
from .timeline import plain

# The column that holds the last label less the prediction.
LAST = 0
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
    from .running import lagged

    line, means = followed.line, followed.means
    errors, deviations, blur, kept, own = followed.of_leader(
        "after", "errors", "deviations", "blur", "kept", "means"
    )
    # Of a discrete label's error, only this share is news about its η.
    news = deviations**2 / (deviations**2 + blur) * ((own + errors if line.discrete else line.y) - means)
    news = np.where(kept | (np.abs(errors) < followed.dynamics.surprises.usual), news, 0)
    places, out = np.full(len(means), -1), np.empty((len(rows), width_of(line.features)))
    places[rows], held = np.arange(len(rows)), 2 * (1 + DEPTH + line.features)
    given = (line.offsets, line.labelled, plain(line.x)), (plain(means), news)
    lagged(*given, places, line.carried("lags", held), out)
    out[:, GAP] = np.log1p((line.at[rows] - line.reached[rows]) / followed.dynamics.clock.gap)
    out[:, -BENT] = followed.of_leader("before", "deviations")[0][rows]
    out[:, 1 - BENT :] = np.mod(line.at[rows, None] * line.calendar, (1, 7, YEAR))
    return out
