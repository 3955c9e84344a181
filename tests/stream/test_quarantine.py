"""Corrupted tasks that became a kind: they are announced, counted, quarantined and released."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
from msgspec.structs import replace as amend

from benchmarks.streams import batches
from taskmix.simulation.world import World
from taskmix.state.online.refit import refit
from taskmix.state.options import FitOptions
from taskmix.stream.records.control import Quarantine, Release, Rollback, encode_control
from taskmix.stream.records.topics import Topic
from taskmix.stream.settings import Settings
from taskmix.stream.trainer.publisher import model_records
from taskmix.stream.wire.replies import decode_predictions
from taskmix.stream.worker.worker import Worker
from tests.stream import sales
from tests.stream.topics import Topics
from tests.stream.working import on, record

WORLD = World(6, 2, noise=0.3)


class Service(Topics):
    """With a real worker, whose counts are kept."""

    def __init__(self, settings=None):
        self.worker = None
        super().__init__()
        self.settings = settings or Settings(FitOptions(spread="none"))
        self.records = {topic: [] for topic in Topic}
        self.worker, self.world = Worker(self.settings), WORLD.with_seed(1)
        self.restart()

    def write(self, outgoing):
        super().write(own := [one for one in outgoing if one.topic not in FOR_OTHERS])
        for one in own:
            if self.worker and one.topic in (Topic.MODELS, Topic.CONTROL):
                self.worker.follow(amend(record(one.value, one.key), topic=one.topic.named("my.prefix")))
        return outgoing

    @property
    def model(self):
        return self.follower.model

    def process(self, records):
        outgoing = self.worker.process(records, 0.0)
        flushed, self.tally = self.worker.flush(0.0)
        self.write(flushed)
        self.write(self.trainer.drain())
        return on(Topic.PREDICTIONS, outgoing)

    def send(self, count, attack="shuffle", alpha=0.15, world=None, prefix="task"):
        """Returns the replies to the sound tasks and to the corrupted ones."""
        sample = (world or self.world).draw([12] * count, attack=attack, alpha=alpha)
        ids = [f"{prefix}-{'bad' if bad else 'ok'}-{self.sent + n}" for n, bad in enumerate(sample.corrupted)]
        self.sent += count
        outgoing = self.process([record(value) for value in batches(sample.tasks, ids)])
        replies = [reply for one in outgoing for reply in decode_predictions(one.value)]
        return [[reply for reply in replies if f"-{word}-" in reply["task_id"]] for word in ("ok", "bad")]

    def order(self, order):
        self.write([encode_control(order) if isinstance(order, Quarantine) else order])
        self.write(self.trainer.drain())

    def quarantined(self):
        return [entry.id for entry in self.model.in_quarantine]


FOR_OTHERS = (Topic.PREDICTIONS, Topic.ANOMALIES, Topic.CHANGELOG)


def outliers(replies):
    return np.mean([reply["outlier"] > 0.5 for reply in replies])


def corrupted(attack="shuffle", **options):
    """A service whose version 1 is sound and whose version 2 has a corrupted kind, and that kind's id."""
    service = Service()
    service.send(150, alpha=0)
    service.learn()
    sound = service.model.ids
    service.send(400, attack, **options)
    service.learn()
    [kind] = np.setdiff1d(service.model.ids, sound).tolist()
    return service, kind


def test_a_new_kind_is_announced_once_with_task_ids_that_stay_text(caplog):
    caplog.set_level(logging.INFO)
    service, kind = corrupted(prefix="a\nERROR \x1b[2J")
    service.send(50)
    service.learn()
    born, warned = (line for line in caplog.messages if f"ind {kind}" in line)
    assert born.startswith(f"New kind {kind}: ") and "is unexplained" in warned
    assert all(line.isprintable() and line.count("[2J-bad-") == 5 for line in (born, warned))
    assert service.trainer.status.new_kinds == 3


def test_the_ids_of_held_tasks_outlast_a_restart_and_go_when_a_task_is_forgotten(tmp_path):
    service = Service()
    service.send(40, alpha=0)
    service.collector.forget("task-ok-7")
    service.commit()
    service.trainer.save(tmp_path)
    service.restart(tmp_path)
    [learning] = service.trainer.checkpoint().learners
    assert set(learning.settled.light.names.values()) == {b"task-ok-%d" % n for n in range(40) if n != 7}


def test_tasks_of_an_unexplained_kind_are_counted_and_after_a_quarantine_as_outliers():
    service, kind = corrupted()
    _, bad = service.send(400)
    assert (service.tally.unexplained_tasks, service.tally.outlier_tasks) == pytest.approx(
        (len(bad), 0), abs=4
    )
    service.order(Quarantine(kind))
    _, bad = service.send(400)
    assert (service.tally.unexplained_tasks, service.tally.outlier_tasks) == pytest.approx(
        (0, len(bad)), abs=4
    )


@pytest.mark.parametrize("attack", ["shuffle", "decoy", "nudge"])
def test_a_quarantined_kind_teaches_nothing_stays_away_in_a_surge_and_comes_back_with_its_id(attack):
    service, kind = corrupted(attack)
    ids = service.model.all_ids
    service.order(Quarantine(kind))
    for alpha in (0.15, 0.7):
        sound, bad = service.send(500, attack, alpha)
        assert outliers(bad) > 0.9 and outliers(sound) < 0.02
        assert service.learn().model is not None
        assert (service.model.all_ids, service.quarantined()) == (ids, [kind])
    truth = WORLD.model().background
    assert service.model.noise == pytest.approx(WORLD.noise, rel=0.03)
    assert service.model.background.noise == pytest.approx(truth.noise, rel=0.05)
    assert service.model.background.coefficients == pytest.approx(truth.coefficients, abs=0.06)

    service.order(Quarantine(kind, release=True))
    _, bad = service.send(200, attack)
    assert np.mean([reply["component"] == kind and reply["outlier"] < 0.5 for reply in bad]) > 0.9
    service.learn()
    assert (service.model.ids.tolist(), service.model.quarantined) == (ids, ())
    assert service.trainer.status.new_kinds == 3


def test_a_kind_that_was_quarantined_while_still_rough_does_not_come_back_under_a_new_id():
    service, kind = corrupted()
    rough = service.model.coefficients + 0.35 * np.outer(
        (service.model.ids == kind) * service.model.noise, [1, -1, 1, 0, 0, 0]
    )
    service.write(model_records(replace(service.model, coefficients=rough, version=3)))
    service.order(Quarantine(kind))
    service.send(4_000, alpha=0.4)
    service.learn()
    assert (service.model.version, service.model.kinds, service.trainer.status.new_kinds) == (5, 2, 3)


def test_a_quarantined_task_is_answered_from_its_own_rows_though_a_sound_kind_lies_near():
    service, kind = corrupted("nudge")
    own = service.model.coefficients[service.model.ids == kind][0]
    service.order(Quarantine(kind))
    _, bad = service.send(400, "nudge")
    nearest = np.linalg.norm(service.model.coefficients - own, axis=1).min()
    assert np.linalg.norm(np.mean([reply["coefficients"] for reply in bad], axis=0) - own) < nearest / 2


def test_a_quarantined_kind_that_explains_nothing_does_not_hide_a_real_new_one():
    service, kind = corrupted()
    service.order(Quarantine(kind))
    service.send(600, world=(world := WORLD.with_new_kind(0.3)))
    service.learn()
    assert (service.model.kinds, service.quarantined()) == (3, [kind])
    assert np.abs(service.model.coefficients[-1] - world.coefficients[-1]).max() < 0.05


def test_a_quarantine_outlasts_restarts_a_lost_folder_and_rollbacks_and_so_does_its_end(tmp_path):
    service, kind = corrupted()
    service.trainer.save(tmp_path)
    service.write([encode_control(Quarantine(kind))])  # the trainer dies before it obeys
    for folder in (tmp_path, tmp_path, None):
        service.restart(folder)
        service.send(20)
        assert service.learn().model is not None
        assert (service.model.kinds, service.quarantined()) == (2, [kind])
    during = service.model.version
    for version in (2, 1):  # from before the order, and from before the kind
        service.order(encode_control(Rollback(version)))
        assert (service.trainer.status.held, service.model.kinds) == (True, 2)
        assert outliers(service.send(200)[1]) > 0.9
    service.order(encode_control(Release()))
    service.learn()
    assert (service.model.kinds, service.quarantined()) == (2, [kind])

    service.order(Quarantine(kind, release=True))
    service.order(encode_control(Rollback(during)))
    assert (kind in service.model.ids, service.quarantined()) == (True, [])


def test_a_refit_that_began_before_the_order_is_dropped():
    service, kind = corrupted()
    service.send(10)
    job = service.job()
    service.order(Quarantine(kind))
    service.trainer.finish(refit(job))
    assert service.learn(last=False).model.in_quarantine[0].id == kind


def test_an_order_that_makes_no_sense_changes_nothing_and_later_ones_are_obeyed(caplog):
    service = Service()
    service.order(Quarantine(0))
    service.send(100, alpha=0)
    service.learn()
    for order in (Quarantine(9), Quarantine(0, release=True), Quarantine(0), Quarantine(0), Quarantine(1)):
        service.order(order)
    assert (service.model.version, service.quarantined(), service.follower.orders) == (2, [0], {})
    for words in ("no model has been", "no kind 9: choose from 0, 1", "no kind outside the quarantine"):
        assert words in caplog.text
    assert len({one.key for one in service.records[Topic.CONTROL] if b"quarantine" in one.key}) == 3


def sales_with_broken_tills(count, seed, **more):
    """The units of every fifth store have nothing to do with its sales."""
    events, rng = sales.sales(count, stores=40, seed=seed), np.random.default_rng(seed)
    return [
        event
        | {name: rng.choice(values).item() for name, values in more.items()}
        | ({} if event["store"] % 5 else {"units": round(rng.normal(15, 0.7), 3)})
        for event in events
    ]


def test_a_kind_of_events_keeps_its_quarantine_and_its_id_while_the_fields_change(caplog):
    def send(count, **more):
        events = sales_with_broken_tills(count, service.model.version if service.model else 0, **more)
        replies = [json.loads(one.value) for one in service.process(list(map(sales.at_home, events)))]
        return [[one for one in replies if (int(one["task_id"]) % 5 == 0) == bad] for bad in (False, True)]

    settings = sales.settings()
    service = Service(replace(settings, fit=replace(settings.fit, family="gaussian", curves="none")))
    send(1_600)
    service.learn()
    [kind], ids = service.model.unexplained_ids, service.model.all_ids
    [examples] = [line.partition("such as ")[2] for line in caplog.messages if "unexplained" in line]
    assert [int(name.strip("'")) % 5 for name in examples.split(", ")] == [0] * 5

    service.order(Quarantine(kind))
    send(800, aisle=[1.0, 2.5])
    service.learn()
    assert ("aisle" in service.model.feature_names, service.model.all_ids) == (True, ids)
    assert service.model.training.tasks == 32
    assert list(map(outliers, send(40))) == [0, 1]
    assert service.tally.outlier_tasks == 8

    service.order(Quarantine(kind, release=True))
    service.learn(last=False)
    assert (sorted(service.model.ids), service.model.quarantined) == (ids, ())
    assert {(one["component"], one["outlier"] > 0.5) for one in send(40)[1]} == {(kind, False)}
