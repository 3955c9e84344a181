"""Going on from a task's kept state gives the answer that all its rows give."""

from functools import cache

import numpy as np
import pytest

from taskmix.state.compiling import Kernel
from taskmix.state.engine import filters
from taskmix.state.storage.model_file import encode_model
from taskmix.stream.records.topics import Topic
from taskmix.stream.worker import events as events_module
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


def answered(shape, events, poll, **options):
    worker, replies = (
        Worker(settings(time="day", **{"window_rows": 10, "heavy_rows": 10} | SHAPES[shape] | options)),
        [],
    )
    worker.follow(record(fitted(shape), topic=Topic.MODELS))
    for start in range(0, len(events), poll):
        replies += replies_in(worker.process(list(map(at_home, events[start : start + poll])), 0))
        worker.flush(0)
    return replies


@pytest.fixture
def filtered(monkeypatch):
    """How many rows each call of the step has had."""
    counts, step = [], filters.step
    monkeypatch.setattr(filters, "step", lambda *given: counts.append(given[0]) or step(*given))
    return counts


@pytest.mark.parametrize("shape", SHAPES)
def test_kept_states_change_no_reply_however_few_there_is_room_for(shape, monkeypatch, filtered):
    events = troubled(shape)
    monkeypatch.setattr("taskmix.state.engine.table.LEAST_GARBAGE", 0)
    in_small_polls, with_states = answered(shape, events, 5), sum(filtered)
    in_large_polls = answered(shape, events, 90)
    monkeypatch.setattr(events_module, "STATES_SHARE", 1 / 64)
    with_few_states = answered(shape, events, 5, max_held_mib=1)
    monkeypatch.setattr(events_module, "STATES_SHARE", 0)
    filtered.clear()
    expected = answered(shape, events, len(events))
    for found in (in_small_polls, in_large_polls, with_few_states):
        assert_alike(found, expected)
    assert with_states < sum(filtered) / 3


@pytest.mark.parametrize("trouble", ["none", "future", "late"])
def test_an_event_costs_a_few_rows_at_any_age(trouble, filtered):
    events, rng = wandering(150, "gaussian", 1), np.random.default_rng(0)
    for at, event in enumerate(events):
        event["day"] += 10**5 * (trouble == "future" and at < STORES)
        event["day"] -= 2 * (trouble == "late" and rng.random() < 0.3)
    answered("gaussian", events, 16, window_rows=64)
    assert sum(filtered) / len(events) < (3.5 if trouble == "late" else 1.3)


@pytest.mark.parametrize("shape", SHAPES)
def test_before_the_compiler_is_done_the_replies_are_the_same_to_the_last_bit(shape, monkeypatch):
    events = troubled(shape)[:240:2]
    answered(shape, events * 3, 360)  # which waits for the compiler
    compiled = answered(shape, events, 9)
    monkeypatch.setattr(Kernel, "__call__", lambda self, *given: self.function(*given))
    assert answered(shape, events, 9) == compiled


def test_a_run_that_fails_after_it_moved_the_states_leaves_no_trace(monkeypatch):
    events, step, calls = wandering(20, "gaussian", 1), filters.step, []
    expected = answered("gaussian", events, 16)

    def failing(*arguments):
        calls.append(found := step(*arguments))
        if len(calls) == 8:
            raise FloatingPointError
        return found

    monkeypatch.setattr(filters, "step", failing)
    assert_alike(answered("gaussian", events, 16), expected)
    assert len(calls) > 8
