import shutil
import subprocess

import yaml

from taskmix.broker.node import KAFKA_VERSION
from taskmix.stream.kafka.service.options import ServeOptions
from tests.deploy.files import DEPLOY, load, run, tool

SERVICES = load("compose.yaml")["services"]


def compose():
    plugin = ["docker", "compose"]
    if shutil.which("docker") and subprocess.run([*plugin, "version"], capture_output=True).returncode == 0:
        return plugin
    return [tool("docker-compose")]


def test_compose_accepts_the_file():
    services = yaml.safe_load(run(*compose(), "-f", DEPLOY / "compose.yaml", "config"))["services"]
    assert set(services) == {"kafka", "worker", "trainer", "api", "feed", "prometheus", "grafana"}
    assert services["worker"]["deploy"]["replicas"] == 2


def test_the_file_for_events_gives_every_role_the_topic_that_it_creates():
    files = ("-f", DEPLOY / "compose.yaml", "-f", DEPLOY / "compose.events.yaml")
    services = yaml.safe_load(run(*compose(), *files, "config"))["services"]
    for role in ("worker", "trainer", "api"):
        assert services[role]["environment"]["TASKMIX_SOURCE"] == services["source"]["command"][-1]
        assert "TASKMIX_BOOTSTRAP" in services[role]["environment"]
        assert "source" in services[role]["depends_on"]


def test_every_published_port_is_on_loopback():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_every_mounted_folder_exists():
    mounts = [mount for service in SERVICES.values() for mount in service.get("volumes", [])]
    assert {(DEPLOY / mount.split(":")[0]).is_dir() for mount in mounts if mount.startswith(".")} == {True}


def test_kafka_is_the_version_that_the_tests_run():
    assert (
        SERVICES["kafka"]["image"]
        == load("compose.events.yaml")["services"]["source"]["image"]
        == f"apache/kafka:{KAFKA_VERSION}"
    )


def test_the_services_find_each_other():
    listeners = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
    for name in ("worker", "trainer", "api", "feed"):
        assert f"INTERNAL://{SERVICES[name]['environment']['TASKMIX_BOOTSTRAP']}" in listeners
    (scraped,) = load("prometheus/prometheus.yml")["scrape_configs"][0]["dns_sd_configs"]
    assert scraped["names"] == [name for name, spec in SERVICES.items() if "serve" in spec.get("command", [])]
    assert scraped["port"] == ServeOptions.metrics_port
    (source,) = load("grafana/provisioning/datasources/prometheus.yaml")["datasources"]
    assert source["url"] == f"http://prometheus:{SERVICES['prometheus']['ports'][0].split(':')[-1]}"
    (provider,) = load("grafana/provisioning/dashboards/taskmix.yaml")["providers"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]
