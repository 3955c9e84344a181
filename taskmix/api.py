"""The library: fit, load, predict and forecast, on arrays or data frames."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import index
from typing import Any

import numpy as np
from msgspec.structs import replace as amend
from threadpoolctl import threadpool_limits

from taskmix.files.arguments import Reader, learned
from taskmix.files.forecasts import forecast_of
from taskmix.files.models import load_model, save_model
from taskmix.files.options import TableOptions
from taskmix.files.tables.frames import as_table, frame_like
from taskmix.files.tables.grouping import Grouped
from taskmix.files.tables.table import OTHER_ROLES
from taskmix.reports.members import task_table, with_members
from taskmix.reports.summary import summarise
from taskmix.state.errors import InputError
from taskmix.state.estimation.effects import with_effects
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.features.encoding import Encoding
from taskmix.state.inference.horizon import DAY_MS
from taskmix.state.inference.prediction import clock_of
from taskmix.state.model import kinds as state
from taskmix.state.options import FitOptions, HorizonOptions, PredictOptions
from taskmix.state.tasks import Floats, Ints, Tasks
from taskmix.state.wording import count
from taskmix.stream.settings import Settings
from taskmix.stream.wire.requests import Requests
from taskmix.stream.worker.answering import answer

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Predictions:
    """One value for each row that was asked about, in the order of those rows."""

    prediction: Floats
    lower: Floats
    upper: Floats
    component: Ints  # the id of the most probable kind of the row's task
    outlier: Floats  # the probability that the task is of no known kind


@dataclass(frozen=True, eq=False)
class Explained(Predictions):
    explanation: dict[str, Any]  # the `link`, and the `parts` by name, which add up to that of the prediction


@dataclass(frozen=True, eq=False)
class WithQuantiles(Predictions):
    quantiles: dict[str, Floats]  # by name, as "0.95"


@dataclass(frozen=True, eq=False)
class WithBoth(Explained, WithQuantiles):
    pass


class Model:
    """The kinds of task that were found. Get one from `fit` or `load`; printing it describes the fit."""

    def __init__(self, fitted: state.Model) -> None:
        self._fitted = fitted

    @property
    def feature_names(self) -> list[str]:
        return self._fitted.feature_names

    @property
    def family(self) -> str:
        """As named or chosen. Unless it is gaussian, the regressions are on the scale of its link."""
        return self._fitted.family.name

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
        """(kinds, features), in the data's units. Curves come on top of these."""
        return self._fitted.coefficients.copy()

    @property
    def intercepts(self) -> Floats:
        """(kinds,)"""
        return self._fitted.intercepts.copy()

    @property
    def standard_errors(self) -> Floats | None:
        """(kinds, features): of the coefficients, given the tasks' kinds. None if the fit gave none."""
        errors = self._fitted.standard_errors
        return None if errors is None else errors[:, 1:].copy()

    @property
    def noise(self) -> Floats:
        """(kinds,): the scale of a label's error."""
        return self._fitted.noise.copy()

    @property
    def outlier_share(self) -> float:
        """The share of tasks that are of no kind."""
        return self._fitted.outlier_share

    def predict(
        self, X: Any, groups: Any = None, *, known: Any = None, time: Any = None, **keywords: Any
    ) -> Floats:
        """One prediction for each row. `taskmix.predict` takes the same, and gives intervals too."""
        return predict(self, X, groups, known=known, time=time, **keywords).prediction

    def tasks(self, known: Any) -> Any:
        """A row for each group of `known`: its kind, its chance of being of none, and its own coefficients.

        `known` is as in `predict`. The result is a frame of the same library, or for arrays a dict.
        """
        reader = Reader(self._fitted, TableOptions())
        x, y, groups, others = reader.unpacked(known, None, {})
        grouped = reader.grouped("known", x, y, groups, others)
        return frame_like(x, task_table(self._fitted, grouped.keys, grouped.tasks))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the same JSON as `taskmix fit`."""
        save_model(self._fitted, path)

    def __repr__(self) -> str:
        kinds, features = count(self._fitted.kinds, "kind"), count(self._fitted.features, "feature")
        return f"<taskmix.Model: {kinds}, {features}>"

    def __str__(self) -> str:
        return summarise(self._fitted)


def fit(
    X: Any,
    y: Any,
    groups: Any,
    *,
    time: Any = None,
    weight: Any = None,
    offset: Any = None,
    features: Sequence[str] | None = None,
    categories: Sequence[str] = (),
    missing: str = "drop",
    decimal: str | None = None,
    date_order: str | None = None,
    k: int | None = None,
    family: str | None = None,
    curves: str | None = None,
    alpha: float | None = None,
    seed: int = 0,
    **options: Any,
) -> Model:
    """Find the kinds of task. Rows with the same value of `groups` are one task.

    `X` is a matrix or a data frame. `y`, `groups`, `time`, `weight` and `offset` have a value for each row,
    or name a frame's columns; `groups` may be several. The keywords are the flags of `taskmix fit`, and
    `options` takes its other ones, such as `heavy_rows`.
    """
    table = TableOptions(missing=missing, decimal=decimal, date_order=date_order)
    fitting = FitOptions(k=k, family=family, curves=curves, alpha=alpha, seed=seed, **options)
    if groups is None:
        raise InputError("groups is None: say which task each row belongs to, or name that column")
    others = {"time": time, "weight": weight, "offset": offset}
    return Model(fit_grouped(learned(X, y, groups, others, table, features, categories), fitting))


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that was saved here, or written by a command."""
    return Model(load_model(path))


def predict(
    model: Model,
    X: Any,
    groups: Any = None,
    *,
    known: Any = None,
    time: Any = None,
    weight: Any = None,
    offset: Any = None,
    estimator: str = "bayes",
    interval: float = 0.9,
    explain: bool = False,
    quantiles: Any = None,
    cumulative: bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Predictions:
    """Predict each row of `X` from the labelled rows that are `known` of its group.

    `known` is a tuple (X, y, groups), to which time, weight and offset may be added in that order, or a frame
    with the columns of the fit. A model holds no task's rows, so those of a group that was in the fit go
    here too. A group with none is a new task.

    Without `groups`, a frame's tasks are told apart by the columns that named them in the fit. If it lacks
    those and nothing is `known`, all its rows are one new task.

    With `explain`, the result also has an `explanation`: the parts that each prediction is made of. With
    `quantiles`, such as [0.5, 0.95], it has those by name. With `cumulative`, each row describes its task's
    total from the first asked time to its own.
    """
    options, fitted = PredictOptions(estimator, interval, explain, quantiles, cumulative), _fitted(model)
    reader = Reader(fitted, TableOptions(decimal=decimal, date_order=date_order))
    others = {"time": time, "weight": weight, "offset": offset}
    return predict_grouped(fitted, *reader.asked_and_known(X, groups, others, known), options)


def forecast(
    model: Model,
    history: Any,
    horizon: int = 1,
    *,
    every: Any = None,
    future: Any = None,
    quantiles: Any = None,
    cumulative: bool = False,
    interval: float = 0.9,
    estimator: str = "bayes",
    decimal: str | None = None,
    date_order: str | None = None,
) -> Any:
    """Predict the steps that follow a history, for each of its tasks. The model must know of time.

    `history` is as `known` in `predict`, and `future` is a frame of planned features. The keywords are the
    flags of `taskmix forecast`. The result is a frame of the history's library, or for arrays a dict.
    """
    options = PredictOptions(estimator, interval, False, quantiles, cumulative)
    ahead = HorizonOptions(index(horizon), every)
    reader = Reader(fitted := _fitted(model), TableOptions(decimal=decimal, date_order=date_order))
    clock_of(fitted, "a forecast")
    x, y, groups, others = reader.unpacked(history, None, {})
    known = reader.grouped("history", x, y, groups, others)
    plans = None if future is None else as_table("future", future, None, None)[0]
    found = forecast_of(fitted, known, plans, reader.options, ahead, options)
    for note in found.assumed:
        log.warning("%s: plan it with future=", note)
    columns, table, at = found.columns(), known.table, known.roles.time
    assert table.typed and at is not None
    if found.clock.calendar and (kind := table.typed(at).dtype).kind == "M":
        times = np.round(found.times * DAY_MS).astype("M8[ms]").astype(kind)
        columns[table.names[at]] = np.tile(times, len(known.ids))
        return frame_like(x, columns, {table.names[at]: table.zones[at]} if at in table.zones else {})
    return frame_like(x, columns)


def _fitted(model: Model) -> state.Model:
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}: pass what taskmix.fit or taskmix.load returns")
    return model._fitted


def fit_grouped(grouped: Grouped, options: FitOptions) -> state.Model:
    kept: Encoding | None = (own := grouped.encoding)
    if grouped.table.bare:  # a matrix has no names: it keeps an encoding only for more than the defaults
        is_plain = own.missing == "drop" and not any(getattr(own, role) for role in OTHER_ROLES)
        kept = None if is_plain else amend(own, task="", target="")
    with threadpool_limits(1, "blas"):  # on a busy machine, threads wait at every small product
        model = estimate(grouped.checked(options.family).tasks, options)
        model = with_effects(replace(model, encoding=kept), grouped.tasks)
        for warning in model.training.warnings:
            log.warning("%s", warning)
        return with_members(model, grouped.ids, grouped.tasks)


def predict_grouped(
    fitted: state.Model, asked: Grouped, support: Tasks, options: PredictOptions
) -> Predictions:
    replies = answer(fitted, Requests.plain(asked.ids, support, asked.queries), Settings(predict=options))
    answers = replies.answers
    assert answers.posterior is not None
    rows = np.argsort(asked.query_rows)
    tasks, kinds = asked.queries.owner[rows], answers.posterior.probabilities.argmax(axis=1)
    bounds = answers.lower[rows], answers.upper[rows]
    found = answers.prediction[rows], *bounds, fitted.ids[kinds[tasks]], answers.posterior.outlier[tasks]
    quantiles = dict(zip(options.masses, answers.numbers[3:, rows], strict=True))
    if replies.explanation is None:
        return WithQuantiles(*found, quantiles) if quantiles else Predictions(*found)
    link, names, parts = replies.explanation
    explanation = {"link": link, "parts": dict(zip(names, parts[rows].T, strict=True))}
    return WithBoth(*found, quantiles, explanation) if quantiles else Explained(*found, explanation)
