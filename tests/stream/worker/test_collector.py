from dataclasses import replace

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.inference.posterior import classify
from taskmix.state.online.statistics import gather
from taskmix.state.options import LearnOptions
from taskmix.state.tasks import Tasks
from taskmix.stream.records.summaries import Summary, decode_summary, encode_summary
from taskmix.stream.records.topics import Topic
from taskmix.stream.trainer.intake import FULL_COMMITS
from taskmix.stream.worker.collector import HEAVY_QUOTA, LIGHT_QUOTA
from tests.stream.topics import Topics, candidate_ids, small_world

SMALL = LearnOptions(reservoir_tasks=100, heavy_reservoir_tasks=10, half_life_tasks=1_000)


def test_every_task_goes_to_its_topic_until_the_reservoirs_are_full():
    tasks = small_world().draw([4, 0, 19, 20, 300]).tasks
    written = Topics().commit(tasks, ["a", "empty", "b", "c", "d" * 1_000])
    assert candidate_ids(written) == ["a", "b"]
    assert candidate_ids(written, Topic.RECLUSTER) == ["c", "d" * 1_000]
    assert np.array_equal(decode_summary(written[-1].value).candidates.tasks.x, tasks.x[-300:])


def test_the_threshold_spares_tasks_without_changing_what_the_reservoir_keeps():
    learn, world = LearnOptions(reservoir_tasks=100), small_world()
    informed, uninformed = Topics(learn), Topics(learn)
    uninformed.follower.follow, uninformed.follower.sampling = lambda record: None, None
    sent = {informed: 0, uninformed: 0}
    for _ in range(40):
        tasks = world.draw([3] * 50).tasks
        for topics in sent:
            sent[topics] += len(candidate_ids(topics.commit(tasks)))
    assert informed.job().sample.digests == uninformed.job().sample.digests
    assert sent[informed] < 600 < sent[uninformed] == 2_000


@pytest.mark.parametrize(("rows", "quota"), [(3, LIGHT_QUOTA), (20, HEAVY_QUOTA)])
def test_a_commit_sends_no_more_as_traffic_grows_even_if_the_trainer_is_silent(rows, quota):
    world = small_world()
    topics = Topics(SMALL, initial=world.model())
    sizes = []
    for count in (300, 100, 10_000):
        topics.collect(world.draw([rows] * count).tasks)
        written = topics.collector.drain()
        sizes.append(sum(len(record.value) for record in written))
    assert len(candidate_ids(written) + candidate_ids(written, Topic.RECLUSTER)) == quota
    assert sizes[2] < 1.05 * sizes[1]


def test_very_long_tasks_use_up_the_quota_sooner():
    topics = Topics(SMALL)
    topics.commit(small_world().draw([20] * 30).tasks)
    topics.collect(small_world().draw([1_024] * 40).tasks)
    assert len(candidate_ids(topics.collector.drain(), Topic.RECLUSTER)) == 2


@pytest.mark.parametrize("spread", [0.0, 0.3])
@pytest.mark.parametrize(("calls", "commits"), [(1, 1), (30, 1), (1, 300)])
def test_the_statistics_are_the_same_however_the_stream_is_cut(calls, commits, spread):
    world = World(6, 3, spread=spread)
    topics, tasks = Topics(initial=world.model()), world.draw({0: 20, 2: 300, 6: 280}).tasks
    forms = set()
    for commit in np.split(np.arange(600), commits):
        for call in np.split(commit, calls):
            topics.collect(tasks.take(call))
        forms |= {decode_summary(record.value).classified is None for record in topics.commit()}
    assert forms == {commits == 1}  # small increments go as their rows
    expected, found = gather(world.model(), tasks, classify(world.model(), tasks)), topics.job().statistics
    assert found.tasks == pytest.approx(expected.tasks, rel=1e-3)
    assert found.moments == pytest.approx(expected.moments, abs=2e-3 * expected.moments.max())
    assert topics.trainer.status.tasks == 580


def test_a_forgotten_task_leaves_both_reservoirs_and_a_later_one_of_its_id_enters():
    topics, world = Topics(), small_world()
    topics.commit(world.draw([3, 30, 4]).tasks, ["light", "heavy", "kept"])
    topics.collect(world.draw([5, 6]).tasks, ["unsent", "back"])
    for task_id in ("light", "heavy", "unsent", "back"):
        topics.collector.forget(task_id)
    topics.commit(world.draw([7]).tasks, ["back"])
    assert topics.job().sample.tasks.sizes.tolist() == [4, 7]


def test_wide_statistics_and_long_tasks_arrive_whole_in_parts():
    world = World(300, 2)
    topics, tasks = Topics(initial=world.model()), world.draw([700, 3]).tasks
    written = topics.commit(tasks)
    assert [record.topic for record in written] == [Topic.SUMMARIES] * 2 + [Topic.RECLUSTER] * 3
    job = topics.job()
    assert job.statistics.rows.sum() == pytest.approx(703, abs=2)
    assert job.sample.tasks.sizes.tolist() == [3, 256]


def test_strays_of_many_widths_are_not_all_reported_and_do_not_hide_the_models_own():
    topics = Topics(initial=small_world().model())
    topics.collect(small_world().draw([3]).tasks)
    for features in range(4, 50):
        topics.collect(Tasks.stack([(np.ones((2, features)), [1, 2])] * features, features))
    assert [decode_summary(record.value).features for record in topics.commit()] == [3, 47, 48, 49]


def crowded(topics, commits_a_second, start=1_000, seconds=1):
    """Other workers' summaries arrive."""
    (summary,) = encode_summary(Topic.SUMMARIES, b"summary", Summary(1))
    for second in np.repeat(start + np.arange(seconds), commits_a_second).tolist():
        topics.write([summary], timestamp=1_000 * second)
    topics.write(topics.trainer.drain())
    return topics.follower.sampling.share


def test_the_share_follows_the_commits_a_second_and_outlasts_a_restart():
    topics = Topics(initial=small_world().model())
    topics.commit(small_world().draw([3]).tasks)
    assert crowded(topics, FULL_COMMITS, seconds=20) == 1
    assert crowded(topics, 7 * FULL_COMMITS, start=2_000) == 1 / 8
    assert crowded(topics, 1, start=9_000) == 1 / 8  # one worker's clock is wrong
    topics.records[Topic.SUMMARIES][1:] = []
    topics.restart()
    assert topics.follower.sampling.share == 1 / 8
    assert crowded(topics, 1, start=2_001, seconds=10) == 1


def test_in_a_crowd_tasks_and_statistics_are_sent_more_rarely_but_hold_every_task():
    world, lasting = World(6, 3), replace(SMALL, half_life_tasks=10**12)
    topics, tasks = Topics(lasting, initial=world.model()), world.draw([3] * 600).tasks
    topics.commit(tasks.take(np.arange(100)))
    alone = Topics(lasting, initial=world.model())
    alone.commit(tasks.take(np.arange(100)))
    topics.collector._chance.seed(0)
    assert crowded(topics, 16 * FULL_COMMITS) == 1 / 16
    old = Topics(lasting, initial=world.model())  # as a worker of a release that knows no share
    sent, usual = [], []
    for number, part in enumerate(np.split(np.arange(100, 600), 250)):
        usual += alone.commit(tasks.take(part))
        if number % 5:
            sent += topics.commit(tasks.take(part))
        else:
            topics.write(old.commit(tasks.take(part), [f"old-{task}" for task in part]))
    assert 0 < sum(b"triangles" in record.value for record in sent) < len(sent) / 8
    assert 0 < len(candidate_ids(sent)) < len(candidate_ids(usual)) / 4
    assert topics.trainer.status.tasks == 600
    for _ in range(100):  # its turn comes, and it sends what it has held back
        topics.commit()
    assert topics.job().statistics.moments == pytest.approx(alone.job().statistics.moments)
