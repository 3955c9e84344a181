"""What each kind expects of every row of a timeline, from the labels before it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...model import densities
from ...model.dynamics import DISTURBANCE, LEVEL, MOVING, NO_TAIL, Dynamics
from ...model.kinds import Model
from ...tasks import Floats, Ints, Mask, Rows, Tasks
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
    after: Floats  # (rows,): and of its own too
    errors: Floats  # (rows,): of the label, or of a discrete one's working response
    blur: Floats  # (rows,): the variance that a working response adds
    kept: Mask  # (rows,): labels that were learned from
    totals: Floats  # (tasks,): the log-likelihood of all its labels
    precisions: Floats  # (tasks,)
    constants: Floats  # (tasks, rank): the mean of u
    levels: Floats  # (tasks,): what time adds at the task's last label, seasons aside


class Setting(NamedTuple):
    """What every kind's track makes of a timeline's rows."""

    design: Floats  # (rows, columns): 1, the features, the seasons' waves, the time elapsed, what is shared
    centred: Floats  # (rows, 1 + features)

    @classmethod
    def of(cls, model: Model, dynamics: Dynamics, line: Timeline) -> Setting:
        # Without dates the seasons are unknown, and the mean over them stands in.
        waves, ones = dynamics.clock.waves(line.at) * line.calendar, np.ones(len(line.y))
        elapsed, reach = dynamics.clock.elapsed(line.at, line.reached), FARTHEST * model.scale
        return cls(
            np.column_stack([ones, line.x, waves, elapsed, dynamics.shared(line.at)]),
            np.column_stack([ones, np.clip(line.x - model.centre, -reach, reach)]),
        )


@lru_cache(maxsize=64)
def _widenings(tail: float, most: float, counts: int) -> Floats:
    return widening(np.minimum(tail + np.arange(counts), most), STAND_IN_LEVEL)


def widening_after(counts: Floats, tail: float, most: float = np.inf) -> Floats:
    """Of Student's t with `tail` degrees of freedom and one more for each label counted, up to `most`."""
    places = np.rint(counts).astype(np.intp)
    return np.asarray(_widenings(tail, most, 1 << int(places.max(initial=0)).bit_length())[places])


def track(
    model: Model,
    dynamics: Dynamics,
    kind: int,
    line: Timeline,
    setting: Setting,
    part: str,
    chosen: Mask | None = None,
) -> Track:
    """`part` names it in the line's carry."""
    clock, tail, (design, centred) = dynamics.clock, model.tail or NO_TAIL, setting
    spread, seasonal = model.spread[kind], np.repeat(dynamics.season_spread[kind], 2)
    used, drift = spread.any(axis=0), np.array([dynamics.drift[kind], 1])
    mean = design @ np.hstack(
        [model.intercepts[kind], model.coefficients[kind], dynamics.seasons[kind], drift]
    )
    loadings, rank = centred @ spread[:, used], np.count_nonzero(used)
    if len(own := np.flatnonzero(seasonal > 0)):
        loadings = np.hstack([loadings, design[:, 1 + model.features + own] * seasonal[own]])
    process = Process(
        mean,
        line.x[:, :0],
        loadings,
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
    found = run_filter(line, process, chosen, part)
    constants = np.zeros((len(line), model.rank))
    constants[:, used] = found.ends[:, MOVING : MOVING + rank]
    last = np.append(design[:, -2:] @ drift, dynamics.path[-1])[line.last_labels]
    return Track(
        found.means,
        np.sqrt(found.variances * found.scales) * widening_after(np.maximum(found.freedoms - tail, 0), tail),
        found.before,
        found.after,
        found.errors[:, 0],
        found.blur,
        found.kept,
        found.totals,
        found.precisions(tail),
        constants,
        last + found.ends[:, LEVEL] + found.ends[:, DISTURBANCE:MOVING].sum(axis=1),
    )


def _pooled_terms(model: Model, line: Timeline) -> Floats:
    """(rows, 2): a label's squared distance from the pooled regression, and the log of its width."""
    pooled = model.background
    squares = ((line.y - pooled.intercept - line.x @ pooled.coefficients) / pooled.noise) ** 2
    # A discrete label's mass is about the density of its rough η, over the width that the label has there.
    narrow = 0.5 * np.log(line.noise) if line.outcomes is None else np.log1p(line.outcomes[:, 0])
    return np.column_stack([squares / line.noise, narrow + np.log(pooled.noise)])


def _background(labels: Floats, pooled: Floats) -> Floats:
    return np.asarray(densities.background_log_densities(pooled[:, 0], labels) - pooled[:, 1])


def background_likelihoods(model: Model, line: Timeline) -> Floats:
    """(sizes, tasks): the log-likelihood of a task's labels under no kind."""
    return _background(line.label_counts, line.sums(_pooled_terms(model, line) * line.labelled[:, None]))


def _judged(model: Model, likelihoods: Floats, background: Floats) -> tuple[Floats, Floats]:
    joint, total = weigh(likelihoods, background, log_shares(model))
    return joint[model.kinds :].sum(axis=0), total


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
    setting: Setting
    tracks: list[Track]

    @classmethod
    def of(cls, model: Model, dynamics: Dynamics, line: Timeline) -> Followed:
        setting = Setting.of(model, dynamics, line)
        tracks = [track(model, dynamics, kind, line, setting, f"kind {kind}") for kind in range(model.kinds)]
        return cls(model, dynamics, line, setting, tracks)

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
        return _judged(self.model, self.stacked("totals"), background_likelihoods(self.model, self.line))

    def outlier_before(self, rows: Ints) -> Floats:
        """That probability, given only the labels before each of these rows."""
        pooled = self.line.sums_before("pooled", _pooled_terms(self.model, self.line))[rows]
        return _judged(
            self.model, self.stacked("before")[:, rows], _background(self.line.counts[rows], pooled)
        )[0]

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

    def of_leader(self, when: str, *names: str) -> list[Any]:
        """Each (rows,): fields of the track that is likeliest "before" or "after" the row's own label."""
        kinds = (self.stacked(when) + np.log(self.model.weights)[:, None]).argmax(axis=0)
        places = kinds * len(kinds) + np.arange(len(kinds))
        return [self.stacked(name).take(places) for name in names]
