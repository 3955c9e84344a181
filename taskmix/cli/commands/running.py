"""The commands that run until they are stopped: the service, and a Kafka for it."""

import logging
import re
import signal
import time
from contextlib import suppress
from pathlib import Path

import click

from taskmix.broker.node import KAFKA_VERSION, Broker
from taskmix.cli.flags.connection import connection_flags
from taskmix.cli.flags.declaring import command, flag, flags_of
from taskmix.cli.flags.settings import for_events, settings_flags
from taskmix.files.models import load_model
from taskmix.state.errors import InputError
from taskmix.stream.http.options import HttpOptions
from taskmix.stream.kafka.connection import Connection
from taskmix.stream.kafka.schema_registry import RegistryOptions
from taskmix.stream.kafka.service.options import ServeOptions
from taskmix.stream.records.topics import Topic
from taskmix.stream.settings import EventOptions, Settings

log = logging.getLogger(__name__)


@command
@flags_of(EventOptions, "events")
@flags_of(RegistryOptions, "registry")
@connection_flags
@flags_of(ServeOptions, "options")
@flags_of(HttpOptions, "http")
@flag(
    "--model",
    "A model from `taskmix fit` to start from, if none has been published yet.",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
)
@settings_flags
def serve(
    events: EventOptions,
    registry: RegistryOptions,
    connection: Connection,
    options: ServeOptions,
    http: HttpOptions,
    model: Path | None,
    settings: Settings,
) -> None:
    """Answer the events or tasks on Kafka and learn from them, until Ctrl-C or SIGTERM.

    \b
      taskmix serve --source sales --task store --target units --time sold_at
    """
    from taskmix.stream.kafka.service.process import run_service

    if model and options.role in ("worker", "api"):
        raise InputError("--model is published by the trainer: give it to --role trainer or --role all")
    if options.role == "api" and http.http_port is None:
        raise InputError("--role api only serves predictions over HTTP: give --http-port")
    initial = load_model(model) if model else None
    if events.source in [connection.topic(topic) for topic in Topic]:
        raise InputError(f"--source is {events.source}, one of taskmix's own topics: name a topic of yours")
    if events.source is not None and not re.fullmatch(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}", events.source):
        remedy = "name one topic, in letters, digits, '.', '_' and '-'"
        raise InputError(f"--source is {events.source!r}: {remedy}")
    if events.source or events.task or events.target:
        settings = for_events(settings, events, initial)
    served = None if http.http_port is None else http
    run_service(connection, settings, options, initial, registry.registry(events.source), served)


@command
@flag("--port", "Port to listen on, at 127.0.0.1.", type=click.IntRange(1, 65_535), default=9092)
@flag(
    "--data-dir",
    "Folder that keeps the topics between runs. Default: a temporary one, deleted on exit.",
    type=click.Path(file_okay=False, path_type=Path),
)
def broker(port: int, data_dir: Path | None) -> None:
    """Run a one-node Apache Kafka for development, until Ctrl-C or SIGTERM.

    It needs Java 17 or later, and the first time Maven, which fetches Kafka's jars. Once Kafka is ready, its
    address is printed.
    """
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.default_int_handler)
    with suppress(KeyboardInterrupt), Broker(port, data_dir) as kafka:
        address, folder = kafka.bootstrap, kafka.data_dir
        log.info("Apache Kafka %s is ready at %s, with its data in %s", KAFKA_VERSION, address, folder)
        click.echo(address)
        while kafka.running:
            time.sleep(0.5)
        raise kafka.failure()
    log.info("Kafka has stopped")
