"""`taskmix redrive`."""

from __future__ import annotations

import json
from collections import Counter
from pathlib import Path

import click

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.logs import log_flags
from taskmix.cli.progress import progress
from taskmix.files.output import check_output, write_atomically
from taskmix.state.errors import InputError
from taskmix.state.wording import one_line
from taskmix.stream.kafka.client.redrive import Redrive, redriving
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.topics import Topic
from taskmix.stream.wire.as_text import as_text
from taskmix.stream.wire.deadletters import DeadLetter
from taskmix.stream.wire.event_messages import is_event


@click.command()
@flag("--dry-run", is_flag=True, help="Count the dead letters by reason, and change nothing.")
@flag(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Take them into this new file instead, as JSON Lines to mend and give to `taskmix send`.",
)
@connection_flags
@log_flags
def redrive(dry_run: bool, out: Path | None, connection: Connection) -> None:
    """Send the dead letters that no redrive has taken yet back to the tasks topic, each once.

    That helps when the fault was the service's, such as a model with other features. When it is in the
    messages, use --out. What fails again becomes a new dead letter. Events never go back to their source.
    """
    if out:
        check_output(out)
        if out.is_file():
            raise InputError(
                f"{out} exists, and may hold the only mended copy of earlier letters: name a new file"
            )
    with redriving(connection, dry_run) as run:
        if dry_run:
            reasons = Counter(letter.reason for letter in run.letters())
            counts = "".join(f"\n{count:>9,}  {one_line(reason)}" for reason, count in reasons.most_common())
            outcome = f"Would take {reasons.total():,} dead letters{counts}"
        elif out:
            written, events = _write(run, out)
            outcome = f"Took {written:,} dead letters into {out}"
            if events:
                outcome += (
                    f'\n{events:,} are events, marked "@error": send those with `taskmix send --events`'
                )
        else:
            outcome = f"Sent {_send(run):,} dead letters back to {connection.topic(Topic.TASKS)}"
    click.echo(outcome, err=str(out) == "-")
    if run.deletions:
        click.echo(f"Passed over {run.deletions:,} tombstones and deletes", err=str(out) == "-")
    if run.skipped:
        click.echo(f"Skipped {run.skipped:,} that are empty, or cut and beyond recovery", err=str(out) == "-")


def _send(run: Redrive) -> int:
    sent = 0
    with progress("Sending dead letters back") as bar:
        for count in run.send_back():
            sent += count
            bar.describe(f"Sent {sent:,} dead letters back")
    return sent


def _write(run: Redrive, out: Path) -> tuple[int, int]:
    """Returns the number of letters, and of events among them."""
    written = events = 0
    with write_atomically(out) as file:
        for letter in run.letters():
            file.write(_line(letter).encode() + b"\n")
            written, events = written + 1, events + is_event(letter)
    run.commit()  # only now that the file is safe
    return written, events


def _line(letter: DeadLetter) -> str:
    """With the error as a first field, for whoever mends it. The service ignores that field."""
    text = as_text(letter.value or b"").replace("\n", " ").replace("\r", " ").strip()
    if text.startswith("{") and text[1:].lstrip().startswith('"'):
        name = "@error" if is_event(letter) else "error"
        return f'{{"{name}": {json.dumps(letter.error)}, {text[1:]}'
    return text
