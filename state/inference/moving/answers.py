"""From the step's output to each answer's mixture, with a line of its own for a task of no known kind."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...model.kinds import Model
from ...tasks import Floats, Ints, Mask
from .step import BY_ANSWER, BY_KIND, COUNTED, KNOWN, MEANS, OUTLIER, SCALES, SHARES, WEIGHTS

# Below these probabilities of no known kind, a task gets no line of its own: if it moves, if it does not, and
# if it then has discrete labels. Until its rows say so, its mean count could be anything.
STRANGE_FROM, SOLO_FROM, DISCRETE_FROM = 0.01, 0.1, 0.5


class Expected(NamedTuple):
    """The names in `step` are those of the first axes."""

    by_kind: Floats  # (BY_KIND, kinds + 1, answers)
    by_answer: Floats  # (BY_ANSWER, answers)

    @classmethod
    def empty(cls, kinds: int, answers: int) -> Expected:
        return cls(np.empty((BY_KIND, kinds + 1, answers)), np.empty((BY_ANSWER, answers)))


def add_strangers(
    model: Model, found: Expected, follow: Callable[[Ints], Expected], caught: Mask | None = None
) -> None:
    """`follow` gives the same for some of the answers, under `stranger_of` the model.

    Those that are `caught` are answered as if nearly every task were of no known kind.
    """
    outlier = found.by_answer[OUTLIER] if caught is None else np.maximum(found.by_answer[OUTLIER], caught)
    least = STRANGE_FROM if model.dynamics else DISCRETE_FROM if model.family.discrete else SOLO_FROM
    (own,) = (outlier > least).nonzero()
    if not len(own) or not len(own := own[found.by_answer[COUNTED, own] > 0]):
        return
    (by_kind, by_answer), weight = follow(own), outlier[own]
    if model.dynamics:  # it counts only so far as its line has foreseen the labels better
        prior = np.maximum(max(model.outlier_share, 1e-9), 0 if caught is None else caught[own])
        weight = expit(by_answer[KNOWN] + np.log(prior) - found.by_answer[KNOWN, own])
    found.by_kind[WEIGHTS][:, own] = found.by_kind[SHARES][:, own] * (1 - weight)
    leaders = by_kind[:, by_kind[SHARES].argmax(axis=0), np.arange(len(own))]
    leaders[WEIGHTS], leaders[SHARES] = weight, 0
    leaders[MEANS] = np.sum(by_kind[SHARES] * by_kind[MEANS], axis=0)
    leaders[SCALES] = np.sqrt(np.sum(by_kind[SHARES] * by_kind[SCALES] ** 2, axis=0))
    found.by_kind[:, -1, own] = leaders
