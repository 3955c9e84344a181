"""What was stored of events must stay readable. Never write these fixtures anew."""

import shutil
from pathlib import Path

import pytest

import taskmix
from taskmix.state.storage.model_file import decode_model
from taskmix.state.storage.windows import decode_window, unpacked
from taskmix.stream.records.control import decode_control
from taskmix.stream.records.summaries import decode_event_summary
from taskmix.stream.records.topics import Topic
from taskmix.stream.trainer.trainer import Trainer
from taskmix.stream.wire.event_messages import HEADER, origin_of
from taskmix.stream.worker.worker import Worker
from tests.state.rows import fields_of
from tests.stream import flights
from tests.stream.sales import at_home, replies_in, settings
from tests.stream.working import record

FIXTURES = Path(__file__).parents[2] / "fixtures" / "events-1"
SETTINGS = settings(time="day", event_id="id", keep="brand")


@pytest.fixture(params=["events-1", "events-2"])
def sample(request):
    return lambda name: (FIXTURES.with_name(request.param) / name).read_bytes()


def assert_two_sales(stored):
    rows = unpacked([decode_window(stored)])
    assert fields_of(rows) == [{"price": 2.5, "brand": "acme"}, {"price": 3}]
    assert (rows.times.tolist(), rows.labels.tolist(), rows.calendar) == ([20514, 20515], [41, 37], True)


def test_a_held_task_with_a_waiting_event_and_known_labels(sample):
    worker = Worker(SETTINGS)
    worker.restore(record(sample("changelog.bin"), b"\xfeunits\xfe17", topic=Topic.CHANGELOG))
    labels = [at_home({"store": 17, "id": name, "units": 40}) for name in "ac"]
    corrected, late = replies_in(worker.process(labels, 0))
    assert (corrected["rows"], corrected["time"], corrected["prediction"]) == (
        1,
        "2026-03-02",
        pytest.approx(37),
    )
    assert (late["rows"], late["time"], late["event"]) == (2, "2026-03-04", {"brand": "bolt"})


def test_a_step_adds_to_the_task_that_it_follows(sample):
    worker = Worker(SETTINGS)
    for name, key in (("changelog.bin", b""), ("step.bin", b"\xfd0")):
        worker.restore(record(sample(name), b"\xfeunits\xfe17" + key, topic=Topic.CHANGELOG))
    (reply,) = replies_in(worker.process([at_home({"store": 17, "day": "2026-03-09"})], 0))
    assert reply["rows"] == 3


def test_a_summary(sample):
    summary = decode_event_summary(sample("summary.msgpack"))
    assert (summary.roles, summary.events) == (SETTINGS.events.roles, 2)
    assert_two_sales(summary.windows[b"17"])


def test_a_checkpoint(tmp_path):
    trainer = Trainer(SETTINGS)
    trainer.restore(shutil.copytree(FIXTURES, tmp_path / "state"))
    job = trainer.due(0, last=True)
    assert job.roles == SETTINGS.events.roles
    assert_two_sales(*job.windows.values())


def test_the_header_and_the_control_record():
    origin = origin_of(record(b"{}", headers=[(HEADER, (FIXTURES / "header.json").read_bytes())]))
    assert (origin.topic, origin.partition, origin.offset, origin.timestamp) == ("sales", 2, 5, 1772452800000)
    fields = decode_control((FIXTURES / "fields.json").read_bytes())
    assert (fields.source, fields.roles["time"]) == ("sales", ["day"])


def test_a_saved_learner_and_its_model():
    learner, model = taskmix.Learner.load(FIXTURES / "learner.msgpack"), taskmix.load(FIXTURES / "model.json")
    assert learner.model.feature_names == ["brand = bolt", *model.feature_names[1:]]
    assert model.feature_names == ["brand = core", "brand = acme", "price", "price is missing", "promo"]
    reply = learner.answer_one({"store": 1, "price": 2, "brand": "bolt", "promo": True})
    assert (reply["rows"], reply["prediction"]) == (10, pytest.approx(24.188, abs=0.01))


def test_a_model_with_shared_levels_and_a_record_of_lessons():
    folder = FIXTURES.with_name("levels-1")
    worker = flights.new_worker(decode_model((folder / "model-3.json").read_bytes()))
    worker.events.exchanging().follow(record((folder / "lessons.msgpack").read_bytes(), topic=Topic.LEVELS))
    queries = [flights.asked(flights.flight(4_009, 30, name)) for name in ("storm", "a3", "unknown")]
    assert flights.answers(worker, queries) == pytest.approx([29.2321, 21.4999, 21.7178], abs=1e-3)


def test_what_an_events_life_stores():
    def stored(name):
        return (FIXTURES.with_name("life-1") / name).read_bytes()

    worker = Worker(SETTINGS)
    for name, key in (("early-label.bin", b"\xfe\xfe0"), ("changelog.bin", b"\xfeunits\xfe17")):
        worker.restore(record(stored(name), key, topic=Topic.CHANGELOG))
    events = [
        {"store": 17, "id": "b", "day": "2026-03-04", "price": 3},
        {"store": 17, "id": "a", "units": 40},
    ]
    _, late, early = replies_in(worker.process(list(map(at_home, events)), 0))
    assert (late["served"], late["served_with"]["last_value"]) == (41, 41)
    assert (early["event_id"], early["actual"]) == ("b", 37)
    summary = decode_event_summary(stored("summary.msgpack"))
    assert (summary.erased, [label for *_, label in summary.amended[b"17"]]) == ([b"18"], [41])
    assert decode_control(stored("settle.json")).erases
    assert origin_of(record(b"", headers=[(HEADER, stored("header.json"))])).backfill == ("digest", 7)
