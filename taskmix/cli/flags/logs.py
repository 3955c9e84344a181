"""The flags that set up a command's logs."""

from __future__ import annotations

from functools import wraps
from typing import Any

import click

from taskmix.cli.flags.declaring import Command, flag
from taskmix.cli.logs import configure_logging


def log_flags(command: Command) -> Command:
    """Add --log-format and --log-level. The command takes no argument for them."""

    @flag("--log-format", type=click.Choice(["text", "json"]), default="text", help="Form of a log line.")
    @flag(
        "--log-level",
        type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
        default="info",
        help="Least severe event to log.",
    )
    @wraps(command)
    def configured(*args: Any, log_format: str, log_level: str, **values: Any) -> Any:
        configure_logging(log_format, log_level)
        return command(*args, **values)

    return configured
