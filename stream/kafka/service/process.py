"""The process: one thread for each role, started afresh after any failure, under a watchdog."""

from __future__ import annotations

import logging
import os
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from kafka.errors import KafkaError

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.model.kinds import Model
from taskmix.state.processes import keep_freed_memory
from taskmix.state.wording import one_line

from ...http.health import KAFKA, Health, Pulse, serve_routes
from ...http.metrics import Metrics
from ...http.options import HttpOptions
from ...settings import Settings
from ...wire.events.registry import Registry
from ...worker.worker import SLICE_BYTES
from ..compat.producing import BatchTooLarge
from ..connection import Connection
from ..failures import denial
from ..layouts import FRAMING_BYTES, LEAST_MESSAGE_BYTES
from .membership import OutOfContact, StartAfresh, TopicsChanged
from .options import ServeOptions
from .process_name import identity
from .session import Context, Session, Stopped
from .stall_notes import report_stalls
from .trainer_loop import run_trainer
from .worker_loop import WorkerLoop

log = logging.getLogger(__name__)

TICK_SECONDS = 0.1
STOP_SECONDS = 15  # to commit and save; within the 30 s after which most supervisors kill
RETRY_SECONDS = (0.1, 5.0)  # the first wait after a failure, and the longest


class _Loop(threading.Thread):
    """Runs `work` in one session after another. A failed session leaves only what it committed."""

    def __init__(self, context: Context, work: Callable[[Session], None], outage: threading.Lock) -> None:
        super().__init__(name=context.role, daemon=True)
        self.context, self._work = context, work
        self._outage = outage  # held by the loop that has reported Kafka's absence
        self._reported = self._has_connected = False
        self.connected = False
        self.refusal: InputError | None = None

    def run(self) -> None:
        context, wait = self.context, RETRY_SECONDS[0]
        while not context.stop.is_set():
            start = time.monotonic()
            with ExitStack() as cleanup:
                try:
                    self._work(self._connect(cleanup))
                except Stopped:
                    pass
                except Exception as error:
                    self._report(denial(error) or error)
                context.pulse.waiting_for = KAFKA
            self.connected = False
            wait = RETRY_SECONDS[0] if time.monotonic() - start > RETRY_SECONDS[1] else wait
            context.pulse.beat()
            context.stop.wait(wait)
            wait = min(2 * wait, RETRY_SECONDS[1])

    def _connect(self, cleanup: ExitStack) -> Session:
        self.context.pulse.beat()
        session = Session(self.context, cleanup)
        self.connected = self._has_connected = True
        self.context.pulse.waiting_for = "its state to be restored"
        if self._reported:
            self._reported = False
            self._outage.release()
            log.info("Connected to Kafka at %s", self.context.connection.bootstrap)
        return session

    def _report(self, error: Exception) -> None:
        role = self.context.role
        if self.connected:
            self.context.metrics.restarts.labels(role).inc()
        if isinstance(error, BatchTooLarge):
            self.context.guessed_room[error.topic] = max(error.size // 2, LEAST_MESSAGE_BYTES - FRAMING_BYTES)
        if not isinstance(error, Unreachable | OutOfContact):
            cause = one_line(str(error) if isinstance(error, InputError | StartAfresh) else repr(error))
            # Offsets and times differ from one try to the next.
            self.context.pulse.fail(
                cause, cause if isinstance(error, TopicsChanged) else re.sub(r"\d+", "", cause)
            )
        if isinstance(error, Unreachable | OutOfContact):
            if self._outage.acquire(blocking=False):
                self._reported = True
                log.warning("%s. Retrying until it answers", error)
        elif isinstance(error, InputError) and self._has_connected and not self.connected:
            # The same options worked before, so the cluster has changed, and may be put right.
            log.error("The %s can't resume: %s", role, error)
        elif isinstance(error, InputError):
            self.refusal = error
            self.context.stop.set()
        elif isinstance(error, StartAfresh | KafkaError):
            log.warning("The %s goes back to its last commit: %s", role, error)
        else:
            log.error("The %s failed, and goes back to its last commit", role, exc_info=error)


def run_service(
    connection: Connection,
    settings: Settings,
    options: ServeOptions,
    initial: Model | None = None,
    registry: Registry | None = None,
    http: HttpOptions | None = None,
) -> None:
    """Serve until SIGTERM or SIGINT. Raises `InputError` for a fault that retrying can't mend."""
    roles: tuple[str, ...] = ("worker", "trainer") if options.role == "all" else (options.role,)
    if http and "api" not in roles:
        roles = (*roles, "api")
    pulses = {role: Pulse() for role in roles}
    health, metrics = (
        Health(pulses, options.watchdog_seconds, options.session_seconds, options.stall_seconds),
        Metrics(),
    )
    metrics.ready.set_function(lambda: not health.unready())
    metrics.show_stalls(health.stalls)
    stop, outage = threading.Event(), threading.Lock()

    def answer(session: Session) -> None:
        WorkerLoop(session, settings, lambda: bool(initial and pulses["trainer"].waiting_for)).run()

    work = {"worker": answer, "trainer": lambda session: run_trainer(session, settings, initial)}
    keep_freed_memory(4 * SLICE_BYTES)
    with ExitStack() as stack:
        signals = stack.enter_context(_caught_signals())
        url = stack.enter_context(
            serve_routes(options.metrics_host, options.metrics_port, metrics.registry, health)
        )
        log.info(
            "Starting the %s, for Kafka at %s. Metrics are at %s/metrics",
            " and the ".join(roles),
            connection.bootstrap,
            url,
        )
        if http:
            from .api_loop import follow, serve_api

            _, replica = stack.enter_context(serve_api(http, metrics))
            work["api"] = lambda session: follow(session, settings, replica)
        loops = []
        for role in roles:
            name = stack.enter_context(identity(Path(options.state_dir), role))
            context = Context(
                role,
                name,
                connection,
                options,
                metrics,
                pulses[role],
                stop,
                events=settings.events,
                registry=registry,
            )
            loops.append(_Loop(context, work[role], outage))
            loops[-1].start()
        reporting = (connection, loops[0].context.name, health, stop)
        threading.Thread(target=report_stalls, args=reporting, name="stalls", daemon=True).start()
        while not signals and not stop.is_set():
            _watch(health, loops)
        stop.set()
        _await_end(loops, signals)
    for loop in loops:
        if loop.refusal:
            raise loop.refusal
    log.info("Stopped")


def _watch(health: Health, loops: list[_Loop]) -> None:
    """One tick of the watchdog. A stuck thread can't be ended, so the whole process is."""
    time.sleep(TICK_SECONDS)
    health.tick(TICK_SECONDS)
    ended = [loop for loop in loops if not loop.is_alive() and not loop.context.stop.is_set()]
    if faults := health.stuck() + [f"the {loop.name} has ended" for loop in ended]:
        log.critical("Exiting, because %s. All committed work is safe", " and ".join(faults))
        os._exit(1)


def _await_end(loops: list[_Loop], signals: list[int]) -> None:
    """A loop that is still trying to connect has nothing to finish. A second signal ends the wait."""
    deadline = time.monotonic() + STOP_SECONDS
    while busy := [loop for loop in loops if loop.connected and loop.is_alive()]:
        if len(signals) > 1 or time.monotonic() > deadline:
            log.warning("Leaving before the %s has finished. All committed work is safe", busy[0].name)
            return
        busy[0].join(TICK_SECONDS)


@contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """The handler only takes a note: it may interrupt code that holds any lock."""
    caught: list[int] = []
    numbers = (signal.SIGTERM, signal.SIGINT)
    before = [signal.signal(number, lambda number, _: caught.append(number)) for number in numbers]
    try:
        yield caught
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
