"""Serve the HTTP API from a replica that follows the models and the whole changelog, in no group."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from taskmix.state.errors import InputError

from ...http.api import application
from ...http.metrics import Metrics
from ...http.options import HttpOptions
from ...http.replica import Replica
from ...http.server import serve_app
from ...records.topics import Record, Topic
from ...worker.worker import Worker
from ..security import read_secret
from .feed import Feed
from .session import Session

log = logging.getLogger(__name__)

IDLE_SECONDS = 0.1  # how soon a new model, or a signal to stop, is noticed
POLL_RECORDS = 512  # requests wait while these are applied


@contextmanager
def serve_api(options: HttpOptions, metrics: Metrics) -> Iterator[tuple[str, Replica]]:
    """The port opens at once. It answers 503 until `follow` has given the replica a worker."""
    token = read_secret("http_token", None, options.http_token_file)
    if token is not None and not re.fullmatch(r"[!-~]+", token):
        raise InputError(
            "the HTTP token is empty, or can't stand in a header: use ASCII without spaces, "
            "as from `openssl rand -hex 32`"
        )
    replica = Replica()
    app = application(replica, token, options.http_timeout_seconds, metrics)
    with serve_app(app, options, guarded=bool(token)) as url:
        log.info("Predictions are at %s/v1/predict", url)
        yield url, replica


def follow(session: Session, replica: Replica) -> None:
    """The worker of an earlier session goes on answering until this one's has caught up."""
    worker = Worker(session.context.settings)

    def restore(records: list[Record]) -> None:
        if records:
            with replica.lock:
                for record in records:
                    worker.restore(record)

    exchange = worker.events.exchanging if worker.events else None
    feed = Feed(session, worker.follower, worker.follow, exchange, replica.lock)
    session.guard(partitions := session.partitions(Topic.CHANGELOG))
    reader = session.reader(dict.fromkeys(partitions))
    for records in session.read_to_end(reader, partitions):
        restore(records)
    feed.start()
    feed.catch_up()
    replica.worker, session.pulse.waiting_for = worker, None
    while session.running():
        restore(reader.poll(IDLE_SECONDS, POLL_RECORDS))
        feed.poll()
        session.look_out(reader)
