"""`stream/` and `state/` are top-level folders, and are imported as parts of `taskmix`."""

import json
import os
import shutil
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from tests.deploy.files import ROOT, run

LAYERS = {"taskmix": "taskmix", "stream": "taskmix/stream", "state": "taskmix/state"}
PIP = sys.executable, "-m", "pip", "--disable-pip-version-check"
WHERE = """
import json, taskmix.api, taskmix.state.tasks, taskmix.stream.inprocess
modules = taskmix.api, taskmix.state.tasks, taskmix.stream.inprocess
print(json.dumps([module.__file__ for module in modules]))
"""


def python(*arguments, cwd):
    """Python with the dependencies, but without the hooks by which an editable install is found."""
    libraries = os.pathsep.join([sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    return run(sys.executable, "-S", *arguments, cwd=cwd, env=os.environ | {"PYTHONPATH": libraries})


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A clone of the source as it is now, committed or not."""
    origin, clone = tmp_path_factory.mktemp("origin"), tmp_path_factory.mktemp("clone")
    for folder in LAYERS:
        shutil.copytree(ROOT / folder, origin / folder, symlinks=True)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, origin)
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"
    for step in (["init"], ["add", "."], ["commit", "-m", "Source"], ["clone", origin, clone]):
        run(*git, *step, cwd=origin)
    return clone


def test_a_fresh_clone_imports_all_three_layers_and_a_new_file_with_no_install(clone):
    found = [Path(file).resolve().relative_to(clone) for file in json.loads(python("-c", WHERE, cwd=clone))]
    assert found == [Path("taskmix/api.py"), Path("state/tasks.py"), Path("stream/inprocess.py")]
    (clone / "state/brand_new.py").write_text("print('found')")
    assert python("-c", "import taskmix.state.brand_new", cwd=clone) == "found\n"
    (clone / "state/brand_new.py").unlink()


def test_a_git_url_gives_a_wheel_that_holds_every_file_and_runs(clone, tmp_path):
    run(*PIP, "wheel", "--no-deps", "--no-cache-dir", "--wheel-dir", tmp_path, f"git+{clone.as_uri()}")
    (wheel,) = tmp_path.glob("*.whl")
    expected = {
        f"{package}/{name.removeprefix(folder + '/')}"
        for folder, package in LAYERS.items()
        for name in run("git", "ls-files", folder, cwd=clone).splitlines()
        if not (clone / name).is_symlink()
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected

    site = tmp_path / "site"
    run(*PIP, "install", "--no-deps", "--no-compile", "--target", site, wheel)
    assert all(Path(file).is_relative_to(site) for file in json.loads(python("-c", WHERE, cwd=site)))
    assert len(python("-m", "taskmix", "simulate", "--tasks", 3, cwd=site).splitlines()) == 3
