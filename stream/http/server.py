"""An ASGI application on uvicorn, in a thread of its own, with limits on connections and their time."""

import asyncio
import ipaddress
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from taskmix.state.errors import InputError

from .options import IDLE_SECONDS, MAX_CONNECTIONS, HttpOptions

STOP_SECONDS = 3  # for requests under way

_FULL = (
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-type: application/json\r\n\r\n"
    b'{"error":"too many connections are open: reuse them, or run more processes","reason":"busy"}'
)


class _Connection(H11Protocol):
    """uvicorn itself waits for ever for a client that sends its headers, or reads our reply, too slowly."""

    seconds: float  # from one reply to the next
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._restart_timer()
        if len(self.connections) > MAX_CONNECTIONS:
            transport.write(_FULL)
            transport.close()

    def on_response_complete(self) -> None:
        self._restart_timer()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)

    def _restart_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self.loop.call_later(self.seconds, self.transport.abort)


@contextmanager
def serve_on(app: ASGIApp, listener: socket.socket, timeout_seconds: float) -> Iterator[str]:
    """In the background. Yields the base URL."""

    class Connection(_Connection):
        seconds = IDLE_SECONDS + timeout_seconds

    # Any stranger could fill the log with its warnings about malformed requests.
    logging.getLogger("uvicorn").setLevel(logging.ERROR)
    config = uvicorn.Config(
        app,
        http=Connection,
        ws="none",
        lifespan="off",
        workers=1,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=IDLE_SECONDS,
        timeout_graceful_shutdown=STOP_SECONDS,
    )
    with listener:
        host, port = listener.getsockname()[:2]
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
        thread.start()
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{port}"
        finally:
            server.should_exit = True
            thread.join(STOP_SECONDS + 1)


def serve_app(app: ASGIApp, options: HttpOptions, *, guarded: bool) -> AbstractContextManager[str]:
    """Only an app that is `guarded` may leave loopback."""
    host, port = options.http_host, options.http_port or 0
    try:
        places = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, address = min(places, key=lambda place: place[0] != socket.AF_INET)
        if not guarded and not ipaddress.ip_address(address[0]).is_loopback:
            raise InputError(
                f"--http-host {host} is open to other machines, so it needs a bearer token: "
                "set TASKMIX_HTTP_TOKEN, or give --http-token-file"
            )
        bound = socket.create_server(address, family=family)
        # asyncio turns Nagle's algorithm off only if the socket names its protocol. It would cost 40 ms.
        listener = socket.socket(family, kind, protocol, bound.detach())
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"can't serve predictions on {host} port {port}: {getattr(error, 'strerror', error)}. "
            "Choose another --http-port or --http-host"
        ) from None
    return serve_on(app, listener, options.http_timeout_seconds)
