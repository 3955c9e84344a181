"""The commands that fit a model to a file, or apply one to it."""

import logging
import sys
from dataclasses import replace

import click
import msgspec

from taskmix.cli.flags.declaring import command, flag, flags_of, stacked, table_flags
from taskmix.cli.stderr import progress
from taskmix.files.forecasts import forecast_of
from taskmix.files.models import load_model, save_model
from taskmix.files.options import TableOptions
from taskmix.files.output import check_output, suffix_of, write_atomically, write_rows, writer_for
from taskmix.files.predictions import message_rows, table_rows
from taskmix.files.source import open_source
from taskmix.files.tables.reading import read_table
from taskmix.files.tasks import read_for_model, read_queries, read_training
from taskmix.reports import backtest, evaluation
from taskmix.reports.baselines import Lead
from taskmix.reports.members import ids_by_kind, task_table, with_members
from taskmix.reports.page import model_page
from taskmix.reports.summary import summarise
from taskmix.reports.timelines import backtest_page, forecast_page
from taskmix.state.errors import InputError
from taskmix.state.estimation.advice import advice
from taskmix.state.estimation.effects import with_effects
from taskmix.state.estimation.moving.fit import time_warnings
from taskmix.state.estimation.pipeline import estimate
from taskmix.state.inference.prediction import clock_of
from taskmix.state.model.kinds import Model
from taskmix.state.options import FitOptions, HorizonOptions, PredictOptions
from taskmix.state.processes import keep_freed_memory
from taskmix.stream.settings import GrowOptions, Settings
from taskmix.stream.wire.replies import encode_prediction
from taskmix.stream.worker.answering import answer_in_order

log = logging.getLogger(__name__)

_file_flags = stacked(
    table_flags, flag("--skip-bad", "Warn of JSON lines that can't be used, and go on.", is_flag=True)
)


def _load(model_file: str, file: str) -> Model:
    if model_file == file == "-":
        raise InputError("MODEL and FILE are both stdin: give one of them as a file")
    return load_model(model_file)


@command
@click.argument("file")
@flag("--out", "Where the model goes. - is stdout.", default="model.json", metavar="FILE")
@_file_flags
@flags_of(FitOptions, "options")
def fit(file: str, out: str, table: TableOptions, skip_bad: bool, options: FitOptions) -> None:
    """Fit a model to FILE, and say what was found.

    FILE is JSON Lines of tasks, or a table (CSV, Parquet, Excel) with --task and --target. It may be
    gzipped, and - is stdin.

    \b
      taskmix fit tasks.jsonl --out model.json
      taskmix fit sales.csv --task store --target sales --out model.json
    """
    check_output(out, file)
    keep_freed_memory()
    with progress("Reading") as bar:
        data = read_training(open_source(file, bar.update), table, skip_bad, options.family)
    with progress("Fitting") as bar:
        model = estimate(data.tasks, options, on_stage=lambda stage: bar.describe(f"Fitting: {stage}"))
    model = with_effects(replace(model, encoding=data.encoding), data.tasks)
    model = with_members(model, data.ids, data.tasks)
    save_model(model, out)
    click.echo(summarise(model), err=out == "-")
    if better := advice(model, data.tasks, options):
        click.echo(f"\n{better}", err=out == "-")


@command
@click.argument("model_file", metavar="MODEL")
@click.argument("file")
@flag("--out", "Where to write: a table if .csv, .tsv, .xlsx or .parquet.", default="-", metavar="FILE")
@_file_flags
@flags_of(PredictOptions, "options")
@flag("--heavy-rows", "Rows that make a task heavy.", type=click.IntRange(2), default=FitOptions.heavy_rows)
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
    model = _load(model_file, file)
    unbounded = GrowOptions(max_growing_tasks=sys.maxsize)
    settings = Settings(FitOptions(heavy_rows=heavy_rows), options, grow=unbounded)
    with progress("Predicting", prints=out == "-") as bar, write_atomically(out) as output:
        grouped, batches = read_queries(open_source(file, bar.update), table, model, skip_bad)
        answered = answer_in_order(model, batches, settings)
        if write_table:
            write_table(output, table_rows(grouped, answered) if grouped else message_rows(model, answered))
        else:
            for _, predictions in answered:
                output.writelines(encode_prediction(prediction) + b"\n" for prediction in predictions)


@command
@click.argument("model_file", metavar="MODEL")
@click.argument("history")
@flags_of(HorizonOptions, "ahead")
@flag("--future", "A table of planned features, by time and perhaps by task.", metavar="FILE")
@flag("--out", "Where to write: a table, .jsonl, or pictures if .html.", default="-", metavar="FILE")
@flags_of(PredictOptions, "options", without={"explain"})
@table_flags
def forecast(
    model_file: str,
    history: str,
    ahead: HorizonOptions,
    future: str | None,
    out: str,
    options: PredictOptions,
    table: TableOptions,
) -> None:
    """Predict the steps that follow HISTORY, for each of its tasks. MODEL must have been fitted with --time.

    \b
      taskmix forecast model.json sales.csv --horizon 14 --out next.html
      taskmix forecast model.json sales.csv --horizon 14 --quantiles 0.5,0.95 --cumulative --out next.csv
    """
    check_output(out, model_file, history, future)
    write_table = writer_for(out) or write_rows
    if [model_file, history, future].count("-") > 1:
        raise InputError("two of the inputs are stdin: give one of them as a file")
    clock_of(model := load_model(model_file), "a forecast")
    with progress("Forecasting", prints=out == "-") as bar:
        known = read_for_model(open_source(history, bar.update), table, model)
        roles = [known.table.names[known.roles.time or 0]]
        plans = read_table(open_source(future), roles, [], table) if future else None
        found = forecast_of(model, known, plans, table, ahead, options)
    for note in found.assumed:
        log.warning("%s: plan it with --future", note)
    with write_atomically(out) as output:
        if suffix_of(out) in (".html", ".htm"):
            output.write(forecast_page(found, options).encode())
        elif suffix_of(out) in (".json", ".jsonl", ".ndjson"):
            output.writelines(found.lines(list(options.masses)))
        else:
            write_table(output, found.rows())


@command
@click.argument("model_file", metavar="MODEL")
@click.argument("file")
@flag("--out", "Where to write: CSV, unless .tsv, .xlsx or .parquet.", default="-", metavar="FILE")
@_file_flags
def tasks(model_file: str, file: str, out: str, table: TableOptions, skip_bad: bool) -> None:
    """Give each task of FILE its kind, its chance of being of none, and its own coefficients, as a table.

    \b
      taskmix tasks model.json sales.csv --out stores.csv
    """
    check_output(out, model_file, file)
    write_table = writer_for(out) or write_rows
    model = _load(model_file, file)
    data = read_training(open_source(file), table, skip_bad, model=model)
    found = task_table(model, data.keys, data.tasks)
    with write_atomically(out) as output:
        write_table(output, [list(found), *zip(*(own.tolist() for own in found.values()), strict=True)])


@command
@click.argument("file")
@flag("--json", "Print the scores as JSON.", "as_json", is_flag=True)
@flag("--out", "With --time, where the page of pictures goes.", default="backtest.html", metavar="FILE")
@flag("--horizon", "With --time, test up to so many steps ahead.", type=click.IntRange(1, 1000), default=1)
@flag("--every", "The length of those steps, as 6h or 1d. Default: the history's.", metavar="STEP")
@flag("--label-delay", "With --time, labels are known only so long after their rows, as 2d.", metavar="TIME")
@_file_flags
@flags_of(FitOptions, "fitting")
@flags_of(PredictOptions, "answering", without={"explain", "quantiles", "cumulative"})
def evaluate(
    file: str,
    as_json: bool,
    out: str,
    horizon: int,
    every: str | None,
    label_delay: str | None,
    table: TableOptions,
    skip_bad: bool,
    fitting: FitOptions,
    answering: PredictOptions,
) -> None:
    """Find out whether taskmix helps on the tasks of FILE.

    Tasks are held out of the fit, and each is predicted from a few of its own rows. The error is shown beside
    that of one regression for all tasks (pooled), and of a ridge regression on the task's rows (per-task).

    With --time, the file is replayed in the order of time instead. Each row is predicted from its task's
    earlier ones, beside the last value, the task's mean, last season and a pooled regression on lags.

    \b
      taskmix evaluate sales.csv --task store --target sales
      taskmix evaluate sales.csv --task store --target sales --time day
    """
    if table.time:
        check_output(out, file)
    with progress("Reading") as bar:
        data = read_training(open_source(file, bar.update), table, skip_bad, fitting.family)
    for warning in time_warnings(data.tasks, fitting):
        log.warning("%s", warning)
    if data.tasks.times is None or data.encoding is None:
        if horizon > 1 or every or label_delay:
            raise InputError("--horizon, --every and --label-delay go by time: name its column with --time")
        with progress("Fitting and testing") as bar:
            scores = evaluation.evaluate(data.tasks, fitting, answering, bar.update)
        click.echo(msgspec.json.encode(scores) if as_json else evaluation.describe(scores))
        return
    lead = Lead.of(data.tasks, horizon, every, label_delay)
    with progress("Fitting and testing") as bar:
        replay = backtest.Replay(data.tasks, fitting, answering, bar.update, lead)
        result, trials = replay.score()
        page = backtest_page(result, replay, trials, data.ids, data.encoding.target)
    with write_atomically(out) as output:
        output.write(page.encode())
    click.echo(msgspec.json.encode(result) if as_json else backtest.describe(result), err=out == "-")
    if out != "-":
        click.echo(f"Wrote {out}, which draws a few tasks: open it in a browser.", err=True)


@command
@click.argument("model_file", metavar="MODEL")
@click.argument("file", required=False)
@flag("--out", "Where the page goes. - is stdout.", default="report.html", metavar="FILE")
@_file_flags
def report(model_file: str, file: str | None, out: str, table: TableOptions, skip_bad: bool) -> None:
    """Describe MODEL in one self-contained HTML page: kinds, coefficients, subspace and outliers.

    With a FILE, the page also lists which of its tasks are of which kind.
    """
    check_output(out, model_file, file)
    model, placed = load_model(model_file), None
    if file:
        data = read_training(open_source(file), table, skip_bad, model=model)
        model, placed = with_members(model, data.ids, data.tasks), ids_by_kind(model, data.ids, data.tasks)
    with write_atomically(out) as output:
        output.write(model_page(model, placed).encode())
    if out != "-":
        click.echo(f"Wrote {out}: open it in a browser.", err=True)
