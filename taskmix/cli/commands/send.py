"""`taskmix send`."""

from __future__ import annotations

import logging
from collections.abc import Iterator

import click

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.files import file_flags
from taskmix.cli.flags.logs import log_flags
from taskmix.cli.progress import Progress, progress
from taskmix.files.messages import Messages, read_messages
from taskmix.files.models import load_model
from taskmix.files.options import TableOptions
from taskmix.state.errors import InputError
from taskmix.state.wording import count
from taskmix.stream.kafka.client.sender import Sender
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.topics import Topic
from taskmix.stream.wire.batching import PACKED_TASKS, Message, Poster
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
@file_flags
@connection_flags
@log_flags
def send(
    file: str, like: str | None, encoding: str, batch: int | None, table: TableOptions, connection: Connection
) -> None:
    """Send the tasks of FILE to the service, and wait until Kafka has confirmed each.

    FILE is JSON Lines or a table, plain or gzipped; - is stdin. A line that is no valid task is sent too, and
    comes out as a dead letter.
    """
    poster = Poster(encoding, batch)
    columns = load_model(like).encoding if like else None
    with progress("Sending") as bar:
        lines = read_messages(file, table, columns, bar.update)
        if like and columns is None and lines.encoding is not None:
            raise InputError(
                f"{like} was not fitted to a table: give --like a model that was, or leave it out"
            )
        with Sender(connection) as sender:
            try:
                unsent = sender.send_all(_messages(lines, poster, bar))
                sender.flush()
            except (InputError, KeyboardInterrupt):
                log.warning(
                    "Stopped early. Kafka had confirmed %s; more may have arrived",
                    count(sender.confirmed, "task"),
                )
                raise
    click.echo(f"Sent {count(sender.confirmed, 'task')} to {connection.topic(Topic.TASKS)}")
    if unsent:
        named = ", ".join(map(str, sorted(unsent)[:NAMED_LINES]))
        raise InputError(f"{lines.name}: {len(unsent)} not sent (line {named}). {unsent[min(unsent)]}")


def _messages(lines: Messages, poster: Poster, bar: Progress) -> Iterator[Message]:
    def posted() -> Iterator[Message]:
        for number, (line, value) in enumerate(lines):
            yield from poster.add(line, value)
            if number % 100 == 0:
                bar.describe(f"Sending line {line:,}")
        yield from poster.drain()

    bad = 0
    for message in posted():
        if message.problem and (bad := bad + 1) <= NAMED_LINES:
            log.warning("%s, line %d will be a dead letter: %s", lines.name, message.place, message.problem)
        yield message
    if bad > NAMED_LINES:
        log.warning("So will %d more lines: see `taskmix watch dead-letter`", bad - NAMED_LINES)
