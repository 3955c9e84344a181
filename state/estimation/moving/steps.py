"""A moving model's one-step errors, and what they teach: its way with surprises, and its intervals' width."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ...features.encoder import LABEL, NOISE, SHIFT, TIME, WEIGHT, X
from ...inference.moving.following import Run, run_rows
from ...inference.moving.levels import Table
from ...inference.moving.plan import STAND_IN_LEVEL, Plan
from ...inference.moving.step import EVIDENCE, OUTLIER, SHARES, Trace
from ...inference.moving.timeline import Timeline
from ...inference.posterior import reciprocal
from ...model.dynamics import NO_TAIL, Dynamics
from ...model.kinds import Model
from ...model.shared import Shared
from ...tasks import Floats, Ints, Mask
from .em import SIZED_TAILS

# Other ways with surprises than the cautious one, as patience and belief, and the share that they must gain.
WAYS, CLEARLY = ((3, 0.0), (2, 0.5), (3, 0.5), (2, 1.0), (3, 1.0)), 0.005
# The errors' shape is that of the Student's t whose intervals at these levels are most like theirs.
LEVELS = np.array([STAND_IN_LEVEL, 0.5, 0.8, 0.95, 0.99])
NORMAL = ndtri((1 + LEVELS) / 2)
FREEDOMS = np.array([2.5, 3, 3.5, 4, 5, 6, 8, 12, 20, 40, NO_TAIL])
# The filter's own distribution of errors counts as this many rows.
PRIOR_ROWS = 50
# Twice the variance that chance gives the logarithm of one tail over the other, times the rows.
SKEW_DOUBT = 12.0
# Errors may have grown of late, so the latest third and the latest tenth of them are measured too.
LATEST_PARTS = (3, 10)
# Where tasks move together, the errors' variance is raised by a half if they have only so many times.
SHARED_DOUBT = 7.0
FARTHEST = 10.0  # standard features are clipped here


class Rerun(NamedTuple):
    """Each row under shared levels that have learned only from the rows before it."""

    changes: Floats  # of its shared part
    deviations: Floats
    inputs: Floats  # for the correction


@dataclass(frozen=True, eq=False)
class Steps:
    """A moving model, and its prediction of each label from those before it.

    What tasks share is unknown past the end of a fit, so the errors that count are those made without it.
    """

    model: Model
    line: Timeline
    rerun: Rerun | None = None

    @property
    def dynamics(self) -> Dynamics:
        assert self.model.dynamics is not None
        return self.model.dynamics

    @property
    def is_sized(self) -> bool:
        """Whether tasks differ so much in size that nothing in the labels' unit can be shared."""
        return self.model.tail in SIZED_TAILS

    @property
    def standard(self) -> Floats:
        """(rows, features): in deviations from the centre."""
        return np.clip((self.line.x - self.model.centre) * reciprocal(self.model.scale), -FARTHEST, FARTHEST)

    def _run(self, asked: Ints) -> Run:
        line, clock = self.line, replace(self.dynamics.clock, calendar=self.line.calendar)
        model = self.model if line.discrete else self.model.linear
        model = model.with_dynamics(clock=clock, path=0 * self.dynamics.path, correction=None, shared=None)
        table = np.zeros((len(line.y), X + line.features))
        table[:, TIME], table[:, LABEL], table[:, WEIGHT] = line.at, line.y, 1
        table[:, NOISE], table[:, X:] = line.noise, line.x
        if line.outcomes is not None:
            table[:, [LABEL, SHIFT, WEIGHT]] = line.outcomes
        table = np.vstack([table, table[line.offsets[1:] - 1]])
        owner = np.append(line.owner, range(len(line)))
        plan = Plan.of(model, lagged=len(asked) > 0, shaped=False)
        return run_rows(model, plan, table, owner, len(line.y), asked, Table.of(None), False)

    @cached_property
    def run(self) -> Run:
        """With no correction and no shared levels."""
        return self._run(np.empty(0, int))

    def inputs(self, rows: Ints) -> Floats:
        """(rows, inputs): for the correction, at different rows."""
        lags = self._run(rows).inputs[: len(rows)]
        return np.hstack([lags, self.rerun.inputs[rows]]) if self.rerun else lags

    @cached_property
    def likeliest(self) -> Trace:
        """(rows,) each: under the kind that is likeliest after all of the task's labels."""
        kinds = self.run.found.by_kind[SHARES, :-1].argmax(axis=0)[self.line.owner]
        return Trace(*(each[kinds, np.arange(len(kinds))] for each in self.run.trace))

    @property
    def members(self) -> Floats:
        """(tasks, kinds)"""
        by_kind, by_answer = self.run.found
        return np.asarray((by_kind[SHARES, :-1] * np.maximum(1 - by_answer[OUTLIER], 0)).T)

    @property
    def likelihoods(self) -> Floats:
        """(tasks,): their logarithms."""
        return np.asarray(self.run.found.by_answer[EVIDENCE])

    @property
    def is_known(self) -> Mask:
        """(rows,): whether the task is of a known kind."""
        return np.asarray(self.run.found.by_answer[OUTLIER] < 0.5)[self.line.owner]

    @cached_property
    def means(self) -> Floats:
        """(rows,): over the kinds."""
        return np.asarray(np.einsum("kr,kr->r", self.run.trace.shares, self.run.trace.means))

    @property
    def labels(self) -> Floats:
        """(rows,): on the scale of the means."""
        return self.likeliest.means + self.likeliest.errors if self.line.discrete else self.line.y

    @cached_property
    def errors(self) -> Floats:
        return self.labels - self.means - self.changes

    @property
    def changes(self) -> Floats | float:
        return self.rerun.changes if self.rerun else 0.0

    @cached_property
    def deviations(self) -> Floats:
        """Of the errors."""
        own = self.likeliest
        return self.rerun.deviations if self.rerun else np.sqrt(own.deviations**2 + own.blur)

    @property
    def believable(self) -> Mask:
        """The labels that are not plain garbage."""
        return (self.likeliest.kept > 0) | (np.abs(self.likeliest.errors) < self.dynamics.surprises.usual)

    @cached_property
    def sound(self) -> Mask:
        """The believable labels of tasks of a known kind. A task's first counts only with shared levels."""
        return self.believable & self.is_known & ((self.line.previous >= 0) | bool(self.rerun))

    @cached_property
    def confirmed(self) -> Mask:
        """The believable labels, and the surprises that most of three or more rows had at one time."""
        _, times, rows = np.unique(self.line.at, return_inverse=True, return_counts=True)
        signs = np.sign(self.likeliest.errors) * (self.likeliest.kept == 0)
        alike = np.bincount(times, signs)[times] * signs
        return np.asarray(self.believable | (alike > np.maximum(rows[times] / 2, 2)))

    @cached_property
    def misses(self) -> Floats:
        """The errors in the labels' units, but for a positive family's offsets."""
        family, means = self.model.family, self.means + self.changes
        if family.name == "gaussian":
            return self.errors
        means += (family.name != "binary") * self.likeliest.deviations**2 / 2
        if self.line.outcomes is None:
            return np.asarray(np.exp(np.minimum(self.line.y, 100)) - np.exp(np.minimum(means, 100)))
        y, shift, _ = self.line.outcomes.T
        return np.asarray(y - family.inverse_link(means + shift))

    def beats(self, other: Steps, share: float = 0.0) -> bool:
        """By this share of the squared errors. The later half counts, as levels take time to learn."""
        line = self.line
        rows = self.confirmed & other.confirmed & other.is_known & (line.previous >= 0)
        rows &= line.at >= np.median(line.at)
        # A discrete label's η is only a guess.
        own, others = ((each.misses if line.discrete else each.errors)[rows] for each in (self, other))
        return bool(own @ own < (1 - share) * others @ others)

    def with_rerun(self, shared: Shared, rerun: Rerun) -> Steps:
        steps = Steps(self.model.with_dynamics(shared=shared), self.line, rerun)
        vars(steps).update(run=self.run, likeliest=self.likeliest)
        return steps

    def with_dynamics(self, **changes: Any) -> Steps:
        return Steps(self.model.with_dynamics(**changes), self.line)


def with_best_surprises(steps: Steps) -> Steps:
    """The way with surprises that gives the least squared errors."""
    if steps.likeliest.kept.all():
        return steps
    surprises, line = steps.dynamics.surprises, steps.line
    # By their size alone: a task that is an outlier only by its surprises has most to gain.
    judged = (np.abs(steps.errors) < surprises.usual) & (line.previous >= 0)
    judged &= (line.sums(judged.astype(float)) > 0.6 * (line.sizes - 1))[line.owner]
    best, least = steps, (1 - CLEARLY) * np.sum(steps.misses[judged] ** 2)
    for patience, belief in WAYS:
        rival = steps.with_dynamics(surprises=surprises._replace(patience=patience, belief=belief))
        if (loss := np.sum(rival.misses[judged] ** 2)) < least:
            best, least = rival, loss
    return best


def calibration(steps: Steps) -> tuple[float, float]:
    """The stretch and the degrees of freedom. The errors' size is that of all, or of the latest if larger."""
    sizes = (np.abs(steps.likeliest.errors - steps.changes) / steps.deviations)[steps.sound]
    times = steps.line.at[steps.sound]
    sizes = sizes[np.argsort(-times, kind="stable")]
    found = _quantiles(sizes, NORMAL)
    widest = max(_quantiles(sizes[: len(sizes) // part], found)[0] for part in LATEST_PARTS)
    misses = np.log(stdtrit(FREEDOMS[:, None], (1 + LEVELS) / 2) / found)
    freedom = FREEDOMS[np.sum((misses - misses[:, :1]) ** 2, axis=1).argmin()]
    # Shocks that tasks share have been seen only once at each time, and the fit has taken some for a trend.
    unseen = 1 + steps.dynamics.path.any() * SHARED_DOUBT / (SHARED_DOUBT + len(np.unique(times)))
    return float(max(found[0], widest) / NORMAL[0] * np.sqrt(unseen)), float(freedom)


def tails_of(errors: Floats) -> tuple[float, float]:
    """How far standard errors reach below and above, over their reach in size. Chance is shrunk away."""
    if len(errors) < PRIOR_ROWS or not (size := np.quantile(np.abs(errors), STAND_IN_LEVEL)):
        return 1.0, 1.0
    sides = np.quantile(errors, [(1 - STAND_IN_LEVEL) / 2, (1 + STAND_IN_LEVEL) / 2]) * [-1, 1] / size
    skew = np.log(sides := np.clip(sides, 0.1, 10)) @ [-1, 1]
    below, above = sides ** max(1 - SKEW_DOUBT / (len(errors) * skew**2 + 1e-300), 0)
    return float(below), float(above)


def _quantiles(sizes: Floats, prior: Floats) -> Floats:
    found = np.quantile(sizes, LEVELS) if len(sizes) else prior
    return np.asarray((len(sizes) * found + PRIOR_ROWS * prior) / (len(sizes) + PRIOR_ROWS))
