"""Versions of stored formats, and the migrations that bring an older version up to the present one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Annotated, Any, TypeVar

import msgspec

from ..errors import InputError

T = TypeVar("T")

# What msgspec raises for bytes that are not what they should be.
PARSE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)

Positive = Annotated[float, msgspec.Meta(gt=0)]
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
Size = Annotated[float, msgspec.Meta(ge=0)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]

_signature = cache(signature)


class LaterFormat(InputError):
    """A later release wrote it. It is not damaged, so it must not be thrown away."""


class _Versioned(msgspec.Struct):
    format: int


def copied(source: object, kind: Callable[..., T], /, **given: Any) -> T:
    """A live value in its stored form, or the reverse. Fields not `given` are the source's of that name."""
    names = _signature(kind).parameters
    return kind(**{name: given[name] if name in given else getattr(source, name) for name in names})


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

    def open(self, stored: Any, kind: Any, decode: Callable[..., Any] = msgspec.json.decode) -> Any:
        """The same, but a malformed document is an InputError."""
        try:
            return self.read(stored, kind, decode)
        except (*PARSE_ERRORS, LookupError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{self.name} is malformed: {error}") from error
