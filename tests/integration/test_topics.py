from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from kafka.errors import KafkaError

from taskmix.broker.node import Broker
from taskmix.state.errors import InputError
from taskmix.stream.kafka import topic_setup
from taskmix.stream.kafka.cluster import asking
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.topic_setup import ensure_topics
from taskmix.stream.kafka.transactions import Transactions
from taskmix.stream.records.topics import MAX_RECORD_BYTES, USUAL_TOPICS, Topic
from tests.integration.commands import eventually


@pytest.fixture
def cluster(connection):
    with asking(connection) as cluster:
        yield cluster


def layout(cluster, connection):
    names = {topic.value: connection.topic(topic) for topic in USUAL_TOPICS}
    counts = cluster.widths(names.values())
    settings = cluster.configs(names.values())
    return {topic: (counts[name], settings[name]["cleanup.policy"]) for topic, name in names.items()}


def test_processes_that_start_together_agree_on_topics_with_the_right_settings(connection, cluster):
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda _: ensure_topics(connection, 3), range(3))) == [3, 3, 3]
    assert layout(cluster, connection) == {
        "tasks": (3, "delete"),
        "predictions": (3, "delete"),
        "dead-letter": (1, "delete"),
        "recluster": (1, "delete"),
        "summaries": (1, "delete"),
        "models": (1, "compact"),
        "control": (1, "compact"),
        "changelog": (3, "compact"),
    }
    assert connection.topic(Topic.ANOMALIES) not in cluster.admin.list_topics()  # which only events need
    producer = connection.producer()
    assert producer.send(connection.topic(Topic.MODELS), bytes(MAX_RECORD_BYTES - 1), b"k").get().offset == 0
    producer.close()


def test_the_changelog_follows_the_tasks_topic_and_not_the_flag(connection, cluster, caplog):
    tasks = connection.topic(Topic.TASKS)
    ensure_topics(connection, 1)
    cluster.admin.create_partitions({tasks: 2})
    eventually(lambda: cluster.widths([tasks]) == {tasks: 2})
    assert ensure_topics(connection, 7) == 2
    assert layout(cluster, connection)["changelog"] == (2, "compact")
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
    connection, cluster, topic, made, message
):
    cluster.admin.create_topics({connection.topic(topic): made}, wait_for_metadata=True)
    with pytest.raises(InputError, match=message):
        ensure_topics(connection, 1, [topic])


def test_a_low_limit_is_raised_only_where_our_records_can_not_be_made_to_fit(connection, cluster):
    names = [connection.topic(topic) for topic in (Topic.PREDICTIONS, Topic.SUMMARIES)]
    small = {"configs": {"max.message.bytes": "100000"}}
    cluster.admin.create_topics(dict.fromkeys(names, small), wait_for_metadata=True)
    ensure_topics(connection, 1)
    limits = ["100000", "1048588"]
    eventually(lambda: [own["max.message.bytes"] for own in cluster.configs(names).values()] == limits)


def test_a_setting_that_the_cluster_refuses_is_left_out_and_the_rest_are_kept(
    connection, cluster, monkeypatch
):
    usual = topic_setup._layout

    def with_tiny_segments(*given):
        spec = usual(*given)
        return spec | {"configs": spec["configs"] | {"segment.bytes": "1"}}

    monkeypatch.setattr(topic_setup, "_layout", with_tiny_segments)
    ensure_topics(connection, 3)
    assert layout(cluster, connection)["changelog"] == (3, "compact")
    [letters] = cluster.configs([connection.topic(Topic.DEAD_LETTER)]).values()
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
