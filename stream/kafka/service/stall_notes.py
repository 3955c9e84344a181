"""Tell the log and `taskmix status` of this process's stalls, from a thread that no stalled loop holds up."""

from __future__ import annotations

import logging
import threading
import time

from kafka.errors import KafkaError

from taskmix.state.errors import InputError

from ...http.health import Health
from ...records.stalls import RENEW_SECONDS, stall_note
from ..compat.producing import discard
from ..connection import Connection

log = logging.getLogger(__name__)

LOOK_SECONDS = 1.0
WRITE_MS = 5_000


def report_stalls(connection: Connection, name: str, health: Health, stop: threading.Event) -> None:
    logged: set[str] = set()
    noted: set[str] = set()
    noted_at = 0.0
    while not stop.wait(LOOK_SECONDS):
        stalls = health.stalls()
        kinds = {stall.kind for stall in stalls}
        for stall in stalls:
            if stall.kind not in logged:
                log.error("STALLED: %s", stall.cause)
        if logged and not kinds:
            log.info("The stall is over")
        logged = kinds
        is_due = kinds != noted or (kinds and time.monotonic() - noted_at > RENEW_SECONDS)
        if is_due and _write(connection, name, [stall.cause for stall in stalls]):
            noted, noted_at = kinds, time.monotonic()


def _write(connection: Connection, name: str, causes: list[str]) -> bool:
    note = stall_note(name, causes)
    try:
        producer = connection.producer(max_block_ms=WRITE_MS)
        try:
            sent = producer.send(connection.topic(note.topic), note.value, note.key, partition=note.partition)
            sent.get(WRITE_MS / 1000)
        finally:
            discard(producer, 0)
    except (InputError, KafkaError) as error:
        log.debug("Can't leave a note of the stall: %s", error)
        return False
    return True
