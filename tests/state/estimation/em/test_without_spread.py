"""Both kinds of EM, against the classification that prediction uses."""

from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.estimation.em.mixture import from_model, to_model
from taskmix.state.estimation.em.with_spread import VariedRefiner
from taskmix.state.estimation.em.without_spread import PlainRefiner
from taskmix.state.estimation.selection.kind_count import prune, random_kinds, select, split
from taskmix.state.estimation.whitening import whiten
from taskmix.state.inference.posterior import classify

WORLD = World(12, 3, 1, raw_units=True)
TASKS = WORLD.draw({1: 200, 3: 300, 7: 500, 30: 20}, attack="one-row", alpha=0.05).tasks
FRAME, DATA = whiten(TASKS)
CLEAN_FRAME, CLEAN = whiten(WORLD.draw({7: 800}).tasks)


def start(varied):
    mixture = random_kinds(np.eye(12), 3, np.random.default_rng(0))
    return replace(mixture, spread=0.1 * np.eye(13)[None, :, :2], tail=14.0) if varied else mixture


def test_whitening_gives_unit_covariance_and_can_be_undone():
    assert np.cov(DATA.tasks.x.T) == pytest.approx(np.eye(12), abs=0.01)
    truth = WORLD.model()
    again = to_model(from_model(truth, FRAME), FRAME)
    assert again.coefficients == pytest.approx(truth.coefficients, rel=1e-6)
    assert again.intercepts == pytest.approx(truth.intercepts, rel=1e-6)


@pytest.mark.parametrize("refiner", [PlainRefiner, VariedRefiner])
def test_the_likelihood_of_a_fit_is_that_of_its_model(refiner):
    fit = refiner(DATA).refine(start(refiner is VariedRefiner), 10)
    posterior = classify(to_model(fit.mixture, FRAME), TASKS)
    expected = posterior.log_likelihood + TASKS.sizes * np.log(FRAME.pooled.noise)
    assert fit.likelihood == pytest.approx(expected, abs=1e-3)
    assert fit.outlier == pytest.approx(posterior.outlier, abs=1e-3)


@pytest.mark.parametrize("refiner", [PlainRefiner, VariedRefiner])
def test_the_likelihood_never_falls_by_more_than_the_priors_allow(refiner):
    mixture, refiner, totals = start(refiner is VariedRefiner), refiner(DATA), []
    for _ in range(25):
        fit = refiner.refine(mixture, 1)
        mixture = fit.mixture
        totals.append(fit.likelihood.sum())
    assert np.diff(totals).min() > -0.5
    assert totals[-1] > totals[0] + 1000


def test_gradient_steps_end_where_least_squares_does():
    refiner, truth = PlainRefiner(DATA), from_model(WORLD.model(), FRAME)
    exact = refiner.refine(truth, 50, exact=True).mixture
    assert refiner.refine(truth, 50).mixture.lines == pytest.approx(exact.lines, abs=0.003)


def test_twins_are_merged():
    refiner, truth = PlainRefiner(CLEAN), from_model(WORLD.model(), CLEAN_FRAME)
    doubled = split(truth, np.arange(3), np.full((3, 13), 0.01))
    assert len(prune(refiner, refiner.refine(doubled, 20)).mixture) == 3


def test_missing_kinds_are_added():
    refiner = PlainRefiner(CLEAN)
    single = refiner.refine(start(varied=False).take([0]), 20)
    assert len(select(refiner, single, np.random.default_rng(0)).mixture) == 3
