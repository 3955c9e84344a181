"""Models set against each other in the target's own units: each predicts some rows of a task from others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...inference.posterior import bounded, classify
from ...inference.prediction import Answers, predict
from ...inference.shaping import task_medians
from ...model.kinds import Model
from ...model.shape import Shape
from ...options import PredictOptions
from ...tasks import Floats, Mask, Tasks

MOST_TASKS, MOST_ASKED, MOST_SHOWN = 2_000, 6_000, 16
# Small data is divided several times over, so that less depends on which rows are shown.
MOST_COPIES = 6
# A squared miss counts for at most this many times the ninth decile of them. A task of such misses is
# garbage, and so is a label that both models give less than this p-value.
MOST_MISS, LEAST_P_VALUE = 100.0, 1e-5
# A label this many times its prediction is garbage, and says nothing of the mean.
MOST_RATIO = 20.0
# A task is suspect from this probability of no kind, and a label is tiny so many times below its median.
SUSPECT, DWARFED = 0.01, 10.0
# A task's vote by likelihood is clipped here, in nats a row.
MOST_EVIDENCE = 1.0

# The ceiling is within this factor of the labels' ninth decile, even if garbage has become a kind.
CEILING_REACH = 100.0
# Of the deviation of a logarithm, at most this many pooled noises count toward the label's mean.
WIDEST = 1.2


class Lead(NamedTuple):
    """How far one model is ahead of another in squared error."""

    share: float  # of the other's error
    evidence: float  # in standard errors


class Trial:
    def __init__(self, tasks: Tasks, rng: np.random.Generator) -> None:
        tasks = replace(tasks.keep_rows(tasks.row_precisions > 0), times=None)
        copies = int(np.clip(MOST_ASKED // max(len(tasks.y), 1), 1, MOST_COPIES))
        chosen = np.tile(rng.permutation(len(tasks))[:MOST_TASKS], copies)
        origins, tasks = tasks.locate(chosen)[0], tasks.take(chosen)
        place = tasks.shuffled_places(rng)
        shown = np.minimum(tasks.sizes // 2, MOST_SHOWN)[tasks.owner]
        asked = (place >= shown) & (place < shown + MOST_ASKED // len(tasks) + 1)
        self.shown, self.asked = tasks.keep_rows(place < shown), tasks.keep_rows(asked)
        self.origins, self.copies = origins[asked], copies
        self.both = tasks.keep_rows((place < shown) | asked)

    def lead(self, model: Model, other: Model) -> Lead:
        answers = [self._answers(each) for each in (model, other)]
        own, others = (bounded(each.prediction, bounded(self.asked.y, 0.0)) ** 2 for each in answers)
        nearer = np.minimum(own, others)
        limit = MOST_MISS * np.quantile(nearer, 0.9) + 1e-300
        wild = self.asked.sums(np.minimum(nearer, limit)) > limit / 2 * self.asked.sizes
        strange = np.minimum(*(classify(each, self.both).outlier for each in (model, other))) > 0.5
        sound = np.max([each.p_value for each in answers if each.p_value is not None], axis=0) > LEAST_P_VALUE
        sound &= ~(wild | strange | self._dwarfed(model, answers[0]))[self.asked.owner]
        sound &= model.family.admits(self.asked.y) & other.family.admits(self.asked.y)
        weights = sound * self.asked.row_precisions / limit
        gains = np.bincount(self.origins, weights * np.clip(others - own, -limit, limit))
        gain, error = float(gains.sum()), float(weights @ np.minimum(others, 2 * limit))
        return Lead(gain / max(error, 1e-300), gain / max(float(np.linalg.norm(gains)), 1e-300))

    def _dwarfed(self, model: Model, answers: Answers) -> Mask:
        """The tasks that a tiny label makes suspect. Only logarithms can tell that it is garbage."""
        if model.family.name != "positive" or answers.posterior is None:
            return np.zeros(len(self.shown), bool)
        y = self.shown.y
        tiny = self.shown.sums(1.0 * ((y > 0) & (y < task_medians(self.shown, y) / DWARFED))) > 0
        return np.asarray(tiny & (answers.posterior.outlier > SUSPECT))

    def likelier(self, model: Model, other: Model) -> bool:
        """Whether the first of two models of continuous labels describes them better."""
        tasks = self.both.keep_rows(self.both.y > 0)
        gains = classify(model, tasks).log_likelihood - classify(other, tasks).log_likelihood
        return bool(np.clip(gains, -MOST_EVIDENCE * tasks.sizes, MOST_EVIDENCE * tasks.sizes).sum() > 0)

    def below_zero(self, model: Model) -> float:
        """The share of the model's intervals that reach there."""
        return float(np.mean(self._answers(model).lower < 0))

    def gain(self, model: Model) -> float:
        """What a positive family's predictions must be multiplied by. It is shrunk toward 1 by its error."""
        answers = self._answers(model)
        assert answers.posterior is not None
        ratios: Floats = bounded(self.asked.y, 0.0) / answers.prediction
        ordinary = answers.posterior.outlier[self.asked.owner] < 0.5
        ratios = ratios[(ratios >= 0) & (ratios < MOST_RATIO) & ordinary]
        if len(ratios) < 2:
            return 1.0
        excess, doubt = ratios.mean() - 1, ratios.var() * max(self.copies / 2, 1) / len(ratios)
        return float(max(1 + excess**3 / (excess**2 + doubt + 1e-300), 1 / MOST_RATIO))

    def _answers(self, model: Model) -> Answers:
        return predict(model, self.shown, self.asked, PredictOptions())


def ceiling_of(shape: Shape, tasks: Tasks, sound: Mask) -> float:
    logs = shape.family.link(np.maximum(tasks.y, shape.family.discrete)) - shape.offsets(tasks)
    usual = np.quantile(logs, 0.9)
    return float(logs[sound & (logs < usual + np.log(CEILING_REACH))].max(initial=usual))


def calibrated(model: Model, tasks: Tasks, trial: Trial) -> Model:
    """Under a logarithmic link, so that means are right and can't run away. `tasks` are its usable rows."""
    shape, posterior = model.shape or Shape(), classify(model, tasks)
    weights = np.einsum("rk,rk->r", posterior.row_weights.x, posterior.probabilities[tasks.owner])
    sound = (posterior.outlier[tasks.owner] < 0.5) & (weights > 1e-3 * np.median(weights))
    model = model.with_family(ceiling=ceiling_of(shape, tasks, sound), gain=1.0)
    if shape.family.discrete:
        return model
    doubt = sum(column.doubts[-1] for column in shape.crossed)
    model = model.with_family(widest=float(WIDEST * np.sqrt(model.background.noise**2 + doubt)))
    return model.with_family(gain=trial.gain(model))
