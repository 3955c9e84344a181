import logging
import time
from dataclasses import replace

import numpy as np
import pytest
from msgspec.structs import replace as amend

from taskmix.state.online.jobs import Outcome, Verdict
from taskmix.state.storage.windows import decode_window, unpacked
from taskmix.stream.inprocess import InProcess
from taskmix.stream.records.summaries import EventSummary, encode_event_summary
from taskmix.stream.trainer.child_process import Refitter
from taskmix.stream.trainer.trainer import Trainer
from tests.stream.sales import BRANDS, NOISE, at_home, error, feed, sales, service, settings, unlabelled
from tests.stream.working import consumed, on


def test_fifty_tasks_of_thirty_events_get_their_refits_and_come_close_to_the_noise(caplog):
    caplog.set_level(logging.INFO, "taskmix")
    events = [event | {"receipt": f"r{n}"} for n, event in enumerate(sales(1500, stores=50))]
    replies = feed(service(), events)
    assert replies[-1]["model_version"] >= 10
    assert error(replies[-500:]) < 1.1 * NOISE
    assert (
        0.86 < np.mean([reply["lower"] < reply["actual"] < reply["upper"] for reply in replies[500:]]) < 0.94
    )
    assert (
        "'brand' (text), 'price' (number), 'promo' (number); not 'receipt', as its values seldom"
        in caplog.text
    )


def test_a_new_level_is_learned_and_held_tasks_keep_their_history_and_their_kind():
    driver, brands = service(), BRANDS | {"dyna": 8.0}
    before = feed(driver, sales(300))[-1]
    feed(driver, sales(200, seed=1, brands=brands))
    assert "brand = dyna" in driver.finish().feature_names
    replies = feed(driver, sales(20, seed=2, brands={"dyna": 8.0}))
    assert error(replies) < 1.5 * NOISE
    assert {(reply["rows"], reply["component"]) for reply in replies} == {(25, before["component"])}


def test_that_a_field_is_missing_is_learned_from():
    events = sales(400)
    for event in events[::3]:
        event |= {"price": None, "units": event["units"] + 2 * event["price"] + 10}
    assert error(feed(service(), events)[-100:]) < 1.3 * NOISE


def test_garbage_events_leave_the_others_answers_as_good():
    events, junk = sales(600), {"price": "oops", "brand": 1e300, "units": -1e200}
    for number in range(5, 600, 40):
        events[number] = junk | {"store": f"junk{number}", f"f{number}": 1}
    replies = feed(service(), events)
    assert error([reply for reply in replies[-200:] if reply["task_id"].isdigit()]) < 1.2 * NOISE


def test_a_lone_task_and_events_with_no_features_get_a_model():
    assert error(feed(service(), sales(200, stores=1))[-50:]) < 1.3 * NOISE
    bare = [{"store": event["store"], "units": event["units"]} for event in sales(200)]
    assert feed(service(), bare)[-1]["model_version"] > 0


def test_a_model_of_a_long_history_is_kept_until_a_short_one_beats_it():
    history = service()
    feed(history, sales(400))
    model = history.finish()
    driver = InProcess(settings(), initial=replace(model, training=replace(model.training, rows=50_000)))
    feed(driver, sales(100, seed=1))
    assert (driver.finish().version, driver.outcome.verdict) == (1, Verdict.WITHHELD)
    feed(driver, [event | {"units": event["units"] + 9 * event["price"]} for event in sales(900, seed=2)])
    assert driver.finish().version > 1


def test_a_trainer_needs_no_flags_for_events_and_refits_in_its_child_from_a_checkpoint(tmp_path):
    worker, trainer = service().worker, Trainer(replace(settings(), events=None))
    worker.process(list(map(at_home, sales(100))), 0)
    bad = encode_event_summary(EventSummary(settings().events.roles, 1, {b"x": b"junk"}))
    for offset, one in enumerate(bad + on("summaries", worker.flush(0)[0])):
        trainer.absorb(amend(consumed(one), offset=offset))
    assert trainer.skipped == 1
    trainer.save(tmp_path)
    trainer = Trainer(replace(settings(), events=None))
    trainer.restore(tmp_path)
    with Refitter() as refitter:
        refitter.start(trainer.due(0))
        while (outcome := refitter.poll()) is None:
            time.sleep(0.05)
    trainer.finish(outcome)
    assert trainer.model.feature_names[-2:] == ["price", "promo"]


def test_a_new_model_is_wanted_every_ten_minutes_whatever_it_gains():
    worker, trainer, wanted = service().worker, Trainer(settings(), refit_seconds=1), []
    for offset, now in enumerate(range(10**9, 10**9 + 1_400, 200)):
        worker.process(list(map(at_home, sales(40))), 0)
        trainer.absorb(amend(consumed(*on("summaries", worker.flush(0)[0])), offset=offset))
        wanted.append(trainer.due(now).overdue)
        trainer.finish(Outcome(Verdict.UNCHANGED))
    assert wanted == [True, False, False, True, False, False, True]


def test_queries_alone_bring_no_refit():
    driver = service()
    feed(driver, list(map(unlabelled, sales(100))))
    assert (driver.finish(), driver.outcome) == (None, None)


def test_the_trainer_keeps_a_longer_history_of_few_tasks_than_their_worker_does():
    worker, trainer = service(time="day").worker, Trainer(settings())
    events = [event | {"day": day // 2} for day, event in enumerate(sales(1000, stores=2))]
    for offset in range(10):
        worker.process(list(map(at_home, events[100 * offset : 100 * offset + 100])), 0)
        (summary,) = on("summaries", worker.flush(0)[0])
        trainer.absorb(amend(consumed(summary), offset=offset))
    assert [
        unpacked([decode_window(window)]).times.tolist() for window in trainer.due(0).windows.values()
    ] == [list(range(500))] * 2


@pytest.mark.parametrize("time", [None, "day"])
def test_events_raise_the_drift_alarm_when_their_regression_changes_and_not_before(time):
    driver, events = (
        service(time=time),
        [event | {"day": n // 200} for n, event in enumerate(sales(9000, 200))],
    )
    feed(driver, events[:7000])
    assert driver.trainer.status.drift_alarms == 0
    version = driver.model.version
    feed(driver, [event | {"units": event["units"] + 4 * event["price"] - 10} for event in events[7000:7800]])
    assert driver.trainer.status.drift_alarms == 1
    assert driver.model.version > version


def test_the_log_says_when_the_family_changes(caplog):
    caplog.set_level(logging.INFO, "taskmix")
    driver, events = service(family="auto"), sales(600)
    feed(driver, [event | {"units": int(event["promo"])} for event in events[:60]])
    feed(driver, events[60:])
    assert (
        f"The family is now {driver.finish().family.name}" in caplog.text
        and "no longer binary" in caplog.text
    )


@pytest.mark.parametrize("stray", ["1970-01-01", "seconds taken for milliseconds"])
def test_many_events_that_are_dated_1970_leave_the_others_answers_as_good(stray):
    rng, weekly = np.random.default_rng(0), np.array([0, 0, 0, 1, 2, 4, -3])
    events = [
        event | {"at": 1_767_225_600 + 86_400 * (n // 20), "units": event["units"] + weekly[n // 20 % 7]}
        for n, event in enumerate(sales(1600))
    ]
    is_stray = rng.random(len(events)) < 0.08
    dated = [stray if stray[0] == "1" else f"{np.datetime64(event['at'], 'ms')}" for event in events]
    sent = [
        event | {"at": at} if odd else event for event, at, odd in zip(events, dated, is_stray, strict=True)
    ]
    found = [reply for reply, odd in zip(feed(service(time="at"), sent), is_stray, strict=True) if not odd]
    without = feed(
        service(time="at"), [event for event, odd in zip(events, is_stray, strict=True) if not odd]
    )
    assert error(found[-500:]) < 1.05 * error(without[-500:])


def test_a_backlog_leaves_the_windows_that_reading_as_it_came_would_and_none_of_an_erased_task():
    worker, summaries = service(time="day").worker, []
    events = [event | {"day": day} for day, event in enumerate(sales(900, stores=3))]
    for start in range(0, 900, 10):
        worker.process(list(map(at_home, events[start : start + 10])), 0)
        summaries += on("summaries", worker.flush(0)[0])
    erased = [str(events[0]["store"]).encode()]
    summaries += encode_event_summary(EventSummary(settings(time="day").events.roles, 0, {}, erased=erased))
    live, late = (Trainer(settings(), secret=b"s" * 32) for _ in range(2))
    for offset, summary in enumerate(summaries):
        for trainer in (live, late):
            trainer.absorb(amend(consumed(summary), offset=offset))
        live.drain()
    windows = late.due(0).windows
    assert len(windows) == 2 and windows == live.due(0).windows
