"""taskmix as a scikit-learn estimator."""

import logging
from typing import Any, ClassVar, Self

import numpy as np

from taskmix.api import Model, Predictions, fit_grouped, predict_grouped
from taskmix.files.arguments import Reader, learned, matched
from taskmix.files.options import TableOptions
from taskmix.files.tables.frames import columns_of, is_frame
from taskmix.state.errors import InputError, TooLittleData
from taskmix.state.options import FitOptions, PredictOptions
from taskmix.state.tasks import Floats

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import validation
except ImportError as error:
    raise ImportError(
        "taskmix.Regressor needs scikit-learn 1.6 or later: pip install 'taskmix[sklearn]'"
    ) from error

log = logging.getLogger(__name__)


class Regressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Few-shot regression that remembers the rows it was fitted to, and predicts each group from its own.

    `groups`, `time`, `weight` and `offset` name columns of X: by label in a frame, and by position in a
    matrix. `groups` may be a list of them. Instead, `fit` and `predict` take a value for each row as
    `groups=`. With neither, no two rows share a group. The other parameters are those of `taskmix.fit`;
    `options` is a dict of the rest.

    After `fit`, `model_` is the `taskmix.Model`.
    """

    # With metadata routing on, groups that are given to a search or a pipeline come here too.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        groups: Any = None,
        *,
        time: Any = None,
        weight: Any = None,
        offset: Any = None,
        features: Any = None,
        categories: Any = (),
        missing: str = "drop",
        k: int | None = None,
        family: str | None = None,
        curves: str | None = None,
        alpha: float | None = None,
        spread: str = "auto",
        seed: int = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.groups = groups
        self.time = time
        self.weight = weight
        self.offset = offset
        self.features = features
        self.categories = categories
        self.missing = missing
        self.k = k
        self.family = family
        self.curves = curves
        self.alpha = alpha
        self.spread = spread
        self.seed = seed
        self.options = options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Find the kinds of task, and keep each group's rows."""
        if y is None:
            raise InputError("Regressor requires y to be passed, but the target y is None")
        x, own_groups, others = self._inputs(X, groups, reset=True)
        if not is_frame(x):
            y = validation.column_or_1d(validation.check_array(y, ensure_2d=False, input_name="y"), warn=True)
            validation.check_consistent_length(x, y)
        if alone := own_groups is None:
            log.warning("Regressor has no groups, so it is one regression for all rows: see its `groups`")
            own_groups = np.arange(len(y))
        chosen: dict[str, Any] = {"spread": self.spread, "family": self.family, "curves": self.curves}
        fitting = FitOptions(self.k, self.alpha, self.seed, **chosen | (self.options or {}))
        table = TableOptions(missing=self.missing)
        grouped = learned(x, y, own_groups, others, table, self.features, self.categories)
        try:
            self.model_ = Model(fit_grouped(grouped, fitting))
        except TooLittleData as error:
            raise TooLittleData(f"n_samples={len(grouped.table)}: {error}") from None
        kept = np.arange(0 if alone else len(grouped.ids))
        self._ids, self._known = grouped.ids[: len(kept)], grouped.tasks.take(kept)
        self._needs_groups = groups is not None
        return self

    def predict(self, X: Any, groups: Any = None) -> Floats:
        """One prediction for each row. A group that was not in the fit gets the average of the kinds."""
        return self.predict_all(X, groups).prediction

    def predict_all(self, X: Any, groups: Any = None, *, interval: float = 0.9) -> Predictions:
        """The predictions with their intervals and their groups' kinds, as from `taskmix.predict`."""
        validation.check_is_fitted(self)
        x, groups, others = self._inputs(X, groups, reset=False)
        fitted = self.model_._fitted
        reader = Reader(fitted, TableOptions())
        if groups is None and not self._needs_groups:
            groups = np.arange(columns_of("X", x)[2])  # as in the fit, no two rows share a group
        elif groups is None and (groups := reader.task_columns(x)) is None:
            raise InputError(
                "fit was given groups=, and predict is not: pass them here too, or keep them in a column of "
                "X and name that, as in Regressor(groups='store')"
            )
        asked = reader.grouped("X", x, None, groups, others)
        support = matched(self._ids, self._known, asked)
        return predict_grouped(fitted, asked, support, PredictOptions(interval=interval))

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """R² of the predictions."""
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))

    def _inputs(self, x: Any, groups: Any, reset: bool) -> tuple[Any, Any, dict[str, Any]]:
        """The features, the groups and the other roles, as the library takes them."""
        others = {"time": self.time, "weight": self.weight, "offset": self.offset}
        if is_frame(x):
            validation.validate_data(self, x, reset=reset, skip_check_array=True)
            return x, self.groups if groups is None else groups, others
        named = [] if self.groups is None else np.atleast_1d(self.groups).tolist()
        places = [*named, *(place for place in others.values() if place is not None)]
        dtype, finite = (None, False) if places else (np.float64, "allow-nan")
        x = validation.validate_data(self, x, reset=reset, dtype=dtype, ensure_all_finite=finite)
        for place in places:
            if not isinstance(place, int) or not -x.shape[1] <= place < x.shape[1]:
                raise InputError(
                    f"X is a matrix of {x.shape[1]} columns, and has no column {place!r}: give its position, "
                    "or keep the names with the pipeline's set_output(transform='pandas')"
                )
        others = {role: None if place is None else x[:, place] for role, place in others.items()}
        if groups is None and named:
            groups = x[:, named]
        return np.delete(x, places, axis=1), groups, others
