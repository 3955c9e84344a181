from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka.partitioner import murmur2 as kafkas_murmur2
from msgspec.structs import replace as amend

from taskmix.stream.records.hashing import hash_of
from taskmix.stream.records.topics import Topic
from taskmix.stream.wire.deadletters import envelope_bytes
from taskmix.stream.wire.refusals import Room
from taskmix.stream.worker.placement import PROGRESS_KEY, Homes
from taskmix.stream.worker.worker import Worker
from tests.stream.sales import at_home, replies_in, sales, settings
from tests.stream.working import consumed, keyed, letters_in, new_worker, on, predictions_in, record

NAMES = [f"store-{number}" for number in range(30)]


def partition_of(name, count):
    return (kafkas_murmur2(name.encode()) & 0x7FFFFFFF) % count


def rows(partitioner):
    return [
        keyed({"task_id": name, "x": [[1.0]], "y": [1.0]}, partitioner(name), append=True) for name in NAMES
    ]


def run(records, partitions, log):
    """One new worker a partition, restored from `log`, until no forwarded record is left."""
    workers, replies = [new_worker() for _ in range(partitions)], []
    for partition, worker in enumerate(workers):
        worker.homes.partitions = partitions
        for one in map(consumed, on(Topic.CONTROL, log)):
            worker.follow(one)
        for one in map(consumed, on(Topic.CHANGELOG, log)):
            if one.partition == partition:
                worker.restore(one)
    for _ in range(2):
        outgoing = [out for one in records for out in workers[one.partition].process([one], 0)]
        replies += outgoing
        records = [consumed(one) for one in on(Topic.TASKS, outgoing)]
    assert not records
    flushed = [worker.flush(0) for worker in workers]
    log += [one for outgoing, _ in flushed for one in outgoing]
    return replies, sum(tally.forwarded_appends for _, tally in flushed)


def held(replies):
    return sorted((one["task_id"], one["rows"]) for one in predictions_in(replies))


@given(st.binary(max_size=12))
def test_the_hash_is_kafkas(key):
    assert hash_of(key) == kafkas_murmur2(key) & 0x7FFFFFFF


def test_history_follows_a_task_when_partitions_are_added_or_the_partitioner_differs():
    log = []
    replies, forwarded = run(rows(lambda name: partition_of(name, 3)), 3, log)
    assert (held(replies), forwarded) == ([(name, 1) for name in sorted(NAMES)], 0)

    replies, forwarded = run(rows(lambda name: partition_of(name, 5)), 5, log)
    assert held(replies) == [(name, 2) for name in sorted(NAMES)]
    assert forwarded == sum(partition_of(name, 3) != partition_of(name, 5) for name in NAMES) > 0

    replies, _ = run(rows(lambda name: 4), 5, log)
    assert held(replies) == [(name, 3) for name in sorted(NAMES)]


def test_a_task_whose_partition_is_gone_is_refused_with_the_remedy():
    log = []
    run(rows(lambda name: partition_of(name, 3)), 3, log)
    letters = letters_in(run(rows(lambda name: 0), 2, log)[0])
    assert [one.key.decode() for one in letters] == [name for name in NAMES if partition_of(name, 3) == 2]
    assert letters[0].reason == "partition"
    assert "as many as it had before" in letters[0].error


def test_the_lowest_pin_counts_and_a_malformed_one_does_not():
    homes = Homes()
    for key in (b"homes/7", b"homes/3", b"homes/5", b"homes/0", b"homes/x"):
        homes.follow(record(b'{"type":"homes","format":1}', key, topic=Topic.CONTROL))
    assert [homes.of(name.encode()) for name in NAMES] == [partition_of(name, 3) for name in NAMES]
    assert homes.drain() == []


# What is read again after a reset of offsets changes no task, and what can't be written is a dead letter.
APPEND = {"task_id": "a", "x": [[1.0]], "y": [2.0], "append": True}


def started(changelog=(), tasks_id="one", source_id="one", partitions=1, room=None, **options):
    worker = Worker(settings(source="sales", **options), room=room)
    worker.progress.tasks_id, worker.progress.source_id = f"tasks-{tasks_id}", f"sales-{source_id}"
    worker.homes.partitions = partitions
    for one in on(Topic.CHANGELOG, changelog):
        worker.restore(consumed(one))
    return worker


def at(offset, one):
    return amend(one, offset=offset)


def test_only_an_earlier_session_sets_the_mark_and_only_for_its_own_topic():
    wider = APPEND | {"task_id": "b", "x": [[1.0, 2.0]]}
    log = [at_home(sales(1)[0]), keyed(APPEND), keyed(wider), keyed(APPEND), keyed(APPEND)]
    log = [at(*place) for place in enumerate(log)]
    first = started()
    assert len(on(Topic.PREDICTIONS, first.process(log[:4], 0))) == 4
    changelog, _ = first.flush(0)
    again = started(changelog)
    assert [reply["rows"] for reply in predictions_in(again.process(log, 0))] == [3]
    assert again.flush(0)[1].replayed_records == 4
    assert len(on(Topic.PREDICTIONS, started(changelog, tasks_id="two").process(log, 0))) == 5


@pytest.mark.parametrize(
    ("change", "answers"), [({}, 1), ({"source_id": "two"}, 4), ({"target": "price"}, 4)]
)
def test_a_source_that_is_read_again_counts_only_under_another_id_or_target(change, answers):
    def through(worker, events, start):
        forwarded = worker.process(events, 0)
        return worker.process([at(start + n, consumed(one)) for n, one in enumerate(forwarded)], 0)

    events = [amend(record(event, offset=n), topic="sales") for n, event in enumerate(sales(4))]
    first = started()
    assert len(replies_in(through(first, events[:3], 0))) == 3
    assert len(replies_in(through(started(first.flush(0)[0], **change), events, 3))) == answers


def test_offsets_of_format_1_are_read():
    worker = started()
    stored = (Path(__file__).parents[2] / "fixtures" / "offsets-1.json").read_bytes()
    worker.restore(record(stored, PROGRESS_KEY, topic=Topic.CHANGELOG))
    assert len(worker.process([at(6, keyed(APPEND)), at(7, keyed(APPEND))], 0)) == 1


@pytest.mark.parametrize(("last_flush_failed", "rows"), [(False, 2), (True, 1)])
def test_a_salvage_has_the_tasks_as_they_were_last_committed(last_flush_failed, rows):
    worker = started()
    for _ in range(2):
        worker.process([keyed(APPEND), at_home(sales(1)[0])], 0)
        worker.flush(0)
    worker.process([keyed(APPEND), amend(keyed(APPEND, task_id="new"), key=b"new")], 0)
    heir = started(list(worker.salvage(last_flush_failed)))
    assert heir.growing_tasks == 2
    replies = predictions_in(heir.process([keyed(APPEND), at_home(sales(1)[0])], 0))
    assert [reply["rows"] for reply in replies] == [rows + 1, rows]


def test_every_record_fits_its_topic_and_what_was_refused_for_that_has_changed_no_task():
    worker = started(room=Room(dict.fromkeys(Topic, 9_000)), partitions=2, keep="note")
    home, padding, many = worker.homes.of(b"a"), "x" * 20_000, [[1 / 3]] * 500
    event, whole = {"store": "a", "units": 1.0}, APPEND | {"append": False}
    too_large = [
        keyed(APPEND, 1 - home, padding=padding),
        keyed(APPEND, home, query=many),
        keyed(whole, query=many),
        amend(keyed(whole), headers=[("trace", padding.encode())]),
        amend(record(event | {"padding": padding}), topic="sales"),
        at_home(event | {"note": padding}, partition=home),
    ]
    batch = record({"tasks": [whole] * 300})
    outgoing = worker.process([*too_large, batch], 0)
    assert max(len(one.value) + envelope_bytes(one.key, one.headers) for one in outgoing) <= 9_000
    assert [letter.reason for letter in letters_in(outgoing)] == ["too_large"] * 6
    assert len(predictions_in(outgoing)) == 300
    assert worker.growing_tasks == 0


def test_an_append_whose_quantiles_would_not_fit_is_refused_before_it_is_learned():
    quantiles = ",".join(str(percent / 100) for percent in range(5, 100, 5))
    worker = started(room=Room(dict.fromkeys(Topic, 9_000)), quantiles=quantiles)
    rows = APPEND | {"x": [[1.0], [2.0], [4.0]], "y": [2.0, 3.0, 7.0]}
    outgoing = worker.process([keyed(rows, query=[[1 / 3]] * 50)], 0)
    assert [letter.reason for letter in letters_in(outgoing)] == ["too_large"]
    assert worker.growing_tasks == 0
