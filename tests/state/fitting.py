"""What the tests of the estimator share."""

from dataclasses import replace

import numpy as np

from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.prediction import predict
from taskmix.state.options import FitOptions, PredictOptions


def fit(tasks, **options):
    return estimate(tasks, FitOptions(**options))


def answer(model, sample, **options):
    return predict(model, sample.tasks, sample.queries, PredictOptions(**options))


def error(model, sample):
    return np.sqrt(np.mean((answer(model, sample).prediction - sample.answers) ** 2))


def over_oracle(model, world, sample):
    return error(model, sample) / np.sqrt(
        np.mean((world.oracle(sample.tasks, sample.queries) - sample.answers) ** 2)
    )


def coverage(model, sample, **options):
    answers = answer(model, sample, **options)
    return np.mean((answers.lower <= sample.answers) & (sample.answers <= answers.upper))


def with_features(sample, change):
    """The same sample, with `change` applied to the features of its rows and of its queries."""
    tasks, queries = sample.tasks, sample.queries
    return replace(
        sample, tasks=replace(tasks, x=change(tasks.x)), queries=replace(queries, x=change(queries.x))
    )
