"""The entry point. A command's module is imported only when it runs, so that `--help` is quick."""

import os
import sys
from importlib import import_module

import click

from taskmix.state.errors import InputError
from taskmix.state.processes import shun_extras
from taskmix.state.wording import naming_flags

# For each command, the module that has a function of its name, and its summary.
COMMANDS = {
    "demo": ("demo", "See the whole service at work on simulated tasks."),
    "fit": ("offline", "Fit a model to a file of tasks."),
    "predict": ("offline", "Answer a file's tasks from a model."),
    "forecast": ("offline", "Predict the steps that follow a history."),
    "tasks": ("offline", "List each task's kind and coefficients."),
    "evaluate": ("offline", "Find out whether taskmix helps on your data."),
    "report": ("offline", "Describe a model in one HTML page."),
    "simulate": ("simulate", "Write synthetic tasks with known truth."),
    "replay": ("replay", "Run the service over a file, without Kafka."),
    "broker": ("running", "Run a one-node Apache Kafka for development."),
    "serve": ("running", "Run the service on Kafka."),
    "send": ("send", "Send a file's tasks to the service."),
    "watch": ("inspecting", "Print predictions, models or dead letters."),
    "status": ("inspecting", "Show lag, rates, the model and its health."),
    "accuracy": ("inspecting", "Measure the error of the predictions that were served."),
    "forget": ("operating", "Erase tasks or events from the service."),
    "models": ("inspecting", "List recent model versions."),
    "rollback": ("operating", "Restore a model version and hold it, or release the hold."),
    "quarantine": ("operating", "Treat a kind's tasks as outliers, or stop doing so."),
    "redrive": ("operating", "Send dead letters back to the tasks topic."),
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, _ = COMMANDS[cmd_name]
        command: click.Command = getattr(import_module(f"taskmix.cli.commands.{module}"), cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])


@click.group(
    cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="taskmix")
@click.pass_context
def cli(context: click.Context) -> None:
    """Few-shot regression for streams of small tasks.

    Every option is also an environment variable: --heavy-rows is TASKMIX_HEAVY_ROWS.
    """
    context.with_resource(naming_flags())


def main() -> None:
    # Our matrices are small, and a worker and a trainer often share cores: BLAS threads would only fight.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    shun_extras()
    try:
        cli(prog_name="taskmix")
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        click.echo(f"Error: {place}{error.strerror or error}", err=True)
        sys.exit(2)
