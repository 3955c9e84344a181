"""The process: one thread for each role, started afresh after any failure, under a watchdog."""

import hashlib
import itertools
import logging
import os
import re
import secrets
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from kafka.errors import KafkaError

from taskmix.state.errors import InputError, Unreachable
from taskmix.state.model.kinds import Model
from taskmix.state.processes import keep_freed_memory
from taskmix.state.wording import one_line

from ...http.health import KAFKA, RESTORING, Health, Pulse, serve_routes
from ...http.metrics import Metrics
from ...http.options import HttpOptions
from ...records.control import RENEW_SECONDS, stall_note
from ...settings import Settings
from ...wire.events.registry import Registry
from ...worker.worker import SLICE_BYTES
from ..compat.producing import BatchTooLarge
from ..connection import Connection
from ..failures import denial
from ..topic_setup import LEAST_ROOM
from ..transactions import write_alone
from .api_loop import follow, serve_api
from .options import ServeOptions
from .session import Context, Session, StartAfresh, Stopped, TopicsChanged
from .trainer_loop import run_trainer
from .worker_loop import WorkerLoop

log = logging.getLogger(__name__)

TICK_SECONDS = 0.1
STOP_SECONDS = 15  # to commit and save; within the 30 s after which most supervisors kill
RETRY_SECONDS = (0.1, 5.0)  # the first wait after a failure, and the longest
STALL_SECONDS, NOTE_SECONDS = 1.0, 5.0  # between looks for stalls, and for Kafka to take a note of them


class Outage:
    """It is logged once, and lasts until every loop that lost Kafka has it back."""

    def __init__(self) -> None:
        self._away, self._lock = set[str](), threading.Lock()

    def begin(self, role: str, error: Unreachable) -> None:
        with self._lock:
            if not self._away:
                log.warning("%s. Retrying until it answers", error)
            self._away.add(role)

    def end(self, role: str, bootstrap: str) -> None:
        with self._lock:
            if self._away == {role}:
                log.info("Connected to Kafka at %s", bootstrap)
            self._away.discard(role)


class _Loop(threading.Thread):
    """Runs `work` in one session after another. A failed session leaves only what it committed."""

    def __init__(self, context: Context, work: Callable[[Session], None], outage: Outage) -> None:
        super().__init__(name=context.role, daemon=True)
        self.context, self._work, self._outage = context, work, outage
        self.connected = self._has_connected = False
        self.refusal: InputError | None = None

    def run(self) -> None:
        context, wait = self.context, RETRY_SECONDS[0]
        while not context.stop.is_set():
            start = time.monotonic()
            with ExitStack() as cleanup:
                try:
                    with suppress(Stopped):
                        self._work(self._connect(cleanup))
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
        self.context.pulse.waiting_for = RESTORING
        self._outage.end(self.name, self.context.connection.bootstrap)
        return session

    def _report(self, error: Exception) -> None:
        context, role = self.context, self.context.role
        if self.connected:
            context.metrics["restarts_total"].labels(role).inc()
        if isinstance(error, Unreachable):
            self._outage.begin(role, error)
            return
        if isinstance(error, BatchTooLarge):
            context.guessed_room[error.topic] = max(error.size // 2, LEAST_ROOM)
        cause = one_line(str(error) if isinstance(error, InputError | StartAfresh) else repr(error))
        # Offsets and times differ from one try to the next.
        context.pulse.fail(cause, cause if isinstance(error, TopicsChanged) else re.sub(r"\d+", "", cause))
        if isinstance(error, InputError) and self._has_connected and not self.connected:
            # The same options worked before, so the cluster has changed, and may be put right.
            log.error("The %s can't resume: %s", role, error)
        elif isinstance(error, InputError):
            self.refusal = error
            context.stop.set()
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
    roles = ["worker", "trainer"] if options.role == "all" else [options.role]
    pulses = {role: Pulse() for role in ([*roles, "api"] if http else roles)}
    health = Health(pulses, options.watchdog_seconds, options.session_seconds, options.stall_seconds)
    metrics, stop, outage = Metrics(), threading.Event(), Outage()
    metrics.show_health(health)
    context = partial(Context, connection, settings, options, initial, registry, metrics, pulses, stop)
    work = {"worker": lambda session: WorkerLoop(session).run(), "trainer": run_trainer}
    keep_freed_memory(4 * SLICE_BYTES)
    with ExitStack() as stack:
        signals = stack.enter_context(_caught_signals())
        url = stack.enter_context(
            serve_routes(options.metrics_host, options.metrics_port, metrics.registry, health)
        )
        starting = f"{' and the '.join(pulses)}, for Kafka at {connection.bootstrap}"
        log.info("Starting the %s. Metrics are at %s/metrics", starting, url)
        if http:
            _, replica = stack.enter_context(serve_api(http, metrics))
            work["api"] = partial(follow, replica=replica)
        names = {role: stack.enter_context(identity(Path(options.state_dir), role)) for role in pulses}
        loops = [_Loop(context(role, name), work[role], outage) for role, name in names.items()]
        for loop in loops:
            loop.start()
        reporting = partial(_report_stalls, loops[0].context, health)
        threading.Thread(target=reporting, name="stalls", daemon=True).start()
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


def _report_stalls(context: Context, health: Health) -> None:
    """To the log and to `taskmix status`, from a thread that no stalled loop holds up."""
    logged, noted, noted_at = set[str](), set[str](), 0.0
    while not context.stop.wait(STALL_SECONDS):
        stalls = health.stalls()
        kinds = {stall.kind for stall in stalls}
        for stall in stalls:
            if stall.kind not in logged:
                log.error("STALLED: %s", stall.cause)
        if logged and not kinds:
            log.info("The stall is over")
        logged = kinds
        if kinds != noted or (kinds and time.monotonic() - noted_at > RENEW_SECONDS):
            note = stall_note(context.name, [stall.cause for stall in stalls])
            try:
                write_alone(context.connection, note, NOTE_SECONDS)
                noted, noted_at = kinds, time.monotonic()
            except (InputError, KafkaError) as error:
                log.debug("Can't leave a note of the stall: %s", error)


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


@contextmanager
def identity(folder: Path, role: str) -> Iterator[str]:
    """A name that no running process has, and that this one's successor takes over.

    Kafka would wait for a killed process until its session and its transaction time out. A successor with the
    same name ends both at once. Processes that share a folder each lock a file of their own.
    """
    import fcntl  # here, since Windows has none

    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for slot in itertools.count():
                file = stack.enter_context((folder / f"{role}-{slot}.id").open("a+b", buffering=0))
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
            file.seek(0)
            if not (token := file.read(64)):  # any bytes will do, so the file has no format to go wrong
                file.write(token := secrets.token_hex(16).encode())
            # The place is part of the name, so that a copy of the folder makes no twin.
            seed = f"{socket.gethostname()} {Path(file.name).resolve()} ".encode() + token
        except OSError as error:
            log.warning(
                "can't keep the %s's identity in %r (%s): after a crash, work resumes only when its session "
                "has timed out. Give a writable --state-dir",
                *(role, str(folder), error.strerror),
            )
            seed = secrets.token_bytes()
        yield f"{role}-{hashlib.sha256(seed).hexdigest()[:16]}"
