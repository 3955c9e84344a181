"""Stored formats: their versions and migrations, and typed values that hold arrays, as msgpack.

An array is [dtype, shape, bytes]; nothing is ever pickled.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np

from ..errors import InputError

T = TypeVar("T")

# What msgspec raises for bytes that are not what they should be.
PARSE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)

Positive = Annotated[float, msgspec.Meta(gt=0)]
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
Size = Annotated[float, msgspec.Meta(ge=0)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]

_signature = cache(signature)
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_MAP, _ARRAY = b"\xdf", b"\xdd"  # msgpack's, for a length of four bytes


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


def pack(value: object) -> bytes:
    return msgspec.msgpack.encode(value, enc_hook=_pack_array)


def pack_in_pieces(value: object) -> Iterator[bytes]:
    """The same value, with no copy of it all at once."""
    return _pieces(msgspec.to_builtins(value, builtin_types=(bytes, memoryview), enc_hook=_pack_array))


def _pieces(node: Any) -> Iterator[bytes]:
    if isinstance(node, dict):
        yield _MAP + len(node).to_bytes(4)
        for key, value in node.items():
            yield msgspec.msgpack.encode(key)
            yield from _pieces(value)
    elif isinstance(node, list):
        yield _ARRAY + len(node).to_bytes(4)
        for value in node:
            yield from _pieces(value)
    else:
        yield msgspec.msgpack.encode(node)


def unpack(data: bytes | memoryview, type: type[T]) -> T:
    """The arrays of the result are read-only. Raises InputError unless the data is of that type."""
    try:
        return msgspec.msgpack.decode(data, type=type, dec_hook=_unpack_array)
    except PARSE_ERRORS as error:
        raise InputError(f"it is malformed: {error}") from error


def _pack_array(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    dtype = _DTYPES[value.dtype.kind]
    return dtype, value.shape, np.ascontiguousarray(value, dtype).reshape(-1).view(np.uint8).data


def _unpack_array(kind: Any, value: Any) -> Any:
    dtype, shape, data = value
    if dtype not in _DTYPES.values():
        raise ValueError("an array has an unknown type")
    try:
        return np.frombuffer(data, dtype).reshape(shape)
    except OverflowError as error:
        raise ValueError("an array has an impossible shape") from error
