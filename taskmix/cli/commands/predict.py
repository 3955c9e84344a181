"""`taskmix predict`"""

from __future__ import annotations

import sys

import click

from taskmix.cli.flags.declaring import flag, flags_of
from taskmix.cli.flags.files import file_flags, skip_bad_flag
from taskmix.cli.flags.logs import log_flags
from taskmix.cli.progress import progress
from taskmix.files.jsonl import read_requests
from taskmix.files.models import load_model
from taskmix.files.options import TableOptions, is_table
from taskmix.files.output import check_output, write_atomically
from taskmix.files.predictions import batches_of, message_rows, read_queries, table_rows
from taskmix.files.source import open_source
from taskmix.files.tables.writing import writer_for
from taskmix.state.errors import InputError
from taskmix.state.model.kinds import named_family
from taskmix.state.options import FitOptions, PredictOptions
from taskmix.stream.settings import GrowOptions, Settings
from taskmix.stream.wire.replies import encode_prediction
from taskmix.stream.worker.answering import answer_in_order


@click.command()
@click.argument("model_file", metavar="MODEL")
@click.argument("file")
@flag("--out", default="-", metavar="FILE", help="Where to write: a table if .csv, .tsv, .xlsx or .parquet.")
@file_flags
@skip_bad_flag
@flags_of(PredictOptions, "options")
@flag(
    "--heavy-rows", type=click.IntRange(2), default=FitOptions.heavy_rows, help="Rows that make a task heavy."
)
@log_flags
def predict(
    model_file: str,
    file: str,
    out: str,
    table: TableOptions,
    skip_bad: bool,
    options: PredictOptions,
    heavy_rows: int,
) -> None:
    """Answer the tasks of FILE from MODEL: one JSON line a task, or one table row a query.

    In a table, the rows with an empty target are the queries, and the task's other rows are what is known of
    it. A model that was fitted to a table knows the columns.

    \b
      taskmix predict model.json tasks.jsonl
      taskmix predict model.json new-stores.csv --out predictions.csv
    """
    check_output(out, model_file, file)
    write_table = writer_for(out)
    if model_file == file == "-":
        raise InputError("MODEL and FILE are both stdin: give one of them as a file")
    model = load_model(model_file)
    family = named_family(None, model)
    settings = Settings(
        FitOptions(heavy_rows=heavy_rows), options, grow=GrowOptions(max_growing_tasks=sys.maxsize)
    )
    with progress("Predicting", prints=out == "-") as bar, write_atomically(out) as output:
        source = open_source(file, bar.update)
        grouped = read_queries(source, table, model) if is_table(source, table, model.encoding) else None
        batches = (
            batches_of(grouped)
            if grouped
            else read_requests(source, table.charset, model.features, skip_bad, family)
        )
        answered = answer_in_order(model, batches, settings)
        if write_table:
            rows = table_rows(grouped, answered) if grouped else message_rows(model, answered)
            write_table(output, rows)
        else:
            for _, predictions in answered:
                output.writelines(encode_prediction(prediction) + b"\n" for prediction in predictions)
