"""`taskmix send`."""

import logging
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from hashlib import blake2b, file_digest
from pathlib import Path

import click

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import command, flag, table_flags, wait_flag
from taskmix.cli.flags.settings import with_table_flags
from taskmix.cli.stderr import Progress, progress
from taskmix.files.messages import read_events, read_messages
from taskmix.files.models import load_model
from taskmix.files.options import TableOptions
from taskmix.files.source import open_source
from taskmix.state.errors import InputError, Unreachable
from taskmix.state.wording import count, quote_all
from taskmix.stream.kafka.client.client import Sender
from taskmix.stream.kafka.client.orders import await_workers, read_history, running, served_fields, settle
from taskmix.stream.kafka.client.tail import Tail, ends_of
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.topics import Topic
from taskmix.stream.settings import EventOptions
from taskmix.stream.wire.batching import PACKED_TASKS, Message, Poster, event_message
from taskmix.stream.wire.codec import Form
from taskmix.stream.wire.event_messages import ORIGIN_FORMAT, Origin, is_event, origin_of

log = logging.getLogger(__name__)

STARTING_SECONDS = 15  # how long a backfill waits for a first worker
NAMED_LINES = 10  # bad lines that get a warning of their own


@command
@click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@flag(
    "--like",
    "A model fitted to a table: turn this table's columns into features the same way.",
    type=click.Path(exists=True, dir_okay=False),
)
@flag(
    "--encoding",
    "Form of the messages. Packed is the fastest.",
    type=click.Choice([encoding.value for encoding in Form]),
    default="json",
)
@flag("--batch", f"Most tasks in one message. Default: 1, or {PACKED_TASKS} if packed.", type=int)
@flag("--events", "Each line or row of FILE is an event with named fields.", "as_events", is_flag=True)
@flag("--learn-only", "A backfill: the events are learned from, and get no replies.", is_flag=True)
@wait_flag(180.0, "Stop waiting for a backfill when the service makes no progress for this long.")
@table_flags
@connection_flags
def send(
    file: str,
    as_events: bool,
    learn_only: bool,
    wait_seconds: float,
    like: str | None,
    encoding: str,
    batch: int | None,
    table: TableOptions,
    connection: Connection,
) -> None:
    """Send the tasks or events of FILE to the service, and wait until Kafka has confirmed each.

    FILE is JSON Lines or a table, plain or gzipped; - is stdin. A line that is no valid task is sent too, and
    comes out as a dead letter. Events go to the service's own topic, not to its source; with --task, each
    has its task's id as its key.

    With --learn-only it also waits until the service has learned from them. The same file counts once,
    however often it is sent.
    """
    if learn_only and not as_events:
        raise InputError("--learn-only is for events: add --events")
    if as_events and (like or batch or encoding != Form.JSON):
        raise InputError("events are sent one by one, as they are: leave out --like, --encoding and --batch")
    poster, noun = Poster(encoding, batch), "event" if as_events else "task"
    letters = (ends_of(connection, Topic.DEAD_LETTER) or {}) if learn_only else {}
    with progress("Sending") as bar:
        if as_events:
            events = with_table_flags(EventOptions(), table)
            lines = read_events(source := open_source(file, bar.update), table, events)
            roles = served_fields(connection).roles
            _check_roles(events, roles)
            posted: Iterator[Message] = (event_message(line, value, events.task) for line, value in lines)
            if learn_only:
                posted = _as_backfill(posted, roles.get("target"), file, table)
        else:
            known = load_model(like).encoding if like else None
            lines, used = read_messages(source := open_source(file, bar.update), table, known)
            if like and used and not known:
                remedy = "give --like a model that was, or leave it out"
                raise InputError(f"{like} was not fitted to a table: {remedy}")
            posted = poster.post(lines)
        with Sender(connection) as sender:
            try:
                unsent = sender.send_all(_reported(posted, source.name, bar))
                sender.flush()
            except (InputError, KeyboardInterrupt):
                confirmed = count(sender.confirmed, noun)
                log.warning("Stopped early. Kafka had confirmed %s; more may have arrived", confirmed)
                raise
    click.echo(f"Sent {count(sender.confirmed, noun)} to {connection.topic(Topic.TASKS)}")
    if unsent:
        named = ", ".join(map(str, sorted(unsent)[:NAMED_LINES]))
        raise InputError(f"{source.name}: {len(unsent)} not sent (line {named}). {unsent[min(unsent)]}")
    if learn_only:
        _await_learning(connection, wait_seconds, letters, sender.confirmed)


def _as_backfill(
    messages: Iterator[Message], target: list[str] | None, file: str, table: TableOptions
) -> Iterator[Message]:
    """Warns at the end if no event named the target. Its name may be a path, or be spelt another way."""
    digest, has_target = "", False
    if file != "-" and Path(file).is_file():  # what comes through a pipe has no name to count once by
        with Path(file).open("rb") as content:
            reading = repr(replace(table, task=(), target=None, time=None)).encode()
            digest = file_digest(content, lambda: blake2b(reading, digest_size=12)).hexdigest()
    word = re.split(r"[\W_]+", target[0].lower(), flags=re.ASCII)[-1].encode() if target else b""
    for number, message in enumerate(messages):
        has_target = has_target or word in message.value.lower()
        origin = Origin(ORIGIN_FORMAT.version, quiet=True, backfill=(digest, number) if digest else None)
        yield message._replace(origin=origin)
    if target and not has_target:
        log.warning("No event has the service's target %s, so none teaches it anything", quote_all(target))


def _has_workers(connection: Connection, seconds: float) -> bool:
    """False too if the user would not wait for them."""
    deadline = time.monotonic() + min(seconds, STARTING_SECONDS)
    while time.monotonic() < deadline:
        with suppress(Unreachable):  # a new cluster has no coordinator of groups at first
            if running(connection)[0]:
                return True
        time.sleep(0.5)
    return bool(seconds and running(connection)[0])


def _await_learning(connection: Connection, seconds: float, letters: dict[int, int], sent: int) -> None:
    """`letters` is where the dead letters ended before the backfill."""
    if not _has_workers(connection, seconds):
        click.echo("They are not learned yet. `taskmix status` shows no lag once a service has read them")
        return
    with progress("Learning") as bar:
        if not await_workers(connection, seconds, bar.update):
            raise click.ClickException(
                f"the workers made no progress for {seconds:g} s, and the events wait: see `taskmix status`"
            )
        bar.describe("Refitting")
        is_refitted = running(connection)[1] and settle(connection, False, seconds)
    refused = 0
    with suppress(InputError), Tail(connection, Topic.DEAD_LETTER) as tail:
        refused = sum(is_event(record) and origin_of(record).quiet for record in tail.since(letters))
    advice = "see `taskmix watch dead-letter --so-far`"
    if refused >= sent > 0:
        raise InputError(f"every event of the backfill became a dead letter: {advice}")
    model = read_history(connection, 1).model if is_refitted else None
    refit = f"model version {model.version} is in use" if model else "no trainer has fitted a model to it yet"
    but = f" but for {count(refused, 'dead letter')} ({advice})" if refused else ""
    click.echo(f"The workers have learned the backfill{but}, and {refit}")


def _check_roles(events: EventOptions, roles: Mapping[str, list[str]]) -> None:
    """The service reads events by its own flags, so a field under another name would teach it nothing."""
    given = {"task": events.task, "target": [events.target], "time": [events.time]}
    for role, served in roles.items():
        names = [name for name in given.get(role, ()) if name]
        if names and served and names != served and not served[0].startswith("@"):
            raise InputError(
                f"--{role} is {quote_all(names)}, but the service reads {quote_all(served)}: "
                "give the file's field that name, and use it here"
            )


def _reported(messages: Iterator[Message], name: str, bar: Progress) -> Iterator[Message]:
    bad = 0
    for number, message in enumerate(messages):
        if number % 100 == 0:
            bar.describe(f"Sending line {message.place:,}")
        if message.problem and (bad := bad + 1) <= NAMED_LINES:
            log.warning("%s, line %d will be a dead letter: %s", name, message.place, message.problem)
        yield message
    if bad > NAMED_LINES:
        log.warning("So will %d more lines: see `taskmix watch dead-letter`", bad - NAMED_LINES)
