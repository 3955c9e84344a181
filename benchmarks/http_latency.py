"""The latency of POST /v1/predict, beside an empty route on the same server.

The server is a process of its own. Clients keep their connections, and take the two routes in turn with
the same bodies, so that any other load on the machine falls on both alike.
"""

from __future__ import annotations

import json
import multiprocessing
import time
from http.client import HTTPConnection
from itertools import cycle, islice
from multiprocessing.connection import Connection
from typing import Any
from urllib.parse import urlsplit

import click
import numpy as np
from starlette.requests import Request
from starlette.responses import Response

from taskmix.state.tasks import Floats
from taskmix.stream.http.api import application
from taskmix.stream.http.metrics import Metrics
from taskmix.stream.http.options import HttpOptions
from taskmix.stream.http.replica import Replica
from taskmix.stream.http.server import serve_app
from taskmix.stream.inprocess import InProcess
from taskmix.stream.settings import settings_for_events
from taskmix.stream.worker.worker import Worker
from tests.stream.sales import at_home, sales, unlabelled

STORES, HELD_EVENTS = 100, 50
# By how much the rounds are fewer, the clients, and the events in a list.
CASES = {
    "one event at a time": (1, 1, 0),
    "16 clients at once": (5, 16, 0),
    "a list of 100 events": (10, 1, 100),
}


def trained_worker() -> Worker:
    driver = InProcess(settings_for_events(task=("store",), target="units"))
    events = [at_home(event) for event in sales(STORES * HELD_EVENTS, STORES)]
    list(driver.feed(events))
    worker = Worker(settings_for_events(task=("store",), target="units"))
    worker.follower.model = driver.finish()
    worker.process(events, time.time())
    return worker


async def empty(_: Request) -> Response:
    return Response(b"{}", media_type="application/json")


def serve(pipe: Connection) -> None:
    replica, options = Replica(), HttpOptions(http_port=0)
    replica.worker = trained_worker()
    app = application(replica, None, options.http_timeout_seconds, Metrics())
    app.add_route("/empty", empty, ["POST"])
    with serve_app(app, options, guarded=False) as url:
        pipe.send(url)
        pipe.recv()


def timed(clients: list[HTTPConnection], path: str, contents: list[Any]) -> list[float]:
    """Each client sends one request, and then each reads its reply."""
    starts, seconds = [], []
    for client, body in zip(clients, [json.dumps(one).encode() for one in contents], strict=True):
        starts.append(time.perf_counter())
        client.request("POST", path, body)
    for client, start in zip(clients, starts, strict=True):
        reply = client.getresponse()
        answer = reply.read()
        seconds.append(time.perf_counter() - start)
        assert reply.status == 200 and (path == "/empty" or b'"rows":%d' % HELD_EVENTS in answer), answer
    return seconds


def measure(url: str, rounds: int, clients: int, listed: int) -> dict[str, Floats]:
    """Each route's p50 and p99, in milliseconds."""
    connections = [HTTPConnection(urlsplit(url).netloc) for _ in range(clients)]
    queries = cycle(map(unlabelled, sales(10 * STORES + 1, STORES, seed=1)))
    seconds: dict[str, list[float]] = {"/empty": [], "/v1/predict": []}
    for _ in range(rounds):
        contents = [list(islice(queries, listed)) if listed else next(queries) for _ in connections]
        for path, taken in seconds.items():
            taken += timed(connections, path, contents)
    return {
        path: 1000 * np.percentile(taken[len(taken) // 20 :], [50, 99]) for path, taken in seconds.items()
    }


@click.command(help=__doc__)
@click.option("--rounds", default=5_000, show_default=True)
def main(rounds: int) -> None:
    ours, theirs = multiprocessing.Pipe()
    server = multiprocessing.Process(target=serve, args=(theirs,), daemon=True)
    server.start()
    theirs.close()
    url = ours.recv()
    print("| requests | empty route: p50, p99 | predict: p50, p99 | ratios |\n| --- | --- | --- | --- |")
    for name, (share, clients, listed) in CASES.items():
        floor, found = measure(url, rounds // share, clients, listed).values()
        cells = [f"{p50:.2f}, {p99:.2f} ms" for p50, p99 in (floor, found)]
        print(f"| {name} | {' | '.join(cells)} | {', '.join(f'{ratio:.1f}' for ratio in found / floor)} |")
    ours.send("stop")
    server.join()


if __name__ == "__main__":
    main()
