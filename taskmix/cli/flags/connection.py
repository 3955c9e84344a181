"""The flags that say how to reach Kafka."""

import json
import pkgutil
from typing import Any

from taskmix.cli.flags.declaring import flag, flags_of, stacked
from taskmix.state.errors import InputError
from taskmix.stream.kafka.connection import Connection


def parse_kafka_option(text: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is JSON, `python:module.object` or else text. It may be a secret."""
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError("a --kafka-option has no '=': write NAME=VALUE")
    if name.endswith(("password", "username", "_name", "_id", "_rack")):
        return name, value  # text, even if it looks like a number
    if value.startswith("python:"):
        try:
            return name, pkgutil.resolve_name(value.removeprefix("python:"))
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"--kafka-option {name}: {error}. Name an object that Python can import"
            ) from None
    try:
        parsed = json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except ValueError:
        return name, value
    return name, tuple(parsed) if isinstance(parsed, list) else parsed


connection_flags = stacked(
    flags_of(Connection, "connection", files=True),
    flag(
        "--kafka-option",
        "Any option of kafka-python, as linger_ms=20 or producer.linger_ms=20. May be repeated.",
        "kafka_options",
        multiple=True,
        metavar="NAME=VALUE",
        callback=lambda context, parameter, texts: dict(map(parse_kafka_option, texts)),
    ),
)
