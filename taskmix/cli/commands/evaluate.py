"""`taskmix evaluate`"""

from __future__ import annotations

import click
import msgspec

from taskmix.cli.flags.declaring import flag, flags_of
from taskmix.cli.flags.files import file_flags, skip_bad_flag
from taskmix.cli.flags.logs import log_flags
from taskmix.cli.progress import progress
from taskmix.files.options import TableOptions
from taskmix.files.source import open_source
from taskmix.files.training import read_training
from taskmix.reports import evaluation
from taskmix.state.options import FitOptions, PredictOptions


@click.command()
@click.argument("file")
@flag("--json", "as_json", is_flag=True, help="Print the scores as JSON.")
@file_flags
@skip_bad_flag
@flags_of(FitOptions, "fitting")
@flags_of(PredictOptions, "answering")
@log_flags
def evaluate(
    file: str,
    as_json: bool,
    table: TableOptions,
    skip_bad: bool,
    fitting: FitOptions,
    answering: PredictOptions,
) -> None:
    """Find out whether taskmix helps on the tasks of FILE.

    Tasks are held out of the fit, and each is predicted from a few of its own rows. The error is shown beside
    that of one regression for all tasks (pooled), and of a ridge regression on the task's rows (per-task).

    \b
      taskmix evaluate sales.csv --task store --target sales
    """
    with progress("Reading") as bar:
        tasks = read_training(open_source(file, bar.update), table, skip_bad, fitting.family).tasks
    with progress("Fitting and testing") as bar:
        result = evaluation.evaluate(tasks, fitting, answering, bar.update)
    click.echo(msgspec.json.encode(result) if as_json else evaluation.describe(result))
