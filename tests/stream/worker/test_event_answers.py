"""Going on from a task's carry is only a short way to the answer that all its rows give."""

from functools import cache

import numpy as np
import pytest

from taskmix.state.storage.model_file import encode_model
from taskmix.stream.records.topics import Topic
from taskmix.stream.worker import event_answers
from taskmix.stream.worker.event_answers import Answered
from taskmix.stream.worker.worker import Worker
from tests.stream.sales import assert_alike, at_home, feed, replies_in, service, settings, unlabelled
from tests.stream.working import record

STORES = 8
SHAPES = {
    "gaussian": {},
    "weighted": {"weight": "trust", "offset": "plan"},
    "positive": {"family": "positive"},
    "count": {"family": "count"},
    "curved": {"curves": "auto"},
}


def wandering(days, shape, seed):
    rng = np.random.default_rng(seed)
    levels, events = rng.normal(size=STORES), []
    for day in range(days):
        levels += rng.normal(0, 0.2, STORES)
        for store, price in enumerate(rng.normal(size=STORES)):
            mean = (levels[store] + (-1) ** store * price + (shape == "curved") * price**2) / 2
            units = rng.poisson(np.exp(2 + mean)) if shape == "count" else mean + rng.normal(0, 0.1)
            units = np.exp(units) if shape == "positive" else units
            events.append({"store": store, "day": day, "price": price, "units": float(units)})
            events[-1] |= (
                {"trust": rng.integers(4).item(), "plan": 0.1 * store} if shape == "weighted" else {}
            )
    return events


@cache
def fitted(shape):
    driver = service(time="day", refit_tasks=400, **SHAPES[shape])
    feed(driver, wandering(40, shape, 0))
    return encode_model(driver.finish())


def troubled(shape):
    """With queries, late events, wild labels, and a store that turns to garbage."""
    rng, events = np.random.default_rng(2), wandering(50, shape, 1)
    for event in events:
        chance = rng.random()
        event["day"] -= 3 * (chance < 0.02)
        if chance > 0.98 or (event["store"] == 3 and event["day"] > 20):
            event["units"] = float(rng.integers(1, 5_000))
    return [unlabelled(event) if rng.random() < 0.2 else event for event in events]


def answered(shape, events, poll):
    worker = Worker(settings(time="day", window_rows=10, heavy_rows=10, **SHAPES[shape]))
    worker.follow(record(fitted(shape), topic=Topic.MODELS))
    polls = (map(at_home, events[start : start + poll]) for start in range(0, len(events), poll))
    return [reply for records in polls for reply in replies_in(worker.process(list(records), 0))]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_short_way_is_the_usual_one_and_gives_the_same_replies(shape, monkeypatch):
    events, from_all_rows, long_way = troubled(shape), Answered.from_all_rows, []
    monkeypatch.setattr(event_answers, "CARRY_BYTES_A_ROW", 10**6)
    monkeypatch.setattr(
        Answered, "from_all_rows", lambda self, some: long_way.extend(some) or from_all_rows(self, some)
    )
    in_small_polls = answered(shape, events, 5)
    assert 0 < len(long_way) < len(events) / 4
    in_large_polls = answered(shape, events, 90)
    monkeypatch.setattr(Answered, "_go_onward", lambda *_: None)
    expected = answered(shape, events, len(events))
    assert_alike(in_small_polls, expected)
    assert_alike(in_large_polls, expected)


def test_a_run_that_fails_after_it_moved_the_carry_leaves_no_trace(monkeypatch):
    events, onward, calls = wandering(20, "gaussian", 1), event_answers.predict_onward, []
    expected = answered("gaussian", events, 16)

    def failing(*arguments):
        calls.append(found := onward(*arguments))
        if len(calls) == 8:
            raise FloatingPointError
        return found

    monkeypatch.setattr(event_answers, "predict_onward", failing)
    assert_alike(answered("gaussian", events, 16), expected)
    assert len(calls) > 8
