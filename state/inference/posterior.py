"""Which kind a task is of, and how it deviates from that kind."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ..blocks import blocks_of
from ..model import densities
from ..model.kinds import Model
from ..model.shape import Shape
from ..tasks import Floats, Ints, Mask, Rows, Tasks, offsets_of
from . import shaping
from .discrete import Belief, believe
from .effects import Gram
from .likelihood import Observed, explain, weigh
from .moving.following import Run, follow
from .moving.step import EVIDENCE, OUTLIER, SHARES, SPOILT

# Values are clipped here, so that products and squares of them stay finite.
LARGEST = 1e60
_BY_TASK = ("probabilities", "outlier", "log_likelihood", "deviations", "precision")
DOUBTED = 0.1  # the probability of no known kind from which a task's rows are doubted first
TAIL_ROUNDS, TAIL_ROWS = 5, 20  # a task with far fewer rows can't show that its tail is long


@dataclass(frozen=True, eq=False)
class Posterior:
    probabilities: Floats  # (tasks, kinds): summing to 1, given that the task is of a known kind
    outlier: Floats  # (tasks,): the probability that it is not
    log_likelihood: Floats  # (tasks,)
    deviations: Floats  # (tasks, kinds, rank): the mean of u, were the task of that kind
    precision: Floats  # (tasks, kinds): the mean of τ, likewise
    row_weights: Rows  # x is (rows, kinds): weight times precision under that kind; 0 for garbage
    # What `classify` worked out on the way, by the batch and the number of its block, for later steps to use.
    grams: dict[tuple[Tasks, int], Gram] = field(default_factory=dict)

    @property
    def membership(self) -> Floats:
        """(tasks, kinds): the probability of each kind, which leaves that of an outlier over."""
        return self.probabilities * (1 - self.outlier[:, None])

    @classmethod
    def concatenate(cls, parts: Sequence[Posterior]) -> Posterior:
        """One posterior from one or more under the same model."""
        by_task = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_TASK}
        weights = np.concatenate([part.row_weights.x for part in parts])
        offsets = offsets_of(np.concatenate([part.row_weights.sizes for part in parts]))
        return cls(**by_task, row_weights=Rows(weights, offsets), grams={})

    def take(self, tasks: Ints | Mask) -> Posterior:
        by_task = {name: getattr(self, name)[tasks] for name in _BY_TASK}
        return Posterior(**by_task, row_weights=self.row_weights.take(tasks))


def reciprocal(values: Floats) -> Floats:
    """1 / values, and 0 where a value is 0, as the scale of a feature that never moves is."""
    return np.asarray(np.divide(1, values, out=np.zeros_like(values), where=values > 0))


def bounded(values: Floats, origin: Floats | float) -> Floats:
    """The values less their origin, in double precision and clipped to what is safe to square."""
    return clipped(np.subtract(values, origin, dtype=np.float64))


def clipped(values: Floats) -> Floats:
    """The same about 0, but with no copy when the values are fit as they are."""
    values = np.asarray(values, np.float64)
    flat = values.ravel("K")
    with np.errstate(over="ignore"):
        return values if flat @ flat < LARGEST**2 else np.clip(values, -LARGEST, LARGEST)


def design_of(model: Model, x: Floats) -> Floats:
    """[1, x − centre] for each row."""
    design = np.empty((len(x), model.features + 1))
    design[:, 0], design[:, 1:] = 1, x
    design -= np.append(0, model.centre)
    return clipped(design)


def fitted_by_kind(model: Model, x: Floats) -> Floats:
    """(kinds + 1, rows): each kind's mean label, and last the pooled regression's."""
    fitted: Floats = np.vstack([model.coefficients, model.background.coefficients]) @ clipped(x).T
    fitted += np.append(model.intercepts, model.background.intercept)[:, None]
    return fitted


def draw_kinds(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """A column for each row, or their number for none. Taking the likeliest would bias each kind's tasks."""
    return np.asarray(np.sum(probabilities.cumsum(axis=1) < rng.random((len(probabilities), 1)), axis=1))


def runs_of(kinds: Ints) -> list[tuple[int, slice]]:
    """Each kind that occurs in a sorted array, and where."""
    stops = np.cumsum(np.bincount(kinds)).tolist()
    return [(kind, slice(*run)) for kind, run in enumerate(pairwise([0, *stops])) if run[0] < run[1]]


def own_loadings(spread: Floats, kinds: Ints, design: Floats) -> Floats:
    """(n, rows, rank): for designs of shape (n, rows, 1 + features), each under one of the sorted kinds."""
    loadings = np.empty((*design.shape[:2], spread.shape[2]))
    for kind, run in runs_of(kinds % len(spread)):
        loadings[run] = _product(design[run], spread[kind])
    return loadings


def _product(design: Floats, spread: Floats) -> Floats:
    flat = design.reshape(-1, design.shape[-1]) @ spread
    return flat.reshape(*spread.shape[:-2], *design.shape[:-1], spread.shape[-1])


def classify(model: Model, tasks: Tasks) -> Posterior:
    """The posterior of each task under the model. A task with no rows gets the prior."""
    found = [_classify(model, part) for _, part in tasks.parts()]
    return found[0] if len(found) == 1 else Posterior.concatenate(found)


def _classify(model: Model, tasks: Tasks) -> Posterior:
    if model.dynamics:
        return of_run(follow(model, tasks, Rows.none(len(tasks), tasks.features)), tasks)
    if (shape := model.shape) is None:
        return _classify_linear(model, tasks)
    kept = tasks.keep_rows(shaping.usable_rows(shape, tasks))
    if shape.family.discrete:
        return of_all_rows(shape, tasks, believed(model, shape, kept)[0])
    straight = shaping.straightened(shape, kept, model.usual_noise)
    return of_all_rows(shape, tasks, _classify_linear(model, straight))


def believed(model: Model, shape: Shape, tasks: Tasks) -> tuple[Posterior, list[Belief]]:
    """For a binary or count family. A row's weight is the precision of its working response."""
    beliefs = believe(model, shape, tasks)
    *known, strange = beliefs
    likelihood = np.array([belief.likelihood for belief in known])
    probabilities, total = densities.normalise(likelihood + np.log(model.weights)[:, None])
    priors = np.maximum([[1 - model.outlier_share], [model.outlier_share]], 1e-300)
    shares, total = weigh(total, strange.likelihood, np.log(priors))
    deviations = np.stack([belief.deviation for belief in known], axis=1)
    weights = Rows(np.column_stack([belief.precision for belief in known]) * model.noise**2, tasks.offsets)
    precision = np.ones_like(likelihood).T
    return Posterior(probabilities.T, shares[1], total, deviations, precision, weights), beliefs


def of_all_rows(shape: Shape, tasks: Tasks, posterior: Posterior) -> Posterior:
    """From the posterior of the usable rows. A task is an outlier by its share of garbage labels too."""
    usable = shaping.usable_rows(shape, tasks)
    weights = np.zeros((len(usable), posterior.row_weights.features))
    weights[usable] = posterior.row_weights.x
    garbage = tasks.sums(1.0 * (~usable & (tasks.row_weights == 1) & (tasks.row_precisions > 0)))
    likelihood = posterior.log_likelihood + shaping.GARBAGE * garbage
    if shape.family.name == "positive":  # from the density of logarithms to that of the labels
        likelihood -= tasks.sums(np.log(np.where(usable, tasks.y, 1)))
    outlier = np.maximum(posterior.outlier, garbage / np.maximum(tasks.sizes, 1))
    rows = Rows(weights, tasks.offsets)
    return replace(posterior, outlier=outlier, log_likelihood=likelihood, row_weights=rows)


def of_run(run: Run, tasks: Tasks) -> Posterior:
    """For tasks that move."""
    by_kind, by_answer = (each[..., each.shape[-1] - len(tasks) :] for each in run.found)
    weights = Rows((run.trace.kept * tasks.row_precisions).T, tasks.offsets)
    judged = np.maximum(by_answer[OUTLIER], by_answer[SPOILT]), by_answer[EVIDENCE]
    deviations = run.constants.swapaxes(0, 1)
    return Posterior(by_kind[SHARES, :-1].T, *judged, deviations, run.precisions.T, weights)


def _classify_linear(model: Model, tasks: Tasks) -> Posterior:
    """What looks like an outlier is first tried without its wild labels, if those are a minority."""
    found = _classify_rows(model, tasks)
    if not len(own := np.flatnonzero(found.outlier > DOUBTED)):
        return found
    some, pooled = tasks.take(own), model.background
    squares = (some.evened(clipped(some.y) - fitted_by_kind(model, some.x)[-1]) / pooled.noise) ** 2
    usual = np.ones(len(some))
    for _ in range(TAIL_ROUNDS):  # the reach follows a task's long tail out, but does not cross a gap
        is_wild = (squares > densities.WILD_NOISES**2 * usual[some.owner]) & (some.row_weights == 1)
        tame = some.row_weights * ~is_wild
        usual = np.maximum(some.sums(tame * squares) / (some.sums(tame) + TAIL_ROWS), 1)
    is_wild &= (2 * some.sums(1.0 * is_wild) < some.sums(some.row_weights))[some.owner]
    if not is_wild.any():
        return found
    rest = _classify_rows(model, some.keep_rows(~is_wild))
    prices = np.log(densities.WILD_ROW_SHARE / np.pi / pooled.noise) - np.log1p(squares)
    rest.log_likelihood[:] += some.sums(is_wild * prices)
    wins = (rest.log_likelihood > found.log_likelihood[own]) & (rest.outlier < found.outlier[own])
    for name in _BY_TASK:
        getattr(found, name)[own[wins]] = getattr(rest, name)[wins]
    weights = np.zeros((len(is_wild), model.kinds))
    weights[~is_wild] = rest.row_weights.x
    found.row_weights.x[tasks.locate(own[wins])[0]] = weights[wins[some.owner]]
    return replace(found, grams={}) if wins.any() else found


def _classify_rows(model: Model, tasks: Tasks) -> Posterior:
    counts, pooled_noise = tasks.row_weights, model.background.noise
    rows, noise = tasks.sums(counts), model.noise / pooled_noise
    misses = tasks.evened((clipped(tasks.y) - fitted_by_kind(model, tasks.x)).T).T
    residuals, pooled = misses[:-1] / model.noise[:, None], (misses[-1] / pooled_noise) ** 2
    bad = densities.bad_row_log_density(pooled, model.plain)

    likelihood: Floats
    likelihood, precision = np.zeros((model.kinds, len(tasks))), np.ones((model.kinds, len(tasks)))
    deviations, grams = np.zeros((model.kinds, len(tasks), model.rank)), {}
    if model.plain:
        seen = Observed(rows, tasks.weights, bad, lambda values: tasks.sums(values.T).T)
        found = explain(seen, residuals, noise, None, None)
        likelihood, weights = found.likelihood, np.asarray(found.weights, float)
    else:
        weights, design = np.zeros_like(residuals), tasks.evened(design_of(model, tasks.x))
        for number, block in enumerate(blocks_of(tasks)):
            counted = counts[block.rows] * block.real
            seen = Observed(rows[block.tasks], counted, bad[block.rows])
            shown, spread = design.take(block.rows, axis=0), model.relative_spread
            gram = Gram.of(shown, spread, counted) if shown.shape[1] < model.rank else None
            loadings = gram.given if gram else _product(shown, spread)
            found = explain(seen, residuals.take(block.rows, axis=1), noise, loadings, model.tail)
            likelihood[:, block.tasks], deviation = found.likelihood, found.deviation
            if gram:
                deviation = (deviation.swapaxes(0, 1).copy() @ shown).swapaxes(0, 1) @ spread
                if tasks.precisions is None:  # later steps take the rows as they came, not evened
                    grams[tasks, number] = gram
            deviations[:, block.tasks] = deviation
            precision[:, block.tasks] = densities.precision(found.misfit, found.rows, model.tail)
            padded = found.weights.reshape(model.kinds, -1)
            weights[:, block.rows[block.real]] = padded.compress(block.real.ravel(), axis=1)

    # Summed over the kinds first, so that they keep their odds even for a task that is surely an outlier.
    gated = model.gate.priors(model.weights, tasks) if model.gate else model.weights[:, None]
    probabilities, known = densities.normalise(likelihood + np.log(gated))
    priors = np.append(1 - model.outlier_share, model.outlier_share * np.array(model.background.sizes))
    background = densities.background_log_densities(tasks.sums(counts * pooled), rows)
    shares, total = weigh(known, background, np.log(np.maximum(priors, 1e-300))[:, None])
    if tasks.precisions is not None:
        weights = weights * tasks.precisions
        total += 0.5 * tasks.sums(counts * np.log(tasks.precisions))
    judged = np.minimum(shares[1:].sum(axis=0), 1), total - rows * np.log(pooled_noise)
    by_row = Rows(weights.T, tasks.offsets)
    return Posterior(probabilities.T, *judged, deviations.swapaxes(0, 1), precision.T, by_row, grams)
