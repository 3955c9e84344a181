import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from taskmix.state.storage.model_file import decode_model, encode_model
from tests.state.estimation.shape.targets import draw, spoiled
from tests.state.fitting import fit


def bend(x):
    return np.cos(1.5 * x[:, 0]) + 0.4 * x[:, 0] * x[:, 1]


@pytest.mark.parametrize("family", ["gaussian", "binary", "count", "positive"])
def test_a_shared_curve_is_learned_through_garbage(family):
    model = fit(spoiled(draw(family, bend=bend).known), family=family, curves="auto", k=1)
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (500, 2))
    assert np.corrcoef(model.shape.curve(x), bend(x))[0, 1] > 0.92


def test_a_curve_takes_away_nearly_all_the_error_that_a_bend_adds():
    bent, straight = (draw("gaussian", bend=each, kinds=(2, -2)) for each in (bend, lambda x: 0))
    model = fit(straight.known, curves="auto")
    assert model.shape is None
    assert bent.error(fit(bent.known, curves="auto")) < 1.2 * straight.error(model)


def test_trees_learn_a_pattern_that_splines_cannot():
    drawn = draw("gaussian", bend=lambda x: 3 * (np.abs(x) < 0.7).all(axis=1))
    model = decode_model(encode_model(fit(drawn.known, curves="auto", k=1)))
    splines = replace(model, shape=replace(model.shape, curve=replace(model.shape.curve, trees=None)))
    assert drawn.error(model) < 0.75 * drawn.error(splines)


def with_levels(family, levels, tasks):
    """Rows whose level has an effect of deviation 1, and those effects."""
    rng = np.random.default_rng(1)
    effects, codes = rng.normal(size=levels), rng.integers(0, levels, tasks * 16)
    drawn = draw(family, tasks, bend=lambda x: effects[codes])
    known, new = replace(drawn.known, levels=codes[::2, None]), replace(drawn.new, levels=codes[1::2, None])
    return replace(drawn, known=known, new=new), effects


@pytest.mark.parametrize("family", ["gaussian", "binary", "count"])
def test_the_effects_of_levels_are_neither_too_large_nor_too_small(family):
    drawn, effects = with_levels(family, 120, 150)
    found = fit(drawn.known, family=family, k=1).shape.crossed[0].effects[:-1]
    effects = effects * (1.5 if family == "binary" else 1)
    assert np.corrcoef(found, effects)[0, 1] > 0.75
    # An effect is a posterior mode, which for ten binary labels lies inside the mean.
    assert np.polyfit(found, effects, 1)[0] == pytest.approx(1, abs=0.35 if family == "binary" else 0.15)


def test_thousands_of_rare_levels_take_little_memory_and_keep_intervals_honest():
    drawn, _ = with_levels("gaussian", 4000, 600)
    tracemalloc.start()
    model = fit(spoiled(drawn.known), k=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2
    assert np.abs(model.shape.crossed[0].effects).max() < 4.5
    answers, y = drawn.answers(model), drawn.new.y
    assert np.mean((answers.lower <= y) & (y <= answers.upper)) == pytest.approx(0.9, abs=0.04)


def test_rows_count_by_their_weights_in_any_unit():
    drawn = draw("gaussian", tasks=60)
    noisy = np.arange(len(drawn.known.y)) % 2 == 0
    y = drawn.known.y + noisy * np.random.default_rng(2).normal(0, 3, len(noisy))
    weights = np.where(noisy, 1, 37.0)
    y[0], weights[0] = 50, 0
    errors = []
    for precisions in (None, weights, 1e6 * weights):
        weighted = replace(drawn, known=replace(drawn.known, y=y, precisions=precisions))
        errors.append(weighted.error(fit(weighted.known, k=1)))
    assert errors[1] < 0.5 * errors[0] and errors[2] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "count", "positive"])
def test_an_offset_is_a_prediction_in_the_targets_units_that_the_model_corrects(family):
    hidden = np.random.default_rng(3).normal(0, 1, 60 * 16)
    drawn = draw(family, tasks=60, bend=lambda x: hidden)
    own = {"gaussian": hidden, "count": np.exp(hidden), "positive": np.exp(0.6 * hidden)}[family]
    known, new = replace(drawn.known, baselines=own[::2]), replace(drawn.new, baselines=own[1::2])
    corrected = replace(drawn, known=known, new=new)
    assert corrected.error(fit(known, family=family, k=1)) < 0.7 * drawn.error(
        fit(drawn.known, family=family, k=1)
    )
