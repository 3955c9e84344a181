import numpy as np
import pytest

from taskmix.stream.records.topics import Topic
from taskmix.stream.worker.event_store import STEP_KEYS
from taskmix.stream.worker.worker import Worker
from tests.stream.sales import at_home, sales, settings, unlabelled
from tests.stream.working import consumed, on

SETTINGS = settings(event_id="id", window_rows=20, event_ttl_seconds=100)


def commit(worker, events, now=0):
    worker.process(list(map(at_home, events)), now)
    return on(Topic.CHANGELOG, worker.flush(now)[0])


def restored(changelog):
    worker = Worker(SETTINGS)
    for record in changelog:
        worker.restore(consumed(record))
    return worker


def held(worker):
    return {record.key: record.value for record in worker.events.store.contents()}


def compacted(changelog, upto):
    """Kafka drops a record once a later one has its key, but only as far as its cleaner has got."""
    last = {record.key: place for place, record in enumerate(changelog[:upto])}
    return [record for place, record in enumerate(changelog) if place >= upto or last[record.key] == place]


@pytest.mark.parametrize("seed", range(3))
def test_a_changelog_restores_all_tasks_however_far_it_is_compacted(seed):
    rng, worker, changelog, now = np.random.default_rng(seed), Worker(SETTINGS), [], 0
    events = [event | {"id": number} for number, event in enumerate(sales(450, stores=3, seed=seed))]
    for start in range(0, len(events), 3):
        some = [unlabelled(one) if rng.random() < 0.2 else one for one in events[start : start + 3]]
        some += [events[rng.integers(start + 1)]] * (rng.random() < 0.05)  # a late or a second label
        now += 1 + 200 * (rng.random() < 0.02)  # after which the tasks have expired
        changelog += commit(worker, some[rng.integers(2) :], now)
        found = restored(compacted(changelog, rng.integers(len(changelog) + 1)))
        assert held(found) == held(restored(changelog))
        if rng.random() < 0.3:
            assert held(found) == held(worker)
            worker = restored(changelog)


def test_a_commit_writes_one_small_record_for_a_task_and_an_eviction_leaves_none():
    worker, events = Worker(SETTINGS), sales(56, stores=1)
    changelog = commit(worker, events[:20])
    for start in range(20, 56, 2):
        (record,) = commit(worker, events[start : start + 2])
        changelog.append(record)
    assert np.median([len(record.value) for record in changelog]) < len(changelog[0].value) / 2
    assert len({record.key for record in changelog}) == 1 + STEP_KEYS
    changelog += commit(worker, [], now=1_000)
    assert {record.value for record in compacted(changelog, len(changelog))} == {None}


@pytest.mark.parametrize("query", [{"store": 0}, {"store": 0, "id": "never sent", "units": 1, "other": 2}])
def test_a_task_that_is_only_asked_about_is_not_idle_here_or_after_a_restore(query):
    worker = Worker(SETTINGS)
    changelog = commit(worker, [*sales(3, stores=1), {"store": 0, "id": 1, "price": 2}])
    for now in range(60, 400, 60):
        changelog += commit(worker, [query], now)
        worker = restored(changelog) if now > 200 else worker
    assert worker.events.peek([{"store": 0}], 400)[0].rows >= 3
    assert worker.events.peek([{"store": 0}], 500)[0].rows == 0


def test_tasks_stay_within_their_bytes_and_the_least_recently_used_go():
    worker, changelog, evicted = Worker(settings(max_held_mib=1)), [], 0
    for turn in range(40):
        events = [event | {"store": f"{turn}/{event['store']}", "note": "x" * 90} for event in sales(400)]
        worker.process(list(map(at_home, [*events, events[0] | {"store": "busy"}])), turn)
        outgoing, tally = worker.flush(turn)
        changelog, evicted = (
            changelog + on(Topic.CHANGELOG, outgoing),
            evicted + tally.growing_evictions["capacity"],
        )
        assert worker.held_bytes <= 2**20
    assert worker.held_bytes > 2**19 and worker.growing_tasks == 801 - evicted < 400
    assert worker.events.store.table.top < 2**20
    rows = [
        reply.rows for reply in worker.events.peek([{"store": name} for name in ("0/0", "39/0", "busy")], 40)
    ]
    assert rows == [0, 20, 40]
    assert restored(changelog).growing_tasks == worker.growing_tasks


@pytest.mark.parametrize("last_flush_failed", [False, True])
def test_what_is_salvaged_is_what_was_committed(last_flush_failed):
    worker, events = Worker(SETTINGS), [event | {"id": n} for n, event in enumerate(sales(300, stores=3))]
    commit(worker, [events[0] | {"store": "idle"}])
    commit(worker, [*events[:150], *map(unlabelled, events[150:160])], 90)
    committed = held(worker)
    worker.process(list(map(at_home, [*events[140:], events[0] | {"store": "new"}])), 120)
    if last_flush_failed:
        assert worker.flush(120)[1].growing_evictions == {"idle": 1}
    assert {record.key: record.value for record in worker.salvage(last_flush_failed)} == committed
