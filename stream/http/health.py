"""Whether the service's loops are alive and ready, and the HTTP routes that tell."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import NamedTuple

from prometheus_client import CollectorRegistry, generate_latest
from starlette.responses import PlainTextResponse
from starlette.types import Receive, Scope, Send

from taskmix.state.errors import InputError

from .server import serve_on

_METRICS = "text/plain; version=0.0.4; charset=utf-8"
PROBE_SECONDS = 5  # for a probe or a scrape to arrive and be read

KAFKA, GROUP, RESTORING = "Kafka", "its group", "its state to be restored"  # what any loop may wait for

STALLS = ("open_transaction", "failure", "outage", "stuck")
REPEATS = 3  # failures, before they count as a stall
CALM_SECONDS = 10  # the least time without a failure that ends its run


class Stall(NamedTuple):
    kind: str  # one of STALLS
    cause: str


class _Run(NamedTuple):
    """A failure that comes again and again. Times are on its pulse's clock."""

    cause: str
    times: int
    first: float
    last: float
    gap: float  # before the last


@dataclass
class Pulse:
    """What one loop tells of itself."""

    waiting_for: str | None = KAFKA  # None when it is ready
    silent_seconds: float = 0.0
    joining_seconds: float = 0.0  # over all its attempts since it was last ready
    clock: float = 0.0  # the watchdog's ticks
    blocked: Stall | None = None  # while input waits in vain
    failures: dict[str, _Run] = field(default_factory=dict)

    def beat(self) -> None:
        self.silent_seconds = 0.0

    def fail(self, cause: str, likeness: str) -> None:
        """Failures with the same `likeness` make a run, unless two minutes pass between them."""
        now = self.clock
        runs = {key: run for key, run in self.failures.items() if now - run.last < 120}
        run = runs.get(likeness, _Run(cause, 0, now, now, 0))
        self.failures = runs | {likeness: _Run(cause, run.times + 1, run.first, now, now - run.last)}

    def repeating(self, seconds: float) -> Iterator[Stall]:
        """The runs that have lasted this long, and that have not missed their next failure."""
        for run in self.failures.values():
            goes_on = self.clock - run.last < max(2 * run.gap, CALM_SECONDS)
            if goes_on and run.times >= REPEATS and run.last - run.first >= seconds:
                yield Stall("failure", f"has failed {run.times} times in the same way: {run.cause}")


@dataclass(frozen=True)
class Health:
    pulses: Mapping[str, Pulse]  # by role
    watchdog_seconds: float
    session_seconds: float  # a sound join may wait this long for a member that died
    stall_seconds: float = 60.0

    def tick(self, seconds: float) -> None:
        """Silence is counted in the watchdog's own ticks, so a process that was suspended is not stuck."""
        for pulse in self.pulses.values():
            pulse.clock += seconds
            pulse.silent_seconds += seconds
            if pulse.waiting_for == GROUP:
                pulse.joining_seconds += seconds
            elif pulse.waiting_for is None:
                pulse.joining_seconds = 0.0

    def stuck(self, share: float = 1.0) -> list[str]:
        """The loops that have been silent, or outside their group, for this share of the watchdog's time."""
        limit = share * self.watchdog_seconds
        faults = []
        for role, pulse in self.pulses.items():
            if pulse.waiting_for == GROUP and pulse.joining_seconds > limit + self.session_seconds:
                faults.append(f"the {role} has not got into its group in {pulse.joining_seconds:.0f} s")
            elif pulse.silent_seconds > limit:
                faults.append(f"the {role} has made no progress for {pulse.silent_seconds:.0f} s")
        return faults

    def lifeless(self) -> list[str]:
        """The stalls that a restart may mend."""
        return self.stuck(share=0.5)  # so that a probe sees it before the watchdog ends the process

    def stalls(self) -> list[Stall]:
        found = [Stall("stuck", fault) for fault in self.lifeless()]
        for role, pulse in self.pulses.items():
            for stall in filter(None, [pulse.blocked, *pulse.repeating(self.stall_seconds)]):
                found.append(Stall(stall.kind, f"the {role} {stall.cause}"))
        return found

    def unhealthy(self) -> list[str]:
        return [stall.cause for stall in self.stalls()]

    def unready(self) -> list[str]:
        waits = {role: pulse.waiting_for for role, pulse in self.pulses.items()}
        return self.unhealthy() + [f"the {role} waits for {what}" for role, what in waits.items() if what]


def serve_routes(
    host: str, port: int, registry: CollectorRegistry, health: Health
) -> AbstractContextManager[str]:
    """Serve /metrics, /livez, /healthz and /readyz in the background. Yields their base URL."""
    checks = {"/livez": health.lifeless, "/healthz": health.unhealthy, "/readyz": health.unready}

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        reply = PlainTextResponse("ok\n")
        if scope["path"] == "/metrics":
            reply = PlainTextResponse(generate_latest(registry), media_type=_METRICS)
        elif scope["path"] not in checks:
            reply = PlainTextResponse("try /metrics, /healthz or /readyz\n", 404)
        elif faults := checks[scope["path"]]():
            reply = PlainTextResponse("".join(f"{fault}\n" for fault in faults), 503)
        await reply(scope, receive, send)

    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        takes_both = host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=takes_both)
    except OSError as error:
        raise InputError(
            f"can't serve metrics on {host} port {port}: {error.strerror}. "
            "Choose another --metrics-port or --metrics-host"
        ) from None
    return serve_on(app, listener, PROBE_SECONDS)
