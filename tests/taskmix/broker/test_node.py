"""What the broker does before Java runs. tests/integration/test_broker.py has the rest."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from taskmix.broker.node import Broker, BrokerError, fetch_jars, jars_folder, missing_tools


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Start from a machine with no tools and an empty cache, and add shell scripts as tools."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAVA_HOME", raising=False)

    def install(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\nPATH=/bin:/usr/bin\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return install


def test_without_java_or_maven_it_says_what_to_install(install):
    with pytest.raises(BrokerError, match=r"needs Java 17 or later and Maven: install with"), Broker():
        pass


@pytest.mark.parametrize(("version", "major"), [("1.8.0_392", 8), ("11.0.2", 11)])
def test_an_old_java_is_named(install, version, major):
    install("java", f"echo 'openjdk version \"{version}\"' >&2")
    assert f"java is Java {major})" in missing_tools()


def test_maven_is_needed_only_until_the_jars_are_cached(install):
    install("java", "echo 'openjdk version \"21\" 2023-09-19' >&2")
    assert "needs Maven:" in missing_tools()
    jars_folder().mkdir(parents=True)
    assert missing_tools() is None


def test_a_failed_download_leaves_nothing_in_the_cache(install):
    install("mvn", "mkdir jars; touch jars/half.jar; echo '[ERROR] Could not transfer'; exit 1")
    with pytest.raises(BrokerError, match="Could not transfer"):
        fetch_jars()
    assert list(jars_folder().parent.iterdir()) == []


def test_downloads_that_race_end_in_one_whole_folder(install, tmp_path):
    both_run = f"touch {tmp_path}/run.$$; until [ $(ls {tmp_path}/run.* | wc -l) = 2 ]; do sleep 0.01; done"
    install("mvn", f"mkdir jars; touch jars/a.jar; {both_run}; touch jars/b.jar")
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda _: fetch_jars(), range(2))) == [jars_folder()] * 2
    assert sorted(path.name for path in jars_folder().parent.glob("*/*")) == ["a.jar", "b.jar"]


def test_a_taken_port_is_named(install):
    install("java", "echo 'openjdk version \"17.0.1\"' >&2")
    install("mvn", "exit 1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        with pytest.raises(BrokerError, match=f"port {port} on 127.0.0.1 is taken.*--port"), Broker(port):
            pass
