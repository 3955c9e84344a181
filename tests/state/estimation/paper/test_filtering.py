import numpy as np
import pytest
from scipy import stats

from taskmix.state.estimation.paper.filtering import (
    AdaptiveThreshold,
    PaperThreshold,
    double_filter,
    filter_scores,
    trimmed_mean,
)

NORMAL = AdaptiveThreshold(product=False)


@pytest.mark.parametrize("alpha", [0, 0.01, 0.1])
def test_the_trimmed_mean_cuts_two_alpha_from_each_side(alpha):
    values = np.random.default_rng(0).exponential(size=333)
    assert trimmed_mean(values, alpha) == pytest.approx(stats.trim_mean(values, 2 * alpha))


def test_the_largest_alpha_still_leaves_a_middle():
    assert trimmed_mean(np.array([0.0, 1, 2, 3, 1e9]), 0.45) == 2


@pytest.mark.parametrize("alpha", [0.005, 0.05, 0.2])
@pytest.mark.parametrize("rank", [1, 8])
@pytest.mark.parametrize("product", [False, True])
def test_clean_scores_all_stay(alpha, rank, product):
    rng = np.random.default_rng(1)
    scores = rng.chisquare(rank, 5000) * (rng.normal(size=5000) ** 2 if product else 1)
    assert double_filter(scores, rank, alpha, AdaptiveThreshold(product), rng).all()


def test_a_trimmed_point_is_removed_with_probability_proportional_to_its_excess():
    rng = np.random.default_rng(2)
    scores = np.array([1.0] * 97 + [251, 501, 1001])
    removed = np.mean([~double_filter(scores, 1, 0.02, NORMAL, rng) for _ in range(1000)], axis=0)
    assert not removed[:97].any()
    assert removed[97:] == pytest.approx([0.25, 0.5, 1], abs=0.05)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_outliers_go_and_clean_points_stay_at_any_scale(scale):
    rng = np.random.default_rng(3)
    scores = rng.chisquare(1, 4000)
    scores[:200] = np.geomspace(100, 1e12, 200)
    kept = filter_scores(scale * scores, np.ones(4000, bool), 1, 0.05, NORMAL, rng)
    assert kept[200:].mean() > 0.99
    assert scores[kept].mean() < 1.4


@pytest.mark.parametrize(("excess", "fires"), [(0.99, False), (1.01, True)])
def test_the_papers_threshold_fires_exactly_at_its_constant(excess, fires):
    alpha, nu, rank = 0.01, 2.0, 4
    scores = np.ones(100)
    scores[0] += 100 * excess * 48 * (alpha + nu * np.sqrt(rank * alpha))
    kept = double_filter(scores, rank, alpha, PaperThreshold(nu), np.random.default_rng(4))
    assert kept.tolist() == [not fires] + [True] * 99


def test_a_heavy_tail_of_the_datas_own_is_not_eaten_away():
    rng = np.random.default_rng(5)
    kept = filter_scores(rng.pareto(0.2, 5000), np.ones(5000, bool), 1, 0.02, NORMAL, rng)
    assert 0.9 < kept.mean() < 0.95
