from hypothesis import given
from hypothesis import strategies as st
from kafka.partitioner import murmur2 as kafkas_murmur2

from taskmix.stream.records.hashing import hash_of
from taskmix.stream.records.topics import Topic
from taskmix.stream.worker.placement import Homes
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
        worker.assign(partition, partitions)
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
    return replies, sum(tally.forwarded for _, tally in flushed)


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
        assert homes.follow(record(b'{"type":"homes","format":1}', key, topic=Topic.CONTROL))
    assert [homes.of(name.encode()) for name in NAMES] == [partition_of(name, 3) for name in NAMES]
    assert homes.drain() == []
