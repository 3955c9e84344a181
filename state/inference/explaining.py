"""Why a prediction is what it is: parts that add up to its link.

A field's part is what the prediction loses as that field takes its usual value. The fields go one after
another, first to last and then last to first, and the two are averaged. So curves, trees and shared levels
need no rule of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from ..features.encoder import OFFSET, SHARED, TICKET, X
from ..model.kinds import Model
from ..options import PredictOptions
from ..tasks import Floats, Ints, Rows, Tasks
from .prediction import Answers
from .quarantine import predict_screened

LINKS = {"gaussian": "identity", "positive": "log", "count": "log", "binary": "logit"}
VALUES_AT_ONCE = 2**21


class Explanation(NamedTuple):
    link: str
    names: list[str]
    parts: Floats  # (rows, names)

    @classmethod
    def alone(cls, predictions: Floats) -> Explanation:
        """Without a model, all comes from the task."""
        return cls("identity", ["base", "task"], np.column_stack([0 * predictions, predictions]))


def linked(model: Model, predictions: Floats) -> Floats:
    if (link := LINKS[model.family.name]) == "identity":
        return predictions
    positive = np.maximum(predictions, 1e-300)
    return np.asarray(np.log(positive) if link == "log" else logit(np.minimum(positive, 1 - 1e-16)))


class Explainer:
    """A row is answered again in each of its `variants`. In the last, no shared level counts either."""

    def __init__(self, model: Model, options: PredictOptions) -> None:
        self._model, self._options, encoding = model, options, model.encoding
        columns = encoding.columns if encoding else []
        features = [each.name for each in columns for _ in each.feature_names] or model.feature_names
        has_offset = model.shape and model.shape.offset is not None
        offset = [(encoding and encoding.offset) or "offset"] if has_offset else []
        self.fields = list(dict.fromkeys([*(each.name for each in columns), *features, *offset]))
        self._of_offset = self.fields.index(offset[0]) if offset else -1
        self._of_features = self._places(features)
        self._of_crossed = self._places([column.name for column in encoding.crossed] if encoding else [])
        forward = np.tri(len(self.fields) + 1, len(self.fields), -1, bool)
        # (variants, fields + 1): which are usual. The last column is for what is no field.
        self._usual = np.pad(np.vstack([forward, forward[:, ::-1], forward[-1:]]), ((0, 0), (0, 1)))
        self.variants = len(self._usual)
        nobody = Tasks.stack([([], [])], model.features)
        plain = Rows(model.centre[None], np.arange(2), shared=np.zeros(1) if model.shared else None)
        if len(self._of_crossed):
            plain = replace(plain, levels=np.full((1, len(self._of_crossed)), -1))
        self._base = linked(model, predict_screened(model, nobody, plain, options).prediction)[0]

    def vary(self, rows: Floats, variants: Ints) -> Floats:
        """Encoded events, each as this variant."""
        ids = self._places(self._model.shared.fields if self._model.shared else [])
        owner = np.concatenate([np.full(X, -1), self._of_features, self._of_crossed, ids])
        owner[OFFSET] = self._of_offset
        usual = np.concatenate([np.full(X, np.nan), self._model.centre, 0 * self._of_crossed - 1, 0 * ids])
        rows = np.where(self._usual[:, owner][variants], usual, rows)
        rows[:, TICKET], rows[:, SHARED] = np.nan, np.where(variants == self.variants - 1, 0, np.nan)
        return rows

    def explain(self, tasks: Tasks, queries: Rows, answers: Answers) -> Explanation:
        """The answers to whole tasks."""
        assert answers.posterior is not None
        count, step = len(queries.x), max(VALUES_AT_ONCE // (self.variants * (queries.features + 32)), 1)
        varied = [
            self._answer_variants(tasks, queries, np.arange(start, min(start + step, count)))
            for start in range(0, count, step)
        ]
        times = np.full(count, np.nan) if queries.times is None else queries.times
        shares = answers.posterior.probabilities[queries.owner]
        return self.parts(answers.prediction, np.concatenate([[], *varied]), times, shares)

    def parts(self, predictions: Floats, varied: Floats, times: Floats, shares: Floats) -> Explanation:
        """`varied` has the predictions of each row's variants in turn, and `shares` is (rows, kinds)."""
        model, count = self._model, len(self.fields)
        values = linked(model, varied).reshape(len(predictions), self.variants)
        fields = -(np.diff(values[:, : count + 1]) + np.diff(values[:, count + 1 : -1])[:, ::-1]) / 2
        calendar = values[:, count] - values[:, -1] + self._seasons(times, shares)
        task = linked(model, predictions) - self._base - calendar - fields.sum(axis=1)
        ours = {"base": np.full(len(task), self._base), "task": task}
        ours |= {"calendar": calendar} if model.dynamics else {}
        names = [_unlike(name, self.fields) for name in ours] + self.fields
        return Explanation(LINKS[model.family.name], names, np.column_stack([*ours.values(), fields]) + 0.0)

    def _places(self, names: Sequence[str]) -> Ints:
        return np.array([self.fields.index(name) if name in self.fields else -1 for name in names], int)

    def _answer_variants(self, tasks: Tasks, queries: Rows, rows: Ints) -> Floats:
        variants = np.tile(np.arange(self.variants), len(rows))
        model, rows = self._model, rows.repeat(self.variants)
        owner, usual = queries.owner[rows], self._usual[variants]
        # A task without labels goes by its queries' features, so each of those is asked alone.
        starts = np.flatnonzero((np.diff(owner, prepend=-1) != 0) | (tasks.sizes[owner] == 0))
        asked = queries.regrouped(rows, np.append(starts, len(rows)))
        asked = replace(asked, x=np.where(usual[:, self._of_features], model.centre, asked.x))
        if asked.levels is not None and asked.levels.shape[1] == len(self._of_crossed):
            asked = replace(asked, levels=np.where(usual[:, self._of_crossed], -1, asked.levels))
        if asked.baselines is not None and model.shape and model.shape.offset is not None:
            plain = model.family.inverse_link(np.array(model.shape.offset))
            asked = replace(asked, baselines=np.where(usual[:, self._of_offset], plain, asked.baselines))
        if model.shared:
            asked = replace(asked, shared=np.where(variants == self.variants - 1, 0, np.nan))
        return predict_screened(model, tasks.take(owner[starts]), asked, self._options).prediction

    def _seasons(self, times: Floats, shares: Floats) -> Floats:
        """What a task's kind has of the calendar and of time's passing, beyond the end of the fit."""
        if not (dynamics := self._model.dynamics):
            return np.zeros(len(times))
        clock, is_known = dynamics.clock, ~np.isnan(times)
        reach, times = clock.reach, np.where(is_known, times, clock.end)
        by_kind = np.outer(np.clip(times, clock.start - reach, clock.end + reach) - clock.end, dynamics.drift)
        by_kind += clock.calendar * is_known[:, None] * (clock.waves(times) @ dynamics.seasons.T)
        path = np.interp(times, dynamics.knots, dynamics.path) - dynamics.path[-1]
        return np.asarray(np.sum(shares * by_kind, axis=1) + path)


def explained(
    model: Model | None, tasks: Tasks, queries: Rows, answers: Answers, options: PredictOptions
) -> Explanation:
    if model is None:
        return Explanation.alone(answers.prediction)
    return Explainer(model, options).explain(tasks, queries, answers)


def _unlike(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name = f"taskmix_{name}"
    return name
