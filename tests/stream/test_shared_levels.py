"""What one task's events teach about an id is known at once for all tasks, on every worker."""

import logging
import time
from dataclasses import replace

import msgspec
import numpy as np
import pandas as pd
import pytest

import taskmix
from taskmix.state.engine import shared_levels
from taskmix.state.storage.model_file import decode_model, encode_model
from taskmix.stream.inprocess import InProcess
from taskmix.stream.records.exchange import Lessons
from taskmix.stream.records.topics import Topic
from taskmix.stream.trainer.child_process import Refitter
from taskmix.stream.trainer.trainer import Trainer
from taskmix.stream.worker import events as worker_events
from tests.stream.flights import KNOWN, ROUTES, SETTINGS, answers, asked, flight, flights, model, new_worker
from tests.stream.sales import error, feed
from tests.stream.working import consumed, on, record

LATER = flights(KNOWN + 2_000)[KNOWN:]
NOW = KNOWN + len(LATER)


def warm_worker():
    answers(worker := new_worker(), LATER)
    return worker


def effect(worker, airport, at=NOW + 60):
    """As a route sees it that has had no such flight, against an airport that nobody knows."""
    there, elsewhere = answers(worker, [asked(flight(at, 39, name)) for name in (airport, "unknown")])
    return there - elsewhere


def honest(airport, more, count=8, start=NOW):
    return [flight(start + n, n, airport, more) for n in range(count)]


def lessons_of(worker):
    return list(map(consumed, on(Topic.LEVELS, worker.flush(0)[0])))


def test_the_data_decides_which_ids_have_levels():
    assert "airport" in model().dynamics.shared_parts
    rng = np.random.default_rng(0)
    calm = [flight(at, at % ROUTES, f"a{rng.integers(30)}", rng.normal()) for at in range(KNOWN)]
    feed(service := InProcess(SETTINGS), calm)
    assert not service.finish().dynamics.shared_parts


def test_moving_levels_are_followed_with_no_refit():
    errors = answers(new_worker(), LATER) - [event["delay"] for event in LATER]
    assert np.sqrt(np.mean(errors[500:] ** 2)) < 1.7  # an airport's mean would leave 3.2, and the best is 1.4


@pytest.mark.parametrize("airport", ["a3", "brand new"])
def test_a_storm_or_a_new_id_is_learned_from_a_few_events_for_all_tasks(airport):
    answers(worker := warm_worker(), honest(airport, 8))
    assert effect(worker, airport, NOW + 10) == pytest.approx(8, abs=1.5)


def test_a_level_that_has_never_moved_follows_a_storm_that_several_tasks_report():
    still = replace(
        model().shared, rates=model().shared.rates * [[1], [1e-9], [1e-9]] ** np.array([1, 1, 1, 0])
    )
    worker = new_worker(model().with_dynamics(shared=still, correction=None))
    answers(worker, [flight(NOW - 200 + n, n % 30, name) for n in range(200) for name in ("calm", "other")])
    answers(worker, honest("calm", 8, 6))
    assert effect(worker, "calm", NOW + 10) > 6


def test_a_refit_in_another_process_takes_and_gives_a_model_with_levels():
    feed(service := InProcess(SETTINGS), flights(1_500))
    feed(service, flights(1_540)[1_500:])
    job, deadline = service.trainer.due(0, last=True), time.monotonic() + 200
    with Refitter(200) as refitter:
        refitter.start(job)
        while not (outcome := refitter.poll()) and time.monotonic() < deadline:
            time.sleep(0.05)
    assert outcome.model.shared.keys == job.incumbent.shared.keys and len(outcome.model.shared.levels) > 30


def test_an_unknown_id_gets_a_wider_interval():
    answers(worker := warm_worker(), honest("a3", 0))
    known, unknown = worker.events.peek([asked(flight(NOW + 9, 1, name)) for name in ("a3", "unknown")], 0)
    assert unknown.upper - unknown.lower > 1.5 * (known.upper - known.lower)


@pytest.mark.parametrize("label", [-999, 1e6, 1e300])
def test_a_wild_label_leaves_a_level_alone(label):
    answers(worker := warm_worker(), [*honest("new", 0), flight(NOW + 8, 9, "new") | {"delay": label}])
    assert abs(effect(worker, "new")) < 1


@pytest.mark.parametrize("flood", [1, 2, 3, 7, 50])
def test_one_task_cannot_drag_a_level_far_however_much_it_sends(flood):
    events = []
    for event in honest("new", 0, 30):  # it lies both ways, so that its own level explains nothing
        lies = [flight(event["at"], 35, name, lie) for name, lie in (("new", 6), ("other", -6))]
        events += [event, *lies * flood]
    answers(worker := warm_worker(), events)
    assert abs(effect(worker, "new")) < 2


@pytest.mark.parametrize("stray", [-1e9, 1e9])
def test_a_stray_time_does_not_stall_a_level(stray):
    events = [*honest("a3", 0), flight(stray, 20, "a3"), *honest("a3", 0, 80, NOW + 10)]
    answers(worker := warm_worker(), [*events, *honest("a3", 5, 8, NOW + 1_000)])
    assert effect(worker, "a3", NOW + 1_010) == pytest.approx(5, abs=1.5)


def test_a_repeated_label_teaches_nothing():
    event, worker = flight(NOW, 1, "new", 5) | {"id": "x"}, warm_worker()
    answers(worker, [event])
    before = effect(worker, "new")
    answers(worker, [event] * 5)
    assert effect(worker, "new") == before > 2


def test_a_late_label_teaches_the_ids_of_its_event():
    events, worker = [event | {"id": n} for n, event in enumerate(honest("new", 8))], warm_worker()
    answers(worker, map(asked, events))
    answers(worker, [{name: event[name] for name in ("route", "id", "delay")} for event in events])
    assert effect(worker, "new", NOW + 10) == pytest.approx(8, abs=1.5)


def test_a_batch_that_fails_teaches_only_when_it_is_tried_again(monkeypatch):
    expected, real, failures = answers(new_worker(), LATER[:200]), worker_events.Answered, [RuntimeError()]

    def fail_once(*arguments):
        answered = real(*arguments)
        if failures:
            raise failures.pop()
        return answered

    monkeypatch.setattr(worker_events, "Answered", fail_once)
    np.testing.assert_allclose(answers(worker := new_worker(), LATER[:200]), expected)
    written = [msgspec.msgpack.decode(one.value, type=Lessons) for one in lessons_of(worker)]
    assert sum(len(lessons.checked_rows()) for lessons in written) == 200


def test_batches_of_any_size_give_the_same_answers():
    worker = new_worker()
    singly = np.concatenate([answers(worker, [event]) for event in LATER[:300]])
    np.testing.assert_allclose(singly, answers(new_worker(), LATER[:300]))


def test_the_stalest_levels_make_room_and_ids_that_come_once_cannot_take_it_all(monkeypatch):
    monkeypatch.setattr(shared_levels, "MOST_LEVELS", 512)
    answers(worker := warm_worker(), honest("a3", 8))
    answers(worker, [flight(NOW + 8, n % 30, f"once {n}") for n in range(5_000)])
    assert len(worker.events.exchanging().levels.snapshot().levels) <= 512
    assert effect(worker, "a3", NOW + 10) == pytest.approx(8, abs=2)


def test_four_workers_that_exchange_their_rows_answer_as_one_does():
    workers, errors = [new_worker() for _ in range(4)], []
    for start in range(0, len(LATER), 8):
        for home, worker in enumerate(workers):
            own = [event for event in LATER[start : start + 8] if event["route"] % 4 == home]
            errors += list(answers(worker, own) - [event["delay"] for event in own])
        for one in [one for worker in workers for one in lessons_of(worker)]:
            for worker in workers:
                worker.events.exchanging().follow(one)
    alone = answers(new_worker(), LATER) - [event["delay"] for event in LATER]
    assert np.linalg.norm(errors) < 1.02 * np.linalg.norm(alone)
    assert {worker.events.exchanging().levels.rows for worker in workers} == {
        model().shared.rows + len(LATER)
    }


def test_a_new_worker_starts_from_the_snapshot_the_topic_and_the_changelog_where_the_old_one_was():
    old, trainer, topic, changelog = new_worker(), Trainer(SETTINGS), [], []
    trainer.absorb(record(encode_model(model()), topic=Topic.MODELS))
    for events in (LATER[:700], LATER[700:]):
        answers(old, events)
        written = old.flush(0)[0]
        topic += map(consumed, on(Topic.LEVELS, written))
        changelog += map(consumed, on(Topic.CHANGELOG, written))
    first, second = (msgspec.structs.replace(one, offset=at) for at, one in enumerate(topic))
    trainer.publisher.exchange.follow(first)
    published = decode_model(trainer.checkpoint().model)
    assert (published.shared.offset, published.shared.rows) == (1, model().shared.rows + 700)
    new = new_worker(published)
    new.events.exchanging().follow(second)
    for one in changelog:
        new.restore(one)
    queries = [asked(flight(NOW, route, f"a{route}")) for route in range(20)]
    np.testing.assert_allclose(answers(new, queries), answers(old, queries))


def test_levels_outlast_a_model_whose_snapshot_is_older():
    answers(worker := warm_worker(), honest("new", 8))
    before = effect(worker, "new")
    worker.follow(record(encode_model(replace(model(), version=99)), topic=Topic.MODELS))
    assert effect(worker, "new") == pytest.approx(before) and worker.model.version == 99


@pytest.mark.parametrize("damage", [b"junk", None, np.nan, np.inf, -1.0])
def test_a_damaged_record_is_skipped(damage, caplog):
    (sound,), exchange = lessons_of(warm_worker()), new_worker().events.exchanging()
    if isinstance(damage, float):
        stored = msgspec.msgpack.decode(sound.value)
        rows = np.frombuffer(stored["rows"]).copy()
        rows[2] = damage
        damage = msgspec.msgpack.encode(stored | {"rows": rows.tobytes()})
    with caplog.at_level(logging.WARNING):
        exchange.follow(msgspec.structs.replace(sound, value=damage))
    assert (exchange.skipped, exchange.levels.rows) == (1, model().shared.rows) and "Skipped" in caplog.text


def test_a_saved_learner_and_a_model_file_keep_the_levels(tmp_path):
    learner, events = taskmix.Learner("route", "delay", time="at", family="gaussian"), flights(2_500)
    for event in events:
        learner.learn_one(event)
    learner.save(tmp_path / "learner")
    queries = [asked(flight(2_500, route, f"a{route}")) for route in range(30)]
    expected = np.array(list(map(learner.predict_one, queries)))
    np.testing.assert_allclose(
        list(map(taskmix.Learner.load(tmp_path / "learner").predict_one, queries)), expected
    )

    feed(service := InProcess(SETTINGS), events)
    found = taskmix.Model(service.finish()).predict(pd.DataFrame(queries), known=pd.DataFrame(events))
    assert np.std(expected) > 3 and np.sqrt(np.mean((found - expected) ** 2)) < 1


@pytest.mark.parametrize("factor", [1 / 100, 100])
def test_when_all_labels_change_their_unit_the_model_follows(factor, caplog):
    events = flights(KNOWN + 3_000)
    events[KNOWN:] = [event | {"delay": event["delay"] * factor} for event in events[KNOWN:]]
    replies = feed(service := InProcess(SETTINGS), events)[-1_000:]
    assert service.model.dynamics.changes == (KNOWN,) and "another unit" in caplog.text
    assert error(replies) < 1.8 * factor
    assert np.median([reply["upper"] - reply["lower"] for reply in replies]) < 7 * factor


def test_a_flood_of_one_task_in_another_unit_is_no_change_of_unit():
    flood = [flight(KNOWN + n, 1, "a1") | {"delay": 2_000 + n % 7} for n in range(1_500)]
    feed(service := InProcess(SETTINGS), flights(KNOWN) + flood)
    assert service.finish().dynamics.changes == ()


def test_each_tail_is_calibrated_and_the_p_value_agrees_with_the_interval():
    rng = np.random.default_rng(0)
    late = [rng.normal() + (rng.random() < 0.3) * rng.exponential(12) for _ in range(5_000)]
    replies = feed(InProcess(SETTINGS), [flight(at, at % ROUTES, "a", more) for at, more in enumerate(late)])
    found = pd.DataFrame(replies[2_500:])
    below, above = found.actual < found.lower, found.actual > found.upper
    assert 0.02 < below.mean() < 0.08 and 0.02 < above.mean() < 0.08
    assert ((below | above) != (found.p_value < 0.1)).mean() < 0.003
