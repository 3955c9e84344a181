"""`taskmix demo`"""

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

from taskmix.broker.node import KAFKA_VERSION, BrokerError
from taskmix.cli.flags.declaring import flag
from taskmix.cli.stderr import configure_logging
from taskmix.demo.services import SERVE, InMemory, OnKafka
from taskmix.demo.story import Story
from taskmix.simulation import sales
from taskmix.state.errors import InputError

KEPT_DAY_SECONDS = 5

_ENDINGS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

_OPENING = f"""\
[bold]Stores report their sales once a day, and {sales.NEW_STORES} new ones open each day.[/]
They are of {len(sales.KINDS)} kinds, which taskmix is not told. Their levels wander, and
{sales.WRONG_SHARE:.0%} of reports have a zero too many. The oracle knows the true model.
"""


@click.command()
@flag("--keep", "Stay up afterwards, with events flowing, and print the addresses.", is_flag=True)
@flag("--in-process", "Do without Kafka.", is_flag=True)
@flag("--seed", "Seed of the simulated sales.", type=click.IntRange(min=0), default=0)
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
            story.tell(console, service)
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


def _start(console: Console, cleanup: ExitStack, in_process: bool) -> InMemory | OnKafka:
    reason = "as asked"
    if not in_process:
        try:
            with console.status("Starting Apache Kafka and taskmix serve"):
                service = OnKafka(cleanup)
            console.print(f"On Apache Kafka {KAFKA_VERSION} at {service.bootstrap}:")
            console.print(f"[cyan]taskmix {SERVE}[/]")
            return service
        except BrokerError as error:
            reason = f"because {error}"
    console.print(f"[yellow]Running in-process, without Kafka,[/] {escape(reason)}.")
    return InMemory()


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
