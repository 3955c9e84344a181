"""The memory that a worker takes for a million growing tasks of 8 features, and the cost of a task's age."""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from taskmix.simulation.world import World
from taskmix.state.inference.history import row_cap
from taskmix.state.storage.model_file import encode_model
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.settings import GrowOptions, Settings
from taskmix.stream.wire.batching import encode_task
from taskmix.stream.wire.codec import Form
from taskmix.stream.worker.worker import Worker

FEATURES = 8
POLL = 1_000


def new_worker(world: World, cap: int) -> Worker:
    worker = Worker(Settings(grow=GrowOptions(max_growing_tasks=cap)))
    worker.follow(Record(Topic.MODELS.named("taskmix"), 0, 0, 0, None, encode_model(world.model())))
    return worker


def appends(world: World, ids: range, rows: int) -> Iterator[Record]:
    tasks = world.draw([rows] * len(ids)).tasks
    for number, x, y in zip(ids, tasks.x.reshape(-1, rows, FEATURES), tasks.y.reshape(-1, rows), strict=True):
        task = {"task_id": f"store-{number}", "x": x, "y": y, "append": True}
        key = task["task_id"].encode()
        yield Record(Topic.TASKS.named("taskmix"), 0, 0, 0, key, encode_task(task, Form.MSGPACK))


def resident_bytes() -> int:
    (line,) = (
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmRSS")
    )
    return 1024 * int(line.split()[1])


def fill(sent: int, cap: int, rows: int) -> str:
    world = World(FEATURES, 4)
    worker, evicted, before = new_worker(world, cap), 0, resident_bytes()
    for start in range(0, sent, POLL):
        worker.process(list(appends(world, range(start, start + POLL), rows)), 0)
        evicted += worker.flush(0)[1].growing_evictions.total()
    held, grown = worker.growing_tasks, resident_bytes() - before
    return f"| {sent:,} | {rows} | {held:,} | {evicted:,} | {grown / 2**20:,.0f} MiB | {grown / held:,.0f} |"


def ageing() -> Iterator[str]:
    """Appends of one row to 100 tasks, timed over 100 rounds from each of several ages."""
    world = World(FEATURES, 1)
    worker, age = new_worker(world, 100), 0
    for target in (100, 1_000, 10_000):
        while age < target:
            worker.process(list(appends(world, range(100), 100)), 0)
            worker.flush(0)
            age += 100
        polls = [[one for _ in range(10) for one in appends(world, range(100), 1)] for _ in range(10)]
        seconds = []
        for poll in polls:
            start = time.process_time()
            worker.process(poll, 0)
            worker.flush(0)
            seconds.append(time.process_time() - start)
        age += 100
        yield f"| {target:,} | {np.sum(seconds) / 10_000 * 1e6:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tasks", type=int, default=1_000_000, help="in the first run; the others hold a tenth"
    )
    many = parser.parse_args().tasks
    few, full = many // 10, row_cap(GrowOptions().window_rows, FEATURES)
    print("| tasks sent | rows each | held | evicted | memory taken | bytes a task |")
    print("| --- | --- | --- | --- | --- | --- |")
    for sent, cap, rows in ((many, many, 8), (2 * few, few, 8), (few, few, full)):
        with get_context("spawn").Pool(1) as fresh:  # a process that has freed no memory to reuse
            print(fresh.apply(fill, (sent, cap, rows)), flush=True)
    print("\n| rows that the task already has | µs an append |\n| --- | --- |")
    print(*ageing(), sep="\n")


if __name__ == "__main__":
    main()
