"""A worker to hand records to, and readers of what it gives back."""

import json
from itertools import pairwise

import msgpack
import numpy as np

from taskmix.state.storage.model_file import encode_model
from taskmix.stream.records.parts import Joiner
from taskmix.stream.records.summaries import decode_summary
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.settings import GrowOptions, Settings
from taskmix.stream.wire.deadletters import read_dead_letter
from taskmix.stream.wire.replies import decode_predictions
from taskmix.stream.worker.worker import Worker


def as_json(message):
    return json.dumps(message).encode()


as_msgpack = msgpack.packb


def record(value, key=None, headers=(), partition=0, offset=0, topic=Topic.TASKS):
    value = as_json(value) if isinstance(value, dict) else value
    return Record(topic.named("taskmix"), partition, offset, 0, key, value, headers)


def keyed(task, partition=0, **fields):
    return record(as_msgpack(task | fields), task["task_id"].encode(), partition=partition)


def consumed(outgoing):
    """A written record, as whoever reads its topic gets it."""
    return record(outgoing.value, outgoing.key, outgoing.headers, outgoing.partition or 0, 0, outgoing.topic)


def new_worker(model=None, **grow):
    worker = Worker(Settings(grow=GrowOptions(**grow)))
    if model is not None:
        worker.follow(record(encode_model(model), topic=Topic.MODELS))
    return worker


def messages_of(sample, prefix="t"):
    tasks, queries = sample.tasks, sample.queries
    x, y = (np.split(values, tasks.offsets[1:-1]) for values in (tasks.x, tasks.y))
    asked = np.split(queries.x, queries.offsets[1:-1])
    return [
        {"task_id": f"{prefix}{i}", "x": x[i].tolist(), "y": y[i].tolist(), "query": asked[i].tolist()}
        for i in range(len(tasks))
    ]


def appends_of(task, cuts=None):
    """A task's rows as appends: one by one, or cut at these places."""
    edges = range(len(task["y"]) + 1) if cuts is None else [0, *cuts, len(task["y"])]
    return [
        keyed(task, x=task["x"][start:stop], y=task["y"][start:stop], append=True)
        for start, stop in pairwise(edges)
    ]


def on(topic, outgoing):
    return [one for one in outgoing if one.topic == topic]


def predictions_in(outgoing):
    return [one for reply in on(Topic.PREDICTIONS, outgoing) for one in decode_predictions(reply.value)]


def letters_in(outgoing):
    return [read_dead_letter(one) for one in on(Topic.DEAD_LETTER, outgoing)]


def summaries_in(outgoing, topic=Topic.SUMMARIES):
    joiner = Joiner()
    return [decode_summary(whole) for one in on(topic, outgoing) if (whole := joiner.join(one.value))]


def assert_same_answers(found, expected, tolerance=1e-9):
    assert [one["task_id"] for one in found] == [one["task_id"] for one in expected]
    for ours, theirs in zip(found, expected, strict=True):
        for name in ("model_version", "route", "component"):
            assert ours[name] == theirs[name]
        for name in ("outlier", "coefficients", "intercept", "prediction", "lower", "upper"):
            np.testing.assert_allclose(ours[name], theirs[name], tolerance, tolerance, err_msg=name)
