"""Each fault of kafka-python on a real broker: first with the plain client, then with ours."""

import subprocess
import sys
import time
from contextlib import closing

import confluent_kafka
import pytest
from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.errors import CommitFailedError, InvalidRecordError, KafkaError
from kafka.structs import ConsumerGroupMetadata

from taskmix.stream.kafka.compat import fetching, groups
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.kafka.transactions import Transactions
from taskmix.stream.records.topics import Outgoing, Topic
from tests.integration.service.serving import until


@pytest.fixture
def admin(connection):
    ensure_topics(connection, 2)
    with connection.admin() as admin:
        yield admin


@pytest.fixture
def ours(connection, admin):
    with closing(Transactions(connection, "ours", 30)) as transactions:
        transactions.fence()
        yield transactions


def place(connection, topic, partition=0):
    return TopicPartition(connection.topic(topic), partition)


def outsider(connection):
    """Group metadata without a generation, which a broker accepts from anyone."""
    return ConsumerGroupMetadata(connection.prefix)


def plain_producer(connection, **options):
    producer = KafkaProducer(
        bootstrap_servers=connection.bootstrap, transactional_id=connection.prefix, **options
    )
    producer.init_transactions()
    producer.begin_transaction()
    return producer


def plain_consumer(connection, *topics, **options):
    options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest", **options}
    return KafkaConsumer(*topics, bootstrap_servers=connection.bootstrap, enable_auto_commit=False, **options)


def group_offsets(connection):
    with connection.consumer(group_id=connection.prefix) as consumer:
        found = groups.committed(consumer, [place(connection, Topic.TASKS, p) for p in (0, 1)], 60_000)
    return {tp.partition: at.offset for tp, at in found.items()}


def read_all(consumer, tp):
    consumer.assign([tp])
    end, records = consumer.end_offsets([tp])[tp], []

    def reached():
        records.extend(consumer.poll(100).get(tp, []))
        return consumer.position(tp) >= end

    until(reached, f"the end of {tp}")
    return records


def test_plain_commit_succeeds_after_a_send_has_failed(connection, admin):
    topic = connection.topic(Topic.PREDICTIONS)
    with plain_producer(connection, request_timeout_ms=3000, delivery_timeout_ms=3000) as producer:
        producer.send(topic, b"first", partition=0).get(60)
        admin.delete_topics([topic])
        until(lambda: topic not in admin.list_topics(), "the topic to go")
        lost = producer._accumulator.append(TopicPartition(topic, 0), None, None, b"lost", [])[0]
        producer.flush()
        producer.send_offsets_to_transaction(
            {place(connection, Topic.TASKS): OffsetAndMetadata(7, "", -1)}, outsider(connection)
        )
        producer.commit_transaction()
    assert lost.failed()
    assert group_offsets(connection) == {0: 7}


def test_a_refused_record_keeps_our_offsets_uncommitted(connection, ours):
    records = [
        Outgoing(Topic.PREDICTIONS, None, b"fine", partition=0),
        Outgoing(Topic.MODELS, None, b"no key"),
    ]
    with pytest.raises(InvalidRecordError):
        ours.commit(records, {place(connection, Topic.TASKS): 7}, outsider(connection))
    ours.close()
    assert group_offsets(connection) == {}
    with connection.consumer() as consumer:
        assert read_all(consumer, place(connection, Topic.PREDICTIONS)) == []


def test_an_undeliverable_record_keeps_our_offsets_uncommitted(connection, admin):
    with closing(Transactions(connection, "ours", 2)) as ours:
        ours.fence()
        too_large = [Outgoing(Topic.DEAD_LETTER, None, bytes(2 << 20))]
        with pytest.raises(KafkaError):
            ours.commit(too_large, {place(connection, Topic.TASKS): 7}, outsider(connection))
    assert group_offsets(connection) == {}


def test_plain_producer_commits_the_offsets_of_an_aborted_transaction(connection, admin):
    first, second = (place(connection, Topic.TASKS, p) for p in (0, 1))
    stale = ConsumerGroupMetadata(connection.prefix, generation_id=5, member_id="expelled")
    with plain_producer(connection) as producer:
        with pytest.raises(CommitFailedError):
            producer.send_offsets_to_transaction({first: OffsetAndMetadata(7, "", -1)}, stale)
        producer.abort_transaction()
        producer.begin_transaction()
        producer.send_offsets_to_transaction({second: OffsetAndMetadata(1, "", -1)}, outsider(connection))
        producer.commit_transaction()
    assert group_offsets(connection) == {0: 7, 1: 1}


def test_only_metadata_from_before_an_expulsion_is_fenced(connection, ours):
    tp = place(connection, Topic.TASKS)
    with connection.consumer(group_id=connection.prefix) as consumer:
        consumer.subscribe([tp.topic])
        until(lambda: consumer.poll(100) or consumer.assignment(), "an assignment")
        before = consumer.group_metadata()
        consumer.unsubscribe()
        ours.commit([], {tp: 1}, consumer.group_metadata())
        with pytest.raises(CommitFailedError):
            ours.commit([], {tp: 2}, before)
    assert group_offsets(connection) == {0: 1}


# A thread that spins can't be stopped, so the plain consumer gets a process of its own.
POLL_TWICE = """
import os, sys, threading
from kafka import KafkaConsumer, TopicPartition

plain = KafkaConsumer(
    bootstrap_servers=sys.argv[1], isolation_level="read_committed", auto_offset_reset="earliest"
)
plain.assign([TopicPartition(sys.argv[2], 0)])
try:
    while not plain.poll(100):
        pass
except Exception as error:
    print(type(error).__name__)
again = threading.Thread(target=plain.poll, args=(10,), daemon=True)
again.start()
again.join(1)
print("spins" if again.is_alive() else "returns", flush=True)
os._exit(0)
"""


class NotUtf8(str):
    def encode(self, *_):
        return b"\xff"


def test_a_header_name_that_is_not_utf8_stalls_only_the_plain_consumer(connection, ours):
    tp = place(connection, Topic.TASKS)
    bad = Outgoing(Topic.TASKS, None, b"bad", [(NotUtf8(), b"1")], partition=0)
    ours.commit([bad, Outgoing(Topic.TASKS, None, b"good", partition=0)], {tp: 0}, outsider(connection))
    child = subprocess.run(
        [sys.executable, "-c", POLL_TWICE, connection.bootstrap, tp.topic],
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert child.stdout.split() == ["CorruptRecordError", "spins"], child.stderr
    with connection.consumer() as consumer:
        found = [(record.value, record.headers) for record in read_all(consumer, tp)]
    assert found == [(b"bad", [("\ufffd", b"1")]), (b"good", [])]


def test_an_empty_control_batch_crashes_only_the_plain_consumer(connection):
    tp = place(connection, Topic.MODELS)
    eager = {"segment.ms": "1", "delete.retention.ms": "0", "min.cleanable.dirty.ratio": "0"}
    with connection.admin() as admin:
        configs = {"cleanup.policy": "compact", **eager}
        admin.create_topics({tp.topic: {"num_partitions": 1, "replication_factor": 1, "configs": configs}})
    written = []

    def crashes():
        written.append(b"%d" % len(written))
        producer.send(tp.topic, written[-1], key=b"model").get(60)
        time.sleep(0.2)
        with plain_consumer(connection) as plain:
            try:
                read_all(plain, tp)
            except RuntimeError:
                return True
        return False

    # The marker that aborts a crashed producer's transaction is kept, empty, to remember its last epoch.
    with plain_producer(connection) as crashed:
        crashed.send(tp.topic, b"aborted", key=b"model").get(60)
        plain_producer(connection).close()
    with connection.producer() as producer:
        until(crashes, "compaction to leave an empty control batch", 40)
    with connection.consumer() as consumer:
        assert read_all(consumer, tp)[-1].value == written[-1]


def test_a_join_between_two_polls_is_lost_only_by_the_plain_consumer(connection, admin):
    def poll_briefly(consumer, times):
        consumer.subscribe([connection.topic(Topic.TASKS)])
        consumer.partitions_for_topic(connection.topic(Topic.TASKS))
        consumer.committed(place(connection, Topic.TASKS))  # finds the coordinator
        for _ in range(times):
            consumer.poll(0)
            until(lambda: not (task := consumer._coordinator._join_task) or task.is_done, "the join to end")
        return consumer.assignment()

    with plain_consumer(connection, group_id=f"{connection.prefix}.plain") as plain:
        assert not poll_briefly(plain, 3)
    with connection.consumer(group_id=connection.prefix) as consumer:
        assert len(poll_briefly(consumer, 1)) == 2


def test_only_we_can_write_back_all_that_can_be_read(connection, ours):
    tp = place(connection, Topic.DEAD_LETTER)
    with plain_producer(connection) as plain:
        with pytest.raises(TypeError):
            plain.send(tp.topic, b"value", headers=[("empty", None)])
        with pytest.raises(ValueError, match="key or value"):
            plain.send(tp.topic, None)
    ours.commit([Outgoing(Topic.DEAD_LETTER, None, None, [("empty", None)])], {tp: 0}, outsider(connection))
    with connection.consumer() as consumer:
        assert [(r.key, r.value, r.headers) for r in read_all(consumer, tp)] == [
            (None, None, [("empty", None)])
        ]


def test_keys_go_to_the_partitions_that_other_clients_choose(connection, ours):
    keys = [b"store-%d" % number for number in range(40)]
    other = confluent_kafka.Producer(
        {"bootstrap.servers": connection.bootstrap, "partitioner": "murmur2_random"}
    )
    for key in keys:
        other.produce(connection.topic(Topic.TASKS), b"", key)
    other.flush()
    replies = [Outgoing(Topic.PREDICTIONS, key, b"") for key in keys]
    ours.commit(replies, {place(connection, Topic.TASKS): 0}, outsider(connection))
    with connection.consumer() as consumer:
        theirs = [record.key for record in read_all(consumer, place(connection, Topic.TASKS))]
        tp = place(connection, Topic.PREDICTIONS)
        until(lambda: consumer.end_offsets([tp])[tp], "the commit marker")
        assert [record.key for record in read_all(consumer, tp)] == theirs
    assert 0 < len(theirs) < len(keys)


def test_one_poll_is_bounded_in_bytes_however_well_the_records_compress(connection, admin):
    tp = place(connection, Topic.TASKS)
    with connection.producer(compression_type="zstd", batch_size=64 << 20, linger_ms=60_000) as producer:
        for _ in range(40):
            producer.send(tp.topic, bytes(1_000_000), partition=0)
    with connection.consumer() as consumer:
        consumer.assign([tp])
        sizes = []
        until(lambda: sizes.append(len(consumer.poll(100).get(tp, []))) or sum(sizes) == 40, "all records")
    assert max(sizes) == fetching.POLL_BYTES // 1_000_000 + 1


def test_an_idle_partition_does_not_hold_up_a_busy_one(connection, ours):
    ours.commit([Outgoing(Topic.TASKS, None, bytes(1_000), partition=0)] * 4_000, {}, None)
    waiting = {"fetch_max_wait_ms": 25_000}

    def read(consumer):
        """Until a poll has waited in vain."""
        with consumer:
            consumer.assign([place(connection, Topic.TASKS, p) for p in (0, 1)])
            count = 0
            while count < 4_000 and (found := consumer.poll(5_000, 600)):
                count += sum(map(len, found.values()))
                consumer._fetcher.send_fetches()  # as ours does, to have the next records in time
            return count

    assert read(plain_consumer(connection, **waiting)) < 4_000
    assert read(connection.consumer(**waiting)) == 4_000
