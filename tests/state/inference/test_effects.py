import numpy as np
import pytest

from taskmix.state.inference.effects import Conditioner


@pytest.mark.parametrize(("rows", "rank"), [(6, 2), (4, 4), (3, 7), (14, 13), (13, 20)])
def test_conditioning_agrees_with_the_textbook_whichever_matrix_is_inverted(rows, rank):
    rng = np.random.default_rng(0)
    loadings, asked = rng.normal(size=(5, rows, rank)), rng.normal(size=(5, 2, rank))
    residuals, weights = rng.normal(size=(5, rows)), rng.choice([0.0, 1.0, 3.0], (5, rows))
    weighted = loadings.mT * weights[:, None]
    precision = np.eye(rank) + weighted @ loadings
    gain = np.linalg.solve(precision, weighted)
    left = np.eye(rows) - loadings @ gain

    given = Conditioner.of(loadings, weights)
    assert given.gain == pytest.approx(gain)
    assert given.log_det == pytest.approx(np.linalg.slogdet(precision)[1])
    assert given.deviation(residuals) == pytest.approx(np.einsum("nkr,nr->nk", gain, residuals))
    assert given.freedom() == pytest.approx(np.einsum("nrr->nr", left))
    assert given.variance(asked) == pytest.approx(np.vecdot(asked @ np.linalg.inv(precision), asked))
    assert given.project(loadings) == pytest.approx(weights[..., None] * (left @ loadings))
