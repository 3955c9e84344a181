"""`taskmix send`."""

from __future__ import annotations

import logging
from collections.abc import Iterator

import click

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.events import with_table_flags
from taskmix.cli.flags.files import file_flags
from taskmix.cli.flags.logs import log_flags
from taskmix.cli.progress import Progress, progress
from taskmix.files.events import read_events
from taskmix.files.messages import Messages, read_messages
from taskmix.files.models import load_model
from taskmix.files.options import TableOptions
from taskmix.state.errors import InputError
from taskmix.state.wording import count, quote_all
from taskmix.stream.kafka.client.sender import Sender
from taskmix.stream.kafka.client.versions import served_roles
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.topics import Topic
from taskmix.stream.settings import EventOptions
from taskmix.stream.wire.batching import PACKED_TASKS, Message, Poster, event_message
from taskmix.stream.wire.codec import Form

log = logging.getLogger(__name__)

NAMED_LINES = 10  # bad lines that get a warning of their own


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@flag(
    "--like",
    type=click.Path(exists=True, dir_okay=False),
    help="A model fitted to a table: turn this table's columns into features the same way.",
)
@flag(
    "--encoding",
    type=click.Choice([encoding.value for encoding in Form]),
    default="json",
    help="Form of the messages. Packed is the fastest.",
)
@flag("--batch", type=int, help=f"Most tasks in one message. Default: 1, or {PACKED_TASKS} if packed.")
@flag("--events", "as_events", is_flag=True, help="Each line or row of FILE is an event with named fields.")
@file_flags
@connection_flags
@log_flags
def send(
    file: str,
    as_events: bool,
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
    """
    if as_events and (like or batch or encoding != Form.JSON):
        raise InputError("events are sent one by one, as they are: leave out --like, --encoding and --batch")
    poster, noun = Poster(encoding, batch), "event" if as_events else "task"
    with progress("Sending") as bar:
        if as_events:
            events = with_table_flags(EventOptions(), table)
            lines = read_events(file, table, events, bar.update)
            _check_roles(events, connection)
            posted: Iterator[Message] = (event_message(line, value, events.task) for line, value in lines)
        else:
            lines = _read_tasks(file, like, table, bar)
            posted = _posted(lines, poster)
        with Sender(connection) as sender:
            try:
                unsent = sender.send_all(_reported(posted, lines.name, bar))
                sender.flush()
            except (InputError, KeyboardInterrupt):
                log.warning(
                    "Stopped early. Kafka had confirmed %s; more may have arrived",
                    count(sender.confirmed, noun),
                )
                raise
    click.echo(f"Sent {count(sender.confirmed, noun)} to {connection.topic(Topic.TASKS)}")
    if unsent:
        named = ", ".join(map(str, sorted(unsent)[:NAMED_LINES]))
        raise InputError(f"{lines.name}: {len(unsent)} not sent (line {named}). {unsent[min(unsent)]}")


def _check_roles(events: EventOptions, connection: Connection) -> None:
    """The service reads events by its own flags, so a field under another name would teach it nothing."""
    given = {"task": events.task, "target": [events.target], "time": [events.time]}
    for role, served in served_roles(connection).items():
        names = [name for name in given.get(role, ()) if name]
        if names and served and names != served and not served[0].startswith("@"):
            raise InputError(
                f"--{role} is {quote_all(names)}, but the service reads {quote_all(served)}: "
                "give the file's field that name, and use it here"
            )


def _read_tasks(file: str, like: str | None, table: TableOptions, bar: Progress) -> Messages:
    columns = load_model(like).encoding if like else None
    lines = read_messages(file, table, columns, bar.update)
    if like and columns is None and lines.encoding is not None:
        raise InputError(f"{like} was not fitted to a table: give --like a model that was, or leave it out")
    return lines


def _posted(lines: Messages, poster: Poster) -> Iterator[Message]:
    for line, value in lines:
        yield from poster.add(line, value)
    yield from poster.drain()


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
