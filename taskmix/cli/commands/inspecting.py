"""The commands that look at a running service."""

from __future__ import annotations

import json
import logging
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from typing import Any

import click
import msgspec

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import command, flag
from taskmix.cli.stderr import progress
from taskmix.reports.accuracy import Replies, audit, describe
from taskmix.reports.status import rows, scrape, summarise
from taskmix.state.storage.model_file import decode_model
from taskmix.state.wording import one_line
from taskmix.stream.kafka.client.client import predictions_in
from taskmix.stream.kafka.client.orders import published, read_history, served_fields
from taskmix.stream.kafka.client.status import served_replies, survey
from taskmix.stream.kafka.client.tail import NoSuchTopic, Tail
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.service.options import milliseconds_of
from taskmix.stream.records.follower import VERSIONS_KEPT, Follower
from taskmix.stream.records.topics import Record, Topic
from taskmix.stream.wire.batching import as_text
from taskmix.stream.wire.deadletters import read_dead_letter

log = logging.getLogger(__name__)

_WATCHED = (Topic.PREDICTIONS, Topic.ANOMALIES, Topic.MODELS, Topic.DEAD_LETTER)
_OF_A_LETTER = ("error", "reason", "topic", "partition", "offset", "index", "cut")
_MARGIN = 14  # of the status screen
_VERSION_ROW = "{:>7}  {:<20}  {:>5}  {:>8}  {:>9}  {:>8}"


@command
@click.argument("topic", type=click.Choice([topic.value for topic in _WATCHED]))
@flag("--from-beginning", "Start at the earliest record, and not at the next to come.", is_flag=True)
@flag("--so-far", "Print all that the topic holds now, and stop.", is_flag=True)
@flag("--count", "Stop after this many lines.", type=click.IntRange(min=0))
@connection_flags
def watch(topic: str, from_beginning: bool, so_far: bool, count: int | None, connection: Connection) -> None:
    """Print a topic as JSON lines, until Ctrl-C: one line for each reply, model or dead letter."""
    chosen, tail, is_new = Topic(topic), None, False
    with suppress(KeyboardInterrupt):
        while tail is None:
            try:
                tail = Tail(connection, chosen)
            except NoSuchTopic as error:
                if so_far:
                    raise
                if not is_new:
                    log.warning("%s. Waiting for it", error)
                is_new = True
                time.sleep(0.5)
        with tail:
            if not (from_beginning or so_far or is_new):
                tail.seek(tail.ends())
                log.info(
                    "Waiting for new records on %s; --from-beginning shows all", connection.topic(chosen)
                )
            for line in islice(_lines(chosen, tail.latest() if so_far else _follow(tail)), count):
                sys.stdout.buffer.write(line + b"\n")
            sys.stdout.buffer.flush()


def _lines(topic: Topic, records: Iterable[Record]) -> Iterator[bytes]:
    follower = Follower()
    for record in records:
        if topic is Topic.DEAD_LETTER:
            letter = read_dead_letter(record)
            fields = {name: getattr(letter, name) for name in _OF_A_LETTER}
            key = None if letter.key is None else letter.key.decode(errors="backslashreplace")
            value = None if letter.value is None else as_text(letter.value)
            yield json.dumps(fields | {"key": key, "value": value}).encode()
        elif topic is not Topic.MODELS:
            yield from map(msgspec.json.encode, predictions_in(record))
        elif (model := follower.follow(record)) and (known := follower.versions.get(model.version)):
            yield b" ".join(known.data.splitlines())


def _follow(tail: Tail) -> Iterator[Record]:
    while True:
        yield from tail.poll()
        sys.stdout.buffer.flush()


@command
@flag(
    "--metrics",
    "The metrics port of a `taskmix serve`, to add live error and coverage. May be repeated.",
    multiple=True,
    metavar="HOST:PORT",
)
@flag("--seconds", "Measure the rates over this long.", type=click.FloatRange(0.01, 3600), default=2.0)
@flag("--json", "Print one JSON object.", "as_json", is_flag=True)
@connection_flags
def status(metrics: Sequence[str], seconds: float, as_json: bool, connection: Connection) -> None:
    """Show lag, rates, the model and its health."""
    counters = scrape(metrics)
    found = summarise(survey(connection, seconds), counters)
    if as_json:
        click.echo(json.dumps(found))
        return
    _show("Service", f"{connection.prefix} on {connection.bootstrap}")
    for heading, text in rows(found):
        _show(heading, text)
    if not metrics:
        _show("Live error", "add --metrics HOST:PORT to see it")
    for number, problem in enumerate(found["problems"]):
        _show("" if number else "Health", problem, "yellow")
    if not found["problems"]:
        _show("Health", "good", "green")


def _show(heading: str, text: str, colour: str | None = None) -> None:
    lines = textwrap.wrap(text, max(shutil.get_terminal_size((120, 0)).columns - _MARGIN - 2, 40))
    body = ("\n" + " " * (_MARGIN + 2)).join(lines)
    click.echo(click.style(heading.ljust(_MARGIN), bold=True) + click.style(body, fg=colour))


@command
@flag("--by", "Break it down by a field of the service's --keep, component or task_id.", metavar="FIELD")
@flag("--since", "Only labels that were answered from this time on, or since 36h or 7d ago.", metavar="TIME")
@flag("--against", "Compare with a second service, on the events that both served.", metavar="PREFIX")
@flag("--json", "Print one JSON object.", "as_json", is_flag=True)
@connection_flags
def accuracy(
    by: str | None, since: str | None, against: str | None, as_json: bool, connection: Connection
) -> None:
    """Measure the predictions that events were given at the time against their latest labels."""
    since_ms = milliseconds_of(since, "since") if since else None
    services = [connection, *([replace(connection, prefix=against)] if against else [])]
    tasks = [served_fields(each).roles.get("task") for each in services if against]

    def replies(service: Connection) -> Replies:
        with progress(f"Reading {service.topic(Topic.PREDICTIONS)}") as bar:
            yield from served_replies(service, since_ms, bar.update)

    found, *others = audit(list(map(replies, services)), by, same_tasks=tasks[:1] == tasks[1:])
    found |= {"against": {"prefix": against} | others[0]} if others else {}
    if as_json:
        click.echo(json.dumps(found))
    elif found["overall"]["events"]:
        click.echo("\n".join(describe(found, by)))
    else:
        when = f"since {one_line(since)}" if since else "yet"
        click.echo(f"No event has both a label and a prediction{' from each service' * bool(against)} {when}")


@command
@click.argument("version", type=int, required=False)
@flag("--json", "List the versions as JSON lines.", "as_json", is_flag=True)
@connection_flags
def models(version: int | None, as_json: bool, connection: Connection) -> None:
    """List the recent model versions, or print one VERSION as a model file."""
    history = read_history(connection, VERSIONS_KEPT)
    if version is not None:
        click.echo(published(history, version).data)
        return
    versions = [_version(history, number) for number in sorted(history.versions)]
    if not versions:
        log.info("No model has been published yet: the first comes once enough tasks have been sent")
    elif not as_json:
        click.echo(_VERSION_ROW.format("version", "published", "kinds", "features", "tasks", "outliers"))
    for row in versions:
        click.echo(json.dumps(row) if as_json else _version_line(row))


def _version(history: Follower, version: int) -> dict[str, Any]:
    data, timestamp = history.versions[version]
    model, current = decode_model(data), version == max(history.versions)
    return {
        "version": version,
        "published": datetime.fromtimestamp(timestamp / 1000, UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "kinds": model.kinds,
        "features": model.features,
        "tasks": model.training.tasks,
        "outlier_share": model.outlier_share,
        "unexplained": model.unexplained_ids,
        "quarantined": [entry.id for entry in model.in_quarantine],
        "current": current,
        "held_from": history.ledger.held if current else None,
    }


def _version_line(row: dict[str, Any]) -> str:
    notes = ["current"] if row["current"] else []
    if row["held_from"] is not None:
        notes.append(f"held: a rollback to {row['held_from']}")
    for mark in filter(row.get, ("unexplained", "quarantined")):
        notes.append(f"{mark}: {' '.join(map(str, row[mark]))}")
    cells = [row[name] for name in ("version", "published", "kinds", "features")]
    line = _VERSION_ROW.format(*cells, f"{row['tasks']:,}", f"{row['outlier_share']:.1%}")
    return f"{line}  {', '.join(notes)}".rstrip()
