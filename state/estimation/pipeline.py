"""The estimator: Algorithm 1's stages, then refinement. `fit` and the service both call `estimate`."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import TooLittleData
from ..model.kinds import Model, Stage, Training
from ..options import FitOptions
from ..tasks import Floats, Ints, Tasks
from ..wording import count
from .calibration import calibrated
from .em.mixture import Fit, Mixture, from_model, to_model, uncertainty
from .em.spread import predictive
from .em.with_spread import VariedRefiner
from .em.without_spread import PlainRefiner
from .gating import fit_gate
from .moving.fit import estimate_moving, time_warnings
from .moving.rerun import Sharing
from .paper.clustering import cluster_heavy
from .paper.regression import classify_and_regress
from .paper.subspace import estimate_subspace
from .selection.kind_count import MAX_KINDS, prune, random_kinds, select
from .selection.misses import tame_rows
from .selection.model_choice import refiner_for, winner
from .selection.spread_search import Search, sample_of
from .shape.search import ShapeSearch
from .unexplained import with_unexplained
from .whitening import Whitened, whiten

LEAST_TASKS, LEAST_ROWS = 2, 5
# The corruption that the paper's stages allow for when the user names none. They only start EM off, and it
# estimates the true share.
DEFAULT_ALPHA = 0.05
SUBSPACE_DIMENSIONS = 32
# EM steps from the starting kinds, and with least squares at the very end.
FIRST_STEPS, LAST_STEPS = 100, 20
# In big data the search sees a sample. It has at least so many rows, and at most this share of them all.
SAMPLED_ROWS, MOST_SHARE = 70_000, 1 / 3
# It is also worth so many tasks for each column. A task's worth grows with its pairs of rows, as in the
# paper's cross moment, until it has twice as many rows as columns. So short tasks are seldom sampled.
TASKS_PER_COLUMN = 40
# Rows of one task, for each column: the most that the search sees if there are tasks enough, and those that
# show roughly where the task lies.
SEARCHED_ROWS, GLANCED_ROWS = 30, 4
# EM steps on all rows. They start within the sample's error of the optimum.
POLISHING_STEPS = 4


def estimate(
    tasks: Tasks,
    options: FitOptions,
    previous: Model | None = None,
    on_stage: Callable[[str], None] | None = None,
    family: str | None = None,
    sharing: Sharing | None = None,
) -> Model:
    """Fit a model. The kinds of `previous` are among those that the search starts from.

    If the family is to be chosen, the one given is kept unless another is clearly better.
    """
    options = options.resolved(automatic=tasks.times is not None)
    if tasks.times is not None and len(tasks.y):
        model = estimate_moving(tasks, options, previous, estimate_linear, on_stage, family, sharing)
    else:
        linear = partial(estimate_linear, on_stage=on_stage)
        model = ShapeSearch(tasks, options, previous, linear).run(usual=family)
        warnings = model.training.warnings + time_warnings(tasks, options)
        model = replace(model, training=replace(model.training, warnings=warnings))
    return with_unexplained(model, tasks, options.seed)


def estimate_linear(
    tasks: Tasks, options: FitOptions, previous: Model | None, on_stage: Callable[[str], None] | None = None
) -> Model:
    """Kinds whose labels are linear in the features, with normal noise."""
    tasks = tasks if tasks.sizes.all() else tasks.take(tasks.sizes > 0)
    if len(tasks) < LEAST_TASKS or len(tasks.y) < LEAST_ROWS:
        raise TooLittleData(
            f"{count(len(tasks.y), 'labelled row')} in {count(len(tasks), 'task')} is too few to fit: "
            f"bring at least {LEAST_ROWS} rows in {LEAST_TASKS} tasks"
        )
    stages = _Stages(options, on_stage)
    with stages.stage("whitening") as record:
        frame, data = whiten(tasks)
        independent = count(data.tasks.features, "independent feature")
        record(removed_tasks=int(np.sum(data.trust < 0.5)), note=independent)
    known = from_model(previous, frame) if previous and previous.features == tasks.features else None
    # A refit's tasks are a bounded sample already, and a smaller one might lack a rare kind that is known.
    if previous or not (sample := _bounded_sample(data, stages.rng)):
        fit, honest, data = stages.search(tasks, data, stages.starting_kinds(data, known))
        gated, part, outlier = honest, data, fit.outlier
    else:
        (chosen, rows), glance = sample, max(GLANCED_ROWS * data.columns, options.heavy_rows)
        part = data.take(chosen).thinned(rows)
        start = stages.starting_kinds(part.thinned(glance), None)
        fit, honest, part = stages.search(tasks.take(chosen).thinned(rows), part, start)
        with stages.stage("all rows") as record:
            if fit.mixture.plain:
                fit = PlainRefiner(data).refine(fit.mixture, POLISHING_STEPS, exact=True)
            else:
                fit = VariedRefiner(data, screened_by=fit.mixture).refine(fit.mixture, POLISHING_STEPS)
            record(removed_tasks=_outliers(fit), note=f"the stages above saw {len(honest.y):,} rows")
        gated, outlier = tasks.thinned(glance), fit.outlier[chosen]

    mixture = fit.mixture.with_room_for(fit.outlier)
    heavy, warnings = int(np.sum(tasks.sizes >= options.heavy_rows)), tuple[str, ...]()
    if options.k and len(mixture) < options.k:
        warnings = (f"{options.k} kinds were asked for, but the data holds only {len(mixture)}",)
    model = replace(
        to_model(predictive(mixture, len(tasks)), frame),
        training=Training(len(tasks), len(tasks.y), heavy, tuple(stages.done), *stages.solves, warnings),
        uncertainty=uncertainty(mixture, frame, data),
        gate=fit_gate(gated, fit.membership, mixture.weights, data.trust, frame),
    )
    model = calibrated(model, mixture, honest, part, outlier, stages.rng)
    return replace(model.take(np.argsort(-model.weights, kind="stable")), ids=np.arange(model.kinds))


class _Stages:
    """The stages that look for kinds, and what each did, for `Training`."""

    def __init__(self, options: FitOptions, on_stage: Callable[[str], None] | None) -> None:
        self.options, self.on_stage, self.rng = options, on_stage, np.random.default_rng(options.seed)
        self.alpha = DEFAULT_ALPHA if options.alpha is None else options.alpha
        self.done: list[Stage] = []
        self.solves = 0, 0  # sum-of-squares programs, and those that failed

    @contextmanager
    def stage(self, name: str) -> Iterator[Callable[..., None]]:
        if self.on_stage:
            self.on_stage(name)
        facts: dict[str, Any] = {}
        start = time.perf_counter()
        yield facts.update
        self.done.append(Stage(name, time.perf_counter() - start, **facts))

    def starting_kinds(self, data: Whitened, known: Mixture | None) -> Mixture:
        """More kinds than needed: those known, the paper's estimate, and random ones in the subspace."""
        k, threshold = self.options.k, self.options.filter_threshold
        with self.stage("subspace") as record:
            subspace = estimate_subspace(data.tasks, SUBSPACE_DIMENSIONS, self.alpha, self.rng, threshold)
            clear = subspace.significant
            record(removed_rows=int(np.sum(~subspace.kept_rows)), note=count(clear, "clear direction"))
        basis, wanted = subspace.basis[:, : max(clear + 2, k or 0)], k or clear + 1
        found = self.paper_kinds(data, basis)
        if known is not None:
            found = known if found is None else _with_others(known, found)
        if found is None:
            return random_kinds(basis, min(wanted + wanted // 2 + 1, MAX_KINDS), self.rng)
        return found.joined(random_kinds(basis, max(wanted - len(found), 0) + 2, self.rng), 0.1)

    def paper_kinds(self, data: Whitened, basis: Floats) -> Mixture | None:
        """Algorithms 5 to 9. They need heavy tasks."""
        if not (heavy := data.tasks.sizes >= self.options.heavy_rows).any():
            return None
        with self.stage("clustering") as record:
            found = cluster_heavy(data.tasks.take(heavy), basis, self.alpha, self.options, self.rng)
            self.solves = found.solves, found.failed_solves
            note = f"{count(len(found.radii), 'cluster')}, {count(found.solves, 'sum-of-squares solve')}"
            record(removed_tasks=int(np.sum(found.labels < 0)), note=note)
        with self.stage("regression") as record:
            kinds = classify_and_regress(data.tasks, found, self.alpha, self.rng)
            record(removed_rows=kinds.removed_rows)
        lines = np.column_stack([kinds.intercepts, kinds.coefficients])
        return Mixture.of(lines, np.maximum(kinds.noise, data.least_noise), kinds.weights)

    def search(self, tasks: Tasks, data: Whitened, start: Mixture) -> tuple[Fit, Tasks, Whitened]:
        """The best fit, and both forms of the tasks without their wild rows."""
        sample = sample_of(data, self.rng)
        fit = self.refined(data, start, sample)
        if not (tame := tame_rows(data, fit)).all():
            tasks, data = tasks.keep_rows(tame), replace(data, tasks=data.tasks.keep_rows(tame))
            fit = refiner_for(fit.mixture, data).fit_of(fit.mixture)
        return winner(fit, data, self.options.spread == "auto", sample, self.rng), tasks, data

    def refined(self, data: Whitened, start: Mixture, sample: Ints) -> Fit:
        """EM and the choice of k, first without spread, and again with it if the residuals call for it."""
        plain, most = PlainRefiner(data), self.options.k or MAX_KINDS
        with self.stage("refinement") as record:
            first = prune(plain, plain.refine(start, FIRST_STEPS))
            record(note=f"{len(start)} starting kinds became {len(first.mixture)}")

        search, varied = Search(data, sample, self.rng), self.options.spread == "auto"
        with self.stage("selection") as record:
            fit, outclassed = first, varied and search.outclasses(first)
            if not outclassed:
                fit = prune(plain, select(plain, first, self.rng), most)
                fit = plain.refine(fit.mixture, LAST_STEPS, exact=True)
            record(removed_tasks=_outliers(fit), note=_describe(fit.mixture))

        if outclassed or (varied and search.called_for(fit)):
            with self.stage("spread") as record:
                rival = search.run(first, most)
                if outclassed or (not rival.mixture.plain and rival.score > fit.score):
                    fit = rival
                record(removed_tasks=_outliers(fit), note=_describe(fit.mixture))
        return fit


def _outliers(fit: Fit) -> int:
    return int(np.sum(fit.outlier > 0.5))


def _describe(mixture: Mixture) -> str:
    kinds = count(len(mixture), "kind")
    return f"{kinds}, spread of rank {mixture.rank}" if mixture.rank else kinds


def _with_others(known: Mixture, found: Mixture) -> Mixture:
    """The known kinds, and those found that lie more than a noise away from all of them."""
    gaps = np.linalg.norm(found.lines[:, None] - known.lines, axis=2) / known.noise
    others = gaps.min(axis=1) > 1
    return known.joined(found.take(others), 0.1) if others.any() else known


def _bounded_sample(data: Whitened, rng: np.random.Generator) -> tuple[Ints, int] | None:
    """Some tasks, and the most rows of one. None if the data is not big enough for a sample."""
    tasks, most = data.tasks, MOST_SHARE * len(data.tasks.y)
    if most < SAMPLED_ROWS:
        return None
    order, rows = rng.permutation(len(tasks)), max(SEARCHED_ROWS * data.columns, SAMPLED_ROWS // len(tasks))
    sizes = np.minimum(tasks.sizes[order], rows)
    worth = np.cumsum(np.minimum(sizes / (2 * data.columns), 1) ** 2)
    enough = sizes.cumsum().searchsorted(SAMPLED_ROWS), worth.searchsorted(TASKS_PER_COLUMN * data.columns)
    count = 1 + max(enough)
    return (np.sort(order[:count]), rows) if sizes[:count].sum() <= most else None
