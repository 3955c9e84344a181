"""What a worker holds for growing tasks: its bounds, and its changelog."""

from pathlib import Path

import numpy as np
import pytest

from taskmix.simulation.world import World
from taskmix.state.errors import InputError
from taskmix.state.inference.history import History
from taskmix.stream.records.changelog import changelog_records, encode_history
from taskmix.stream.records.topics import MAX_RECORD_BYTES, Topic
from taskmix.stream.settings import GrowOptions, Settings
from taskmix.stream.worker.appends import Appends
from taskmix.stream.worker.context import Context
from tests.stream.working import (
    appends_of,
    assert_same_answers,
    consumed,
    keyed,
    messages_of,
    new_worker,
    on,
    predictions_in,
    record,
)

FIXTURE = (Path(__file__).parents[2] / "fixtures" / "changelog-1.bin").read_bytes()


def new_store(**grow):
    return Appends(Context(Settings(grow=GrowOptions(**grow))))


def row(name):
    return keyed({"task_id": name, "x": [[1.0]], "y": [1.0]}, append=True)


def rows_held(worker, names, now):
    queries = [keyed({"task_id": name}, append=True) for name in names]
    return [one["rows"] for one in predictions_in(worker.process(queries, now))]


def restored(changelog, model=None, **grow):
    worker = new_worker(model, **grow)
    for one in on(Topic.CHANGELOG, changelog):
        worker.restore(consumed(one))
    return worker


def test_a_restored_worker_answers_as_the_one_that_it_replaces_would_have():
    world = World(3, 2, spread=0.5)
    records = [one for task in messages_of(world.draw([200, 6], queries=1)) for one in appends_of(task)]
    records = [records[place] for place in np.random.default_rng(0).permutation(len(records))]
    first, changelog = new_worker(world.model()), []
    for start in range(0, 150, 50):
        first.process(records[start : start + 50], 0)
        changelog += first.flush(0)[0]
    expected = predictions_in(first.process(records[150:], 0))
    compacted = list({one.key: one for one in changelog}.values())
    for kept in (changelog, compacted):
        assert_same_answers(
            predictions_in(restored(kept, world.model()).process(records[150:], 0)), expected, 0
        )


def test_a_released_partition_leaves_nothing_behind():
    worker = new_worker()
    worker.process([row("a")], 0)
    worker.release(0)
    assert (worker.growing_tasks, on(Topic.CHANGELOG, worker.flush(0)[0])) == (0, [])
    assert rows_held(worker, "a", 0) == [0]


def test_an_idle_task_expires_also_after_a_restore_and_a_query_is_not_idleness():
    worker = new_worker(task_ttl_seconds=100)
    worker.process([row("a"), row("b"), row("c")], 0)
    rows_held(worker, "a", 60)
    changelog = worker.flush(60)[0]

    worker = restored(changelog, task_ttl_seconds=100)
    assert rows_held(worker, "b", 101) == [0]
    outgoing, tally = worker.flush(101)
    assert [(one.key, one.value) for one in on(Topic.CHANGELOG, outgoing)] == [(b"b", None), (b"c", None)]
    assert (tally.growing_evictions, rows_held(worker, "a", 101)) == ({"idle": 2}, [1])


def test_at_the_cap_the_least_recently_used_task_is_evicted():
    worker = new_worker(max_growing_tasks=2)
    worker.process([row("a"), row("b"), row("a"), row("c")], 0)
    changelog, tally = worker.flush(0)
    assert (worker.growing_tasks, tally.growing_evictions) == (2, {"capacity": 1})
    assert rows_held(restored(changelog), "abc", 0) == [2, 0, 1]

    smaller = restored(changelog, max_growing_tasks=1)
    assert (smaller.flush(0)[1].growing_evictions, rows_held(smaller, "ac", 0)) == ({"capacity": 1}, [0, 1])


def test_the_oldest_task_is_found_among_all_partitions():
    store = new_store(max_growing_tasks=2)
    for now, partition in enumerate([1, 0, 1, 2]):
        store.put((partition, b"a"), History(np.ones((1, 2)), seen=1), now)
    assert [store.get((partition, b"a"), 9) is not None for partition in range(3)] == [False, True, True]


def test_a_history_too_large_for_a_record_is_written_in_parts_and_deleted_whole():
    store, table = new_store(), np.random.default_rng(0).normal(size=(590, 513))
    store.put((0, b"wide"), History(table, folded=900, seen=976), 0)
    written = store.flush()
    assert len(written) == 3
    assert all(len(one.value) + len(one.key) < MAX_RECORD_BYTES for one in written)

    store = restored(written).appends
    assert len(store) == 1
    np.testing.assert_array_equal(store.get((0, b"wide"), 0).table, table)
    store.change((0, b"wide"), None)
    assert [(one.key, one.value) for one in store.flush()] == [(one.key, None) for one in written]


def test_format_1_is_read_and_written():
    worker = new_worker()
    worker.restore(record(FIXTURE, b"a", topic=Topic.CHANGELOG))
    history = worker.appends.get((0, b"a"), 1000)
    assert (history.table.tolist(), history.folded, history.seen) == (
        [[0, 1], [2, 3], [4, 5], [6, 7]],
        30,
        32,
    )
    assert [one.value for one in changelog_records(0, b"a", encode_history(history, 1000), 0)] == [FIXTURE]


def test_a_newer_format_is_refused_and_a_damaged_record_is_skipped_and_counted():
    worker = new_worker()
    for value in (FIXTURE, b"", b"garbage" * 20, FIXTURE[:-9], FIXTURE[:50] + b"?" + FIXTURE[51:]):
        worker.restore(record(value, b"a", topic=Topic.CHANGELOG))
    assert (rows_held(worker, "a", 1000), worker.flush(1000)[1].skipped_records) == ([32], {"changelog": 4})
    with pytest.raises(InputError, match=r"format 2.*upgrade taskmix"):
        worker.restore(record(FIXTURE[:7] + b"\x02" + FIXTURE[8:], b"a", topic=Topic.CHANGELOG))
