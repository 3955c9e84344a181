"""The deployment files and their manual use only options and metrics that the code has."""

import re
import shlex

import click
import yaml

from taskmix.cli.main import cli
from taskmix.simulation.world import World
from taskmix.stream.http.metrics import Metrics
from taskmix.stream.worker.context import Tally
from tests.deploy.files import DEPLOY, ROOT, dockerfile_stages, load

FILES = [ROOT / "Dockerfile", *sorted(path for path in DEPLOY.rglob("*") if path.is_file())]
PAGES = sorted((ROOT / "docs/operations").glob("*.md"))
SECRETS = {"TASKMIX_SASL_PASSWORD", "TASKMIX_SSL_PASSWORD", "TASKMIX_HTTP_TOKEN"}  # these have no flag
ROLES = ("worker", "trainer", "api")
SUFFIXES = {"counter": ["_total"], "gauge": [""], "histogram": ["_bucket", "_count", "_sum"]}


def read(paths):
    return "\n".join(path.read_text(encoding="utf-8") for path in paths)


def parse(name, *arguments, **context):
    """Raises if the command has no such options, or refuses their values."""
    command = cli.get_command(click.Context(cli), name)
    assert command, f"there is no command {name}"
    return command.make_context(name, list(arguments), **context)


def families():
    metrics = Metrics()
    metrics.show_model(World(3, 2).model(), None)
    metrics.count(Tally(broken_fields=[("price", "missing")], field_warnings={("x", "type"): 1}))
    return [family for family in metrics.registry.collect() if not family.name.endswith("_created")]


def test_every_variable_is_an_option_of_serve():
    used = set(re.findall(r"\bTASKMIX_[A-Z_]+", read(FILES + PAGES)))
    assert "TASKMIX_BOOTSTRAP" in used
    assert used - {option.envvar for option in parse("serve").command.params} - SECRETS == set()


def test_every_value_of_a_variable_is_accepted(monkeypatch):
    settings = re.findall(r"\b(TASKMIX_[A-Z_]+)(?:=|: )(\S+)", read(FILES))
    assert len(settings) > 5
    for name, value in (setting for setting in settings if setting[0] not in SECRETS):
        monkeypatch.setenv(name, value)
        parsed = parse("serve").params[name.removeprefix("TASKMIX_").lower()]
        assert (" ".join(parsed) if isinstance(parsed, tuple) else str(parsed)) == value


def test_every_container_runs_a_command_that_parses():
    services = load("compose.yaml")["services"]
    commands = [services[role]["command"] for role in ROLES]
    commands += [shlex.split(part)[1:] for part in services["feed"]["command"][0].split("|")]
    commands += [re.findall(r"\w+", dict(dockerfile_stages()[-1])["CMD"])]
    for role in ROLES:
        workload = next(yaml.safe_load_all(read([DEPLOY / f"kubernetes/{role}.yaml"])))
        commands += [workload["spec"]["template"]["spec"]["containers"][0]["args"]]
    names = [parse(*command).info_name for command in commands]
    assert names == ["serve"] * 3 + ["simulate", "send"] + ["serve"] * 4


def test_every_metric_is_exported():
    used = set(re.findall(r"\btaskmix_\w+", read(FILES + PAGES)))
    assert "taskmix_consumer_lag" in used
    assert (
        used - {family.name + end for family in families() for end in ["", *SUFFIXES[family.type]]} == set()
    )
    bare = {family.name for family in families() if family.type != "gauge"}
    assert set(re.findall(r"\btaskmix_\w+", read(FILES))) & bare == set()


def test_every_selected_label_value_is_exported():
    samples = [sample for family in families() for sample in family.samples]
    exported = {(sample.name, *label) for sample in samples for label in sample.labels.items()}
    used = set(re.findall(r'(taskmix_\w+)\{(?!job|instance)(\w+)=\\?"([\w-]+)', read(FILES)))
    assert ("taskmix_refits_total", "outcome", "failed") in used
    assert used - exported == set()
