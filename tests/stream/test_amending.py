"""Corrections, erasures and changed options reach the trainer and the shared levels."""

import logging

import numpy as np
import pytest

import taskmix
from taskmix.state.features.encoding import hash_of
from taskmix.state.online.learner import EVENTS
from taskmix.state.online.memory import digests_of
from taskmix.state.storage.windows import decode_window, unpacked
from taskmix.stream.inprocess import InProcess, secret_of
from taskmix.stream.records.topics import Topic
from taskmix.stream.trainer.trainer import Trainer, current_checkpoint
from tests.stream import flights
from tests.stream.sales import feed, sales, service, settings
from tests.stream.worker.test_event_life import change
from tests.stream.working import consumed, keyed, on


def sampled_labels(driver, task):
    windows = driver.trainer._intake.learners[EVENTS].intake.windows()
    return unpacked([decode_window(windows[digests_of(secret_of(0), [task])[0]])]).labels.tolist()


@pytest.mark.parametrize("place", [0, -3])
def test_the_trainers_sample_loses_a_label_that_is_corrected_or_taken_back(place):
    driver = service(time="at", event_id="id", deletes="retract")
    events = [
        event | {"id": n, "at": n, "units": event["units"] + n * 1e-7}
        for n, event in enumerate(sales(900, 1))
    ]
    feed(driver, events)
    corrected, deleted, repeated = events[place:][:3]
    before = sampled_labels(driver, b"0")
    feed(driver, [corrected | {"units": 25}, change("d", deleted), repeated])
    after = sampled_labels(driver, b"0")
    assert set(before) - set(after) == {corrected["units"], deleted["units"]}
    assert set(after) - set(before) == ({25} if place else set())


def test_an_erased_task_is_in_no_checkpoint_and_no_later_model(tmp_path):
    import pandas as pd

    events = [event | {"store": f"patient-{event['store']}-x"} for event in sales(80, 4)]
    start = taskmix.fit(pd.DataFrame(events), "units", "store")._fitted
    driver = InProcess(settings(), initial=start)
    feed(driver, events[:8])

    def holds(text):
        return any(text in file.read_bytes() for file in tmp_path.iterdir())

    for _ in range(2):
        driver.trainer.save(tmp_path)
    (tmp_path / "damaged").write_bytes(b"patient-1-x")
    list(driver.feed([keyed({"task_id": "patient-1-x", "forget": True})]))
    assert any("patient-1-x" in each.typical for each in driver.model.training.members)
    driver.trainer.erase(tmp_path)
    assert holds(b"patient-2-x") and not holds(b"patient-1-x")
    (model,) = on(Topic.MODELS, driver.trainer.drain())
    assert b"patient" not in model.value
    assert current_checkpoint(tmp_path, 1) is not None
    assert current_checkpoint(tmp_path, 2) is None and not list(tmp_path.iterdir())


def test_every_copy_of_the_shared_levels_drops_an_erased_tasks_own():
    home, other = flights.new_worker(), flights.new_worker()

    def own_levels(worker, route):
        levels = worker.events.exchanging().levels.snapshot()
        is_own = np.isin(levels.levels["hash"] % 2**12, [key.tag for key in levels.keys if key.own])
        return np.count_nonzero(is_own & (levels.levels["task"] == hash_of(route) - 1))

    assert own_levels(home, "7") and own_levels(other, "7")
    home.process([keyed({"task_id": "7", "forget": True})], 0)
    for one in on(Topic.LEVELS, home.flush(0)[0]):
        other.events.exchanging().follow(consumed(one))
    assert [(own_levels(each, "7"), own_levels(each, "8") > 0) for each in (home, other)] == [(0, True)] * 2


@pytest.mark.parametrize("time", [None, "at"])
def test_fewer_features_take_effect_at_once_though_the_model_is_worse(time):
    feed(driver := service(time=time), [event | {"at": n} for n, event in enumerate(sales(3000))])
    assert "price" in driver.finish().feature_names
    again = InProcess(settings(time=time, features="promo"), snapshot=driver.snapshot())
    again._commit([])
    assert again.model.feature_names == ["promo"]
    assert "warnings" not in feed(again, [sales(1)[0] | {"at": 3000}])[0]


def test_another_family_takes_effect_at_once_and_the_same_options_bring_no_refit():
    feed(driver := service(), sales(1000))
    driver.finish()
    same = Trainer(settings())
    same.resume(driver.trainer.checkpoint())
    assert same.due(0) is None
    again = InProcess(settings(family="positive"), snapshot=driver.snapshot())
    again._commit([])
    assert again.model.family.name == "positive"


@pytest.mark.parametrize(("factor", "is_used"), [(1, False), (2.5, True)])
def test_a_field_that_gives_the_target_away_is_named_once(factor, is_used, caplog):
    with caplog.at_level(logging.WARNING):
        feed(driver := service(), [event | {"billed": factor * event["units"]} for event in sales(400)])
    assert sum("'billed'" in message for message in caplog.messages) == 1
    assert ("billed" in driver.model.feature_names) == is_used
