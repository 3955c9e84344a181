import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.deploy.files import PATH, ROOT, dockerfile_stages, run, tool


def test_hadolint_finds_nothing():
    assert run(tool("hadolint"), "--failure-threshold", "style", ROOT / "Dockerfile") == ""


def test_the_image_runs_as_a_numbered_user_who_is_not_root():
    user, group = dict(dockerfile_stages()[-1])["USER"].split(":")
    assert int(user) > 0
    assert int(group) > 0


def test_the_build_stage_installs_the_whole_package_from_what_it_copies(tmp_path):
    context, prefix = tmp_path / "src", tmp_path / "opt"
    context.mkdir()
    allowed = (ROOT / ".dockerignore").read_text().splitlines()
    for instruction, arguments in dockerfile_stages()[0]:
        if instruction == "COPY":
            *sources, target = arguments.split()
            for source in sources:
                assert f"!{source}" in allowed
                copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
                copy(ROOT / source, context / target)
        elif instruction == "RUN":
            # The dependencies would take a minute, and are the ones that this test runs on.
            environment = {**os.environ, "PATH": PATH, "PIP_NO_DEPS": "1"}
            run("sh", "-c", arguments.replace("/opt/taskmix", f"'{prefix}'"), cwd=context, env=environment)
    (installed,) = prefix.glob("lib/*/site-packages/taskmix")
    for folder, target in (
        ("taskmix", installed),
        ("state", installed / "state"),
        ("stream", installed / "stream"),
    ):
        modules = [module.relative_to(context / folder) for module in (context / folder).rglob("*.py")]
        assert [module for module in modules if not (target / module).exists()] == []
    assert (prefix / "bin/taskmix").exists()
    assert not list(prefix.glob("lib/*/site-packages/pip"))


@pytest.mark.parametrize(("status", "exit_code"), [(200, 0), (503, 1)])
def test_the_health_check_follows_healthz(status, exit_code):
    class Health(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status if self.path == "/healthz" else 404)
            self.end_headers()

    _, *arguments = json.loads(dict(dockerfile_stages()[-1])["HEALTHCHECK"].partition("CMD")[2])
    with HTTPServer(("127.0.0.1", 0), Health) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        environment = {**os.environ, "TASKMIX_METRICS_PORT": str(server.server_port)}
        done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (exit_code, b"")
