"""The commands that change a running service."""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

import click

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import command, flag, wait_flag
from taskmix.cli.stderr import progress
from taskmix.files.output import check_output, write_atomically
from taskmix.state.errors import InputError
from taskmix.state.features.values import as_id
from taskmix.state.wording import count, one_line, quote_all
from taskmix.stream.kafka.client import orders
from taskmix.stream.kafka.client.redrive import Redrive, redriving
from taskmix.stream.kafka.client.tail import Tail, ends_of
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.records.follower import VERSIONS_KEPT
from taskmix.stream.records.topics import Topic
from taskmix.stream.wire.batching import as_text
from taskmix.stream.wire.deadletters import DeadLetter
from taskmix.stream.wire.event_messages import is_event
from taskmix.stream.wire.interpreter import id_of

log = logging.getLogger(__name__)


@command
@click.argument("version", type=int, required=False)
@flag("--release", "End the hold, so that refits are published again.", is_flag=True)
@wait_flag(30.0, "How long to wait for the trainer.")
@connection_flags
def rollback(version: int | None, release: bool, wait_seconds: float, connection: Connection) -> None:
    """Restore model VERSION, and hold it until `taskmix rollback --release`.

    The trainer publishes it again under a new number, since versions never go back. If no trainer answers in
    time, the exit status is 1 and the order stands: the next trainer to run carries it out.
    """
    if release == (version is not None):
        raise InputError("give either a VERSION, from `taskmix models`, or --release")
    known = orders.read_history(connection, VERSIONS_KEPT)
    if version is not None:
        done = orders.roll_back(connection, known, version, wait_seconds)
        outcome = f"Version {version} is restored, and held until `taskmix rollback --release`"
    elif known.ledger.held is None and not known.orders:
        done, outcome = True, "No version is held"
    else:
        done, outcome = orders.release(connection, wait_seconds), "Released: refits are published again"
    if not done:
        raise _unanswered(wait_seconds)
    click.echo(outcome)


@command
@click.argument("kind", type=click.IntRange(0, 2**53))
@flag("--release", "End the quarantine, so that the kind is used and learned again.", is_flag=True)
@wait_flag(30.0, "How long to wait for the trainer.")
@connection_flags
def quarantine(kind: int, release: bool, wait_seconds: float, connection: Connection) -> None:
    """Treat the tasks of KIND as outliers, and learn nothing from them.

    KIND is an id from `taskmix status`. The quarantine outlasts refits, rollbacks and restarts. If no trainer
    answers in time, the exit status is 1 and the order stands: the next trainer to run carries it out.
    """
    if (model := orders.order_quarantine(connection, kind, release, wait_seconds)) is None:
        raise _unanswered(wait_seconds)
    if not release:
        click.echo(f"Kind {kind} is in quarantine until `taskmix quarantine {kind} --release`")
    elif kind in model.ids:
        click.echo(f"Kind {kind} is out of quarantine")
    else:
        click.echo(f"Kind {kind} is out of quarantine, and comes back with the next refit")


def _unanswered(seconds: float) -> click.ClickException:
    return click.ClickException(f"no trainer answered within {seconds:g} s. The order stands until one runs")


@command
@click.argument("tasks", nargs=-1, required=True)
@flag("--event-id", "Erase only this event. May be repeated.", "event_ids", multiple=True, metavar="ID")
@wait_flag(60.0, "Stop waiting when the service makes no progress for this long.")
@connection_flags
def forget(
    tasks: Sequence[str], event_ids: Sequence[str], wait_seconds: float, connection: Connection
) -> None:
    """Erase TASKS from the workers, the changelog and the trainer, and wait until that is so.

    A task is named as in the replies' task_id. If the service does not confirm in time, the exit status is 1.
    Running the command again is always safe.
    """
    if not all(id_of("the id", text) for text in (*tasks, *event_ids)):
        raise InputError("an id is empty: name each task as the replies' task_id does")
    Tail(connection, Topic.TASKS).close()  # a misspelt prefix must not look like a slow service
    fields = orders.served_fields(connection)
    if event_ids and fields.roles.get("event_id") == []:
        raise InputError("the service has no --event-id, so it can't tell events apart: erase the whole task")
    with progress("Waiting for the events that came before") as bar:
        is_current = orders.await_workers(connection, wait_seconds, bar.update, fields.source)
        before = None if event_ids else ends_of(connection, Topic.CHANGELOG)
        orders.send_erasures(connection, tasks, event_ids)
        bar.describe("Erasing")
        if not (is_current and orders.await_workers(connection, wait_seconds, bar.update)):
            raise _unconfirmed("the workers have not confirmed", wait_seconds)
        has_trainer = orders.running(connection)[1] > 0
        if not orders.settle(connection, True, wait_seconds):
            why = "the trainer has not confirmed" if has_trainer else "no trainer has run"
            raise _unconfirmed(f"the workers have erased it, but {why}", wait_seconds)
    if unknown := orders.never_held(connection, tasks, before):
        log.warning(
            "No worker held %s: it was erased or idle before, or the id is misspelt", quote_all(unknown)
        )
    erased = count(len({*map(as_id, tasks)} - {*map(as_id, unknown)}), "task")
    erased = f"{count(len(set(event_ids)), 'event')} of {erased}" if event_ids else erased
    click.echo(f"Erased {erased} from the workers, the changelog, and the trainer's sample and checkpoints.")
    click.echo("What remains:\n  shared estimates, such as the kinds and the levels of other ids")
    click.echo("  older model versions, logs, and the state folder of a trainer that is stopped")
    topics = defaultdict(list)
    for name, lasts in orders.retention(connection).items():
        topics[lasts].append(name)
    for lasts, names in topics.items():
        click.echo(f"  old records of {', '.join(names)}, {lasts}")
    if fields.source:
        click.echo(one_line(f"  the records of your own topic {fields.source}"))


def _unconfirmed(what: str, seconds: float) -> click.ClickException:
    return click.ClickException(
        f"{what} within {seconds:g} s. The order stays queued. "
        "See `taskmix status`, and run this again once the service is well"
    )


@command
@flag("--dry-run", "Count the dead letters by reason, and change nothing.", is_flag=True)
@flag(
    "--out",
    "Take them into this new file instead, as JSON Lines to mend and give to `taskmix send`.",
    type=click.Path(dir_okay=False, path_type=Path),
)
@connection_flags
def redrive(dry_run: bool, out: Path | None, connection: Connection) -> None:
    """Send the dead letters that no redrive has taken yet back to the tasks topic, each once.

    That helps when the fault was the service's, such as a model with other features. When it is in the
    messages, use --out. What fails again becomes a new dead letter. Events never go back to their source.
    """
    if out:
        check_output(out)
        if out.is_file():
            problem = "exists, and may hold the only mended copy of earlier letters"
            raise InputError(f"{out} {problem}: name a new file")
    with redriving(connection, dry_run) as run:
        if dry_run:
            reasons = Counter(letter.reason for letter in run.letters())
            counts = "".join(f"\n{many:>9,}  {one_line(reason)}" for reason, many in reasons.most_common())
            outcome = f"Would take {reasons.total():,} dead letters{counts}"
        elif out:
            outcome = _take_into(out, run)
        else:
            sent = 0
            with progress("Sending dead letters back") as bar:
                for sent in accumulate(run.send_back()):
                    bar.describe(f"Sent {sent:,} dead letters back")
            outcome = f"Sent {sent:,} dead letters back to {connection.topic(Topic.TASKS)}"
    click.echo(outcome, err=str(out) == "-")
    if run.deletions:
        click.echo(f"Passed over {run.deletions:,} tombstones and deletes", err=str(out) == "-")
    if run.skipped:
        click.echo(f"Skipped {run.skipped:,} that are empty, or cut and beyond recovery", err=str(out) == "-")


def _take_into(out: Path, run: Redrive) -> str:
    written = events = 0
    with write_atomically(out) as file:
        for letter in run.letters():
            file.write(_with_error(letter).encode() + b"\n")
            written, events = written + 1, events + is_event(letter)
    run.commit()  # only now that the file is safe
    marked = f'\n{events:,} are events, marked "@error": send those with `taskmix send --events`'
    return f"Took {written:,} dead letters into {out}{marked if events else ''}"


def _with_error(letter: DeadLetter) -> str:
    """With the error as a first field, for whoever mends it. The service ignores that field."""
    text = as_text(letter.value or b"").replace("\n", " ").replace("\r", " ").strip()
    if text.startswith("{") and text[1:].lstrip().startswith('"'):
        name = "@error" if is_event(letter) else "error"
        return f'{{"{name}": {json.dumps(letter.error)}, {text[1:]}'
    return text
