"""A real Prometheus scrapes a live worker, trainer and API, set up and fed as in Compose."""

import json
import math
import os
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import urlencode

import pytest
import yaml

from taskmix.broker.node import free_port
from taskmix.stream.kafka.connection import Connection
from tests.deploy.files import DEPLOY, alerts, dashboard_queries, load, run, tool

pytestmark = pytest.mark.kafka

QUERIES = dashboard_queries()
QUIET = ["Dead letters by reason: {{reason}}"]  # these draw only what has happened
EVENT = {"store": 1, "sold_at": "2026-04-01", "price": 2.5}
TASK = {"task_id": "a", "query": [[0] * 16]}

on_events = pytest.mark.parametrize("deployment", ["events"], indirect=True)
on_tasks = pytest.mark.parametrize("deployment", ["tasks"], indirect=True)


def get(port, path):
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        body = response.read().decode()
    if response.status == 503:
        raise ConnectionError(body)
    assert response.status == 200, body
    return body


class Deployment:
    def __init__(self):
        self.ports = {name: free_port() for name in ("worker", "trainer", "api", "http", "prometheus")}

    def api(self, route, **arguments):
        return json.loads(get(self.ports["prometheus"], f"/api/v1/{route}?{urlencode(arguments)}"))["data"]

    def values(self, query):
        return [float(series["value"][1]) for series in self.api("query", query=query)["result"]]

    def ask(self, message, token):
        with closing(HTTPConnection("127.0.0.1", self.ports["http"], timeout=30)) as connection:
            connection.request(
                "POST", "/v1/predict", json.dumps(message), {"Authorization": f"Bearer {token}"}
            )
            return json.load(connection.getresponse())

    def await_data(self, query):
        deadline = time.monotonic() + 180
        while time.monotonic() < deadline:
            try:
                if self.values(query):
                    return
            except ConnectionError:
                pass
            time.sleep(0.2)
        pytest.fail(f"Prometheus never had data for {query}")


def prometheus_config(deployment, folder):
    """The deployed configuration, with a quick pulse and loopback in place of Compose's names."""
    config = load("prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    (job,) = config["scrape_configs"]
    (found,) = job.pop("dns_sd_configs")
    job["static_configs"] = [{"targets": [f"127.0.0.1:{deployment.ports[name]}" for name in found["names"]]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    return folder / "prometheus.yml"


@pytest.fixture(scope="module")
def deployment(broker, tmp_path_factory, request):
    events = load("compose.events.yaml")["services"] if request.param == "events" else None
    folder, running, services = (
        tmp_path_factory.mktemp("monitoring"),
        Deployment(),
        load("compose.yaml")["services"],
    )
    prefix = f"test-{uuid.uuid4().hex}"
    ours = services["api"]["environment"] | {"TASKMIX_BOOTSTRAP": broker.bootstrap, "TASKMIX_PREFIX": prefix}
    if events:
        ours |= events["api"]["environment"] | {"TASKMIX_SOURCE": f"{prefix}-sales"}
        services["feed"] |= events["feed"]
        with Connection(broker.bootstrap).admin() as admin:
            admin.create_topics({ours["TASKMIX_SOURCE"]: {"num_partitions": 1, "replication_factor": 1}})
    with ExitStack() as stack:

        def start(*command, **options):
            process = subprocess.Popen(command, cwd=folder, env=os.environ | ours, **options)
            stack.enter_context(process)
            stack.callback(process.terminate)
            return process

        start(
            tool("prometheus"),
            f"--config.file={prometheus_config(running, folder)}",
            f"--storage.tsdb.path={folder / 'series'}",
            f"--web.listen-address=127.0.0.1:{running.ports['prometheus']}",
        )
        taskmix = (sys.executable, "-m", "taskmix")
        for role in ("worker", "trainer"):
            start(*taskmix, *services[role]["command"], f"--metrics-port={running.ports[role]}")
        on_loopback = ("--http-host=127.0.0.1", f"--http-port={running.ports['http']}")
        start(*taskmix, *services["api"]["command"], *on_loopback, f"--metrics-port={running.ports['api']}")
        simulate, send = (part.split()[1:] for part in services["feed"]["command"][0].split("|"))
        start(*taskmix, *send, stdin=start(*taskmix, *simulate, stdout=subprocess.PIPE).stdout)
        running.await_data("sum(increase(taskmix_live_rows_total[1m])) > 200")
        running.await_data("sum(taskmix_ready) == 3 and min(taskmix_model_version) > 0")
        running.await_data('taskmix_reservoir_tasks{kind="heavy"} > 0')
        assert running.ask(EVENT if events else TASK, ours["TASKMIX_HTTP_TOKEN"])["model_version"] > 0
        yield running


def blank(answers):
    return [name for name, values in answers.items() if not values or not all(map(math.isfinite, values))]


@pytest.fixture(scope="module")
def answers(deployment):
    """Each query's values. A scrape that times out on a busy machine leaves a gap, so ask again."""
    deadline = time.monotonic() + 60
    while True:
        found = {name: deployment.values(query) for name, query in QUERIES.items()}
        if blank(found) == QUIET or time.monotonic() > deadline:
            return found


@on_events
def test_every_dashboard_query_returns_numbers(answers):
    assert len(answers) > 25
    assert blank(answers) == QUIET


@on_events
def test_the_dashboard_adds_up_over_processes(answers):
    assert sum(answers["The kinds' weights: kind {{component}}"]) == pytest.approx(1)
    assert [0 < fill <= 1 for fill in answers["Reservoir fill: {{kind}}"]] == [True, True]
    assert answers["Dead letters: Dead letters"] == [0]


@on_events
@pytest.mark.parametrize("role", ["worker", "trainer", "api"])
def test_promtool_finds_no_fault_in_the_metrics(deployment, role):
    text = get(deployment.ports[role], "/metrics")
    assert "taskmix_model_component_weight{" in text
    assert run(tool("promtool"), "check", "metrics", input=text) == ""


@on_events
def test_every_rule_evaluates_on_the_live_series_and_only_news_of_kinds_fires(deployment):
    (group,) = deployment.api("rules")["groups"]
    assert {rule["name"]: rule["health"] for rule in group["rules"]} == dict.fromkeys(alerts(), "ok")
    assert {rule["name"] for rule in group["rules"] if rule["state"] == "firing"} <= {"TaskmixNewKind"}


@on_tasks
def test_the_outliers_tile_shows_the_corrupted_share_of_the_feed(deployment):
    deployment.await_data("sum(taskmix_unexplained_tasks_total) > 20")
    deployment.await_data(f"0.02 < ({QUERIES['Outliers: Outliers']}) < 0.1")
