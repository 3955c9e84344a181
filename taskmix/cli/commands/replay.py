"""`taskmix replay`"""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import click

from taskmix.cli.flags.declaring import command, flag, flags_of, table_flags
from taskmix.cli.flags.settings import OF_TABLES, for_events, settings_flags, with_table_flags
from taskmix.cli.stderr import progress
from taskmix.files.messages import read_events, read_messages
from taskmix.files.models import load_model, save_model
from taskmix.files.options import TableOptions
from taskmix.files.output import check_output, write_atomically
from taskmix.files.source import Numbered, open_source
from taskmix.reports.summary import summarise
from taskmix.state.errors import InputError
from taskmix.state.processes import keep_freed_memory
from taskmix.stream.inprocess import PREFIX, InProcess
from taskmix.stream.records.topics import Outgoing, Record, Topic
from taskmix.stream.settings import EventOptions, Settings
from taskmix.stream.wire.batching import Poster
from taskmix.stream.wire.deadletters import read_dead_letter
from taskmix.stream.worker.event_output import encode_lines

log = logging.getLogger(__name__)

# Replies, and each dead letter's line, error and value.
_Output = tuple[bytes, Sequence[tuple[int | None, str, bytes]]]


@command
@click.argument("file")
@flag("--out", "Where the last model goes.", default="model.json", metavar="FILE")
@flag("--dead-letters", "Where to keep the messages that can't be used, one a line.", metavar="FILE")
@flag("--model", "A model to start from.", "initial_model", metavar="FILE")
@flag(
    "--events",
    "Each line or row of FILE is an event with named fields. --time implies it.",
    "as_events",
    is_flag=True,
)
@table_flags
@flags_of(EventOptions, "events", without={"source", *OF_TABLES})
@settings_flags
def replay(
    file: str,
    out: str,
    dead_letters: str | None,
    initial_model: str | None,
    as_events: bool,
    table: TableOptions,
    events: EventOptions,
    settings: Settings,
) -> None:
    """Run the service's worker and trainer over FILE, without Kafka.

    Each task is answered on stdout by the model of the moment, and then learned from. A message that can't be
    used is reported on stderr, and the run goes on. The same file and seed give the same output.

    \b
      taskmix replay tasks.jsonl --out model.json > predictions.jsonl
      taskmix replay sales.csv --events --task store --target units --time sold_at
    """
    _check_outputs(out, dead_letters, file, initial_model)
    keep_freed_memory()
    initial = load_model(initial_model) if initial_model else None
    if as_events or table.time:
        settings = for_events(settings, with_table_flags(events, table), initial)
    named, encoding = settings.events, initial.encoding if initial else None
    with (
        progress("Replaying", prints=True) as bar,
        write_atomically(dead_letters) if dead_letters else nullcontext() as kept,
    ):
        source = open_source(file, bar.update)
        if named:
            messages, encoding = read_events(source, table, named, bool(encoding and encoding.calendar)), None
        else:
            messages, encoding = read_messages(source, table, encoding)
        service = InProcess(settings, initial=initial, encoding=encoding)
        try:
            _write((_of_events if named else _of_tasks)(service, messages), source.name, kept)
        except BrokenPipeError:
            log.warning("stdout was closed before the end, so %s is not written: send it to a file", out)
            raise
        bar.describe("Refitting")
        model = service.finish()
    if model is None:
        why = "no event has a task and a label" if named else "no task has labelled rows: give each x and y"
        cause = service.outcome.reason if service.outcome else why
        raise InputError(f"{source.name} gave no model: {cause}")
    # The stages' seconds alone would differ between two runs.
    stages = tuple(replace(stage, seconds=0.0) for stage in model.training.stages)
    save_model(replace(model, training=replace(model.training, stages=stages)), out)
    click.echo(summarise(model), err=True)
    log.info("Wrote the last model to %s", out)


def _check_outputs(out: str, dead_letters: str | None, *inputs: str | None) -> None:
    for name, path in (("--out", out), ("--dead-letters", dead_letters)):
        if path == "-":
            raise InputError(f"{name} is -, but the predictions go to stdout: name a file")
        if path is not None:
            check_output(path, *inputs)
    if dead_letters is not None and Path(dead_letters).resolve() == Path(out).resolve():
        raise InputError(f"--out and --dead-letters are both {out}: name two files")


def _of_tasks(service: InProcess, messages: Numbered) -> Iterator[_Output]:
    """Keyed as `send` would key them. A record's offset is its line, which its dead letter then names."""
    posted, topic = Poster().post(messages), Topic.TASKS.named(PREFIX)
    for some in service.commits(Record(topic, 0, one.place, 0, one.key, one.value) for one in posted):
        predictions = [answer.value or b"" for answer in some if answer.topic is Topic.PREDICTIONS]
        yield b"\n".join([*predictions, b""]), _letters(some)


def _of_events(service: InProcess, messages: Numbered) -> Iterator[_Output]:
    for numbers, values, handled in service.replay(messages):
        waited = [(one.origin.offset if one.origin else None, one.record.value) for one in handled.released]
        lines = [*zip(numbers, values, strict=True), *waited] if handled.refusals else []
        refused = [
            (lines[at][0], str(why), lines[at][1] or b"") for at, why in sorted(handled.refusals.items())
        ]
        yield encode_lines(handled.replies), refused + _letters(service.dead_letters)
        service.dead_letters.clear()
    service.end()
    yield b"", _letters(service.dead_letters)


def _letters(records: Sequence[Outgoing]) -> list[tuple[int | None, str, bytes]]:
    letters = (read_dead_letter(record) for record in records if record.topic is Topic.DEAD_LETTER)
    return [(one.offset, one.error, one.value or b"") for one in letters]


def _write(outputs: Iterator[_Output], name: str, kept: BinaryIO | None) -> None:
    refused = 0
    for replies, letters in outputs:
        sys.stdout.buffer.write(replies)
        sys.stdout.buffer.flush()
        refused += len(letters)
        for line, error, value in letters:
            log.warning("%s, line %s is a dead letter: %s", name, line, error)
            if kept is not None:
                kept.write(value + b"\n")
    if refused:
        log.warning("Dead letters: %d%s", refused, "" if kept else ". --dead-letters FILE would keep them")
