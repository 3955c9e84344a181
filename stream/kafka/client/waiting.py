"""Wait until the workers have committed all that was sent so far."""

from __future__ import annotations

import time
from collections.abc import Callable

from ...records.topics import Topic
from ..cluster import asking
from ..connection import Connection

LOOK_SECONDS = 0.1


def running(connection: Connection) -> tuple[int, int]:
    """How many workers there are, and how many trainers."""
    with asking(connection) as cluster:
        return cluster.running()


def await_workers(
    connection: Connection,
    seconds: float,
    on_progress: Callable[[float, float], None],
    source: str | None = None,
) -> bool:
    """False once they have made no progress for so long. A record may be forwarded, and so read twice."""
    with asking(connection) as cluster:
        tasks = cluster.partitions(connection.topic(Topic.TASKS))
        for partitions in (tasks + (cluster.source_partitions(source) or []), tasks):
            ends, total, least, deadline = cluster.ends(partitions), 0, float("inf"), 0.0
            while left := sum(cluster.unread(ends).values()):
                if left < least:
                    total, least, deadline = max(total, left), left, time.monotonic() + seconds
                    on_progress(total - left, total)
                if time.monotonic() >= deadline:
                    return False
                time.sleep(LOOK_SECONDS)
    return True
