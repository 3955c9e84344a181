import json
import random

from kafka.partitioner import murmur2

from taskmix.stream.kafka.transactions import by_partition
from taskmix.stream.records.hashing import hashes_of
from taskmix.stream.records.topics import Outgoing, Topic
from tests.stream.sales import at_home, sales, service
from tests.stream.working import on


def test_keys_hash_as_in_kafka_whether_few_or_many_have_one_length():
    rng = random.Random(0)
    keys = [rng.randbytes(length) for length in range(14) for _ in range(40)] + [rng.randbytes(99)]
    assert hashes_of(keys) == {key: murmur2(key) & 0x7FFFFFFF for key in keys}


def test_records_go_by_their_partition_or_their_key_or_in_turn_and_keep_their_order():
    home = (murmur2(b"a") & 0x7FFFFFFF) % 5
    records = [
        Outgoing(Topic.TASKS, b"a", b"keyed"),
        Outgoing(Topic.TASKS, b"b", b"placed", partition=home),
        Outgoing(Topic.TASKS, b"a", b"keyed again"),
        Outgoing(Topic.TASKS, None, b"in turn"),
        Outgoing(Topic.MODELS, b"a", b"of a narrow topic"),
    ]
    assert by_partition(records, {Topic.TASKS: 5, Topic.MODELS: 1}.get, turn=home + 6) == {
        (Topic.TASKS, home): records[:3],
        (Topic.TASKS, (home + 1) % 5): records[3:4],
        (Topic.MODELS, 0): records[4:],
    }


def test_replies_to_events_without_a_key_stay_in_their_task_s_partition_from_commit_to_commit():
    replies = on(Topic.PREDICTIONS, list(service().feed(map(at_home, sales(60)))))
    assert {reply.key for reply in replies} == {None}
    for turn in (0, 1):
        shares = by_partition(replies, lambda _: 5, turn).items()
        places = {(json.loads(one.value)["task_id"], place) for (_, place), own in shares for one in own}
        assert places == {(str(n), (murmur2(b"%d" % n) & 0x7FFFFFFF) % 5) for n in range(20)}
