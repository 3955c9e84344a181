import json
import logging
import re
from functools import cache

import msgpack
import numpy as np
import pytest

from taskmix.state.engine.admission import MAX_WAITING
from taskmix.state.errors import Unreachable
from taskmix.state.storage.model_file import encode_model
from taskmix.state.storage.windows import decode_window, unpacked
from taskmix.stream.http import replica
from taskmix.stream.records.follower import Follower
from taskmix.stream.records.summaries import decode_event_summary
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.wire import interpreter
from taskmix.stream.wire.event_messages import HEADER, origin_of
from taskmix.stream.worker import collector
from taskmix.stream.worker.worker import Worker
from tests.stream.sales import (
    assert_alike,
    at_home,
    feed,
    replies_in,
    sales,
    service,
    settings,
    unlabelled,
    without_served,
)
from tests.stream.working import consumed, letters_in, new_worker, on, predictions_in, record

EVENTS = sales(100, seed=5)
DAY = 86_400


@cache
def fitted():
    driver = service()
    feed(driver, sales(300))
    return encode_model(driver.finish())


def worker(partitions=1, model=True, registry=None, **options):
    made = Worker(settings(**options), registry)
    if model:
        made.follow(record(fitted(), topic=Topic.MODELS))
    made.homes.partitions = partitions
    return made


def answers(made, events, now=0):
    return replies_in(made.process([at_home(event) for event in events], now))


def from_source(event, offset=0, key=None, headers=()):
    return Record("sales", 2, offset, 1_772_452_800_000, key, json.dumps(event).encode(), headers)


def test_a_reply_has_the_events_key_and_headers_and_what_was_asked_to_be_echoed():
    made = worker(time="at", event_id="id", keep="brand,who")
    event = EVENTS[0] | {"at": "2026-03-02", "id": 7, "who": {"name": "=x"}}
    (reply,) = made.process([at_home(event, b"k", [("trace", b"1")])], 0)
    assert (reply.topic, reply.key, reply.headers) == (Topic.PREDICTIONS, b"k", [("trace", b"1")])
    fields = json.loads(reply.value)
    assert fields["lower"] < fields["prediction"] < fields["upper"]
    assert {name: fields[name] for name in ("task_id", "time", "event_id", "rows", "actual", "event")} == {
        "task_id": "0",
        "time": "2026-03-02",
        "event_id": 7,
        "rows": 0,
        "actual": event["units"],
        "event": {"brand": event["brand"], "who.name": "=x"},
    }


def test_with_nothing_to_go_on_the_answer_is_null_and_then_it_is_the_tasks_own():
    first, second = answers(worker(model=False), [EVENTS[0], unlabelled(EVENTS[0])])
    assert [first[name] for name in ("prediction", "lower", "upper", "p_value", "component")] == [None] * 5
    assert (second["prediction"], second["rows"]) == (pytest.approx(EVENTS[0]["units"]), 1)
    assert "actual" not in second


def test_an_event_is_answered_before_its_label_is_learned_and_a_query_changes_nothing():
    asked = answers(
        worker(), [one for event in EVENTS for one in (unlabelled(event), event | {"units": None}, event)]
    )
    assert [reply["prediction"] for reply in asked[::3]] == pytest.approx(
        [reply["prediction"] for reply in asked[2::3]]
    )
    assert_alike(asked[2::3], answers(worker(), EVENTS))
    assert [reply["rows"] for reply in asked[2::3]] == [n // 20 for n in range(100)]


def test_answers_do_not_depend_on_how_events_fall_into_polls_or_on_a_restore():
    events, singly, found = sales(300, stores=3), worker(window_rows=4, heavy_rows=4), []
    changelog = []
    for start in range(0, 300, 7):
        found += answers(singly, events[start : start + 7])
        changelog += on(Topic.CHANGELOG, singly.flush(0)[0])
        assert len(changelog) == 3 * (start // 7 + 1)
        singly = worker(window_rows=4, heavy_rows=4)
        for one in changelog:
            singly.restore(consumed(one))
    assert_alike(found, answers(worker(window_rows=4, heavy_rows=4), events))
    assert found[-1]["rows"] == 99


def test_a_tasks_state_stops_growing_and_keeps_its_latest_events():
    made, sizes = worker(model=False), []
    for _ in range(3):
        answers(made, events := sales(400, stores=1))
        outgoing = made.flush(0)[0]
        sizes.append(len(on(Topic.CHANGELOG, outgoing)[0].value))
    assert max(sizes) < 1.5 * min(sizes)  # it is thinned from 192 rows to 128
    window = decode_window(decode_event_summary(on(Topic.SUMMARIES, outgoing)[0].value).windows[b"0"])
    assert unpacked([window]).labels[-64:].tolist() == [event["units"] for event in events[-64:]]
    assert 128 <= len(window) <= 192


@pytest.mark.parametrize(
    "respell",
    [
        lambda event: {name: str(value) for name, value in reversed(event.items())},
        lambda event: event | {"store": float(event["store"]), "promo": int(event["promo"]), "new": "field"},
        lambda event: event | {"brand": f" {event['brand'].upper()}", "promo": str(event["promo"]).upper()},
        lambda event: msgpack.packb(event),
        lambda event: {"Price" if name == "price" else name: value for name, value in event.items()},
        lambda event: event | {"promo": "Y" if event["promo"] else "no"},
        lambda event: {"before": None, "after": event, "op": "c", "source": {"connector": "x"}, "ts_ms": 1},
    ],
)
def test_events_as_producers_write_them_get_the_same_answers(respell):
    assert answers(worker(), list(map(respell, EVENTS))) == answers(worker(), EVENTS)


def test_a_task_can_be_several_fields_a_nested_one_or_the_key():
    made = worker(task=("@key", "shop.number"), time="@timestamp", source="sales")
    (forwarded,) = made.process([from_source({"shop": {"number": 17.0}}, key=b"north")], 0)
    (reply,) = replies_in(made.process([consumed(forwarded)], 0))
    assert (reply["task_id"], reply["time"]) == ("north/17", "2026-03-02T12:00:00.000Z")


def test_source_events_reach_one_home_whatever_their_key_and_are_answered_once():
    made = worker(4, source="sales")
    spoof = [("trace", b"1"), (HEADER, b'{"format":1,"topic":"other"}')]
    forwarded = made.process([from_source(e, n, b"%d" % n, spoof) for n, e in enumerate(EVENTS)], 0)
    assert {one.topic for one in forwarded} == {Topic.TASKS}
    assert len({(json.loads(one.value)["store"], one.partition) for one in forwarded}) == 20
    assert len({one.partition for one in forwarded}) == 4
    origin = origin_of(consumed(forwarded[9]))
    assert (origin.topic, origin.partition, origin.offset) == ("sales", 2, 9)
    outgoing = made.process(list(map(consumed, forwarded)), 0)
    assert replies_in(outgoing) == answers(worker(), EVENTS)
    assert [(one.key, one.headers) for one in on(Topic.PREDICTIONS, outgoing)] == [
        (b"%d" % n, [("trace", b"1")]) for n in range(100)
    ]


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        ({"units": "1,234"}, "bad_target", "'units' is '1,234'"),
        ({"units": {"value": 4}}, "bad_target", "name 'units.value'"),
        ({"at": {"$date": 4}}, "bad_time", "is a record"),
        ({"store": None}, "no_task", "'store' is empty.*'price', 'brand'"),
        ({"units": "many"}, "bad_target", "'units' is 'many'"),
        ({"units": 1e999}, "bad_target", "'units' is 'inf'"),
        ({"at": "soon"}, "bad_time", "'at' is 'soon'"),
        ({"at": "02/03/2026"}, "bad_time", "date.order"),
        ({"at": None}, "bad_time", "'at' is missing"),
        ({"store": "x" * 2000}, "too_large", "'store'"),
    ],
)
def test_a_bad_event_is_a_dead_letter_with_its_bytes_its_place_and_its_field(change, reason, words):
    made, bad = worker(time="at", source="sales"), from_source(EVENTS[0] | {"at": 1} | change, 5)
    outgoing = made.process([bad, from_source(EVENTS[0] | {"at": 1})], 0)
    outgoing += made.process(list(map(consumed, on(Topic.TASKS, outgoing))), 0)
    (letter,) = letters_in(outgoing)
    assert (letter.reason, letter.value, letter.topic, letter.offset) == (reason, bad.value, "sales", 5)
    assert re.search(words, letter.error)
    assert [reply["rows"] for reply in replies_in(outgoing)] == [0]


def test_a_dead_letter_sent_to_the_tasks_topic_is_an_event_again():
    (letter,) = letters_in(worker(task=("shop",), source="sales").process([from_source(EVENTS[0])], 0))
    again = record(letter.value, letter.key, letter.headers)
    assert replies_in(worker().process([again], 0)) == answers(worker(), EVENTS[:1])
    assert "it is an event" in letters_in(new_worker().process([again], 0))[0].error


def test_a_late_label_teaches_what_the_whole_event_would_have_and_counts_once():
    whole = [event | {"id": f"e{n}", "at": n} for n, event in enumerate(EVENTS)]
    labels = [{name: event[name] for name in ("store", "id", "units")} for event in whole]
    late, prompt = worker(event_id="id", time="at"), worker(event_id="id", time="at")
    served, found = answers(late, list(map(unlabelled, whole))), answers(late, labels)
    assert_alike(list(map(without_served, found)), answers(prompt, whole))
    assert [reply["served"] for reply in found] == [reply["prediction"] for reply in served]


@pytest.mark.parametrize("time", [None, "at"])
@pytest.mark.parametrize("poll", [1, 9])
def test_a_second_label_for_an_id_replaces_the_first_however_it_comes(time, poll):
    event, label = EVENTS[0] | {"id": 1, "at": 5}, {"store": 0, "id": 1}
    sent = [unlabelled(event), label | {"units": 45}, event | {"units": 45}, event | {"units": 46}]
    sent += [label | {"units": event["units"]}, EVENTS[20] | {"id": 2, "at": 6}]
    made, once = (worker(event_id="id", time=time, keep="brand") for _ in range(2))
    found = [reply for start in range(0, 6, poll) for reply in answers(made, sent[start : start + poll])]
    assert [reply["rows"] for reply in found] == [0, 0, 0, 0, 0, 1]
    assert found[1]["event"] == {"brand": event["brand"]}
    assert_alike(found[-1:], answers(once, [event, sent[-1]])[-1:])


def test_the_oldest_waiting_event_gives_way_and_its_label_is_a_dead_letter():
    made = worker(event_id="id", label_wait_seconds=0)
    answers(made, [unlabelled(EVENTS[0]) | {"id": n} for n in range(MAX_WAITING + 1)])
    assert made.flush(0)[1].abandoned_events == 1
    outgoing = made.process([at_home({"store": 0, "id": n, "units": 9}) for n in (0, 1)], 0)
    assert [letter.reason for letter in letters_in(outgoing)] == ["unknown_event"]
    assert [reply["event_id"] for reply in replies_in(outgoing)] == [1]


def test_a_label_whose_event_came_too_late_is_not_learned_until_it_is_redriven():
    made, label = worker(event_id="id"), {"store": 0, "id": 1, "units": EVENTS[0]["units"], "till": 4}
    assert not letters_in(made.process([at_home(label)], 0) + made.flush(14)[0])
    (letter,) = letters_in(made.flush(15)[0])
    answers(made, [unlabelled(EVENTS[0]) | {"id": 1}])
    (reply,) = replies_in(made.process([record(letter.value, letter.key, letter.headers)], 0))
    assert without_served(reply) == answers(worker(), EVENTS[:1])[0] | {"event_id": 1}


def test_a_fault_of_ours_in_reading_one_event_spoils_only_that_one(monkeypatch):
    monkeypatch.setattr(interpreter, "as_id", lambda value: str(1 // value))
    outgoing = worker().process(list(map(at_home, EVENTS[:2])), 0)
    assert ([letter.reason for letter in letters_in(outgoing)], len(replies_in(outgoing))) == (
        ["internal"],
        1,
    )


def test_a_wild_label_is_an_anomaly_and_ordinary_ones_have_even_p_values():
    made, events = worker(), sales(1000, seed=3)
    p_values = np.array([reply["p_value"] for reply in answers(made, events)])
    assert [np.mean(p_values < level) for level in (0.1, 0.5)] == pytest.approx([0.1, 0.5], abs=0.06)
    outgoing = made.process([at_home(events[0] | {"units": 90})], 0)
    assert replies_in(outgoing, Topic.ANOMALIES) == replies_in(outgoing) != []


def test_a_task_that_reports_monthly_is_kept_and_one_that_stops_is_not():
    made = worker()
    for month in range(3):
        assert answers(made, EVENTS[:1], month * 31 * DAY)[0]["rows"] == month
        made.flush((month + 1) * 31 * DAY)
    assert made.flush(500 * DAY)[1].growing_evictions == {"idle": 1}


def test_a_misspelt_target_is_announced_with_the_fields_seen_until_it_turns_up(caplog):
    made, follower = worker(target="unit"), Follower()
    answers(made, EVENTS)
    outgoing, tally = made.flush(0)
    for one in on(Topic.CONTROL, outgoing)[1:]:
        follower.follow(consumed(one))
    (problem,) = follower.fields.problems()
    assert "'store', 'price', 'brand', 'promo', 'units'. Did you mean 'units'?" in problem
    assert caplog.record_tuples[-1][1:] == (logging.ERROR, problem)
    answers(made, [{"store": 1, "unit": 2}])
    assert (tally.absent_fields, made.flush(0)[1].absent_fields) == (1, 0)


def test_a_registry_that_is_down_changes_nothing_and_makes_no_dead_letter():
    class Down:
        def __getattr__(self, name):
            raise Unreachable("down")

    made = worker(registry=Down())
    with pytest.raises(Unreachable):
        made.process([at_home(EVENTS[0]), at_home(b"\0\0\0\0\1x")], 0)
    assert (made.growing_tasks, made.flush(0)[1].dead_letters) == (0, {})


def test_peeking_gives_the_next_reply_and_changes_nothing():
    made = worker()
    answers(made, EVENTS[:99])
    made.flush(0)
    first, second, bad = made.events.peek([EVENTS[99], EVENTS[99], {}], 0)
    assert (first, bad.reason, made.flush(0)[0]) == (second, "no_task", [])
    assert first.prediction == pytest.approx(answers(made, EVENTS[99:])[0]["prediction"])
    assert json.loads(replica.task(made, 0, "3"))["rows"] == 5
    with pytest.raises(replica.Missing):
        replica.task(made, 0, "none")


def test_task_messages_are_still_answered_beside_events():
    task = {"task_id": "t", "x": [[0], [1], [2], [3]], "y": [0, 2, 4, 6], "query": [[5]]}
    (reply,) = predictions_in(worker().process([record(task)], 0))
    assert [reply] == predictions_in(new_worker().process([record(task)], 0))


def test_what_goes_to_the_trainer_is_bounded_and_every_task_gets_its_turn(monkeypatch):
    monkeypatch.setattr(collector, "MOST_BYTES_A_COMMIT", 2000)
    made, sent = worker(), []
    answers(made, EVENTS)
    while summaries := on(Topic.SUMMARIES, made.flush(0)[0]):
        assert len(summaries[0].value) < 3000
        sent += decode_event_summary(summaries[0].value).windows
    assert sorted(map(int, sent)) == list(range(20))
