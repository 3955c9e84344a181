import pytest

from taskmix.stream.kafka.topic_setup import ensure_topics
from tests.integration.service.ledger import Ledger
from tests.integration.service.serving import Fleet


@pytest.fixture
def fleet(connection, tmp_path):
    with Fleet(connection.bootstrap, connection.prefix, tmp_path) as fleet:
        yield fleet


@pytest.fixture
def ledger(connection):
    ensure_topics(connection)
    with Ledger(connection.bootstrap, connection.prefix) as ledger:
        yield ledger
