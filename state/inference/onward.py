"""Answers to events from where their tasks' filters have got to, in a time that does not grow with age.

They are those that `predict` gives from all of a task's rows. An event that would change what was made of
earlier rows can't be answered so: one that is late, or whose label is odd.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.kinds import Model
from ..options import PredictOptions
from ..tasks import Floats, Ints, Mask, Tasks
from .labels import tops_of
from .moving.answers import STRANGE_FROM, STRANGER, follow_stranger, freedom_after, mixture_at
from .moving.carry import Carry
from .moving.following import Followed
from .moving.timeline import Timeline, with_times
from .prediction import Answers, Forecast, answers_of
from .shaping import straightened, usable_rows, with_lasting_labels


class Onward(NamedTuple):
    answers: Answers  # with no posterior or coefficients
    probabilities: Floats  # (events, kinds)
    outlier: Floats  # (events,)
    valid: Mask  # (events,): not so if its task has turned suspect, whose own line needs all its rows


def odd_labels(model: Model, events: Tasks) -> Mask:
    """Those that the family can't have, or that are above all of the fit's. Other rows say what they mean."""
    if (shape := model.shape) is None:
        return np.zeros(len(events.y), bool)
    top = np.inf if shape.family.ceiling is None else shape.family.ceiling
    return ~shape.family.admits(events.y) | (shape.family.link(events.y) - shape.offsets(events) > top)


def predict_onward(
    model: Model,
    earlier: Tasks,
    events: Tasks,
    learned: Mask,
    sizes: Ints,
    carry: Carry,
    slots: Ints,
    options: PredictOptions,
) -> Onward:
    """Answer each task's events in order, learning from the marked ones, and move the carry on.

    `sizes` says how many rows its task has before each event. A task starts afresh if `earlier` has all of
    those that come before its first, and else has none there.
    """
    fresh = earlier.sizes == sizes[events.offsets[:-1]]
    carry.wipe(slots[fresh])
    shape, linear, rows = model.shape, model, events
    fixed = carry.table("fixed", 2)  # what only an odd label changes: the number of garbage ones, and the top
    if shape is not None:
        earlier = with_lasting_labels(shape, earlier, events)[0]
        usable = usable_rows(shape, earlier)
        garbage = earlier.sums(1.0 * (~usable & (earlier.row_precisions > 0)))
        fixed[slots[fresh]] = np.column_stack([garbage, tops_of(shape, earlier)])[fresh]
        earlier, learned = earlier.keep_rows(usable), learned & (events.row_precisions > 0)
        if not shape.family.discrete:
            earlier, rows = (straightened(shape, each, model.usual_noise) for each in (earlier, events))
            linear = model.linear

    assert model.dynamics is not None
    line = Timeline.of(*with_times(model.dynamics.clock, earlier, rows), linear.shape, learned)
    followed = Followed.of(linear, model.dynamics, replace(line, carry=carry, slots=slots))
    asked = np.arange(len(events.y)) + earlier.offsets[1:][events.owner]
    outlier, counts = followed.outlier_before(asked), followed.line.counts[asked]
    suspects = (outlier > STRANGE_FROM) & (counts > 0)
    strangers = carry.started(STRANGER, slots) | (fresh & (events.sums(1.0 * suspects) > 0))
    valid = strangers[events.owner] | ~suspects
    strange = follow_stranger(followed, strangers)[1]
    weights, means, scales = mixture_at(
        followed, strange, asked, suspects & valid, counts, options.estimator == "map"
    )

    garbage, tops = fixed[slots[events.owner]].T
    if shape is not None:
        means, outlier = means + shape.shift(events), np.maximum(outlier, garbage / np.maximum(sizes, 1))
    singly = replace(events, offsets=np.arange(len(asked) + 1))
    mixture = weights, means, scales, freedom_after(followed, counts)
    found = Forecast(None, np.empty((0, 0)), np.empty(0), *mixture, singly.sizes, options.interval)
    return Onward(answers_of(found, shape, tops, singly), followed.shares[:, asked].T, outlier, valid)
