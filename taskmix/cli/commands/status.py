"""`taskmix status`."""

from __future__ import annotations

import json
import shutil
import textwrap
from collections.abc import Sequence

import click

from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.logs import log_flags
from taskmix.reports.status import rows, scrape, summarise
from taskmix.stream.kafka.client.status import survey
from taskmix.stream.kafka.connection import Connection

_MARGIN = 14


@click.command()
@flag(
    "--metrics",
    multiple=True,
    metavar="HOST:PORT",
    help="The metrics port of a `taskmix serve`, to add live error and coverage. May be repeated.",
)
@flag("--seconds", type=click.FloatRange(0.01, 3600), default=2.0, help="Measure the rates over this long.")
@flag("--json", "as_json", is_flag=True, help="Print one JSON object.")
@connection_flags
@log_flags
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
