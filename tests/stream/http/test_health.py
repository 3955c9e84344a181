import http.client
from urllib.parse import urlsplit

import pytest

from taskmix.state.errors import InputError
from taskmix.stream.http.health import GROUP, KAFKA, Health, Pulse, serve_routes
from taskmix.stream.http.metrics import Metrics
from taskmix.stream.kafka.service.options import ServeOptions


@pytest.fixture
def service():
    pulses = {"worker": Pulse(), "trainer": Pulse()}
    health = Health(pulses, watchdog_seconds=10, session_seconds=1)
    with serve_routes(ServeOptions().metrics_host, 0, Metrics().registry, health) as url:

        def get(route):
            connection = http.client.HTTPConnection(urlsplit(url).netloc)
            connection.request("GET", route)
            with connection.getresponse() as reply:
                return reply.status, reply.read().decode()

        yield url, get, pulses, health


def test_it_listens_on_loopback_by_default_and_serves_only_its_routes(service):
    url, get, *_ = service
    assert url.startswith("http://127.0.0.1:")
    assert 'taskmix_tasks_total{route="light"} 0.0' in get("/metrics?probe=1")[1]
    assert get("/<script>") == (404, "try /metrics, /healthz or /readyz\n")


def test_it_is_ready_only_when_every_loop_is(service):
    _, get, pulses, _ = service
    pulses["worker"].waiting_for = None
    assert get("/readyz") == (503, "the trainer waits for Kafka\n")
    assert get("/healthz") == (200, "ok\n")
    pulses["trainer"].waiting_for = None
    assert get("/readyz") == (200, "ok\n")


def test_a_silent_loop_fails_the_probes_before_the_watchdog_gives_up_on_it(service):
    _, get, pulses, health = service
    health.tick(6)
    pulses["trainer"].beat()
    assert get("/healthz") == (503, "the worker has made no progress for 6 s\n")
    assert health.stuck() == []
    health.tick(5)
    assert health.stuck() == ["the worker has made no progress for 11 s"]
    pulses["worker"].beat()
    assert get("/healthz")[0] == 200


def test_failed_attempts_to_join_a_group_add_up_but_an_outage_of_kafka_does_not():
    pulse = Pulse()
    health = Health({"trainer": pulse}, watchdog_seconds=6, session_seconds=4)

    def wait(what, seconds):
        pulse.waiting_for = what
        health.tick(seconds)
        pulse.beat()
        return health.unhealthy()

    assert wait(GROUP, 4) == wait(KAFKA, 100) == []
    assert wait(GROUP, 4) == ["the trainer has not got into its group in 8 s"]
    assert health.stuck() == wait(KAFKA, 100) == []
    assert wait(GROUP, 4) == health.stuck() == ["the trainer has not got into its group in 12 s"]
    assert wait(None, 1) == wait(GROUP, 4) == []


def test_only_the_same_failure_over_a_long_time_is_a_stall_and_it_ends_when_the_next_stays_away():
    pulse = Pulse(waiting_for=None)
    health = Health({"worker": pulse}, watchdog_seconds=1000, session_seconds=1, stall_seconds=60)

    def fail_after(seconds, cause):
        health.tick(seconds)
        pulse.fail(cause, cause)
        return health.unhealthy()

    assert [fail_after(25, cause) for cause in ("a", "b", "c", "d", "d", "d")] == [[]] * 6
    assert fail_after(25, "d") == ["the worker has failed 4 times in the same way: d"]
    assert health.lifeless() == []
    health.tick(40)
    assert health.unhealthy()
    health.tick(11)
    assert health.unhealthy() == []
    assert fail_after(100, "d") == []


def test_a_port_in_use_is_named(service):
    url, _, _, health = service
    with pytest.raises(InputError, match="--metrics-port"):
        serve_routes("127.0.0.1", urlsplit(url).port, Metrics().registry, health)
