import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from taskmix.simulation.world import World
from taskmix.state.errors import InputError
from taskmix.state.features.encoding import Encoding, NumberColumn
from taskmix.state.model.kinds import Training
from taskmix.state.online.jobs import Outcome, Verdict
from taskmix.state.online.refit import refit
from taskmix.state.options import LearnOptions
from taskmix.state.storage.formats import pack
from taskmix.state.storage.model_file import encode_model
from taskmix.stream.records.control import Release, Rollback, encode_control
from taskmix.stream.records.follower import VERSIONS_KEPT, Follower
from taskmix.stream.records.summaries import decode_summary
from taskmix.stream.records.topics import Outgoing, Topic
from tests.stream.topics import Topics, small_world


def draw(count, seed=0, features=3):
    return small_world(features=features).with_seed(seed).draw([5] * count).tasks


def trained(versions=1, **options):
    topics = Topics(**options)
    for seed in range(versions):
        topics.commit(draw(60, seed))
        topics.learn()
    return topics


def test_refits_come_as_the_tasks_double_and_then_at_the_period():
    topics, refitted = Topics(LearnOptions(refit_tasks=200)), []
    for seed in range(84):
        topics.commit(draw(8, seed))
        refitted += [topics.sent] * bool(topics.learn(last=False))
    assert refitted == [32, 64, 128, 256, 456, 656]
    assert topics.follower.model.version == 6


def test_a_pause_brings_a_refit_if_enough_is_new_and_the_period_does_anyway():
    topics = trained(2, refit_seconds=60)
    topics.commit(draw(20, 5))
    assert [bool(topics.learn(now, last=False)) for now in (1, 2, 3, 200)] == [False, False, True, False]
    topics.commit(draw(20, 6))
    assert topics.learn(201, last=False)
    topics.commit(draw(1, 7))
    assert [bool(topics.learn(now, last=False)) for now in (202, 230, 262)] == [False, False, True]


def test_a_few_trial_messages_make_no_model_however_long_they_are_alone():
    topics = Topics(refit_seconds=60)
    topics.commit(draw(7))
    assert [topics.learn(now, last=False) for now in (1, 5, 500)] == [None] * 3
    topics.commit(draw(1, 1))
    assert topics.learn(501, last=False).verdict is Verdict.PUBLISHED


@pytest.mark.parametrize(("seconds", "fitted"), [(1, [0, 0, 700]), (6, [0, 140, 700]), (20, [40, 140, 700])])
def test_a_first_model_that_a_burst_has_outrun_is_fitted_again_while_that_is_quick(seconds, fitted):
    topics, published = Topics(refit_seconds=60), []
    topics.commit(draw(40))
    for meanwhile in (100, 560, 10):
        job = topics.trainer.due(0.0)
        topics.commit(draw(meanwhile, meanwhile))
        topics.trainer.finish(replace(refit(job), seconds=seconds))
        topics.write(topics.trainer.drain())
        published.append(topics.follower.model.training.tasks if topics.follower.model else 0)
    assert published == fitted


def test_too_few_rows_give_no_model_and_no_failure():
    topics = Topics()
    topics.commit(draw(1))
    assert topics.learn().verdict is Verdict.TOO_FEW
    assert (topics.follower.model, topics.trainer.status.refits["failed"]) == (None, 0)


def test_a_failed_refit_keeps_the_model_and_the_next_one_runs():
    topics = trained()
    topics.commit(draw(10, 1))
    assert topics.job() and not topics.job()
    topics.trainer.finish(Outcome(Verdict.FAILED, "it hung"))
    topics.commit(draw(10, 2))
    assert (topics.follower.model.version, topics.trainer.status.refits["failed"]) == (1, 1)
    topics.learn()
    assert topics.follower.model.version == 2


def test_tasks_from_before_the_first_model_are_in_its_statistics():
    topics = trained()
    topics.commit(draw(40, 1))
    assert topics.job().statistics.tasks.sum() == pytest.approx(100, abs=1)


@pytest.mark.parametrize("strays", [1, 100])
def test_early_tasks_of_a_wrong_width_do_not_lock_the_service(strays):
    topics = Topics()
    topics.commit(draw(strays, features=2))
    topics.learn()
    for seed in range(4):
        topics.commit(draw(40, seed))
        topics.learn(last=False)
    assert topics.follower.model.features == topics.follower.sampling.features == 3


def test_a_minority_of_another_width_does_not_take_over():
    topics = Topics(initial=replace(small_world().model(), training=Training(tasks=500)))
    for features in range(4, 10):
        topics.commit(draw(100, features=features))
    assert topics.learn() is None
    assert topics.follower.model.features == 3


def test_an_initial_model_is_published_once_and_passes_on_its_ids_and_encoding():
    columns = [NumberColumn(name, 0.0) for name in small_world().model().feature_names]
    encoding = Encoding(task="g", target="y", columns=columns)
    initial = replace(small_world().model(), ids=np.array([4, 9]), encoding=encoding, training=Training(500))
    topics = Topics(initial=initial)
    topics.restart(initial=initial)
    assert len(topics.records[Topic.MODELS]) == 1
    topics.commit(draw(50))
    assert topics.learn() is None
    topics.commit(draw(400, 1))
    topics.learn()
    model = topics.follower.model
    assert (model.version, model.ids.tolist(), model.encoding) == (2, [4, 9], encoding)


def test_a_rollback_is_a_new_version_which_is_held_across_a_restart_until_released():
    topics = trained(2)
    first = json.loads(topics.records[Topic.MODELS][0].value)
    topics.commit(draw(60, 2))
    job = topics.job()
    topics.write([encode_control(Rollback(1))])
    topics.trainer.finish(refit(job))
    for _ in range(2):
        topics.commit(draw(60, 3))
        assert topics.learn() is None
        assert json.loads(topics.records[Topic.MODELS][-1].value) == first | {"version": 3}
        assert topics.trainer.status.held and topics.follower.ledger.held == 1
        topics.restart()
    topics.write([encode_control(Release())])
    topics.learn()
    assert (topics.follower.model.version, topics.follower.ledger.held) == (4, None)


def test_a_rollback_to_an_unknown_version_is_answered_and_ignored(caplog):
    topics = trained()
    topics.write([encode_control(Rollback(7))])
    topics.commit()
    assert (topics.follower.orders, topics.follower.ledger.held, topics.follower.model.version) == (
        {},
        None,
        1,
    )
    assert "version 7" in caplog.text


def test_compaction_leaves_the_recent_versions_as_plain_json():
    topics = trained()
    for _ in range(40):
        topics.write([encode_control(Rollback(topics.follower.model.version))])
        topics.commit()
    compacted = {record.key: record for record in topics.records[Topic.MODELS]}.values()
    versions = sorted(json.loads(record.value)["version"] for record in compacted)
    assert versions == sorted(topics.follower.versions) == list(range(42 - VERSIONS_KEPT, 42))


def test_a_model_too_large_for_a_record_is_published_in_json_parts():
    model = World(512, 64).model()
    topics = Topics(initial=model)
    assert len([json.loads(record.value) for record in topics.records[Topic.MODELS]]) > 1
    assert encode_model(topics.follower.model) == encode_model(model)


def test_a_restart_from_any_checkpoint_counts_each_task_once_and_ends_in_the_same_state(tmp_path):
    topics = trained(learn=LearnOptions(reservoir_tasks=100))
    for seed in range(1, 5):
        topics.trainer.save(tmp_path / str(seed))
        topics.commit(small_world().with_seed(seed).draw({5: 50, 25: 2}).tasks)
    expected = topics.job()
    for seed in range(1, 5):
        topics.restart(tmp_path / str(seed), secret=None)
        assert topics.trainer.status.tasks == topics.sent
        job = topics.job()
        assert sorted(job.sample.digests) == sorted(expected.sample.digests)
        assert pack(job.statistics) == pack(expected.statistics)


def test_a_checkpoint_between_the_parts_of_a_task_or_during_a_refit_loses_neither(tmp_path):
    topics = Topics()
    topics.collect(small_world().draw([40_000, 5]).tasks)
    *early, last = topics.collector.drain()
    topics.write(early)
    assert len(topics.job().sample.tasks) == 1
    topics.trainer.save(tmp_path)
    topics.restart(tmp_path)
    assert topics.trainer._intake.leader(topics.trainer.model).state.unlearned == 2
    topics.write([last])
    assert len(topics.job().sample.tasks) == 2


def test_a_lost_folder_is_rebuilt_from_the_topics_with_the_same_key(tmp_path):
    topics = trained(3, secret=None)
    secret, ids = topics.follower.sampling.secret, topics.follower.model.ids.tolist()
    topics.restart(tmp_path, secret=None)
    topics.learn()
    model = topics.follower.model
    assert (model.version, model.ids.tolist(), model.training.tasks) == (4, ids, 180)
    assert topics.follower.sampling.secret == secret


@pytest.mark.parametrize("lost", [[Topic.MODELS], [Topic.CONTROL], [Topic.MODELS, Topic.CONTROL]])
def test_versions_never_go_back_and_ids_are_never_reused_whatever_is_lost(tmp_path, lost):
    topics = trained(3)
    used = topics.follower.model.ids.max()
    if len(lost) == 2:
        topics.trainer.save(tmp_path)
    for topic in (*lost, Topic.SUMMARIES):
        topics.records[topic].clear()
    topics.follower = Follower()
    topics.restart(tmp_path)
    topics.trainer.offsets.clear()
    topics.commit(draw(200, features=4))
    topics.learn()
    assert topics.follower.model.version > 3
    assert topics.follower.model.ids.min() > used


def test_a_smaller_reservoir_after_a_restart_takes_effect(tmp_path):
    topics = trained(2)
    topics.trainer.save(tmp_path)
    topics.settings = replace(topics.settings, learn=LearnOptions(reservoir_tasks=50))
    topics.restart(tmp_path)
    assert topics.trainer.status.reservoir_tasks["light"] == 50


@pytest.mark.parametrize("topic", [Topic.MODELS, Topic.CONTROL, Topic.SUMMARIES, Topic.RECLUSTER])
def test_malformed_records_are_skipped_and_counted(topic):
    topics = trained()
    newer = [b'{"format": 2}', msgspec.msgpack.encode({"format": 2})]
    bad = [None, b"", b"\xff\xfe", b"{}", b"[" * 100_000, b"\x91" * 100_000, b'{"type":"part"}', *newer]
    topics.write([Outgoing(topic, None, value) for value in bad])
    topics.commit(draw(60, 1))
    topics.learn()
    assert (topics.trainer.skipped + topics.trainer.follower.skipped, topics.follower.model.version) == (
        len(bad),
        2,
    )


def test_a_summary_with_nan_is_skipped_whole():
    topics = trained()
    summary = decode_summary(topics.commit(draw(60, 1))[0].value)
    statistics = replace(summary.statistics, moments=summary.statistics.moments * np.nan)
    topics.write(
        [Outgoing(Topic.SUMMARIES, None, pack(msgspec.structs.replace(summary, statistics=statistics)))]
    )
    assert (topics.trainer.skipped + topics.trainer.follower.skipped, topics.trainer.status.tasks) == (1, 120)


def test_a_summary_that_would_overflow_the_statistics_leaves_them_as_they_were():
    topics = trained()
    summary = decode_summary(topics.commit(draw(60, 1))[0].value)
    far = msgspec.structs.replace(summary, statistics=replace(summary.statistics, origin=np.full(4, 1e300)))
    topics.write([Outgoing(Topic.SUMMARIES, None, pack(far))])
    job = topics.job()
    assert job.statistics.tasks.sum() == pytest.approx(120, abs=1)
    assert refit(job).verdict is Verdict.PUBLISHED


@given(st.sampled_from([1, 8]), st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), max_size=3))
def test_a_damaged_summary_is_refused_as_bad_input_or_holds_only_finite_numbers(count, damage):
    topics = Topics(initial=small_world().model())
    value = bytearray(topics.commit(draw(count))[0].value)
    for place, byte in damage:
        value[int(place * len(value))] = byte
    try:
        summary = decode_summary(bytes(value))
    except InputError:
        assert damage
    else:
        assert summary.candidates is None or np.isfinite(summary.candidates.tasks.x).all()
        assert summary.statistics is None or np.isfinite(summary.statistics.moments).all()
