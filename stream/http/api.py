"""The routes of the HTTP API: who may ask, how much and how slowly, and what each refusal looks like."""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from hmac import compare_digest
from typing import TypeVar

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..wire.codec import JSON, codec_of
from ..wire.refusals import Reason, Refusal, too_large
from ..worker.worker import Worker
from . import replica as answers
from .metrics import Metrics
from .openapi import openapi
from .options import MAX_BODY_BYTES
from .replica import Asked, Missing, Replica

T = TypeVar("T")

# More is answered in a thread, so that other requests can arrive meanwhile. Less is not worth the trip.
INLINE_BYTES = 16_384

_STATUSES = {Reason.EMPTY: 400, Reason.UNDECODABLE: 400, Reason.TOO_LARGE: 413, Reason.INTERNAL: 500}
_REASONS = {401: "token", 404: "not_found", 405: "method", 408: "too_slow", 415: "encoding", 503: "busy"}
_ROUTES = "use POST /v1/predict, or GET /v1/tasks/{id}[/forecast?horizon=N], /v1/model or /openapi.json"
_RETRY = {"Retry-After": "1"}


def application(replica: Replica, token: str | None, seconds: float, metrics: Metrics) -> Starlette:
    """A request has `seconds` to send its body, and as long again to be answered."""
    api = _Api(replica, seconds)
    document = cache(lambda: JSON.encode(openapi(guarded=bool(token))))
    app = Starlette(
        routes=[
            Route("/v1/predict", api.predict, methods=["POST"]),
            Route("/v1/tasks/{id:path}", api.task),
            Route("/v1/model", api.model),
            Route("/openapi.json", lambda _: _reply(document())),
        ],
        middleware=[Middleware(_Gate, token=token, metrics=metrics)],
        exception_handlers=dict.fromkeys((Refusal, Missing, HTTPException, Exception), _explain),
    )
    app.router.redirect_slashes = False
    return app


class _Api:
    def __init__(self, replica: Replica, seconds: float) -> None:
        self._replica, self._seconds = replica, seconds
        self._thread = ThreadPoolExecutor(1, "answers")
        # The requests that arrive in one turn of the event loop are answered in one round.
        self._waiting: list[Asked] = []
        self._round: asyncio.Task[list[bytes | Refusal]]

    async def predict(self, request: Request) -> Response:
        body = await self._body(request)
        if request.headers.get("content-encoding", "identity") != "identity" or body.startswith(b"\0"):
            raise HTTPException(415, "the body is compressed, or framed for a registry: send JSON or msgpack")
        query: Mapping[str, str] = request.query_params if request.scope["query_string"] else {}
        # A CloudEvent's attributes have a hyphen here, and an underscore on Kafka.
        headers = [
            (f"ce_{name[3:].decode()}", value) for name, value in request.headers.raw if name[:3] == b"ce-"
        ]
        place, explains = len(self._waiting), query.get("explain", "0").lower() not in ("0", "false")
        self._waiting.append(Asked(body, query.get("key"), headers, explains))
        if place == 0:
            self._round = asyncio.create_task(self._answer_waiting())
        if isinstance(result := (await self._round)[place], Refusal):
            raise result
        return _reply(result)

    async def task(self, request: Request) -> Response:
        """An id may itself end in /forecast, so only a horizon makes that the other route."""
        task_id, query = request.path_params["id"], request.query_params
        question = partial(answers.task, task_id=task_id)
        if task_id.endswith("/forecast") and "horizon" in query:
            question = partial(answers.forecast, task_id=task_id.removesuffix("/forecast"), query=query)
        return _reply(await self._ask(question))

    async def model(self, request: Request) -> Response:
        return _reply(await self._ask(answers.model))

    async def _answer_waiting(self) -> list[bytes | Refusal]:
        waiting, self._waiting = self._waiting, []
        size = sum(len(asked.body) for asked in waiting)
        deadline = time.monotonic() + self._seconds
        return await self._ask(partial(answers.predict, requests=waiting, deadline=deadline), size)

    async def _body(self, request: Request) -> bytes:
        body, size = bytearray(), int(request.headers.get("content-length", 0))
        try:
            if size <= MAX_BODY_BYTES:
                async with asyncio.timeout(self._seconds):
                    async for chunk in request.stream():
                        body += chunk
                        if (size := len(body)) > MAX_BODY_BYTES:
                            break
        except (TimeoutError, ClientDisconnect):
            problem = f"the body did not arrive in {self._seconds:g} s: send all that Content-Length promises"
            raise HTTPException(408, problem, {"Connection": "close"}) from None
        if size > MAX_BODY_BYTES:
            raise too_large("bytes in a body", size, MAX_BODY_BYTES, "send several requests")
        return bytes(body)

    async def _ask(self, question: Callable[[Worker, float], T], size: int = 0) -> T:
        lock, worker = self._replica.lock, self._replica.worker
        if worker is None:
            problem = "the models and tasks are still being read from Kafka: try again"
            raise HTTPException(503, problem, _RETRY)

        def in_turn() -> T:
            with lock:
                return question(worker, time.time())

        try:
            if size <= INLINE_BYTES and lock.acquire(blocking=False):
                try:
                    return question(worker, time.time())
                finally:
                    lock.release()
            async with asyncio.timeout(self._seconds):
                return await asyncio.wrap_future(self._thread.submit(in_turn))
        except TimeoutError:
            problem = f"there was no answer in {self._seconds:g} s: ask less at a time, or run more processes"
            raise HTTPException(503, problem, _RETRY) from None


class _Gate:
    """Checks the token, counts each request, and sees to it that a refusal can be read."""

    def __init__(self, app: ASGIApp, token: str | None, metrics: Metrics) -> None:
        self._app, self._token, self._metrics = app, token and token.encode(), metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start, status, unread = time.perf_counter(), 500, True

        async def read() -> Message:
            nonlocal unread
            message = await receive()
            unread = message.get("more_body", False)
            return message

        async def write(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            if "body" in message and unread and status >= 400 and status != 408:
                # If we closed on a client that is still sending, it would see a broken pipe, and no reply.
                await send({**message, "more_body": True})
                while unread:
                    await read()
                message = {"type": "http.response.body"}
            await send(message)

        try:
            if self._admits(scope):
                await self._app(scope, read, write)
            else:
                problem = "the token is missing or wrong: send the header Authorization: Bearer TOKEN"
                await _error(401, problem, headers={"WWW-Authenticate": "Bearer"})(scope, read, write)
        finally:
            self._metrics["http_requests_total"].labels(f"{status // 100}xx").inc()
            self._metrics["http_request_seconds"].observe(time.perf_counter() - start)

    def _admits(self, scope: Scope) -> bool:
        if not self._token:
            return True
        given = next((value for name, value in scope["headers"] if name == b"authorization"), b"")
        scheme, _, token = given.partition(b" ")
        return scheme.lower() == b"bearer" and compare_digest(token.strip(), self._token)


def _reply(body: bytes, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    headers = {"X-Content-Type-Options": "nosniff", **(headers or {})}
    return Response(body, status, headers, f"application/{codec_of(body).name}")


def _error(status: int, problem: str, reason: str = "", headers: dict[str, str] | None = None) -> Response:
    return _reply(JSON.encode({"error": problem, "reason": reason or _REASONS[status]}), status, headers)


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, Refusal):
        return _error(_STATUSES.get(error.reason, 422), str(error), error.reason)
    if isinstance(error, Missing):
        return _error(404, str(error))
    if isinstance(error, HTTPException):
        routing = error.status_code in (404, 405)
        problem = f"there is no such route, or not for this method: {_ROUTES}" if routing else error.detail
        return _error(error.status_code, problem, headers=dict(error.headers or {}))
    return _error(500, "the request could not be answered: report the log as a bug", Reason.INTERNAL)
