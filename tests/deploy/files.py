"""The deployment files, and the outside tools that check them."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
# Tools that pip installs lie beside the interpreter, which need not be on the path.
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])


def tool(*names):
    """The first of these programs that is installed. Without one the test is skipped, but fails in CI."""
    for name in names:
        if found := shutil.which(name, path=PATH):
            return found
    missing = f"{' or '.join(names)} is not installed: run .ci/tools, and install the dev extra"
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(missing, pytrace=False)
    pytest.skip(f"DEPLOYMENT IS NOT TESTED: {missing}")


def run(*command, **options):
    """The output of a command that must succeed."""
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def load(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def with_every_option(folder):
    """A copy of the manifests, with the optional lines of their kustomization switched on."""
    shutil.copytree(DEPLOY / "kubernetes", folder / "kubernetes")
    path = folder / "kubernetes/kustomization.yaml"
    path.write_text(path.read_text().replace("# - ", "- "))
    return path.parent


def alerts():
    return {
        rule["alert"]: rule for group in load("prometheus/alerts.yml")["groups"] for rule in group["rules"]
    }


def dashboard():
    return json.loads((DEPLOY / "grafana/dashboards/taskmix.json").read_text(encoding="utf-8"))


def dashboard_queries():
    """By "title: legend", with the variables that Grafana would put in."""
    variables = {"$__rate_interval": "1m", "$__range": "30m"}
    variables |= {f"${each['name']}": each.get("allValue") for each in dashboard()["templating"]["list"]}
    return {
        f"{panel['title']}: {target['legendFormat']}": re.sub(
            r"\$\w+", lambda m: variables[m[0]], target["expr"]
        )
        for panel in dashboard()["panels"]
        for target in panel.get("targets", [])
    }


def dockerfile_stages():
    """Each stage as a list of (instruction, arguments)."""
    stages = [[]]
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines():
        if line and not line.startswith("#"):
            instruction, arguments = line.split(None, 1)
            if instruction == "FROM":
                stages.append([])
            stages[-1].append((instruction, arguments))
    return stages[1:]
