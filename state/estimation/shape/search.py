"""The choice of a family, and rounds between the kinds and the terms that all tasks share."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import TooLittleData
from ...inference.shaping import straightened, usable_rows
from ...model.family import Family
from ...model.kinds import Model, Stage
from ...model.shape import Curve, Shape
from ...options import FitOptions
from ...tasks import Floats, Tasks
from .candidates import floor_of, rival_family
from .discrete import fit_discrete
from .residuals import Residuals
from .shared_terms import fit_crossed, fit_curve, fit_trees
from .trial import Trial, calibrated

# The kinds are refitted at most so often, and only while the shared terms move by this share of the
# residuals' variance.
MOST_REFITS, SETTLED = 3, 0.02
# Two families predict equally well within this many standard errors, and this share of the squared error.
TIE, TIED_SHARE = 1.0, 0.1
# One that leads by so many needs no support from the likelihood, and replaces the one in use.
CLEAR_LEAD = 2.0

# Fits linear kinds with normal noise, perhaps from those of a previous model.
Linear = Callable[[Tasks, FitOptions, Model | None], Model]


@dataclass(frozen=True, eq=False)
class Draft:
    """Kinds, with shared terms that may be newer than they are."""

    model: Model
    shift: Floats  # (usable rows,): what the kinds should be fitted around
    moved: float  # how far that is from what they were fitted around, as a share of the residuals' variance
    rough: bool = False  # whether one kind stands in for a search for them


class ShapeSearch:
    def __init__(self, tasks: Tasks, options: FitOptions, previous: Model | None, linear: Linear) -> None:
        """The options must be resolved."""
        self.tasks, self.options, self.previous, self.linear = tasks, options, previous, linear
        self.rng, self._usable = np.random.default_rng([options.seed, 1]), dict[str, Tasks]()
        self._proposal: Model | None = None
        self._wants_kinds = False

    @cached_property
    def trial(self) -> Trial:
        return Trial(self.tasks, self.rng)

    def run(self, family: Family | None = None, usual: str | None = None) -> Model:
        """A family is given for tasks that move. They get trees of their own, which also see their past.

        If it is to be chosen, the `usual` one is kept in a tie.
        """
        start, name = time.perf_counter(), self.options.family or "gaussian"
        if family is not None:
            draft = self.draft(family)
        elif name == "auto" and len(self.tasks.y):
            draft = self._chosen(usual)
        else:
            draft = self.draft(Family() if name == "auto" else Family(name, named=True))
        model = self._settled(draft)
        model = self.calibrated(self._with_trees(model) if family is None else model)
        if _shape_of(model).empty:
            return model.linear
        stages = model.training.stages
        seconds = time.perf_counter() - start - sum(stage.seconds for stage in stages)
        return replace(model, training=replace(model.training, stages=(*stages, Stage("shape", seconds))))

    def draft(self, family: Family, rough: bool = False) -> Draft:
        """Linear kinds of this family, and the shared terms that their residuals call for."""
        shape = Shape(family)
        tasks = self._rows_for(shape)
        if tasks.baselines is not None and len(tasks.y):
            shape = replace(shape, offset=float(np.median(family.link(tasks.baselines))))
        if tasks.precisions is not None and len(tasks.y):
            shape = replace(shape, weight=float(np.mean(tasks.precisions)))
        shift = shape.offsets(tasks)
        rough = rough or (family.discrete and self._has_shared_terms)
        draft = self.with_shared_terms(self._kinds(shape, shift, rough), shift)
        return replace(draft, rough=rough and (self._wants_kinds or not family.discrete))

    def with_shared_terms(self, model: Model, fitted_around: Floats | None = None) -> Draft:
        """New crossed effects, and then a new curve."""
        shape = _shape_of(model)
        tasks = self._rows_for(shape)
        fitted_around = shape.shift(tasks) if fitted_around is None else fitted_around
        if not self._has_shared_terms:
            return Draft(model, fitted_around, 0.0)
        residuals, offsets = Residuals.of(model, shape, tasks, self.rng), shape.offsets(tasks)
        bare, levels = residuals.plus(shape.shift(tasks) - offsets), np.zeros_like(offsets)
        if tasks.levels is not None:
            crossed, levels = fit_crossed(bare.plus(-shape.curve(tasks.x)) if shape.curve else bare)
            shape = replace(shape, crossed=crossed)
        if self.options.curves == "auto":
            importance = np.sqrt(model.weights @ model.coefficients**2) * model.scale
            shape = replace(shape, curve=fit_curve(bare.plus(-levels), importance, self.rng))
        shift = offsets + levels + (shape.curve(tasks.x) if shape.curve else 0)
        step, misses = (float(v @ residuals.project(v)) for v in (shift - fitted_around, residuals.tasks.y))
        return Draft(replace(model, shape=shape), shift, step / max(misses, 1e-300))

    def calibrated(self, model: Model) -> Model:
        if model.family.name not in ("count", "positive"):
            return model
        return calibrated(model, self._rows_for(_shape_of(model)), self.trial)

    @property
    def _has_shared_terms(self) -> bool:
        return self.tasks.levels is not None or self.options.curves == "auto"

    def _chosen(self, usual: str | None) -> Draft:
        """Gaussian, unless the labels allow another family that predicts at least as well."""
        rival = rival_family(self.tasks)
        if rival is not None and rival.name == "binary":
            return self.draft(rival)
        plain = self.draft(Family(floor=floor_of(self.tasks.y)))
        if rival is None:
            return plain
        try:
            draft = self.draft(rival, rough=rival.discrete)
        except TooLittleData:
            return plain
        if self._beats(draft.model, plain.model, usual):
            return draft
        if draft.rough and plain.model.kinds > 1:  # one kind against several was no fair trial
            draft = Draft(self._settled(draft), draft.shift, 0.0)
            return draft if self._beats(draft.model, plain.model, usual) else plain
        return plain

    def _beats(self, rival: Model, plain: Model, usual: str | None) -> bool:
        rival = self.calibrated(rival)
        lead = self.trial.lead(rival, plain)
        if usual in (rival.family.name, plain.family.name) and abs(lead.evidence) <= CLEAR_LEAD:
            return usual == rival.family.name
        if abs(lead.evidence) > TIE or abs(lead.share) > TIED_SHARE:
            return lead.share > 0
        return rival.family.discrete or self.trial.likelier(rival, plain)

    def _settled(self, draft: Draft) -> Model:
        if not draft.rough and not draft.moved:
            return draft.model
        for _ in range(MOST_REFITS - 1):
            model = self._kinds(_shape_of(draft.model), draft.shift)
            if (draft := self.with_shared_terms(model, draft.shift)).moved < SETTLED:
                # Terms that have barely moved suit these kinds, but one that has lost its test does not.
                return draft.model if _shape_of(draft.model).curve or not _shape_of(model).curve else model
        return self._kinds(_shape_of(draft.model), draft.shift)

    def _with_trees(self, model: Model) -> Model:
        if self.options.curves != "auto":
            return model
        shape = _shape_of(model)
        trees = fit_trees(Residuals.of(model, shape, self._rows_for(shape), self.rng), self.rng)
        curve = Curve(shape.curve.terms if shape.curve else (), trees)
        return model if trees is None else replace(model, shape=replace(shape, curve=curve))

    def _rows_for(self, shape: Shape) -> Tasks:
        """The usable rows, of the tasks that have any."""
        if (name := shape.family.name) not in self._usable:
            usable = usable_rows(shape, self.tasks)
            tasks = self.tasks if usable.all() else self.tasks.keep_rows(usable)
            self._usable[name] = tasks if tasks.sizes.all() else tasks.take(tasks.sizes > 0)
        return self._usable[name]

    def _discrete_kinds(self, shape: Shape, shift: Floats, rough: bool) -> Model:
        """The Gaussian stages propose kinds at most once. A rough fit only notes that it would ask."""
        tasks = self._rows_for(shape)
        normal = Tasks(tasks.x, tasks.offsets, shape.family.rough_link(tasks.y) - shift)

        def propose() -> Model | None:
            self._wants_kinds = True
            if not rough and self._proposal is None:
                self._proposal = self.linear(normal, self.options, None)
            return self._proposal

        single = replace(self.options, k=1, spread="none", heavy_rows=len(shift) + 2)
        pooled = self.linear(normal, single, None)
        model, family = fit_discrete(shape.family, tasks, shift, pooled, propose, self.options.k, self.rng)
        heavy = int(np.sum(tasks.sizes >= self.options.heavy_rows))
        training = replace((self._proposal or pooled).training, heavy_tasks=heavy)
        return replace(model, shape=replace(shape, family=family), training=training)

    def _kinds(self, shape: Shape, shift: Floats, rough: bool = False) -> Model:
        family, tasks, previous = shape.family, self._rows_for(shape), self.previous
        if family.discrete:
            return self._discrete_kinds(shape, shift, rough)
        options = replace(self.options, k=1) if rough else self.options
        if not shape.empty:
            labels = family.link(tasks.y) - shift
            tasks = replace(straightened(Shape(weight=shape.weight), tasks, 1.0), y=labels)
        same = previous is not None and previous.family.name == family.name
        return replace(self.linear(tasks, options, previous if same else None), shape=shape)


def _shape_of(model: Model) -> Shape:
    return model.shape or Shape()
