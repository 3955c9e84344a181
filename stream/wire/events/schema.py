"""A schema as a registry holds it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

Decode = Callable[[bytes], Any]  # what each format makes of a schema


@dataclass(frozen=True)
class Schema:
    format: str  # AVRO, PROTOBUF or JSON
    text: str
    references: Mapping[str, Schema] = field(default_factory=dict)  # by the names that the text uses
