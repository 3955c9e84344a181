"""`taskmix report`"""

from __future__ import annotations

import click

from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.files import file_flags, skip_bad_flag
from taskmix.cli.flags.logs import log_flags
from taskmix.files.models import load_model
from taskmix.files.options import TableOptions
from taskmix.files.output import check_output, write_atomically
from taskmix.files.source import open_source
from taskmix.files.training import read_training
from taskmix.reports.members import ids_by_kind, with_members
from taskmix.reports.page import render


@click.command()
@click.argument("model_file", metavar="MODEL")
@click.argument("file", required=False)
@flag("--out", default="report.html", metavar="FILE", help="Where the page goes. - is stdout.")
@file_flags
@skip_bad_flag
@log_flags
def report(model_file: str, file: str | None, out: str, table: TableOptions, skip_bad: bool) -> None:
    """Describe MODEL in one self-contained HTML page: kinds, coefficients, subspace and outliers.

    With a FILE, the page also lists which of its tasks are of which kind.
    """
    check_output(out, model_file, *filter(None, [file]))
    model, placed = load_model(model_file), None
    if file:
        data = read_training(open_source(file), table, skip_bad, model=model)
        model, placed = with_members(model, data.ids, data.tasks), ids_by_kind(model, data.ids, data.tasks)
    with write_atomically(out) as output:
        output.write(render(model, placed).encode())
    if out != "-":
        click.echo(f"Wrote {out}: open it in a browser.", err=True)
