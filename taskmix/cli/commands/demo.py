"""`taskmix demo`"""

from __future__ import annotations

import io
import logging
import signal
import sys
import time
from contextlib import ExitStack
from types import FrameType

import click
from rich.console import Console
from rich.markup import escape

from taskmix.broker.jars import KAFKA_VERSION
from taskmix.broker.node import BrokerError
from taskmix.cli.flags.declaring import flag
from taskmix.cli.logs import configure_logging
from taskmix.demo import story as plot
from taskmix.demo.services import InMemory, OnKafka, Service, on_kafka
from taskmix.demo.story import Score, Story
from taskmix.state.errors import InputError

# On a slow machine the story goes on with an older model, so that it still ends within two minutes.
ALL_WAITS_SECONDS = 70
ONE_WAIT_SECONDS = 20
KEPT_TASKS_A_SECOND = 50
BAR_CELLS = 8  # for an error twice the oracle's; a line then fits in 80 columns

_ENDINGS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ROW = "{:>6} {:>6} {:>6} {:>7}  {:>9} {:>7} [bold]{:>8}[/] {:>7}  {}"

_OPENING = f"""\
[bold]Each task has {plot.ROWS} labelled rows of {plot.FEATURES} features: too few to fit on its own.[/]
But tasks are of {plot.KINDS} kinds, which taskmix is not told. One in {plot.HEAVY_EVERY} has \
{plot.HEAVY_ROWS} rows,
and {plot.CORRUPTED:.0%} are corrupted, to lead the model astray. The oracle knows the truth.
"""


@click.command()
@flag("--keep", is_flag=True, help="Stay up afterwards, with tasks flowing, and print the addresses.")
@flag("--in-process", is_flag=True, help="Do without Kafka.")
@flag("--seed", type=click.IntRange(min=0), default=0, help="Seed of the simulated tasks.")
def demo(keep: bool, in_process: bool, seed: int) -> None:
    """See the whole service at work on simulated tasks, on a local Kafka if one can start."""
    if keep and in_process:
        raise InputError("--in-process has no address for --keep to print: leave out one of them")
    configure_logging()
    logging.getLogger("taskmix.stream").setLevel(logging.WARNING)  # the table tells of each new model
    for ending in _ENDINGS:
        signal.signal(ending, _interrupt)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every encoding can draw the bars
    console, story, told = Console(highlight=False, soft_wrap=True), Story(seed), False
    console.print(_OPENING)
    try:
        with ExitStack() as cleanup:
            service = _start(console, cleanup, in_process)
            _tell(console, story, service)
            told = True
            if keep and isinstance(service, OnKafka):
                _stay(console, story, service, seed)
            elif keep:
                console.print("Without Kafka there is nothing for --keep to keep up.")
    except KeyboardInterrupt:
        click.echo("\nStopped. Nothing is left running.", err=True)
        sys.exit(0 if told else 130)


def _interrupt(number: int, frame: FrameType | None) -> None:
    for ending in _ENDINGS:  # a second Ctrl-C must not cut the clean-up short
        signal.signal(ending, signal.SIG_IGN)
    raise KeyboardInterrupt


def _start(console: Console, cleanup: ExitStack, in_process: bool) -> Service:
    reason = "as asked"
    if not in_process:
        try:
            with console.status("Starting Apache Kafka and taskmix serve"):
                service = cleanup.enter_context(on_kafka())
        except BrokerError as error:
            reason = f"because {error}"
        else:
            console.print(
                f"Running [cyan]taskmix serve[/] on Apache Kafka {KAFKA_VERSION} at {service.bootstrap}."
            )
            return service
    console.print(f"[yellow]Running in-process, without Kafka,[/] {escape(reason)}.")
    return InMemory()


def _tell(console: Console, story: Story, service: Service) -> None:
    errors = " error on honest tasks ".center(34, "─")
    console.print(f"\n tasks         kinds corrupt  {errors}  taskmix above", style="dim")
    headings = ("seen", "model", "found", "caught", "per-task", "pooled", "taskmix", "oracle", "the oracle")
    console.print(_ROW.format(*headings), style="dim")
    deadline = time.monotonic() + ALL_WAITS_SECONDS
    for turn, count in enumerate(plot.ROUNDS):
        with console.status("Learning") as status:
            if turn:
                service.learn(min(ONE_WAIT_SECONDS, deadline - time.monotonic()))
            status.update(f"Answering {count:,} tasks")
            score = story.play(service, count)
        console.print(_line(score))
    if not score.version and isinstance(service, OnKafka):
        raise service.failure("published no model")
    console.print(
        f"\n[bold]taskmix ends at {score.taskmix / score.oracle:.2f} times the oracle's error.[/] "
        f"A regression for each task\nhas {score.per_task / score.oracle:.2f} times, "
        f"and one for all tasks {score.pooled / score.oracle:.2f} times."
    )


def _line(score: Score) -> str:
    excess = score.taskmix / score.oracle - 1
    colour = "green" if excess < 0.05 else "yellow" if excess < 0.3 else "red"
    bar = "━" * round(BAR_CELLS * min(excess, 1))
    return _ROW.format(
        f"{score.seen:,}",
        f"v{score.version}" if score.version else "none",
        score.kinds or "",
        "" if score.caught is None else f"{score.caught:.0%}",
        *(f"{error:.3f}" for error in (score.per_task, score.pooled, score.taskmix, score.oracle)),
        f"[{colour}]{excess:>+5.0%} {bar}[/]",
    )


def _stay(console: Console, story: Story, service: OnKafka, seed: int) -> None:
    there = f"--bootstrap {service.bootstrap}"
    world = f"--feature-count {plot.FEATURES} --kinds {plot.KINDS} --seed {seed}"
    console.print(f"""
Still up, with about {KEPT_TASKS_A_SECOND} tasks a second, until Ctrl-C.
  Kafka    {service.bootstrap}
  Metrics  {service.metrics}
  Log      {escape(str(service.log_file))}
Try, in another terminal:
  taskmix status {there} --metrics {service.metrics}
  taskmix watch predictions --count 1 {there}
  taskmix simulate {world} | taskmix send - {there}""")
    while True:
        service.send(story.draw(KEPT_TASKS_A_SECOND)[1])
        time.sleep(1)
