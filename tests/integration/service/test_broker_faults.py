"""The service outlasts its brokers. These tests start brokers of their own."""

import threading
from contextlib import ExitStack

import pytest
from kafka import KafkaProducer, TopicPartition
from kafka.errors import KafkaTimeoutError
from kafka.structs import ConsumerGroupMetadata

from taskmix.broker.node import Broker
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.transactions import Transactions
from tests.integration.brokers import three_nodes
from tests.integration.service.ledger import Audit, Ledger
from tests.integration.service.serving import Fleet, await_work, until

pytestmark = pytest.mark.kafka

QUICK = ("--session-seconds", 4, "--k", 3, "--reservoir-tasks", 300)


def assert_nothing_lost(ledger, serve):
    assert ledger.audit() == Audit()
    assert serve.await_metric("taskmix_trainer_tasks", ledger.labelled) == ledger.labelled
    assert "Traceback" not in serve.log


def test_it_waits_for_a_broker_that_is_down_at_start_up_and_outlasts_a_crash_of_it(tmp_path):
    broker = Broker(data_dir=tmp_path / "kafka")
    impatient = ("--kafka-option", "bootstrap_timeout_ms=1000")
    with Fleet(broker.bootstrap, "taskmix", tmp_path) as fleet:
        serve = fleet.start("all", *QUICK, *impatient)
        serve.await_log(f"can't reach Kafka at {broker.bootstrap}.*Retrying")
        assert (serve.get("/healthz")[0], serve.get("/readyz")[0]) == (200, 503)
        with broker:
            serve.await_ready()
            assert serve.log.count("can't reach Kafka") == 1
            with Ledger(broker.bootstrap, "taskmix") as ledger:
                with ledger.load():
                    await_work(serve)
                    crash_under_open_transactions(broker)
                    until(lambda: serve.get("/readyz")[0] == 503, "it to stop being ready")
                    assert serve.get("/healthz")[0] == 200
                    broker.start()
                    await_work(serve)
                assert_nothing_lost(ledger, serve)
            broker.kill()
            assert serve.stop() == 0


def crash_under_open_transactions(broker):
    """kafka-python's own commit then waits for ever, whatever its timeouts. Ours gives up."""
    plain = KafkaProducer(
        bootstrap_servers=broker.bootstrap,
        transactional_id="plain",
        request_timeout_ms=500,
        max_block_ms=60_000,
    )
    plain.init_transactions()
    plain.begin_transaction()
    offsets, group = {TopicPartition("taskmix.tasks", 0): 0}, ConsumerGroupMetadata("other")
    ours = Transactions(Connection(broker.bootstrap), "other", 2)
    ours.fence()
    broker.kill()
    waiting = threading.Thread(target=plain.send_offsets_to_transaction, args=({}, group), daemon=True)
    waiting.start()
    with pytest.raises(KafkaTimeoutError):
        ours.commit([], offsets, group)
    ours.close()
    assert waiting.is_alive()
    plain.close(0)


def test_it_outlasts_the_loss_of_one_broker_of_three(tmp_path):
    with three_nodes() as nodes, ExitStack() as stack:
        connection = Connection(",".join(node.bootstrap for node in nodes))
        fleet = stack.enter_context(Fleet(connection.bootstrap, "taskmix", tmp_path))
        serve = fleet.start("all", *QUICK).await_ready()
        with connection.admin() as admin:
            topics = admin.describe_topics()
        assert {len(p["replica_nodes"]) for topic in topics for p in topic["partitions"]} == {3}
        [coordinator] = next(t["partitions"] for t in topics if t["name"] == "__transaction_state")
        with Ledger(connection.bootstrap, "taskmix") as ledger:
            with ledger.load(100):
                await_work(serve)
                nodes[coordinator["leader_id"] - 1].kill()
                ledger.await_answers()
                await_work(serve)
            assert_nothing_lost(ledger, serve)
