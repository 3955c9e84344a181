from concurrent.futures import ThreadPoolExecutor

import pytest
from kafka.admin import ConfigResource

from taskmix.state.errors import InputError
from taskmix.stream.kafka.topic_setup import ensure_topics, partition_counts
from taskmix.stream.records.topics import MAX_RECORD_BYTES, Topic
from tests.integration.commands import eventually


@pytest.fixture
def admin(connection):
    with connection.admin() as client:
        yield client


def layout(admin, connection):
    names = {topic.value: connection.topic(topic) for topic in Topic}
    counts = partition_counts(admin, names.values())
    configs = admin.describe_configs(
        [ConfigResource("topic", name) for name in names.values()], config_filter="all"
    )
    return {
        topic: (counts[name], configs["topic"][name]["cleanup.policy"]["value"])
        for topic, name in names.items()
    }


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
        (Topic.PREDICTIONS, {"configs": {"max.message.bytes": "100000"}}, "max.message.bytes=100000, and"),
        (Topic.CONTROL, {"num_partitions": 2, "configs": {"cleanup.policy": "compact"}}, "has 2 partitions"),
    ],
)
def test_a_setting_that_would_lose_records_is_refused_with_its_remedy(
    connection, admin, topic, made, message
):
    admin.create_topics({connection.topic(topic): made}, wait_for_metadata=True)
    with pytest.raises(InputError, match=message):
        ensure_topics(connection, 1, [topic])
