from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.inference.effects import Conditioner, Gram
from taskmix.state.inference.prediction import predict
from taskmix.state.model.kinds import Uncertainty
from taskmix.state.online.statistics import gather
from taskmix.state.options import PredictOptions

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def everything(model, sample):
    answers = predict(model, sample.tasks, sample.queries, PredictOptions())
    found = answers.posterior
    return {
        **{name: getattr(answers, name) for name in ("prediction", "lower", "upper", "coefficients")},
        **{name: getattr(found, name) for name in ("log_likelihood", "probabilities", "deviations")},
        "weights": found.row_weights.x,
        "moments": gather(model, sample.tasks, found).moments,
    }


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("tail", [None, 4.0])
def test_the_rows_covariance_gives_what_the_loadings_give(monkeypatch, tail, shared, weighted):
    rng, world = np.random.default_rng(0), World(9, 3, 1, spread=0.5, spread_rank=10, raw_units=True)
    sample, model = world.draw({0: 3, 1: 20, 4: 40, 7: 40, 8: 40, 15: 10}, queries=3), world.model()
    rows, factor = len(sample.tasks.y), model.spread[..., :2] / 3
    model = replace(
        model,
        tail=tail,
        outlier_share=1e-3,
        spread=model.spread[[0, 0, 0]] if shared else model.spread,
        uncertainty=Uncertainty(np.ones((3, 10)), factor, np.zeros(3)),
    )
    tasks = replace(
        sample.tasks,
        y=sample.tasks.y + rng.choice([0, 20, 1e9], rows, p=[0.8, 0.15, 0.05]),
        precisions=rng.uniform(0.5, 2, rows) if weighted else None,
    )
    sample = replace(sample, tasks=tasks)

    fast = everything(model, sample)
    monkeypatch.setattr(Gram, "of", lambda *_: None)
    slow = everything(model, sample)
    assert set(tasks.sums(1.0 * (slow["weights"] == 0)).ravel()) >= {0, 1, 2, 3}
    for name, values in slow.items():
        assert fast[name] == pytest.approx(values, rel=1e-5, abs=1e-7), name


def test_absurd_rows_outside_the_spread_get_finite_answers():
    world = World(12, 2, 2, spread=0.5, spread_rank=9)
    sample, model = world.draw({6: 200}, queries=2), replace(world.model(), outlier_share=1e-3)
    unseen = np.linalg.svd(model.spread[0, 1:])[0][:, -1]
    sizes = np.random.default_rng(0).choice([0, 0, 1e4, 1e9, 1e20, 1e300], len(sample.tasks.y))
    sample.tasks.x[:] += np.outer(sizes, unseen)
    assert all(np.isfinite(values).all() for values in everything(model, sample).values())


@pytest.mark.parametrize(("rows", "rank"), [(6, 2), (4, 4), (3, 7), (14, 13), (13, 20)])
def test_conditioning_agrees_with_the_textbook_whichever_matrix_is_inverted(rows, rank):
    rng = np.random.default_rng(0)
    loadings, asked = rng.normal(size=(5, rows, rank)), rng.normal(size=(5, 2, rank))
    residuals, weights = rng.normal(size=(5, rows)), rng.choice([0.0, 1.0, 3.0], (5, rows))
    weighted = loadings.mT * weights[:, None]
    precision = np.eye(rank) + weighted @ loadings
    gain = np.linalg.solve(precision, weighted)
    left = np.eye(rows) - loadings @ gain

    given = Conditioner(loadings, weights)
    assert given.gain == pytest.approx(gain)
    assert given.log_det == pytest.approx(np.linalg.slogdet(precision)[1])
    assert given.deviation(residuals) == pytest.approx(np.einsum("nkr,nr->nk", gain, residuals))
    assert given.freedom() == pytest.approx(np.einsum("nrr->nr", left))
    assert given.variance(asked) == pytest.approx(np.vecdot(asked @ np.linalg.inv(precision), asked))
    assert given.project(loadings) == pytest.approx(weights[..., None] * (left @ loadings))
