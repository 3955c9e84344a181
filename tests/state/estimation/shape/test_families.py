from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from taskmix.state.estimation.shape.candidates import rival_family
from taskmix.state.inference.history import History, stack_histories
from taskmix.state.inference.posterior import classify
from taskmix.state.inference.prediction import predict
from taskmix.state.options import PredictOptions
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.state.tasks import Rows, Tasks
from tests.state.estimation.shape.targets import SLOPES, draw, spoiled
from tests.state.fitting import fit

# Roughly the scatter of a fitted slope over seeds.
STANDARD_ERRORS = {"binary": 0.085, "count": 0.03, "positive": 0.024}

each_family = pytest.mark.parametrize("family", ["binary", "count", "positive"])


@cache
def fitted(family):
    return decode_model(encode_model(fit(draw(family).known, family="auto")))


@each_family
def test_auto_finds_the_family_and_its_slopes(family):
    model, factor = fitted(family), {"binary": 1.5, "count": 1, "positive": 0.6}[family]
    assert model.family.name == family
    assert model.weights @ model.coefficients == pytest.approx(factor * SLOPES, rel=0.2)
    assert model.standard_errors[0, 1:] == pytest.approx(2 * [STANDARD_ERRORS[family]], rel=0.3)


@each_family
@pytest.mark.parametrize("rows", [0, 1, 8])
def test_predictions_are_means_and_intervals_cover(family, rows):
    drawn = draw(family, tasks=1000, seed=1)
    known = drawn.known.keep_rows(np.arange(len(drawn.known.y)) % 8 < rows)
    answers, y = replace(drawn, known=known).answers(fitted(family)), drawn.new.y
    assert answers.prediction.sum() == pytest.approx(drawn.means.sum(), rel=0.1)
    covered = np.mean((answers.lower <= y) & (y <= answers.upper))
    assert 0.87 < covered < (0.93 if family == "positive" else 1)
    assert np.mean(answers.p_value < 0.1) == pytest.approx(1 - covered, abs=0.01)


@each_family
def test_answers_stay_in_range_whatever_the_rows(family):
    wild = np.array([[0, 0], [40, -40], [-1e3, 1e3], [1e300, 1], [-1e300, 1e300]])
    rows = [([], []), (wild, [1] * 5), (wild[:3] * 0, [0, 1e300, -1]), (wild[:2], [1e15, 0.5])]
    queries = Rows(np.tile(wild, (4, 1)), np.arange(0, 21, 5))
    found = predict(fitted(family), Tasks.stack(rows, 2), queries, PredictOptions())
    assert (found.lower > 0).all() if family == "positive" else (found.lower >= 0).all()
    assert (found.lower <= found.prediction).all() and (found.prediction <= found.upper).all()
    assert (found.upper <= 1).all() if family == "binary" else np.isfinite(found.upper).all()


@each_family
def test_garbage_changes_neither_the_family_nor_the_error(family):
    model, drawn = fit(spoiled(draw(family).known), family="auto"), draw(family, seed=1)
    assert model.family.name == family
    assert drawn.error(model) < 1.06 * drawn.error(fitted(family))


@pytest.mark.parametrize("tiny", [0.5, 0.01])
def test_a_few_tiny_labels_leave_the_family_positive(tiny):
    rng = np.random.default_rng(0)
    x, levels = rng.normal(size=(60, 12)), rng.normal(size=(60, 1))
    y = np.exp(3 + (levels + x + rng.normal(size=x.shape)) / 2)[:, :8].ravel()
    y[[3, 50, 111, 200, 333]] = tiny
    tasks = Tasks(x[:, :8].reshape(-1, 1), np.arange(0, 481, 8), y)
    assert fit(tasks, family="auto").family.name == "positive"


@pytest.mark.parametrize("family", ["count", "positive"])
@pytest.mark.parametrize("garbage", [-999, 1e6])
def test_one_garbage_label_barely_moves_its_task(family, garbage):
    drawn, model = draw(family, tasks=30, seed=1), fitted(family)
    first = np.arange(len(drawn.known.y)) % 8 == 0
    with_it = replace(drawn, known=replace(drawn.known, y=np.where(first, garbage, drawn.known.y)))
    without = replace(drawn, known=drawn.known.keep_rows(~first))
    assert np.median(with_it.answers(model).prediction / without.answers(model).prediction) < 1.02
    assert with_it.error(model) < 1.2 * without.error(model)


@pytest.mark.parametrize("family", ["binary", "count"])
def test_kinds_are_found_in_discrete_labels(family):
    model = fit(draw(family, tasks=100, rows=24, kinds=(1, -1)).known, family=family)
    factor = 1.5 if family == "binary" else 1
    assert np.sort(model.coefficients[:, 0]) == pytest.approx([-0.7 * factor, 0.7 * factor], rel=0.25)


def test_auto_keeps_gaussian_for_positive_labels_that_are_linear():
    tasks = draw("gaussian").known
    model = fit(replace(tasks, y=tasks.y + 4.5), family="auto", curves="auto")
    assert model.shape is None and encode_model(model).startswith(b'{"format":1,')


def test_auto_gives_no_answer_below_labels_that_pile_up_at_zero():
    drawn = draw("gaussian", tasks=40)
    model = fit(replace(drawn.known, y=np.maximum(drawn.known.y, 0)), family="auto")
    assert drawn.answers(model).lower.min() == 0


@pytest.mark.parametrize(
    ("labels", "family"),
    [
        ({0: 900, 1: 95, 2: 5}, "count"),
        ({0: 600, 1: 380, 2: 20}, "binary"),
        ({0: 900, 1: 80, 99: 10, -1: 10}, "binary"),
        ({0: 900, 40: 50, 55: 50}, "count"),
        ({0: 970, 40.5: 15, 55.1: 15}, None),
        ({-1: 100, 0: 300, 1: 300, 2: 300}, None),
        ({0: 10, 1500: 500, 2000: 490}, "positive"),
        ({0: 1000}, None),
    ],
)
def test_the_labels_values_tell_which_family_is_tried(labels, family):
    y = np.repeat(list(labels), list(labels.values()))
    rival = rival_family(Tasks.stack([(np.empty((len(y), 0)), y)], 0))
    assert (rival and rival.name) == family


@each_family
def test_stand_ins_for_older_rows_are_not_taken_for_labels(family):
    task, model = draw(family, tasks=1, rows=100).known, fitted(family)
    folded = stack_histories([History(np.column_stack([task.x, task.y])).trimmed(30)])
    latest = task.keep_rows(np.arange(100) >= 70)
    assert classify(model, folded).deviations == pytest.approx(classify(model, latest).deviations)
    assert classify(model, folded).outlier < 0.05
