"""Settings that make the whole suite repeatable."""

import logging
import os

# Before numpy is imported, here or in a child process: BLAS threads only fight over small matrices.
for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[variable] = "1"

# Every flag is also a variable, so a developer's own settings would change what commands do.
for variable in [name for name in os.environ if name.startswith("TASKMIX_")]:
    del os.environ[variable]

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A test marked `kafka` is skipped without Java or Maven, but fails in CI."""
    if item.get_closest_marker("kafka"):
        from taskmix.broker.node import missing_tools

        if missing := missing_tools():
            if os.environ.get("CI", "").lower() in ("true", "1"):
                pytest.fail(f"CI must run the Kafka tests, and {missing}", pytrace=False)
            pytest.skip(f"KAFKA IS NOT TESTED: {missing}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "broker" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.kafka)


@pytest.fixture(autouse=True)
def logging_as_it_was():
    """A command run in-process sets up logging, which must not outlast its test."""
    loggers = [logging.getLogger(name) for name in (None, "taskmix", "kafka")]
    before = [(logger.level, list(logger.handlers)) for logger in loggers]
    yield
    logging.captureWarnings(False)
    for logger, (level, handlers) in zip(loggers, before, strict=True):
        logger.setLevel(level)
        logger.handlers = handlers


@pytest.fixture(scope="session")
def broker():
    """One real Kafka for all tests. A test that stops or kills a broker starts its own."""
    from taskmix.broker.node import Broker

    properties = {"auto.create.topics.enable": False, "log.cleaner.backoff.ms": 500}
    with Broker(properties=properties) as running:
        yield running
