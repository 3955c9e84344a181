"""Values framed for a schema registry: a zero, the schema's id in four bytes, and the data."""

import json
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Protocol

from taskmix.state.errors import InputError

from ...records.topics import Headers
from ..refusals import Reason, Refusal
from . import connect
from .decoding import Decode, Schema, decoded

FRAME_BYTES = 5
_GLUE_BYTES = 18  # a version, a compression and a UUID
_APICURIO = (
    "set apicurio.registry.as-confluent=true and apicurio.registry.headers.enabled=false in the producer"
)
_CHECK_REGISTRY = "check that the producer uses the registry of --schema-registry"
HELD_SCHEMAS = 1_000
UNKNOWN_SECONDS = 5.0  # an id that the registry does not know is not asked for again until this has passed
UNKNOWN_IDS = 20  # after so many in that time, only likely ids are asked for
LIKELY_IDS = 32  # a registry counts upwards, so a new id is likely to be this near to one that we know


class Registry(Protocol):
    def schema(self, schema_id: int) -> Schema | None:
        """None if there is no such id. Raises `Unreachable` if the registry can't tell us."""

    def may_be_key(self, schema_id: int) -> bool:
        """False if the registry says that it is only for values, or for other topics."""


class RegistryCodec:
    """Each value is read with the schema that it was written with, so schemas may evolve in any way."""

    def __init__(
        self, registry: Registry | None, clock: Callable[[], float] = time.monotonic, target: str = ""
    ) -> None:
        self._registry, self._clock, self._target = registry, clock, target
        self._decoders: dict[int, Decode | Refusal] = {}
        self._unknown: set[int] = set()
        self._unknown_since = -float("inf")

    def decode(self, value: bytes) -> Any:
        schema_id = int.from_bytes(value[1:FRAME_BYTES])
        if not schema_id and int.from_bytes(value[FRAME_BYTES : FRAME_BYTES + 4]):
            raise _foreign("start like Apicurio's own frame, with an id of eight bytes", _APICURIO)
        decoder = self._decoders.get(schema_id) or self._fetch(schema_id)
        if isinstance(decoder, Refusal):
            raise decoder.at(0)
        try:
            return decoder(value[FRAME_BYTES:])
        except Refusal:
            raise
        except Exception as error:  # the libraries name no type for what bad bytes make them raise
            problem = f"the bytes do not fit schema {schema_id} ({_brief(error)})"
            raise Refusal(Reason.UNDECODABLE, f"{problem}: {_CHECK_REGISTRY}") from None

    def _fetch(self, schema_id: int) -> Decode | Refusal:
        schema = self._look_up(schema_id)
        if len(self._decoders) >= HELD_SCHEMAS:
            self._decoders = dict(list(self._decoders.items())[1:])
        try:
            decoder: Decode | Refusal = _decoder(schema, self._target)
        except (ImportError, OSError):  # ours to mend, and no fault of the record
            raise
        except Exception as error:
            problem = f"schema {schema_id} can't be used ({_brief(error)})"
            decoder = Refusal(Reason.SCHEMA, f"{problem}: register one that can, and send again")
        return self._decoders.setdefault(schema_id, decoder)

    def _look_up(self, schema_id: int) -> Schema:
        if self._registry is None:
            problem = f"the bytes start like those of a schema registry, with the id {schema_id}"
            raise Refusal(Reason.SCHEMA, f"{problem}: give --schema-registry")
        if self._clock() - self._unknown_since > UNKNOWN_SECONDS:
            self._unknown, self._unknown_since = set(), self._clock()
        if schema_id not in self._unknown and 0 < schema_id < 2**31:
            near = range(schema_id - LIKELY_IDS, schema_id + LIKELY_IDS + 1)
            if len(self._unknown) >= UNKNOWN_IDS and 0 not in near and self._decoders.keys().isdisjoint(near):
                why = "after many ids that the registry does not know: stop their producer, and redrive"
                raise Refusal(Reason.SCHEMA, f"schema {schema_id} was not looked up, {why}")
            if schema := self._registry.schema(schema_id):
                return schema
            self._unknown.add(schema_id)
        raise Refusal(
            Reason.SCHEMA, f"the registry has no schema {schema_id}: {_CHECK_REGISTRY}, and redrive"
        )


def is_framed(value: bytes) -> bool:
    return len(value) >= FRAME_BYTES and value[0] == 0


def framed(value: bytes, headers: Headers) -> bytes:
    """With an id from its headers put before it. Raises `Refusal` for a frame that we do not read."""
    for name, given in headers:
        if name == "__value_schema_id" and given:
            if given[0] == 0:
                return given + value
            remedy = "set value.schema.id.serializer to Confluent's PrefixSchemaIdSerializer"
            raise _foreign("have their schema's GUID in the header __value_schema_id", remedy)
        if name in ("apicurio.value.globalId", "apicurio.value.contentId"):
            raise _foreign("have their schema's id in a header of Apicurio's", _APICURIO)
    if value[:2] in (b"\3\0", b"\3\5") and len(value) >= _GLUE_BYTES:
        remedy = "send plain JSON, or use Confluent's serializer"
        raise _foreign("start like a frame of AWS Glue's registry", remedy)
    return value


def _foreign(what: str, remedy: str) -> Refusal:
    return Refusal(Reason.SCHEMA, f"the bytes {what}, which taskmix does not read: {remedy}")


def check_libraries() -> None:
    """Raises `InputError` unless all that a registry's schemas may need is installed."""
    try:
        found = all(map(find_spec, ("fastavro", "google.protobuf", "google.type", "grpc_tools")))
    except ImportError:
        found = False
    if not found:
        raise InputError("--schema-registry needs more libraries: pip install 'taskmix[registry]'")


def _decoder(schema: Schema, target: str) -> Decode:
    if schema.format == "AVRO":
        from . import avro

        return avro.decoder(schema)
    if schema.format == "PROTOBUF":
        from . import protobuf

        return protobuf.decoder(schema, target)
    if schema.format != "JSON":
        raise ValueError(f"its type is {schema.format!r}, and not Avro, Protobuf or JSON Schema")
    logical = connect.from_json_schema(json.loads(schema.text))  # values are not validated
    return lambda data: connect.typed(decoded(data), logical)


def _brief(error: Exception) -> str:
    return repr(str(error)[:200]) if str(error) else type(error).__name__
