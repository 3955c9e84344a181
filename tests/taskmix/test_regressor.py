import pickle
import subprocess
import sys

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import taskmix
from tests.taskmix.shops import NOISE, shops, true_sales

TRAIN, LATER = shops(24, 8), shops(24, 2, seed=1)
X, Y, NEW = TRAIN.drop(columns="sales"), TRAIN["sales"], LATER.drop(columns="sales")
FOLDS = KFold(2, shuffle=True, random_state=0)


def numbers(frame):
    return np.column_stack([frame["price"], frame["shop"].str[1:].astype(int), frame["region"] == "south"])


def assert_true(found):
    """Shops' slopes are 3 or -3, so this takes knowing the shop."""
    assert found == pytest.approx(true_sales(LATER).to_numpy(), abs=3 * NOISE)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_the_estimator_checks_of_scikit_learn():
    check_estimator(taskmix.Regressor(k=1, spread="none"))
    check_dataframe_column_names_consistency("Regressor", taskmix.Regressor(k=1))


def test_it_remembers_its_groups_through_a_pickle_and_answers_as_the_library_does():
    fitted = pickle.loads(pickle.dumps(taskmix.Regressor("shop", k=2).fit(X, Y)))
    assert_true(fitted.predict(NEW))
    found, expected = fitted.predict_all(NEW), taskmix.predict(fitted.model_, NEW, known=TRAIN)
    assert found.upper == pytest.approx(expected.upper)
    assert fitted.predict(NEW.assign(shop="new")) == pytest.approx(fitted.model_.predict(NEW))


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_it_takes_other_frames(make):
    fitted = taskmix.Regressor("shop", k=2).fit(make(X.to_dict("list")), Y.to_numpy())
    assert_true(fitted.predict(make(NEW.to_dict("list"))))


def test_the_groups_of_a_matrix_are_a_column_or_an_argument():
    assert_true(taskmix.Regressor(1, k=2).fit(numbers(X), Y).predict(numbers(NEW)))
    fitted = taskmix.Regressor(k=2).fit(numbers(X)[:, ::2], Y, groups=X["shop"])
    assert_true(fitted.predict(numbers(NEW)[:, ::2], groups=NEW["shop"]))
    with pytest.raises(taskmix.InputError, match="fit was given groups=, and predict is not"):
        fitted.predict(numbers(NEW)[:, ::2])
    with pytest.raises(taskmix.InputError, match=r"no column 'shop'.*set_output"):
        taskmix.Regressor("shop").fit(numbers(X), Y)


def test_a_search_over_a_pipeline_finds_the_number_of_kinds():
    scaler = make_column_transformer(
        (StandardScaler(), ["price"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scaler.set_output(transform="pandas"), taskmix.Regressor("shop", spread="none"))
    search = GridSearchCV(pipeline, {"regressor__k": [1, 2]}, cv=FOLDS, error_score="raise").fit(X, Y)
    assert search.best_params_ == {"regressor__k": 2}
    assert_true(search.predict(NEW))


def test_cross_validation_routes_the_groups_to_fit_and_score():
    with sklearn.config_context(enable_metadata_routing=True):
        given = {"cv": FOLDS, "params": {"groups": X["shop"]}, "error_score": "raise"}
        assert cross_val_score(taskmix.Regressor(k=2), numbers(X)[:, ::2], Y, **given).min() > 0.9


def test_without_scikit_learn_only_the_regressor_is_missing():
    script = "import sys; sys.modules['sklearn'] = None; from taskmix import *; from taskmix import Regressor"
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert error.endswith("pip install 'taskmix[sklearn]'\n")


def test_a_family_keeps_predictions_in_range():
    chances = taskmix.Regressor("shop", family="binary", k=2).fit(X, Y > 20).predict(NEW.assign(price=30.0))
    assert 0 <= chances.min() < 0.2 and 0.8 < chances.max() <= 1
