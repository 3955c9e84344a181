"""Running taskmix and its peers as whole processes, and what that cost."""

from __future__ import annotations

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

TASKMIX = [sys.executable, "-m", "taskmix"]
PEER_SCRIPT = Path(__file__).with_name("peers.R")

# A child's peak memory starts at its parent's, so a small process starts the command and reports on it.
_MEASURE = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[2], sys.argv[2:]), 0)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss,
      file=open(sys.argv[1], "w"), flush=True)
sys.exit(status != 0)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float  # peak resident memory


def peer(method: str, table: Path, out: Path, k: int | None = None) -> list[str | Path]:
    if not shutil.which("Rscript"):
        sys.exit("The peers need R: install r-cran-lme4, r-cran-flexmix and r-cran-jsonlite.")
    return ["Rscript", PEER_SCRIPT, method, table, out, *([] if k is None else [str(k)])]


def run(
    command: list[str | Path],
    cpu_limit: int = resource.RLIM_INFINITY,
    one_thread: bool = True,
    out: Path = Path(os.devnull),
) -> Cost:
    """Raises CalledProcessError if the command fails, or is stopped at its limit of CPU seconds."""
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
    environment = {name: value for name, value in os.environ.items() if name not in threads}
    with tempfile.NamedTemporaryFile("r") as report, out.open("wb") as stdout:
        subprocess.run(
            [sys.executable, "-S", "-c", _MEASURE, report.name, *command],
            check=True,
            stdout=stdout,
            stderr=subprocess.PIPE,
            env=environment | threads if one_thread else environment,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (cpu_limit, cpu_limit)),
        )
        seconds, cpu_seconds, peak = map(float, report.read().split())
    return Cost(seconds, cpu_seconds, peak / (2**20 if sys.platform == "darwin" else 2**10))
