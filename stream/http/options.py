"""The options of the HTTP API, and its limits."""

from __future__ import annotations

from dataclasses import dataclass

from taskmix.state.options import Options, option

MAX_BODY_BYTES = 2**20
MAX_EVENTS = 1_000  # in a list
MAX_CONNECTIONS = 512  # half the usual limit on open files, which Kafka's sockets share
IDLE_SECONDS = 5  # a connection is kept open this long for another request


@dataclass(frozen=True)
class HttpOptions(Options):
    """Where predictions are served over HTTP, and to whom."""

    http_port: int | None = option(
        None, "Serve predictions over HTTP on this port; 0 takes a free one.", low=0, high=65_535
    )
    http_host: str = option("127.0.0.1", "Their address. Any but loopback needs a token.")
    http_token_file: str | None = option(
        None, "File with the bearer token that every request must have. Or set TASKMIX_HTTP_TOKEN."
    )
    http_timeout_seconds: float = option(
        10.0, "A request must arrive, and get its turn, within this time.", low=0.1, high=600
    )
