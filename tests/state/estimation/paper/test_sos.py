import cvxpy
import numpy as np
import pytest
from scipy.optimize import minimize

from taskmix.state.estimation.paper.sos import (
    Budget,
    certify,
    down_weight,
    lambert_order,
    lift,
    moment_bound,
    worst_moment,
)
from taskmix.state.estimation.paper.sos_relaxation import basic_relaxation, outlier_removal, recluster


def budget(limit=20, iterations=5000, tolerance=1e-4):
    return Budget(limit, iterations, tolerance)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_lifting_raises_inner_products_to_the_power(order):
    points = np.random.default_rng(0).normal(size=(5, 3))
    assert lift(points, order) @ lift(points, order).T == pytest.approx((points @ points.T) ** order)


@pytest.mark.parametrize(
    ("rows", "weight"), [(60, 0.1), (25, 0.1), (13, 0.1), (9, 0.3), (500, 0.01), (30, 0.02)]
)
def test_the_lambert_rule_gives_the_least_order_that_the_rows_allow(rows, weight):
    least = next(m for m in range(1, 9) if rows >= m * weight ** (-2 / m))
    assert lambert_order(rows, 1.0, 1.0, weight) == least


def test_with_too_few_rows_for_any_order_the_rule_gives_the_one_that_needs_fewest():
    assert lambert_order(2, 1.0, 1.0, 0.25) == min(range(1, 9), key=lambda m: m * 0.25 ** (-2 / m))
    assert lambert_order(2, 0.0, 1.0, 1e-6) == 4
    assert lambert_order(2, np.inf, 1.0, 1.0) == 1


def test_down_weighting_is_in_proportion_to_the_score_and_repeats_until_the_bound_holds():
    scores = np.array([0.0, 1, 5, 10])
    assert down_weight(np.ones(4), scores, 4) == pytest.approx([1, 0.9, 0.5, 0])
    assert down_weight(np.ones(4), scores, 1) == pytest.approx([1, 0.72, 0, 0])


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_in_the_plane_the_certificate_equals_a_search_over_all_directions(order):
    rng = np.random.default_rng(1)
    points, weights = rng.standard_t(5, (40, 2)), rng.uniform(size=40)
    angles = np.linspace(0, np.pi, 2000)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    moments = (directions @ points.T) ** (2 * order) @ weights
    witness = worst_moment(points, weights, order, budget())
    assert weights @ witness.scores == pytest.approx(moments.max(), rel=2e-3)
    assert abs(witness.direction @ directions[moments.argmax()]) > 0.999


def test_the_certificate_bounds_every_direction_and_is_nearly_tight():
    rng = np.random.default_rng(2)
    points = rng.normal(size=(200, 6))
    found = max(
        -minimize(lambda v: -np.sum((points @ v) ** 4) / (v @ v) ** 2, start).fun for start in points[:20]
    )
    assert 0.999 * found <= worst_moment(points, np.ones(200), 2, budget()).scores.sum() <= 1.1 * found


@pytest.mark.parametrize("shape", [(10, 8), (50, 3), (500, 8), (40, 30)])
@pytest.mark.parametrize("order", [2, 3])
def test_a_clean_cluster_is_certified_in_one_solve(shape, order):
    spent = budget(tolerance=1e-3)
    assert certify(np.random.default_rng(3).normal(size=shape), order, spent, shape[0] // 2).kept.all()
    assert (spent.solves, spent.failed) == (1, 0)


def hidden_outliers(dimensions, seed):
    """The first 12 points lie 7 deviations out, yet the covariance of all 1000 is exactly the identity."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(1000, dimensions))
    points[:12, :2] = 7 * np.tile([[1, 0], [-1, 0], [0, 1], [0, -1]], (3, 1))
    return (
        np.linalg.qr(points - points.mean(axis=0))[0] * np.sqrt(1000) @ np.linalg.qr(points[-dimensions:])[0]
    )


@pytest.mark.parametrize("dimensions", [6, 12])
@pytest.mark.parametrize("seed", [0, 1])
def test_outliers_that_second_moments_cannot_see_are_removed_only_at_degree_4(dimensions, seed):
    points = hidden_outliers(dimensions, seed)
    assert points.T @ points / 1000 == pytest.approx(np.eye(dimensions))
    assert certify(points, 1, budget(), 100).kept.all()
    kept = certify(points, 2, budget(), 100).kept
    assert not kept[:12].any()
    assert kept[12:].mean() > 0.995


def test_the_bound_tends_to_the_normal_moment():
    assert 3 < moment_bound(10**9, 4, 2) < 4.5
    assert 1 < moment_bound(10**9, 4, 1) < 1.25


def test_removal_stops_at_its_limit_and_at_the_budget():
    points = hidden_outliers(6, 0)
    assert np.sum(~certify(points, 2, budget(), 3).kept) <= 3
    spent = budget(limit=1)
    certify(points, 2, spent, 100)
    assert spent.solves == 1


def test_the_program_is_solved_even_for_a_cluster_too_wide_to_mend():
    spent = budget()
    assert certify(5 * np.random.default_rng(6).normal(size=(40, 3)), 2, spent, 2).kept.all()
    assert spent.solves == 1


def test_an_inaccurate_solve_is_counted_and_logged_and_removes_nothing(caplog):
    spent = budget(iterations=2)
    assert certify(hidden_outliers(6, 0), 2, spent, 100).kept.all()
    assert (spent.solves, spent.failed) == (1, 1)
    assert "sum-of-squares solve ended as" in caplog.text


def test_a_solver_error_is_counted_and_logged(caplog):
    whole = cvxpy.Variable(integer=True)  # which SCS refuses
    spent = budget()
    problem = cvxpy.Problem(cvxpy.Minimize(whole), [whole >= 0.5])
    assert not spent.solve(problem)
    assert spent.failed == 1
    with pytest.raises(cvxpy.SolverError) as error:
        problem.solve(solver="SCS")
    assert str(error.value)[:40] in caplog.text


@pytest.mark.parametrize("order", [1, 2])
def test_on_a_line_the_relaxation_equals_a_search_over_its_one_free_number(order):
    """There, ξ is ±1 and ζ goes to the largest c·γ^2m, so the best γ is β̂ clipped at a common level."""
    rng = np.random.default_rng(4)
    points, weights, multiplier = rng.normal(size=8), rng.uniform(0.5, 1, 8), 2.0
    levels = np.linspace(0, 3, 3000)[:, None]
    reach = levels * weights ** (-1 / (2 * order))
    clipped = np.clip(points, -reach, reach)
    values = (points - clipped) ** (2 * order) @ weights + multiplier * levels[:, 0] ** (2 * order)
    relaxed = basic_relaxation(points[:, None], weights, order, multiplier, budget(tolerance=1e-5))
    assert weights @ relaxed.scores == pytest.approx(values.min(), rel=0.01)
    farthest = np.abs(points).argmax()
    assert relaxed.centres[farthest, 0] == pytest.approx(clipped[values.argmin(), farthest], abs=0.02)


def three_clusters(width):
    angles = 2 * np.pi / 3 * (np.arange(24) % 3)
    means = 0.8 * np.column_stack([np.cos(angles), np.sin(angles)])
    return means + width * np.random.default_rng(5).normal(size=(24, 2))


def test_outlier_removal_drops_points_that_no_cluster_within_the_radius_explains():
    points = np.vstack([three_clusters(0.05)[::3].repeat(3, axis=0) / 2, [[0, 0.82]] * 3, [[1e6, 0]]])
    spent = budget(tolerance=1e-3)
    _, weights = outlier_removal(points, 0.15, 2, 1.0, 0.48, spent)
    assert spent.solves == 2
    assert np.all(weights[24:] < 0.5)
    assert np.all(weights[:24] > 0.5)


def test_reclustering_finds_the_clusters_and_leaves_out_the_outliers():
    points = np.vstack([three_clusters(0.08), [[3, 3], [-4, 0]]])
    spent = budget(tolerance=3e-3)
    labels = recluster(points, 0.2, 2, 1 / 3, spent)
    assert labels.tolist() == labels[:3].tolist() * 8 + [-1, -1]
    assert sorted(labels[:3]) == [0, 1, 2]
    assert spent.solves > 3  # it went round again, about each centre
