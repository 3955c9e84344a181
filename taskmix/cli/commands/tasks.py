"""`taskmix tasks`"""

from __future__ import annotations

import click

from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.files import file_flags, skip_bad_flag
from taskmix.cli.flags.logs import log_flags
from taskmix.files.models import load_model
from taskmix.files.options import TableOptions
from taskmix.files.output import check_output, write_atomically
from taskmix.files.source import open_source
from taskmix.files.tables.writing import write_rows, writer_for
from taskmix.files.training import read_training
from taskmix.reports.members import task_table
from taskmix.state.errors import InputError


@click.command()
@click.argument("model_file", metavar="MODEL")
@click.argument("file")
@flag("--out", default="-", metavar="FILE", help="Where to write: CSV, unless .tsv, .xlsx or .parquet.")
@file_flags
@skip_bad_flag
@log_flags
def tasks(model_file: str, file: str, out: str, table: TableOptions, skip_bad: bool) -> None:
    """Give each task of FILE its kind, its chance of being of none, and its own coefficients, as a table.

    \b
      taskmix tasks model.json sales.csv --out stores.csv
    """
    check_output(out, model_file, file)
    write_table = writer_for(out) or write_rows
    if model_file == file == "-":
        raise InputError("MODEL and FILE are both stdin: give one of them as a file")
    model = load_model(model_file)
    data = read_training(open_source(file), table, skip_bad, model=model)
    found = task_table(model, data.keys, data.tasks)
    with write_atomically(out) as output:
        write_table(output, [list(found), *zip(*(own.tolist() for own in found.values()), strict=True)])
