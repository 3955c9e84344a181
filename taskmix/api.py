"""The library: fit, load and predict, on arrays or data frames."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from taskmix.files.models import load_model, save_model
from taskmix.files.options import TableOptions
from taskmix.files.tables.frames import as_table, is_frame
from taskmix.files.tables.grouping import Grouped, group, learn_and_group, warn_of_unknown_tasks
from taskmix.reports.summary import summarise
from taskmix.state.errors import InputError
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.features.encoding import Column, Encoding, NumberColumn
from taskmix.state.model import kinds as state
from taskmix.state.options import FitOptions, PredictOptions
from taskmix.state.tasks import Floats, Ints, Tasks
from taskmix.state.wording import count
from taskmix.stream.settings import Settings
from taskmix.stream.wire.requests import Requests
from taskmix.stream.worker.answering import answer


@dataclass(frozen=True, eq=False)
class Predictions:
    """One value for each row that was asked about, in the order of those rows."""

    prediction: Floats
    lower: Floats
    upper: Floats
    component: Ints  # the id of the most probable kind of the row's task
    outlier: Floats  # the probability that the task is of no known kind


class Model:
    """The kinds of task that were found. Get one from `fit` or `load`; printing it describes the fit."""

    def __init__(self, fitted: state.Model) -> None:
        self._fitted = fitted

    @property
    def feature_names(self) -> list[str]:
        return self._fitted.feature_names

    @property
    def ids(self) -> Ints:
        """(kinds,)"""
        return self._fitted.ids.copy()

    @property
    def weights(self) -> Floats:
        """(kinds,): each kind's share of the tasks."""
        return self._fitted.weights.copy()

    @property
    def coefficients(self) -> Floats:
        """(kinds, features), in the data's units."""
        return self._fitted.coefficients.copy()

    @property
    def intercepts(self) -> Floats:
        """(kinds,)"""
        return self._fitted.intercepts.copy()

    @property
    def noise(self) -> Floats:
        """(kinds,): the scale of a label's error."""
        return self._fitted.noise.copy()

    @property
    def outlier_share(self) -> float:
        """The share of tasks that are of no kind."""
        return self._fitted.outlier_share

    def predict(self, X: Any, groups: Any = None, *, known: Any = None) -> Floats:
        """One prediction for each row. `taskmix.predict` takes the same, and gives intervals too."""
        return predict(self, X, groups, known=known).prediction

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the same JSON as `taskmix fit`."""
        save_model(self._fitted, path)

    def __repr__(self) -> str:
        return (
            f"<taskmix.Model: {count(self._fitted.kinds, 'kind')}, {count(self._fitted.features, 'feature')}>"
        )

    def __str__(self) -> str:
        return summarise(self._fitted)


def fit(
    X: Any,
    y: Any,
    groups: Any,
    *,
    features: Sequence[str] | None = None,
    categories: Sequence[str] = (),
    missing: str = "drop",
    k: int | None = None,
    alpha: float | None = None,
    seed: int = 0,
    **options: Any,
) -> Model:
    """Find the kinds of task. Rows with the same value of `groups` are one task.

    `X` is a matrix or a data frame. `y` and `groups` have a value for each row, or name a frame's columns.
    The keywords are the flags of `taskmix fit`, and `options` takes its other ones, such as `heavy_rows`.
    """
    table = TableOptions(
        missing=missing, decimal=options.pop("decimal", None), date_order=options.pop("date_order", None)
    )
    fitting = FitOptions(k=k, alpha=alpha, seed=seed, **options)
    if not is_frame(X) and (features or categories):
        raise InputError("features and categories name columns, and X has no names: pass a data frame")
    framed = as_table("X", X, y, groups)
    if framed.target is None:
        raise InputError("y is None: pass the labels, or the name of their column")
    codes = [*([categories] if isinstance(categories, str) else categories), *framed.categorical]
    chosen = features if is_frame(X) else framed.table.names[: np.shape(X)[1]]
    grouped = learn_and_group(framed.table, framed.task, framed.target, table, chosen, codes)
    encoding = grouped.encoding if is_frame(X) else None
    with threadpool_limits(1, "blas"):  # on a busy machine, threads wait at every small product
        return Model(replace(estimate(grouped.tasks, fitting), encoding=encoding))


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that was saved here, or written by a command."""
    return Model(load_model(path))


def predict(
    model: Model,
    X: Any,
    groups: Any = None,
    *,
    known: Any = None,
    estimator: str = "bayes",
    interval: float = 0.9,
) -> Predictions:
    """Predict each row of `X` from the labelled rows that are `known` of its group.

    `known` is a tuple (X, y, groups), or a frame with the columns of the fit. A model holds no task's rows,
    so those of a group that was in the fit go here too. A group with none gets the average of the kinds.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}: pass what taskmix.fit or taskmix.load returns")
    fitted, options = model._fitted, PredictOptions(estimator, interval)
    stored = fitted.encoding
    if known is None:
        if groups is not None:
            raise InputError(
                "groups make a difference only through their labelled rows, and a model holds none: "
                "pass them as known=(X, y, groups), or leave out groups to predict for a new task"
            )
        asked = _grouped(fitted, "X", X, None, np.zeros(len(X), int))
        support = asked.tasks
    else:
        if is_frame(known) and stored:
            known = (known, stored.target, groups if isinstance(groups, str) else stored.task)
        if not (isinstance(known, tuple | list) and len(known) == 3 and known[2] is not None):
            raise InputError(
                "known is neither (X, y, groups) nor a frame with the columns of the model's fit"
            )
        if groups is None and not isinstance(groups := known[2], str):
            raise InputError("groups is missing: say which group each row of X belongs to")
        asked = _grouped(fitted, "X", X, None, groups, known[1] if isinstance(known[1], str) else None)
        support = _matched(_grouped(fitted, "known", *known), asked.ids)
        warn_of_unknown_tasks(asked, support, "pass them in known")
    answers = answer(
        fitted, Requests.plain(asked.ids, support, asked.queries), Settings(predict=options)
    ).answers
    assert answers.posterior is not None
    rows = np.argsort(asked.query_rows)
    tasks, kinds = asked.queries.owner[rows], answers.posterior.probabilities.argmax(axis=1)
    bounds = answers.lower[rows], answers.upper[rows]
    return Predictions(
        answers.prediction[rows], *bounds, fitted.ids[kinds[tasks]], answers.posterior.outlier[tasks]
    )


def _grouped(
    fitted: state.Model, source: str, x: Any, y: Any, groups: Any, unused: str | None = None
) -> Grouped:
    """Columns are matched by name if both the model and the data have names, and else by position."""
    framed = as_table(source, x, y, groups)
    table = framed.table
    if is_frame(x) and fitted.encoding is not None:
        encoding = fitted.encoding
    else:
        keys = (framed.task, framed.target)
        names = [name for column, name in enumerate(table.names) if column not in keys and name != unused]
        if len(names) != fitted.features:
            raise InputError(
                f"{source} has {len(names)} features but the model has {fitted.features}: "
                "pass the same columns as in the fit"
            )
        columns: list[Column] = list(map(NumberColumn, names, fitted.centre.tolist()))
        encoding = Encoding(task="", target="", columns=columns)
    return group(table, framed.task, framed.target, TableOptions(), encoding)


def _matched(known: Grouped, ids: list[str]) -> Tasks:
    """The known rows of each of these tasks."""
    places = {task_id: place for place, task_id in enumerate(known.ids)}
    padded = replace(known.tasks, offsets=np.append(known.tasks.offsets, len(known.tasks.y)))
    return padded.take(np.array([places.get(task_id, len(places)) for task_id in ids]))
