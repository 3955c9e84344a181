"""`taskmix demo`"""

from __future__ import annotations

import io
import json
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
from taskmix.demo.services import SERVE, SOURCE, InMemory, OnKafka, Service, on_kafka
from taskmix.demo.story import FEW_REPORTS, ROUNDS, Score, Story
from taskmix.simulation import sales
from taskmix.state.errors import InputError

# On a slow machine the story goes on with an older model, so that it still ends within two minutes.
ALL_WAITS_SECONDS = 70
ONE_WAIT_SECONDS = 20
KEPT_DAY_SECONDS = 5
BAR_CELLS = 8  # for an error twice the oracle's; a line then fits in 80 columns

_ENDINGS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ROW = "{:>4} {:>7} {:>6} {:>7}  {:>10} {:>7} [bold]{:>8}[/] {:>7}  {}"
_SHOWN = ("task_id", "prediction", "lower", "upper", "rows")  # of a reply

_OPENING = f"""\
[bold]Stores report their sales once a day, and {sales.NEW_STORES} new ones open each day.[/]
They are of {len(sales.KINDS)} kinds, which taskmix is not told. Their levels wander, and
{sales.WRONG_SHARE:.0%} of reports have a zero too many. The oracle knows the true model.
"""


@click.command()
@flag("--keep", is_flag=True, help="Stay up afterwards, with events flowing, and print the addresses.")
@flag("--in-process", is_flag=True, help="Do without Kafka.")
@flag("--seed", type=click.IntRange(min=0), default=0, help="Seed of the simulated sales.")
def demo(keep: bool, in_process: bool, seed: int) -> None:
    """See the whole service at work on simulated sales, on a local Kafka if one can start."""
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
                _stay(console, story, service)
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
                f"On Apache Kafka {KAFKA_VERSION} at {service.bootstrap}:\n[cyan]taskmix {SERVE}[/]"
            )
            return service
    console.print(f"[yellow]Running in-process, without Kafka,[/] {escape(reason)}.")
    return InMemory()


def _tell(console: Console, story: Story, service: Service) -> None:
    errors = " error on sound reports ".center(35, "─")
    console.print(f"\n{'wrong':>27}  {errors}  taskmix above", style="dim")
    headings = ("day", "events", "model", "caught", "last value", "pooled", "taskmix", "oracle", "the oracle")
    console.print(_ROW.format(*headings), style="dim")
    deadline = time.monotonic() + ALL_WAITS_SECONDS
    for turn, count in enumerate(ROUNDS):
        with console.status("Learning") as status:
            if turn:
                service.learn(min(ONE_WAIT_SECONDS, deadline - time.monotonic()))
            status.update("Answering")
            score = story.play(service, count)
        console.print(_line(score))
    if not score.version and isinstance(service, OnKafka):
        raise service.failure("published no model")
    new, (event, reply) = score.new_stores, score.example
    shown = {name: round(reply[name]) if isinstance(reply[name], float) else reply[name] for name in _SHOWN}
    console.print(
        f"\n[bold]On new stores, with 1 to {FEW_REPORTS} reports, the error is {new.taskmix:.1f}.[/]\n"
        f"The last value has {new.last:.1f} there, the pooled regression {new.pooled:.1f}, "
        f"the oracle {new.oracle:.1f}.\n"
    )
    console.print(f"[dim]{SOURCE}[/]\n{json.dumps(event, separators=(',', ':'))}")
    console.print(f"[dim]taskmix.predictions[/]\n{json.dumps(shown, separators=(',', ':'))[:-1]},…}}")


def _line(score: Score) -> str:
    errors = score.errors
    excess = errors.taskmix / errors.oracle - 1
    colour = "green" if excess < 0.1 else "yellow" if excess < 0.5 else "red"
    bar = "━" * round(BAR_CELLS * min(excess, 1))
    return _ROW.format(
        score.day,
        f"{score.events:,}",
        f"v{score.version}" if score.version else "none",
        "" if score.caught is None else f"{score.caught:.0%}",
        *(f"{error:.1f}" for error in (errors.last, errors.pooled, errors.taskmix, errors.oracle)),
        f"[{colour}]{excess:>+5.0%} {bar}[/]",
    )


def _stay(console: Console, story: Story, service: OnKafka) -> None:
    there = f"--bootstrap {service.bootstrap}"
    console.print(f"""
Still up, with a day of sales every {KEPT_DAY_SECONDS} seconds, until Ctrl-C.
  Kafka    {service.bootstrap}
  Metrics  {service.metrics}
  Log      {escape(str(service.log_file))}
Try, in another terminal:
  taskmix status {there} --metrics {service.metrics}
  taskmix watch predictions --count 1 {there}
  taskmix watch anomalies --count 1 {there}""")
    while True:
        service.send(story.chain.next_day().events)
        time.sleep(KEPT_DAY_SECONDS)
