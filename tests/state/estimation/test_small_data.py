"""Small, wide and unbalanced data, beside the random-intercept model that a statistician would fit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from taskmix.state.estimation.em.with_spread import VariedRefiner
from taskmix.state.estimation.selection.model_choice import random_intercept
from taskmix.state.estimation.whitening import whiten
from taskmix.state.inference.prediction import predict
from taskmix.state.options import PredictOptions
from taskmix.state.tasks import Tasks, offsets_of
from tests.state.fitting import fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def panel(rng, sizes, features, spread=2.0):
    """Known rows, and new ones of the same tasks. The tasks share their slopes, and the noise is 1."""
    slopes, levels = rng.normal(size=features), spread * rng.normal(size=len(sizes))

    def draw(sizes):
        x = rng.normal(size=(sum(sizes), features))
        return Tasks(x, offsets_of(sizes), x @ slopes + np.repeat(levels, sizes) + rng.normal(size=len(x)))

    return draw(sizes), draw([12] * len(sizes))


def reml(known, new):
    """The textbook's predictions and ratio of variances, from the rows' whole covariance."""
    design, same = np.column_stack([np.ones(len(known.y)), known.x]), known.owner[:, None] == known.owner

    def solve(log_ratio):
        covariance = np.eye(len(same)) + np.exp(log_ratio) * same
        weighted = np.linalg.solve(covariance, design)
        line = np.linalg.solve(weighted.T @ design, weighted.T @ known.y)
        pulls = np.linalg.solve(covariance, known.y - design @ line)
        deviance = (len(same) - len(line)) * np.log(pulls @ known.y) + np.linalg.slogdet(covariance)[1]
        return (
            deviance + np.linalg.slogdet(weighted.T @ design)[1],
            line,
            np.exp(log_ratio) * known.sums(pulls),
        )

    best = minimize_scalar(lambda log_ratio: solve(log_ratio)[0], bounds=(-8, 8), method="bounded").x
    _, line, levels = solve(best)
    return line[0] + new.x @ line[1:] + levels[new.owner], np.exp(best)


def answers(known, new):
    return predict(fit(known), known, new, PredictOptions())


def covered(found, new):
    return np.mean((found.lower <= new.y) & (new.y <= found.upper))


@pytest.mark.parametrize("seed", range(10))
def test_any_number_of_tasks_rows_and_features_is_within_five_percent_of_a_random_intercept(seed):
    rng, ratios = np.random.default_rng(seed), []
    for _ in range(3):
        sizes = rng.integers(1, rng.choice([3, 6, 12]), rng.choice([10, 20, 40])) + (rng.random() < 0.5)
        features = int(rng.choice([0, 0.1, 0.3, 0.5]) * min(sizes.sum() - len(sizes), 60))
        known, new = panel(rng, sizes, features, rng.choice([0.0, 0.5, 2.0]))
        found = answers(known, new)
        assert np.isfinite([found.lower, found.upper]).all()
        ratios.append(np.linalg.norm(found.prediction - new.y) / np.linalg.norm(reml(known, new)[0] - new.y))
    assert np.mean(ratios) < 1.05


@pytest.mark.parametrize("features", [25, 39, 80])
def test_with_hardly_more_rows_than_features_or_fewer_the_interval_still_covers(features):
    known, new = panel(np.random.default_rng(features), [4] * 10, features)
    found = answers(known, new)
    assert np.std(found.prediction - new.y) < 0.9 * np.std(new.y)
    assert covered(found, new) > 0.78
    assert found.posterior.outlier.max() < 0.5


def test_features_that_mean_nothing_are_shrunk_away():
    rng = np.random.default_rng(0)
    known, new = (
        replace(rows, x=rng.normal(size=(len(rows.y), 30))) for rows in panel(rng, [4] * 20, 0, spread=1.0)
    )
    assert np.std(answers(known, new).prediction - new.y) < 0.9 * np.std(reml(known, new)[0] - new.y)


def test_both_ways_of_fitting_allow_for_features_that_are_constant_within_a_task_as_reml_does():
    rng = np.random.default_rng(1)
    known, _ = panel(rng, [6] * 24, 1)
    traits = rng.normal(size=(24, 12))[known.owner]
    known = replace(known, x=np.column_stack([known.x, traits]), y=known.y + 10 * traits.sum(axis=1))
    data = whiten(known)[1]
    direct = random_intercept(data, varied=True)
    stepped, refiner = replace(direct, spread=direct.spread / 2), VariedRefiner(data)
    for _ in range(10):
        stepped = refiner.refine(stepped, 3).mixture
    # Maximum likelihood would give less than half.
    assert [direct.spread[0, 0, 0] ** 2, stepped.spread[0, 0, 0] ** 2] == pytest.approx(
        [reml(known, known)[1]] * 2, rel=0.2
    )


@pytest.mark.parametrize("gap", [0.0, 1e-4, 1e-2])
def test_a_feature_and_its_near_copy_may_part_later(gap):
    rng = np.random.default_rng(2)
    known, new = panel(rng, [4] * 100, 2)
    copied, parted = (
        replace(rows, x=np.column_stack([rows.x, rows.x[:, 0] + size * rng.normal(size=len(rows.y))]))
        for rows, size in ((known, gap), (new, 0.2))
    )
    found = answers(copied, parted)
    assert np.std(found.prediction - new.y) < 1.05 * np.std(answers(known, new).prediction - new.y)
    assert covered(found, new) > 0.86


def test_a_small_difference_between_two_features_is_kept_when_the_labels_follow_it():
    rng = np.random.default_rng(3)
    start, minutes = rng.uniform(0, 1e4, 200), rng.normal(size=200)
    tasks = Tasks(
        np.column_stack([start, start + minutes]), offsets_of([4] * 50), minutes + rng.normal(0, 0.1, 200)
    )
    assert fit(tasks).coefficients[0] == pytest.approx([-1, 1], abs=0.03)


def test_standard_errors_and_far_intervals_are_those_of_least_squares():
    known, _ = panel(np.random.default_rng(4), [5] * 80, 2, spread=0.0)
    known = replace(known, x=known.x @ [[1, 5], [0, 10]] + [3, 50])
    design, model = np.column_stack([np.ones(400), known.x]), fit(known, spread="none")
    covariance = np.linalg.lstsq(design, known.y)[1] / 397 * np.linalg.inv(design.T @ design)
    assert model.standard_errors[0] == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.03)

    far = np.array([1, 100, 50])
    asked = Tasks.stack([([far[1:]], [0])], 2)
    found = predict(model, known.take([0]), asked, PredictOptions())
    assert (found.upper - found.lower) / 3.29 == pytest.approx([np.sqrt(1 + far @ covariance @ far)], rel=0.2)


@pytest.mark.parametrize(("rows", "size"), [(8, 9), (8, 20), (8, -30), (8, 40), (8, 1000), (3, 10)])
def test_a_few_wild_labels_leave_the_answers_of_other_tasks_as_they_were(rows, size):
    known, new = panel(np.random.default_rng(1), [rows] * (480 // rows), 1, spread=1.5)
    wild = np.isin(np.arange(len(known.y)), [3, 50, 111, 200, 333])
    spoiled, others = replace(known, y=known.y + size * wild), ~np.isin(new.owner, known.owner[wild])
    clean, found = (predict(fit(each), each, new, PredictOptions()) for each in (known, spoiled))
    for name in ("prediction", "lower", "upper"):
        moved = (getattr(found, name) - getattr(clean, name))[others]
        assert np.sqrt(np.mean(moved**2)) < 0.1
