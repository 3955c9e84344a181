"""The compiled filter against the plain algebra of one big normal distribution."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit

from taskmix.state.estimation.moving.smoother import Process, run_filter, shocks
from taskmix.state.inference.moving.timeline import Timeline
from taskmix.state.model.dynamics import NO_TAIL, Surprises
from taskmix.state.model.family import Family
from taskmix.state.model.shape import Shape
from taskmix.state.tasks import Tasks, offsets_of

TIMES = np.array([3.0, 3.5, 3.5, 7, 8, 9, 20, 20.25])
RNG = np.random.default_rng(0)
LINE = Timeline.of(
    Tasks(
        np.zeros((8, 0)), offsets_of([8]), RNG.normal(size=8), times=TIMES, precisions=RNG.uniform(0.5, 2, 8)
    )
)
PROCESS = Process(
    means=RNG.normal(size=8),
    others=np.empty((8, 0)),
    loadings=RNG.normal(size=(8, 2)),
    noise=0.3,
    motion=np.array([0.2, 0.05, 0.4, 0.3, 0.1]),
    memories=np.array([6.0, 1, 3, 9]),
    wear=np.array([0.05, 0.01]),
    tail=NO_TAIL,
    surprises=Surprises(1e3, 0, 0),
)


def parts(process):
    """The labels' covariance from each part, in the kernel's order. The slope's is integrated on a grid."""
    since = TIMES - TIMES[0]
    both, apart = np.minimum.outer(since, since), np.abs(np.subtract.outer(since, since))
    grid = np.arange(0, since[-1], 1 / 64) + 1 / 128
    passed = (grid < since[:, None]) / 64
    slope = passed @ np.exp(-np.abs(np.subtract.outer(grid, grid)) / process.memories[0]) @ passed.T
    moving = [both, slope, *(np.exp(-apart / memory) for memory in process.memories[1:])]
    constants = [np.outer(column, column) for column in process.loadings.T]
    return [
        *(variance * part for variance, part in zip(process.motion, moving, strict=True)),
        *constants,
        np.diag(process.noise * LINE.noise),
        *(wear * both * part for wear, part in zip(process.wear, constants, strict=True)),
    ]


def test_each_row_is_predicted_by_its_conditional_distribution():
    covariance, residuals, found = sum(parts(PROCESS)), LINE.y - PROCESS.means, run_filter(LINE, PROCESS)
    for row in range(8):
        weights = np.linalg.solve(covariance[:row, :row], covariance[:row, row])
        assert found.means[row] == pytest.approx(PROCESS.means[row] + weights @ residuals[:row], abs=1e-4)
        assert found.variances[row] == pytest.approx(
            covariance[row, row] - weights @ covariance[:row, row], rel=1e-4
        )


def test_the_likelihood_is_a_multivariate_t():
    expected = stats.multivariate_t(PROCESS.means, sum(parts(PROCESS)), df=5).logpdf(LINE.y)
    assert run_filter(LINE, PROCESS._replace(tail=5)).totals[0] == pytest.approx(expected, abs=1e-3)


def test_the_smoother_gives_each_parts_share_of_the_score():
    found, inverse = run_filter(LINE, PROCESS), np.linalg.inv(sum(parts(PROCESS)))
    pull = inverse @ (LINE.y - PROCESS.means)
    expected = np.array([[pull @ part @ pull, np.sum(inverse * part)] for part in parts(PROCESS)]).T
    sums = shocks(LINE, PROCESS, found, found.errors[:, 0].copy(), np.ones(1), np.ones(1))
    np.testing.assert_allclose(sums, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "label"), [("count", 0), ("count", 3), ("count", 12), ("binary", 0), ("binary", 1)]
)
def test_a_discrete_label_moves_the_state_about_as_bayes_rule_does(family, label):
    def joint(eta, power):
        mass = stats.poisson.pmf(label, np.exp(eta)) if family == "count" else expit((2 * label - 1) * eta)
        return eta**power * mass * stats.norm.pdf(eta, 1, 0.8)

    total, first = (integrate.quad(joint, -6, 6, (power,))[0] for power in (0, 1))
    tasks = Tasks(np.zeros((2, 0)), offsets_of([2]), np.full(2, float(label)), times=np.zeros(2))
    process = PROCESS._replace(
        means=np.ones(2),
        others=np.empty((2, 0)),
        loadings=np.full((2, 1), 0.8),
        noise=1e-9,
        motion=np.zeros(5),
        wear=np.zeros(1),
    )
    found = run_filter(Timeline.of(tasks, Shape(Family(family))), process)
    alone = process._replace(means=np.ones(1), others=np.empty((1, 0)), loadings=np.full((1, 1), 0.8))
    first_only = run_filter(Timeline.of(tasks.keep_rows(np.arange(2) == 0), Shape(Family(family))), alone)
    assert found.means[1] == pytest.approx(first / total, abs=0.06)
    assert first_only.totals[0] == pytest.approx(np.log(total), abs=0.05)
