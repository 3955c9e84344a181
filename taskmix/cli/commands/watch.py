"""`taskmix watch`."""

from __future__ import annotations

import json
import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice

import click
import msgspec

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.logs import log_flags
from taskmix.stream.kafka.client.client import predictions_in
from taskmix.stream.kafka.client.tail import NoSuchTopic, Tail
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.follower import Follower
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.wire.as_text import as_text
from taskmix.stream.wire.deadletters import read_dead_letter

log = logging.getLogger(__name__)


def _predictions(records: Iterable[Record]) -> Iterator[bytes]:
    return (msgspec.json.encode(prediction) for record in records for prediction in predictions_in(record))


def _models(records: Iterable[Record]) -> Iterator[bytes]:
    follower = Follower()
    for record in records:
        if (model := follower.follow(record)) and (published := follower.versions.get(model.version)):
            yield b" ".join(published.data.splitlines())


def _dead_letters(records: Iterable[Record]) -> Iterator[bytes]:
    for record in records:
        letter = read_dead_letter(record)
        fields = {name: getattr(letter, name) for name in ("error", "reason", "topic", "partition", "offset")}
        fields |= {
            "index": letter.index,
            "cut": letter.cut,
            "key": None if letter.key is None else letter.key.decode(errors="backslashreplace"),
            "value": None if letter.value is None else as_text(letter.value),
        }
        yield json.dumps(fields).encode()


_LINES = {
    Topic.PREDICTIONS: _predictions,
    Topic.ANOMALIES: _predictions,
    Topic.MODELS: _models,
    Topic.DEAD_LETTER: _dead_letters,
}


@click.command()
@click.argument("topic", type=click.Choice([topic.value for topic in _LINES]))
@flag("--from-beginning", is_flag=True, help="Start at the earliest record, and not at the next to come.")
@flag("--so-far", is_flag=True, help="Print all that the topic holds now, and stop.")
@flag("--count", type=click.IntRange(min=0), help="Stop after this many lines.")
@connection_flags
@log_flags
def watch(topic: str, from_beginning: bool, so_far: bool, count: int | None, connection: Connection) -> None:
    """Print a topic as JSON lines, until Ctrl-C: one line for each reply, model or dead letter."""
    chosen = Topic(topic)
    with suppress(KeyboardInterrupt):
        tail, is_new = (Tail(connection, chosen), False) if so_far else _await_topic(connection, chosen)
        with tail:
            if not (from_beginning or so_far or is_new):
                tail.seek(tail.ends())
                log.info(
                    "Waiting for new records on %s; --from-beginning shows all", connection.topic(chosen)
                )
            for line in islice(_LINES[chosen](tail.latest() if so_far else _follow(tail)), count):
                sys.stdout.buffer.write(line + b"\n")
            sys.stdout.buffer.flush()


def _await_topic(connection: Connection, topic: Topic) -> tuple[Tail, bool]:
    """Also says whether the topic had to be waited for."""
    waited = False
    while True:
        try:
            return Tail(connection, topic), waited
        except NoSuchTopic as error:
            if not waited:
                log.warning("%s. Waiting for it", error)
            waited = True
            time.sleep(0.5)


def _follow(tail: Tail) -> Iterator[Record]:
    while True:
        yield from tail.poll()
        sys.stdout.buffer.flush()
