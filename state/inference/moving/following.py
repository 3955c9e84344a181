"""What each kind expects of every row of a timeline, from the labels before it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model import densities
from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, NO_TAIL, Dynamics
from ...model.kinds import Model
from ...tasks import Floats, Mask, Rows, Tasks
from ..intervals import widening
from ..likelihood import weigh
from .kalman import Process, run_filter
from .timeline import Timeline, with_times

# An error is Student's t. The normal distribution with the same interval at this level stands in for it.
STAND_IN_LEVEL = 0.9
# A feature further out than this many of its deviations varies between tasks only as if it were there.
FARTHEST = 1e4


@dataclass(frozen=True, eq=False)
class Track:
    """One kind's filter over a timeline."""

    means: Floats  # (rows,)
    deviations: Floats  # (rows,)
    before: Floats  # (rows,): the log-likelihood of the task's labels before the row
    errors: Floats  # (rows,): of the label, or of a discrete one's working response
    blur: Floats  # (rows,): the variance that a working response adds
    kept: Mask  # (rows,): labels that were learned from
    totals: Floats  # (tasks,): the log-likelihood of all its labels
    precisions: Floats  # (tasks,)
    constants: Floats  # (tasks, rank): the mean of u
    levels: Floats  # (tasks,): what time adds at the task's last label, seasons aside


def track(model: Model, dynamics: Dynamics, kind: int, line: Timeline, chosen: Mask | None = None) -> Track:
    clock, tail = dynamics.clock, model.tail or NO_TAIL
    waves = clock.waves(line.at)
    # Without dates the seasons are unknown, and the mean over them stands in.
    waves *= line.calendar
    common = dynamics.drift[kind] * clock.elapsed(line.at, line.reached) + dynamics.shared(line.at)
    mean = (
        model.intercepts[kind] + line.x @ model.coefficients[kind] + waves @ dynamics.seasons[kind] + common
    )
    spread, seasonal = model.spread[kind], np.repeat(dynamics.season_spread[kind], 2)
    used, reach = spread.any(axis=0), FARTHEST * model.scale
    own = spread[0, used] + np.clip(line.x - model.centre, -reach, reach) @ spread[1:, used]
    process = Process(
        mean,
        line.x[:, :0],
        np.hstack([own, waves[:, seasonal > 0] * seasonal[seasonal > 0]]),
        model.noise[kind] ** 2,
        dynamics.motion[kind],
        clock.memories,
        np.append(
            dynamics.wear[kind, 0] * spread[1:, used].any(axis=0),
            np.full(np.count_nonzero(seasonal), dynamics.wear[kind, 1]),
        ),
        tail,
        dynamics.surprises,
    )
    found = run_filter(line, process, chosen)
    freedoms, which = np.unique(found.freedoms, return_inverse=True)
    constants = np.zeros((len(line), model.rank))
    constants[:, used] = found.ends[:, MOVING : MOVING + own.shape[1]]
    last = np.append(common, dynamics.path[-1])[line.last_labels]
    return Track(
        found.means,
        np.sqrt(found.variances * found.scales) * widening(freedoms, STAND_IN_LEVEL)[which],
        found.before,
        found.errors[:, 0],
        found.blur,
        found.kept,
        found.totals,
        found.precisions(tail),
        constants,
        last + found.ends[:, LEVEL] + found.ends[:, DISTURBANCE:MOVING].sum(axis=1),
    )


def background_likelihoods(model: Model, line: Timeline) -> Floats:
    """(sizes, tasks): the log-likelihood of a task's labels under no kind."""
    pooled, rows = model.background, line.label_counts
    squares = line.labelled * ((line.y - pooled.intercept - line.x @ pooled.coefficients) / pooled.noise) ** 2
    found = densities.background_log_densities(line.sums(squares / line.noise), rows)
    # A discrete label's mass is about the density of its rough η, over the width that the label has there.
    narrow = 0.5 * np.log(line.noise) if line.outcomes is None else np.log1p(line.outcomes[:, 0])
    return np.asarray(found - rows * np.log(pooled.noise) - line.sums(line.labelled * narrow))


def log_shares(model: Model) -> Floats:
    """(kinds + sizes, 1): the prior of each kind, and of each size of outlier."""
    known, unknown = (
        (1 - model.outlier_share) * model.weights,
        model.outlier_share * np.array(model.background.sizes),
    )
    shares: Floats = np.log(np.maximum(np.append(known, unknown), 1e-300))[:, None]
    return shares


@dataclass(frozen=True, eq=False)
class Followed:
    """All the kinds' tracks."""

    model: Model
    dynamics: Dynamics
    line: Timeline
    tracks: list[Track]

    @classmethod
    def of(cls, model: Model, dynamics: Dynamics, line: Timeline) -> Followed:
        return cls(model, dynamics, line, [track(model, dynamics, kind, line) for kind in range(model.kinds)])

    @classmethod
    def asked(cls, model: Model, tasks: Tasks, queries: Rows) -> Followed:
        """Of a model that has dynamics, and of rows with or without times."""
        assert model.dynamics is not None
        return cls.of(
            model, model.dynamics, Timeline.of(*with_times(model.dynamics.clock, tasks, queries), model.shape)
        )

    def stacked(self, name: str) -> Floats:
        """A field of the tracks, with the kinds along the first axis."""
        return np.stack([getattr(each, name) for each in self.tracks])

    @cached_property
    def probabilities(self) -> Floats:
        """(kinds, tasks): given all of a task's labels, and that it is of a known kind."""
        return densities.normalise(self.stacked("totals") + np.log(self.model.weights)[:, None])[0]

    @cached_property
    def shares(self) -> Floats:
        """(kinds, rows): the same, given only the labels before the row."""
        return densities.normalise(self.stacked("before") + np.log(self.model.weights)[:, None])[0]

    @cached_property
    def judged(self) -> tuple[Floats, Floats]:
        """(tasks,) each: the probability of no known kind, and the log-likelihood."""
        background = background_likelihoods(self.model, self.line)
        joint, total = weigh(self.stacked("totals"), background, log_shares(self.model))
        return joint[self.model.kinds :].sum(axis=0), total

    @cached_property
    def means(self) -> Floats:
        """(rows,): over the kinds."""
        means: Floats = np.einsum("kr,kr->r", self.shares, self.stacked("means"))
        return means

    @cached_property
    def labels(self) -> Floats:
        """(rows,): on the scale of the means."""
        return self.of_likeliest("means") + self.of_likeliest("errors") if self.line.discrete else self.line.y

    def of_likeliest(self, name: str) -> Floats:
        """(rows,): a field of the track of each task's likeliest kind."""
        kinds = self.probabilities.argmax(axis=0)[self.line.owner]
        return np.asarray(self.stacked(name)[kinds, np.arange(len(kinds))])
