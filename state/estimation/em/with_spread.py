"""EM for kinds whose tasks vary, in their line (spread) and in their noise level (the tail).

With one kind and no tail this is the linear mixed model. Lines come from generalised least squares, and the
spread from a multiplicative step that needs far fewer rounds than EM's own.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...blocks import Block, blocks_of
from ...cores import on_all_cores
from ...inference.effects import dot
from ...inference.likelihood import Explanation, Observed, explain, weigh
from ...model.densities import bad_row_log_density, log_density, precision
from ...tasks import Floats, Ints
from ..whitening import Whitened
from .mixture import Fit, Mixture, Refiner, shrinkage
from .spread import Evidence, improve, spread_price

# EM has settled when a step gains less log-likelihood than this for each kind.
SETTLED = 0.1
# The degrees of freedom that the tail may have. Below the first, a task's labels would have no variance.
TAILS = (2.5, 3.0, 4.0, 6.0, 9.0, 14.0, 22.0, 40.0, 80.0, 300.0)
# A kind's line is pulled toward the mean of the kinds as if by this many tasks.
LINE_PRIOR_TASKS = 3.0
# A task adds nothing to the sums of a kind that it is less likely than this to be of.
NEGLIGIBLE = 1e-3
# A block's arrays, for each kind, hold about this many numbers at most.
BLOCK_VALUES = 1 << 17
# Garbage rows are looked for afresh after this many steps.
SCREEN_STEPS = 30


@dataclass(frozen=True, eq=False)
class _Block:
    tasks: Ints  # (n,)
    values: Floats  # (n, width, columns + 1): 1, x and y; padding is zero
    seen: Observed
    garbage: Floats  # (n,): the log-density of the rows that screening left out


class VariedRefiner(Refiner):
    def __init__(self, data: Whitened, screened_by: Mixture | None = None) -> None:
        """With `screened_by`, that mixture settles which rows are garbage, and no step reads a row again."""
        self.data, parts = data, blocks_of(data.tasks, most_rows=BLOCK_VALUES // data.columns)
        if screened_by is None:
            self.blocks = [_gather(data, part) for part in parts]
        else:
            self.blocks = _joined(on_all_cores(lambda part: _screen(screened_by, _gather(data, part)), parts))

    def log_likelihoods(self, mixture: Mixture) -> Floats:
        result = np.empty((len(mixture), len(self.data.tasks)))
        for block in self.blocks:
            result[:, block.tasks] = _explain(mixture, block)[0].likelihood + block.garbage
        return result

    def refine(self, mixture: Mixture, steps: int) -> Fit:
        last = -np.inf
        for step in range(steps):
            if step % SCREEN_STEPS == 0:
                screened = _joined(_screen(mixture, block) for block in self.blocks)
            evidence = self._expect(mixture, screened)
            mixture = self._maximise(mixture, evidence)
            if abs(evidence.likelihood - last) < SETTLED * len(mixture):
                break
            last = evidence.likelihood
        return self.fit_of(mixture)

    def evidence(self, mixture: Mixture) -> Evidence:
        return self._expect(mixture, _joined(_screen(mixture, block) for block in self.blocks))

    def price(self, mixture: Mixture) -> Floats:
        """Half of BIC's charge for a kind's line, which is shrunk, but at least AIC's; and its spread's."""
        tasks = mixture.weights * len(self.data.tasks)
        line = (self.data.columns + 2) * np.maximum(np.log(np.maximum(tasks, 1)) / 4, 1)
        return np.asarray(line + spread_price(mixture, tasks))

    def _expect(self, mixture: Mixture, blocks: list[_Block]) -> Evidence:
        kinds, evidence, prior = len(mixture), Evidence(mixture), mixture.log_shares[:, None]
        place = TAILS.index(mixture.tail) if mixture.tail else 0
        nearby = TAILS[max(place - 1, 0) : place + 2] if mixture.tail else ()  # where one step may move to
        for block in blocks:
            trust, rows = self.data.trust[block.tasks], block.seen.rows
            found, residuals = _explain(mixture, block)
            background = self.data.background[:, block.tasks]
            membership, total = weigh(found.likelihood + block.garbage, background, prior)
            evidence.likelihood += float(total @ trust)
            evidence.tasks += membership.sum(axis=1)
            weights = np.where(membership[:kinds] > NEGLIGIBLE, membership[:kinds] * trust, 0)
            evidence.rows += weights @ rows
            for tail in nearby:
                evidence.tails[tail] += np.vdot(weights, log_density(found.misfit, rows, tail))
            _add_moments(evidence, mixture, block, found, residuals, weights)
        return evidence

    def _maximise(self, mixture: Mixture, evidence: Evidence) -> Mixture:
        lines, covariance = _lines(self.data, mixture, evidence)
        contrasts = np.column_stack([-lines, np.ones(len(lines))])
        squares = np.einsum("ki,kij,kj->k", contrasts, evidence.moments, contrasts)
        used = np.einsum("kij,kij->k", covariance, evidence.moments[:, :-1, :-1]) / mixture.noise**2
        freedom = np.maximum(evidence.rows - used, 0)
        noise = mixture.noise_from(np.maximum(squares, 0), freedom, self.data.least_noise)
        # Kinds that vary cover ordinary-sized misfits themselves, and answer them better than no kind does.
        tasks = evidence.tasks.copy()
        tasks[len(mixture)] = 0
        return replace(
            mixture.reweighted(tasks),
            lines=lines,
            covariance=covariance,
            noise=noise,
            spread=improve(mixture, evidence, noise),
            tail=mixture.tail and max(evidence.tails, key=evidence.tails.__getitem__),
        )


def _lines(data: Whitened, mixture: Mixture, evidence: Evidence) -> tuple[Floats, Floats]:
    """Generalised least squares, shrunk toward the kinds' mean and toward no slope, and its covariance."""
    moments = evidence.moments / mixture.noise[:, None, None] ** 2
    information, pull = moments[:, :-1, :-1], moments[:, :-1, -1]
    shrink = shrinkage(data, mixture.lines, np.abs(np.diagonal(information, axis1=1, axis2=2)))
    # The faint prior on the pooled line settles a level that the tasks say nothing about.
    faint = 0.01 + 1e-12 * np.abs(information).max()
    own, toward = np.diag(shrink + faint), shrink * data.origin
    mean = np.linalg.solve(information.sum(axis=0) + own, pull.sum(axis=0) + toward)
    # A kind learns from the others only, so one that is alone is not made surer by its own mean.
    shared = _line_prior(mixture, evidence) * (1 - mixture.weights)[:, None, None]
    covariance = np.linalg.inv(information + own + shared)
    return np.vecdot(covariance, (pull + toward + shared @ mean)[:, None]), covariance


def _line_prior(mixture: Mixture, evidence: Evidence) -> Floats:
    """The precision of a few tasks, loosened by how far apart the kinds are: distinct ones stay distinct."""
    information = (evidence.information / mixture.noise[:, None, None] ** 2).sum(axis=0)
    few = LINE_PRIOR_TASKS * information / max(evidence.tasks[: len(mixture)].sum(), 1)
    apart = (mixture.lines - mixture.weights @ mixture.lines) * np.sqrt(mixture.weights)[:, None]
    return np.linalg.solve(np.eye(len(few)) + few @ apart.T @ apart, few)


def _add_moments(
    evidence: Evidence, mixture: Mixture, block: _Block, found: Explanation, misses: Floats, weights: Floats
) -> None:
    given, values, side = found.given, block.values, block.values.shape[-1]
    assert given is not None
    pulls = given.weights * given.remainder(misses, found.deviation)
    precisions = precision(found.misfit, block.seen.rows, mixture.tail)
    shared = given.project(values)[0] if len(given.gain) == 1 else None
    for kind, weight in enumerate(weights):
        members = np.flatnonzero(weight)
        rows, weight, heeded = values[members], weight[members], (weight * precisions[kind])[members]
        if shared is None:
            projected = rows - given.loadings[kind, members] @ (given.gain[kind, members] @ rows)
            projected *= given.weights[kind, members, :, None]
        else:
            projected = shared[members]
        flat = rows.reshape(-1, side).T
        evidence.moments[kind] += flat @ (projected * heeded[:, None, None]).reshape(-1, side)
        evidence.information[kind] += (flat @ (projected * weight[:, None, None]).reshape(-1, side))[:-1, :-1]
        scores = (pulls[kind, members, None] @ rows)[:, 0, :-1]
        evidence.scatter[kind] += (scores * heeded[:, None]).T @ scores
        if mixture.covariance is not None and mixture.rank:
            # The lines were fitted to these same tasks, which hides this much scatter: REML's remedy.
            slopes = np.ascontiguousarray(projected[..., :-1])
            unsure = slopes.reshape(-1, side - 1) @ (mixture.covariance[kind] / mixture.noise[kind] ** 2)
            hidden = unsure.reshape(slopes.shape) @ slopes.mT @ rows * heeded[:, None, None]
            evidence.scatter[kind] += (flat @ hidden.reshape(-1, side))[:-1, :-1]


def _explain(mixture: Mixture, block: _Block) -> tuple[Explanation, Floats]:
    """What each kind makes of the tasks, and their residuals."""
    *shape, side = block.values.shape
    flat = block.values.reshape(-1, side)
    residuals = (mixture.contrasts @ flat.T).reshape(len(mixture), *shape)
    loadings = (flat[:, :-1] @ mixture.spread).reshape(len(mixture.spread), *shape, mixture.rank)
    return explain(block.seen, residuals, mixture.noise, loadings, mixture.tail), residuals


def _gather(data: Whitened, block: Block) -> _Block:
    tasks, rows, real = data.tasks, block.rows, block.real
    values = np.ones((*rows.shape, data.columns + 1))
    values[..., 1:-1], values[..., -1] = tasks.x.take(rows, axis=0), tasks.y[rows]
    if tasks.precisions is not None:
        values *= np.sqrt(tasks.precisions[rows])[..., None]
    values[~real] = 0
    seen = Observed(real.sum(axis=1) * 1.0, real * 1.0, bad_row_log_density(data.squares[rows], plain=False))
    return _Block(block.tasks, values, seen, np.zeros(len(rows)))


def _joined(blocks: Iterable[_Block]) -> list[_Block]:
    """Screened blocks of one width together. Rotation leaves them so small that calls cost more than sums."""
    joined: list[_Block] = []
    for block in blocks:
        alike = joined and joined[-1].values.shape[1] == block.values.shape[1]
        if alike and joined[-1].values.size + block.values.size <= BLOCK_VALUES:
            both = ((each.tasks, each.values, each.seen.rows, each.garbage) for each in (joined.pop(), block))
            tasks, values, rows, garbage = map(np.concatenate, zip(*both, strict=True))
            block = _Block(tasks, values, Observed(rows), garbage)
        joined.append(block)
    return joined


def _screen(mixture: Mixture, block: _Block) -> _Block:
    """The tasks without the rows that are garbage under their likeliest kind.

    They are rotated into at most a square, which keeps their likelihood.
    """
    counts, bad = block.seen.counts, block.seen.bad
    if counts is None or bad is None:  # screened already
        return block
    found = _explain(mixture, block)[0]
    best = (found.likelihood + np.log(mixture.weights)[:, None]).argmax(axis=0)
    kept = found.weights[best, np.arange(len(best))] > 0
    values = block.values * kept[..., None]
    if values.shape[1] > values.shape[2]:
        values = np.linalg.qr(values, mode="r")
    return _Block(block.tasks, values, Observed(kept.sum(axis=1) * 1.0), dot(counts - kept, bad))
