import pytest

from taskmix.stream.wire.events.reader import EventReader
from tests.stream.wire.events.producers import SCHEMAS, Schemas


@pytest.fixture(scope="session")
def reader():
    return EventReader(Schemas(SCHEMAS))
