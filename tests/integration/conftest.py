"""Each test has topics and groups of its own on the shared broker."""

import uuid

import pytest

from taskmix.stream.kafka.connection import Connection


@pytest.fixture
def prefix():
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def connection(broker, prefix):
    """The way to this test's topics. They don't exist until `ensure_topics` or `serve` makes them."""
    return Connection(broker.bootstrap, prefix)
