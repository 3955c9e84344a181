"""Finds Java, and fetches Apache Kafka's jars through Maven into the user's cache folder."""

from __future__ import annotations

import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from taskmix.state.errors import InputError

log = logging.getLogger(__name__)

KAFKA_VERSION = "4.1.2"
OLDEST_JAVA = 17

_COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_POM = f"""<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>taskmix</groupId><artifactId>broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""


class BrokerError(InputError):
    """The local broker can't start here. The message says why, and what to do."""


def java() -> str | None:
    """The `java` program of JAVA_HOME, or else of the path."""
    home = os.environ.get("JAVA_HOME")
    return (home and shutil.which("java", path=Path(home, "bin"))) or shutil.which("java")


@cache
def _java_version(program: str) -> int:
    """Its major version; 0 for a program that is no Java, such as the stub on macOS."""
    said = subprocess.run([program, "-version"], capture_output=True, text=True, check=False).stderr
    found = re.search(r'version "(?:1\.)?(\d+)', said)
    return int(found[1]) if found else 0


def missing_tools() -> str | None:
    """What must be installed before a broker can start, as a sentence; None when nothing is missing."""
    missing = []
    program = java()
    version = _java_version(program) if program else 0
    if version < OLDEST_JAVA:
        missing.append(
            f"Java {OLDEST_JAVA} or later" + (f" ({program} is Java {version})" if version else "")
        )
    if not jars_folder().is_dir() and not shutil.which("mvn"):
        missing.append("Maven")
    if not missing:
        return None
    return (
        f"a local Kafka needs {' and '.join(missing)}: install with "
        "`apt install default-jre-headless maven` or `brew install openjdk maven`"
    )


def jars_folder() -> Path:
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).absolute() / "taskmix" / f"kafka-{KAFKA_VERSION}"


def fetch_jars() -> Path:
    """The folder of jars. It appears whole or not at all, however many processes ask at once."""
    folder = jars_folder()
    if folder.is_dir():
        return folder
    log.info("Fetching Apache Kafka %s through Maven into %s (once, about 45 MB)", KAFKA_VERSION, folder)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix="fetching-") as scratch:
        Path(scratch, "pom.xml").write_text(_POM)
        command = [shutil.which("mvn") or "mvn", "-B", "-q", _COPY_JARS, "-DoutputDirectory=jars"]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
        if done.returncode:
            said = re.sub(r"\x1b\[\d*m", "", done.stdout + done.stderr).strip().partition("\n")[0]
            raise BrokerError(
                f"Maven could not fetch Apache Kafka {KAFKA_VERSION}: {said} "
                "Check the network, and any proxy or mirror in ~/.m2/settings.xml"
            )
        try:
            Path(scratch, "jars").rename(folder)
        except OSError:
            if not folder.is_dir():  # otherwise another process was first, with the same jars
                raise
    return folder
