"""Labelled events as they came, so that they can be encoded afresh whenever the encoding changes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..tasks import Floats, Ints, Tasks
from .encoder import encode_rows, encode_shaping
from .encoding import Encoding
from .named import NamedRows

# Beyond its latest events, a task keeps a sample of older ones, up to this many times as large...
OLDER = 2
# ...from which this share is dropped at random whenever it is full. Old events so grow ever rarer.
# The task is then filtered afresh, so that should be seldom.
DROPPED_SHARE = 1 / 2


@dataclass(frozen=True, eq=False)
class Window:
    fields: NamedRows
    labels: Floats  # (rows,)
    times: Floats  # (rows,): NaN for an event without one
    calendar: bool  # whether most times are dates

    def __len__(self) -> int:
        return len(self.labels)

    def encoded(self, encoding: Encoding | None) -> Tasks:
        """Each event as a task of one row."""
        timed = encoding is not None and encoding.time is not None and not np.isnan(self.times).any()
        return Tasks(
            x=encode_rows(encoding, self.fields),
            y=self.labels,
            offsets=np.arange(len(self) + 1),
            times=self.times if timed else None,
            calendar=encoding is not None and encoding.calendar,
            **(encode_shaping(encoding, self.fields) if encoding else {}),
        )


def most_rows(latest: int) -> int:
    """A window of more is thinned."""
    return (1 + OLDER) * latest


def thinned(times: Floats, latest: int, seed: int) -> Ints:
    """The rows of one task to keep: the `latest` by time or else by arrival, and a sample of the others."""
    older = np.argsort(times, kind="stable")[:-latest]
    spare = len(older) - int((1 - DROPPED_SHARE) * OLDER * latest)
    return np.delete(np.arange(len(times)), np.random.default_rng(seed).choice(older, spare, replace=False))
