"""The model: a few kinds of regression, and a background for tasks of none of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..features import cells
from ..features.encoding import Encoding
from ..features.usual import Usual
from ..tasks import Floats, Ints, Mask
from .dynamics import Dynamics
from .family import Family
from .gate import Gate
from .shape import Shape
from .shared import Shared


@dataclass(frozen=True, eq=False)
class Background:
    """The pooled regression, which is all that is known of a task of no known kind."""

    coefficients: Floats  # (features,)
    intercept: float
    noise: float  # the standard deviation of its residuals
    sizes: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0)  # the share of outliers at each of BACKGROUND_SIZES


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How far each kind's fitted regression may lie from its true one.

    At a row with z = [1, x − centre], its variance is ‖z·factor‖² + rest²·‖z / [1, scale]‖².
    """

    errors: Floats  # (kinds, 1 + features): the standard errors of the intercept and the coefficients
    factor: Floats  # (kinds, 1 + features, directions)
    rest: Floats  # (kinds,)

    @classmethod
    def of(cls, factor: Floats, centre: Floats, directions: int, rest: Floats) -> Uncertainty:
        """From a whole factor, of which only the first directions are kept."""
        at_zero = np.concatenate([(np.append(1, -centre) @ factor)[:, None], factor[:, 1:]], axis=1)
        return cls(np.linalg.norm(at_zero, axis=2), factor[..., :directions], rest)

    def take(self, kinds: Ints | Mask) -> Uncertainty:
        return Uncertainty(self.errors[kinds], self.factor[kinds], self.rest[kinds])

    def scaled(self, by: Floats) -> Uncertainty:
        """With each kind's errors multiplied by a number."""
        return Uncertainty(self.errors * by[:, None], self.factor * by[:, None, None], self.rest * by)


@dataclass(frozen=True)
class Calibration:
    """What turns the kinds' answers into the labels' means. Shifts are in units of a task's own noise."""

    pooled_share: float  # of the pooled regression, in the answer to a task without labels
    # For tasks with these rising numbers of labelled rows, and by interpolation for others.
    rows: tuple[float, ...] = (0.0,)
    shifts: tuple[float, ...] = (0.0,)

    def shift(self, rows: Floats) -> Floats:
        return np.asarray(np.interp(np.log1p(rows), np.log1p(self.rows), self.shifts))


@dataclass(frozen=True)
class Stage:
    """What one stage of a fit did."""

    name: str
    seconds: float
    removed_tasks: int = 0
    removed_rows: int = 0
    note: str = ""


@dataclass(frozen=True)
class Members:
    """The tasks of one kind, among those of a fit to a file."""

    id: int  # the kind's
    typical: tuple[str, ...]  # a few tasks' ids
    means: tuple[float, ...]  # of the features in `Training.constant`
    spread: float  # of its tasks' levels, with the part that acts through those features


@dataclass(frozen=True)
class Training:
    """What a model was fitted to, and how that went."""

    tasks: int = 0
    rows: int = 0
    heavy_tasks: int = 0
    stages: tuple[Stage, ...] = ()
    solves: int = 0  # sum-of-squares programs
    failed_solves: int = 0
    warnings: tuple[str, ...] = ()
    members: tuple[Members, ...] = ()
    constant: tuple[int, ...] = ()  # the features that changed within no task
    usual: dict[str, Usual] = field(default_factory=dict)  # by field, for a model of events
    # By a kind's id: what curves and the correction add to each coefficient, on average over the rows.
    added_slopes: dict[int, tuple[float, ...]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Quarantined:
    """A kind that an operator took out of the model. It is kept as it then was, only to tell its tasks."""

    kind: Model  # of that kind alone
    share: float  # of all tasks
    released: bool = False  # it then only waits to pass on its id at the next refit

    @property
    def id(self) -> int:
        return int(self.kind.ids[0])


@dataclass(frozen=True, eq=False)
class Model:
    """A task of kind j has the labels

        y = intercepts[j] + x·coefficients[j] + ([1, x − centre]·spread[j]·u + noise[j]·ε)/√τ.

    u ~ N(0, I) and τ ~ χ²(tail)/tail are drawn once for the task, and ε ~ N(0, 1) for each row. Everything is
    in the user's units.
    """

    ids: Ints  # (kinds,)
    weights: Floats  # (kinds,), summing to 1
    coefficients: Floats  # (kinds, features)
    intercepts: Floats  # (kinds,)
    noise: Floats  # (kinds,)
    spread: Floats  # (kinds, 1 + features, rank); the rank is 0 when tasks are exact copies of their kind
    tail: float | None  # degrees of freedom of τ, a task's own precision; None when τ is 1
    outlier_share: float  # of tasks that are of no kind
    background: Background
    centre: Floats  # (features,)
    scale: Floats  # (features,); 0 for a feature that never moved
    subspace: Floats  # (dimensions, features): orthonormal rows that span the kinds' coefficients
    version: int = 1
    unexplained: Mask | None = None  # (kinds,): features explain their labels no better than chance
    quarantined: tuple[Quarantined, ...] = ()  # these are not among the kinds
    training: Training = field(default_factory=Training)
    encoding: Encoding | None = None  # how a table's columns became features
    shape: Shape | None = None  # with one, all of the above describes η, and not the label itself
    dynamics: Dynamics | None = None  # how tasks move, if it was fitted to rows with times
    uncertainty: Uncertainty | None = None  # None when the regressions are taken to be exact
    gate: Gate | None = None  # None when the weights are every task's prior
    calibration: Calibration | None = None

    @property
    def features(self) -> int:
        return len(self.centre)

    @property
    def feature_names(self) -> list[str]:
        """Their positions, if the model was fitted to bare numbers."""
        return self.encoding.feature_names if self.encoding else [f"x[{n}]" for n in range(self.features)]

    @property
    def kinds(self) -> int:
        return len(self.ids)

    @property
    def all_ids(self) -> list[int]:
        """With those of the quarantined kinds."""
        return sorted([*self.ids.tolist(), *(entry.id for entry in self.quarantined)])

    @property
    def unexplained_ids(self) -> list[int]:
        return [] if self.unexplained is None else sorted(self.ids[self.unexplained].tolist())

    @property
    def in_quarantine(self) -> list[Quarantined]:
        return [entry for entry in self.quarantined if not entry.released]

    @property
    def rank(self) -> int:
        return int(self.spread.shape[2])

    @property
    def plain(self) -> bool:
        """Whether this is the paper's model, in which the rows of a kind are independent."""
        return not self.rank and self.tail is None

    @property
    def standard_errors(self) -> Floats | None:
        """(kinds, 1 + features): of the intercepts and the coefficients, given the tasks' kinds."""
        return self.uncertainty.errors if self.uncertainty else None

    @cached_property
    def effects(self) -> Floats:
        """(kinds, features): what a unit of each feature adds to the link of a prediction, on average."""
        added = (self.training.added_slopes.get(kind, ()) for kind in self.ids.tolist())
        slopes = [own if len(own) == self.features else [0.0] * self.features for own in added]
        return np.asarray(self.coefficients + np.reshape(slopes, self.coefficients.shape))

    @property
    def is_curved(self) -> bool:
        return bool((self.shape and self.shape.curve) or (self.dynamics and self.dynamics.correction))

    @cached_property
    def relative_spread(self) -> Floats:
        """The spread over the noise. When the kinds share it there is one entry, and one solve serves all."""
        relative = self.spread / self.noise[:, None, None]
        return relative[:1] if np.allclose(relative, relative[0], rtol=1e-9, atol=0) else relative

    @property
    def family(self) -> Family:
        return self.shape.family if self.shape else Family()

    @property
    def shared(self) -> Shared | None:
        return self.dynamics.shared if self.dynamics else None

    @property
    def shift_cell(self) -> int:
        """The name under which an event's row holds its shared part, or 0."""
        if not (self.dynamics and self.shared):
            return 0
        return cells.SHIFT + (len(self.dynamics.changes) + (self.family.name != "gaussian")) % 2

    def with_family(self, **changes: Any) -> Model:
        return replace(self, shape=replace(self.shape or Shape(), family=replace(self.family, **changes)))

    def with_dynamics(self, **changes: Any) -> Model:
        return replace(self, dynamics=self.dynamics and replace(self.dynamics, **changes))

    @cached_property
    def usual_noise(self) -> float:
        """The median over tasks."""
        return float(np.quantile(self.noise, 0.5, weights=self.weights, method="inverted_cdf"))

    @cached_property
    def linear(self) -> Model:
        """The kinds alone, for rows from which the shape has been taken out."""
        return self if self.shape is None else replace(self, shape=None)

    @cached_property
    def levels(self) -> Floats:
        """Each kind's mean label at the centre."""
        return self.intercepts + self.coefficients @ self.centre

    @cached_property
    def pooled_level(self) -> float:
        return float(self.background.intercept + self.background.coefficients @ self.centre)

    def alone(self, kind: int) -> Model:
        """A model by which every task is of this kind."""
        model = replace(self.take(np.array([kind])), outlier_share=0.0, quarantined=(), training=Training())
        return model.with_dynamics(shared=replace(self.shared, snapshot=b"")) if self.shared else model

    def take(self, kinds: Ints | Mask) -> Model:
        """The model with only these kinds, in the order given."""
        by_kind = ("ids", "coefficients", "intercepts", "noise", "spread")
        return replace(
            self,
            **{name: getattr(self, name)[kinds] for name in by_kind},
            unexplained=None if self.unexplained is None else self.unexplained[kinds],
            weights=self.weights[kinds] / np.sum(self.weights[kinds]),
            dynamics=self.dynamics and self.dynamics.take(kinds),
            uncertainty=self.uncertainty and self.uncertainty.take(kinds),
            gate=self.gate and self.gate.take(kinds),
        )


def named_family(option: str | None, model: Model | None) -> str | None:
    """The family by which labels are refused: the option's, or else one that the model's fit was given."""
    return option or (model.family.name if model and model.family.named else None)
