"""`taskmix broker`."""

from __future__ import annotations

import logging
import signal
import time
from contextlib import suppress
from pathlib import Path

import click

from taskmix.broker.jars import KAFKA_VERSION
from taskmix.broker.node import Broker
from taskmix.cli.flags.declaring import flag
from taskmix.cli.flags.logs import log_flags

log = logging.getLogger(__name__)


@click.command()
@flag("--port", type=click.IntRange(1, 65_535), default=9092, help="Port to listen on, at 127.0.0.1.")
@flag(
    "--data-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder that keeps the topics between runs. Default: a temporary one, deleted on exit.",
)
@log_flags
def broker(port: int, data_dir: Path | None) -> None:
    """Run a one-node Apache Kafka for development, until Ctrl-C or SIGTERM.

    It needs Java 17 or later, and the first time Maven, which fetches Kafka's jars. Once Kafka is ready, its
    address is printed.
    """
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Broker(port, data_dir) as kafka:
        log.info(
            "Apache Kafka %s is ready at %s, with its data in %s",
            KAFKA_VERSION,
            kafka.bootstrap,
            kafka.data_dir,
        )
        click.echo(kafka.bootstrap)
        while kafka.running:
            time.sleep(0.5)
        raise kafka.failure()
    log.info("Kafka has stopped")
