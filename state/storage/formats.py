"""Versions of stored formats, and the migrations that bring an older version up to the present one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec

from ..errors import InputError

T = TypeVar("T")

# What msgspec raises for bytes that are not what they should be.
PARSE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)


class LaterFormat(InputError):
    """A later release wrote it. It is not damaged, so it must not be thrown away."""


class _Versioned(msgspec.Struct):
    format: int


def unchanged(stored: T) -> T:
    """The migration to a version that only adds what may be absent."""
    return stored


@dataclass(frozen=True)
class Format:
    """To change a format, append a migration, and add a sample of the new version to tests/fixtures."""

    name: str  # as in "the model has format 3"
    migrations: tuple[Callable[[Any], Any], ...] = ()  # from version 1 to 2, from 2 to 3, and so on

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def upgraded(self, stored: T, found: int) -> T:
        """What was stored as version `found`, as the present version would have stored it."""
        if found > self.version:
            raise LaterFormat(
                f"{self.name} has format {found}, and this release reads up to {self.version}: "
                "upgrade taskmix"
            )
        if found < 1:
            raise InputError(f"{self.name} has format {found}, which no release writes: it is damaged")
        for migrate in self.migrations[found - 1 :]:
            stored = migrate(stored)
        return stored

    def read(self, stored: Any, kind: Any, decode: Callable[..., Any] = msgspec.json.decode) -> Any:
        """A document with a `format` field, as a `kind`. Errors of `decode` are left to the caller."""
        return decode(self.upgraded(stored, decode(stored, type=_Versioned).format), type=kind)
