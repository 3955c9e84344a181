from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from taskmix.simulation.world import World
from taskmix.state.blocks import invert
from taskmix.state.inference.labels import mixture_interval
from taskmix.state.inference.posterior import Posterior, classify
from taskmix.state.inference.prediction import predict
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Rows, Tasks
from tests.state.fitting import answer, coverage, error

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SPREADS = pytest.mark.parametrize("spread", [0.0, 0.5])


def truth(world, **changes):
    return replace(world.model(), **{"outlier_share": 1e-3, **changes})


@SPREADS
def test_the_true_model_gives_the_oracles_answers(spread):
    world = World(5, 3, 1, noise=(0.6, 0.9), spread=spread, raw_units=True)
    sample = world.draw({0: 5, 1: 50, 2: 50, 5: 50, 17: 20}, queries=3)
    misses = np.abs(answer(world.model(), sample).prediction - world.oracle(sample.tasks, sample.queries))
    assert np.median(misses) < 1e-9
    assert np.quantile(misses, 0.95) < 0.005  # the oracle allows for no bad row


@pytest.mark.parametrize("tail", [None, 5.0])
@pytest.mark.parametrize("rows", [2, 9])
def test_the_likelihood_is_the_textbook_density(tail, rows):
    world = World(4, 1, 2, spread=0.7)
    model, tasks = replace(world.model(), tail=tail), world.draw([rows]).tasks
    loadings = np.column_stack([np.ones(rows), tasks.x - model.centre]) @ model.spread[0]
    mean, shape = (
        model.intercepts[0] + tasks.x @ model.coefficients[0],
        loadings @ loadings.T + 0.25 * np.eye(rows),
    )
    density = (
        stats.multivariate_normal(mean, shape) if tail is None else stats.multivariate_t(mean, shape, tail)
    )
    assert classify(model, tasks).log_likelihood[0] == pytest.approx(density.logpdf(tasks.y))


@SPREADS
@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_intervals_cover_as_promised(spread, level):
    world = World(6, 3, 3, spread=spread)
    sample = world.draw({0: 500, 1: 1000, 4: 2000}, queries=6)
    assert 1 - coverage(world.model(), sample, interval=level) == pytest.approx(1 - level, rel=0.12)


@pytest.mark.parametrize("level", [0.1, 0.9, 0.9999])
def test_bounds_cut_off_the_right_mass_of_any_mixture(level):
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(5, 0.3), 2000).T
    means = 1e6 + rng.normal(size=(5, 2000)) * 10 ** rng.uniform(-2, 2, 2000)
    deviations = 10 ** rng.uniform(-1, 1, (5, 2000))
    lower, upper = mixture_interval(weights, means, deviations, level)
    below = (weights * stats.norm.cdf(lower, means, deviations)).sum(axis=0)
    above = (weights * stats.norm.sf(upper, means, deviations)).sum(axis=0)
    assert np.append(below, above) == pytest.approx((1 - level) / 2, rel=0.03)


@SPREADS
@pytest.mark.parametrize("estimator", ["bayes", "map"])
def test_the_coefficients_reproduce_the_prediction(spread, estimator):
    world = World(4, 3, 4, spread=spread, raw_units=True)
    sample = world.draw({0: 3, 3: 40, 12: 40}, queries=2, attack="labels", alpha=0.2)
    answers, owner = answer(truth(world), sample, estimator=estimator), sample.queries.owner
    by_hand = answers.intercepts[owner] + np.vecdot(answers.coefficients[owner], sample.queries.x)
    assert by_hand == pytest.approx(answers.prediction, rel=1e-7)


def test_map_answers_with_the_most_probable_kind():
    world = World(4, 3, 5)
    answers = answer(world.model(), world.draw({2: 50}, queries=1), estimator="map")
    assert answers.coefficients == pytest.approx(
        world.coefficients[answers.posterior.probabilities.argmax(axis=1)]
    )


@SPREADS
@pytest.mark.parametrize("wrong_by", [30, 1e4, 1e300])
def test_one_bad_row_costs_no_more_than_losing_it(spread, wrong_by):
    world = World(6, 3, 6, spread=spread)
    sample = world.draw({8: 300}, queries=4)
    first = np.arange(len(sample.tasks.y)) % 8 == 0
    spoiled = replace(sample, tasks=replace(sample.tasks, y=sample.tasks.y + wrong_by * first))
    without = replace(sample, tasks=sample.tasks.keep_rows(~first))
    assert error(truth(world), spoiled) < 1.05 * error(truth(world), without)


def test_a_task_of_no_known_kind_is_flagged_and_answered_from_its_own_rows():
    world = World(5, 3, 7, noise=0.2)
    sample, model = world.with_kinds_replaced().draw({30: 200}, queries=8), truth(world)
    assert np.median(answer(model, sample).posterior.outlier) > 0.99
    assert error(model, sample) < 0.3
    assert coverage(model, sample) == pytest.approx(0.9, abs=0.04)


def test_without_a_model_an_exact_line_is_found():
    tasks = Tasks.stack([(np.arange(9.0), 1 + 2 * np.arange(9.0))], 1)
    answers = predict(None, tasks, Rows(np.array([[10.0]]), np.array([0, 1])), PredictOptions())
    assert (answers.coefficients[0, 0], answers.intercepts[0], answers.prediction[0]) == pytest.approx(
        (2, 1, 21), rel=1e-3
    )


@pytest.mark.parametrize("model", [None, truth(World(3, 2, 8)), truth(World(3, 2, 8, spread=0.5), tail=4.0)])
def test_extreme_values_get_finite_answers_and_leave_their_neighbours_alone(model):
    sample = World(3, 2, 8).draw(np.tile([0, 1, 2, 5, 6, 14], 20), queries=2)
    calm = answer(model, sample)
    rng, wild = np.random.default_rng(0), np.arange(120) >= 12
    for values, owner in (
        (sample.tasks.x, sample.tasks.owner),
        (sample.tasks.y, sample.tasks.owner),
        (sample.queries.x, sample.queries.owner),
    ):
        factors = rng.choice([1, 1, 1, 0, 1e-300, 1e8, 1e300], values.shape)
        values[wild[owner]] *= factors[wild[owner]]
    answers = answer(model, sample)
    assert np.isfinite([answers.lower, answers.prediction, answers.upper]).all()
    assert np.isfinite(answers.coefficients).all() and np.isfinite(answers.intercepts).all()
    assert answers.prediction[:24] == pytest.approx(calm.prediction[:24])


def test_posteriors_can_be_cut_and_joined():
    world = World(3, 2, 9, spread=0.5)
    posterior = classify(world.model(), world.draw([3, 0, 5, 2]).tasks)
    joined = Posterior.concatenate([posterior.take(np.arange(2)), posterior.take(np.arange(2, 4))])
    assert np.array_equal(joined.deviations, posterior.deviations)
    assert np.array_equal(joined.row_weights.offsets, [0, 3, 3, 8, 10])


@pytest.mark.parametrize("side", [1, 5, 13])
def test_inverting_a_stack_agrees_with_lapack(side):
    factors = np.random.default_rng(0).normal(size=(2, 7, side, side))
    matrices = np.eye(side) + factors @ factors.mT
    inverses, log_dets = invert(factors @ factors.mT)
    assert inverses == pytest.approx(np.linalg.inv(matrices))
    assert log_dets == pytest.approx(np.linalg.slogdet(matrices)[1])


@SPREADS
def test_p_values_of_honest_labels_are_uniform(spread):
    world = World(4, 3, 11, spread=spread)
    sample = world.draw({0: 500, 3: 2500}, queries=4)
    asked = Tasks(sample.queries.x, sample.queries.offsets, sample.answers)
    p_value = predict(world.model(), sample.tasks, asked, PredictOptions()).p_value
    assert [np.mean(p_value < level) for level in (0.01, 0.1, 0.5)] == pytest.approx(
        [0.01, 0.1, 0.5], rel=0.2
    )
    assert answer(world.model(), sample).p_value is None


def test_a_p_value_follows_the_real_tails_and_needs_no_model():
    model = replace(World(1, 1, 2).model(), tail=3.0)
    asked = Tasks.stack([([[0.0]], [model.intercepts[0] + 20 * model.noise[0]])], 1)
    found = predict(model, Tasks.stack([([], [])], 1), asked, PredictOptions()).p_value
    assert found == pytest.approx([2 * stats.t.sf(20, 3)])

    known = Tasks.stack([([[0.0], [1.0], [2.0], [3.0]], [0.3, 0.8, 2.4, 2.9])], 1)
    upper = predict(None, known, asked, PredictOptions()).upper
    assert predict(None, known, replace(asked, y=upper), PredictOptions()).p_value == pytest.approx([0.1])


def test_the_long_tail_of_a_task_of_no_known_kind_counts_toward_its_mean():
    model, rng = truth(World(2, 1, 0, spread=0.3)), np.random.default_rng(0)
    x, noise = rng.normal(size=(20 * 200, 2)), model.background.noise
    y = (
        model.background.intercept
        + x @ model.background.coefficients
        + 2.5 * noise * rng.exponential(size=len(x))
    )
    tasks = Tasks(x, 200 * np.arange(21), y)
    found = predict(model, tasks, Rows(x, tasks.offsets), PredictOptions()).prediction
    assert abs(np.mean(found - y)) < 0.1 * noise
