"""`taskmix report`"""

from __future__ import annotations

import click

from taskmix.cli.flags.declaring import flag
from taskmix.files.models import load_model
from taskmix.files.output import check_output, write_atomically
from taskmix.reports.page import render


@click.command()
@click.argument("model_file", metavar="MODEL")
@flag("--out", default="report.html", metavar="FILE", help="Where the page goes. - is stdout.")
def report(model_file: str, out: str) -> None:
    """Describe MODEL in one self-contained HTML page: kinds, coefficients, subspace and outliers."""
    check_output(out, model_file)
    page = render(load_model(model_file))
    with write_atomically(out) as file:
        file.write(page.encode())
    if out != "-":
        click.echo(f"Wrote {out}: open it in a browser.", err=True)
