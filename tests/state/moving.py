"""Simulated tasks that move, as batches, and one-step predictions of them."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np

from taskmix.simulation.moving import Motion, days_of
from taskmix.simulation.world import World
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.prediction import predict
from taskmix.state.options import FitOptions, PredictOptions
from taskmix.state.tasks import Tasks, offsets_of

STILL = Motion(wander=0, disturbance=0, weekly=0)
# No task counts as heavy, which spares the tests the sum-of-squares solver.
QUICK = FitOptions(family="gaussian", curves="none", heavy_rows=10_000)
WORLD = {"features": 2, "kinds": 2, "noise": 0.3, "spread": 0.3}


def simulated(motion, tasks=40, days=40, corrupted=0.0, seed=0, **world):
    """The tasks as sent, and the same with their honest labels."""
    drawn = days_of(World(**WORLD | world), motion, tasks, corrupted, np.random.default_rng(seed))
    drawn = list(islice(drawn, days))
    owner = np.concatenate([day.tasks for day in drawn])
    order = np.argsort(owner, kind="stable")
    x, y, answers = (
        np.concatenate([getattr(day, name) for day in drawn])[order] for name in ("x", "y", "answers")
    )
    times = np.concatenate([np.full(len(day.y), float(day.time)) for day in drawn])[order]
    sent = Tasks(x, offsets_of(np.bincount(owner, minlength=tasks)), y, times=times, calendar=True)
    return sent, replace(sent, y=answers)


@cache
def usual_model():
    return estimate(simulated(Motion())[0], QUICK)


def one_step(model, sent, honest=None):
    """The answer to each row from its task's earlier ones."""
    asked = replace(honest or sent, times=sent.times - 1e-6)
    return predict(model, sent, asked, PredictOptions())


def rmse(answers, tasks, rows=slice(None)):
    return float(np.sqrt(np.mean((answers.prediction - tasks.y)[rows] ** 2)))


def coverage(answers, tasks):
    return float(np.mean((answers.lower <= tasks.y) & (tasks.y <= answers.upper)))


def ages(tasks):
    return np.arange(len(tasks.y)) - tasks.offsets[tasks.owner]
