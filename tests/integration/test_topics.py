from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from kafka.errors import KafkaError

from taskmix.broker.node import Broker
from taskmix.state.errors import InputError
from taskmix.stream.kafka.cluster import configs, message_limit, partition_counts
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.layouts import Layout
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.kafka.transactions import Transactions
from taskmix.stream.records.topics import MAX_RECORD_BYTES, USUAL_TOPICS, Topic
from tests.integration.commands import eventually


@pytest.fixture
def admin(connection):
    with connection.admin() as client:
        yield client


def layout(admin, connection):
    names = {topic.value: connection.topic(topic) for topic in USUAL_TOPICS}
    counts = partition_counts(admin, names.values())
    settings = configs(admin, names.values())
    return {topic: (counts[name], settings[name]["cleanup.policy"]) for topic, name in names.items()}


def test_processes_that_start_together_agree_on_topics_with_the_right_settings(connection, admin):
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda _: ensure_topics(connection, 3), range(3))) == [3, 3, 3]
    assert layout(admin, connection) == {
        "tasks": (3, "delete"),
        "predictions": (3, "delete"),
        "dead-letter": (1, "delete"),
        "recluster": (1, "delete"),
        "summaries": (1, "delete"),
        "models": (1, "compact"),
        "control": (1, "compact"),
        "changelog": (3, "compact"),
    }
    assert connection.topic(Topic.ANOMALIES) not in admin.list_topics()  # which only events need
    producer = connection.producer()
    assert producer.send(connection.topic(Topic.MODELS), bytes(MAX_RECORD_BYTES - 1), b"k").get().offset == 0
    producer.close()


def test_the_changelog_follows_the_tasks_topic_and_not_the_flag(connection, admin, caplog):
    tasks = connection.topic(Topic.TASKS)
    ensure_topics(connection, 1)
    admin.create_partitions({tasks: 2})
    eventually(lambda: partition_counts(admin, [tasks]) == {tasks: 2})
    assert ensure_topics(connection, 7) == 2
    assert layout(admin, connection)["changelog"] == (2, "compact")
    assert "--partitions 7 has no effect" in caplog.text


@pytest.mark.parametrize(
    ("topic", "made", "message"),
    [
        (
            Topic.MODELS,
            {},
            "models has cleanup.policy=delete, so its state would expire.*cleanup.policy=compact",
        ),
        (Topic.CHANGELOG, {"configs": {"cleanup.policy": "compact,delete"}}, "state would expire"),
        (Topic.TASKS, {"configs": {"cleanup.policy": "compact"}}, "would be dropped.*cleanup.policy=delete"),
    ],
)
def test_a_setting_that_would_lose_records_is_refused_with_its_remedy(
    connection, admin, topic, made, message
):
    admin.create_topics({connection.topic(topic): made}, wait_for_metadata=True)
    with pytest.raises(InputError, match=message):
        ensure_topics(connection, 1, [topic])


def test_a_low_limit_is_raised_only_where_our_records_can_not_be_made_to_fit(connection, admin):
    names = [connection.topic(topic) for topic in (Topic.PREDICTIONS, Topic.SUMMARIES)]
    small = {"configs": {"max.message.bytes": "100000"}}
    admin.create_topics(dict.fromkeys(names, small), wait_for_metadata=True)
    ensure_topics(connection, 1)
    eventually(lambda: list(map(message_limit, configs(admin, names).values())) == [100_000, 1_048_588])


def test_a_setting_that_the_cluster_refuses_is_left_out_and_the_rest_are_kept(connection, admin, monkeypatch):
    usual = Layout.configs.fget
    monkeypatch.setattr(Layout, "configs", property(lambda layout: usual(layout) | {"segment.bytes": "1"}))
    ensure_topics(connection, 3)
    assert layout(admin, connection)["changelog"] == (3, "compact")
    [letters] = configs(admin, [connection.topic(Topic.DEAD_LETTER)]).values()
    assert int(letters["retention.ms"]) == 30 * 86_400_000


def test_more_replicas_than_brokers_is_refused_and_never_lowered(connection):
    with pytest.raises(InputError, match="replication factor of 2"):
        ensure_topics(connection, 1, replicas=2)


@pytest.mark.kafka
def test_a_lone_broker_with_the_settings_of_three_says_what_it_lacks(monkeypatch):
    monkeypatch.setattr("taskmix.stream.kafka.transactions.START_MS", 1_000)
    with Broker(
        properties={"default.replication.factor": 3, "transaction.state.log.replication.factor": 3}
    ) as broker:
        connection = Connection(broker.bootstrap)
        with pytest.raises(InputError, match="replication factor of 3"):
            ensure_topics(connection)
        assert ensure_topics(connection, replicas=1) == 4
        with (
            closing(Transactions(connection, "any", 1)) as transactions,
            pytest.raises(KafkaError, match="starts no transaction"),
        ):
            transactions.fence()
