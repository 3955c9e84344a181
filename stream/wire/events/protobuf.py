"""Protobuf: a registry's schema compiled with all that it imports, and messages as plain values."""

from __future__ import annotations

import logging
import re
import subprocess
import sys
from base64 import b64decode
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, time
from decimal import Decimal
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.json_format import MessageToDict
from google.protobuf.message_factory import GetMessageClass

from taskmix.state.features.values import name_key
from taskmix.state.wording import quote

from .decoding import LIST_ITEMS, MAX_FIELDS, Decode, Schema, decimal, or_none

log = logging.getLogger(__name__)

_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{name}Value": lambda wrapper: wrapper.value for name in _WRAPPED},
    **{f"google.protobuf.{name}": MessageToDict for name in ("Struct", "Value", "ListValue")},
    "google.protobuf.Timestamp": lambda stamp: stamp.ToDatetime(UTC),
    "google.protobuf.Duration": lambda span: span.seconds + span.nanos / 10**9,
    "google.type.Date": lambda day: date(day.year, day.month or 1, day.day or 1) if day.year else None,
    "google.type.TimeOfDay": lambda at: time(
        at.hours % 24, at.minutes, min(at.seconds, 59), at.nanos // 1000
    ),
    "google.type.Decimal": lambda number: Decimal(number.value or 0),
    "google.type.Money": lambda money: money.units + money.nanos / 10**9,
    "confluent.type.Decimal": lambda number: decimal(number.value or b"\0", number.scale),
}
COMPILE_SECONDS = 30

_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")
# protoc refuses this option, so a message that has it gets a field that is never written instead.
_MAP_ENTRY, _ENTRY_MARK = re.compile(r"\boption\s+map_entry\s*=\s*true\s*;"), "taskmix_map_entry"
_META = re.compile(r"\(\s*\.?confluent\.(?=\w+_meta\s*\))")
_META_IMPORT = re.compile(r"""^(?:(?!//).)*\bimport\s+(?:\w+\s+)?["']confluent/meta\.proto""", re.MULTILINE)
_GOOGLE = re.compile(r"(google/(?:protobuf|type|api|rpc)/\w+)\.proto")
# A registry has Google's files and these two built in, so schemas import them without a reference.
_CONFLUENT = {
    "confluent/type/decimal.proto": """
        syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/meta.proto": """
        syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }""",
}
_CONFLUENT["confluent/types/decimal.proto"] = _CONFLUENT["confluent/type/decimal.proto"]  # its name in Python

Files = dict[str, Any]  # each `FileDescriptorProto` by its name, after those that it imports


def decoder(schema: Schema, target: str = "") -> Decode:
    files: Files = {}
    _add("taskmix-event.proto", schema, files)
    pool, is_text = DescriptorPool(), not _is_descriptor(schema)  # a pool each, so that versions don't clash
    for described in files.values():  # the last is the schema's own
        pool.AddSerializedFile(described.SerializeToString())

    @lru_cache(maxsize=64)
    def kind_at(*path: int) -> Any:
        names, choices = [described.package] if described.package else [], described.message_type
        for index in path:
            names.append(choices[index].name)
            # A text's positions count the messages that it spells out, and not protoc's own for maps.
            choices = [own for own in choices[index].nested_type if not (is_text and own.options.map_entry)]
        message = pool.FindMessageTypeByName(".".join(names))
        if target and _lacks_presence(message, target):
            log.warning(
                "The target %s can't be absent in the Protobuf message %s, so a missing label counts as 0. "
                "Declare it optional, or set optional.for.nullables=true in Connect's converter",
                *(quote(target), quote(message.full_name)),
            )
        return GetMessageClass(message)

    def decode(data: bytes) -> Any:
        path, start = _path(data)
        return _message(kind_at(*path).FromString(data[start:]))

    return decode


def _lacks_presence(message: Any, name: str) -> bool:
    """Of the field with this dotted name, here or in a change event's row."""
    for field in message.fields:
        inner = field.message_type
        if name_key(field.name) == name_key(name):
            return not (field.is_repeated or (field.has_presence and not field.has_default_value))
        if inner and name_key(field.name) == name_key(name.partition(".")[0]):
            return _lacks_presence(inner, name.partition(".")[2])
    row = message.fields_by_name.get("after")
    inner = row and row.message_type
    return bool(inner and "after" not in inner.fields_by_name and _lacks_presence(inner, name))


def _path(data: bytes) -> tuple[list[int], int]:
    """Which of the file's messages this is, as positions from the outermost, and where its bytes start."""
    count, start = _varint(data, 0)
    path = []
    for _ in range(count):
        index, start = _varint(data, start)
        path.append(index)
    return path or [0], start


def _varint(data: bytes, start: int) -> tuple[int, int]:
    """A number in zigzag form that is not negative, and where it ends."""
    number = 0
    for place, byte in enumerate(data[start : start + 3]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80 and not number & 1:
            return number >> 1, start + place + 1
    raise ValueError("they do not start with the position of a message")


def _message(message: Any) -> Any:
    if known := _WELL_KNOWN.get(message.DESCRIPTOR.full_name):
        return or_none(known)(message)
    return {field.name: _field(message, field) for field in message.DESCRIPTOR.fields}


def _field(message: Any, field: Any) -> Any:
    """A zero is not written, so a field that can't tell it from no value is zero when it is absent."""
    if field.has_presence and not field.has_default_value and not message.HasField(field.name):
        return None
    value = getattr(message, field.name)
    if not field.is_repeated:
        return _value(value, field)
    if field.message_type and field.message_type.GetOptions().map_entry:
        return {key: _value(value[key], field.message_type.fields_by_name["value"]) for key in value}
    if field.message_type and _ENTRY_MARK in field.message_type.fields_by_name:
        return {entry["key"]: entry["value"] for entry in map(_message, value[: MAX_FIELDS + 1])}
    # Later items only count towards the length, and two bytes can stand for a message of many fields.
    return [_value(item, field) for item in value[:LIST_ITEMS]] + [None] * (len(value) - LIST_ITEMS)


def _value(value: Any, field: Any) -> Any:
    if field.message_type:
        return _message(value)
    if field.enum_type and (named := field.enum_type.values_by_number.get(value)):
        return named.name
    return value


def _add(name: str, schema: Schema | None, files: Files) -> None:
    if name in files:
        return
    if schema is None and name in _CONFLUENT:
        schema = Schema("PROTOBUF", _CONFLUENT[name])
    references = schema.references if schema else {}
    if schema is None:
        file = _built_in(name)
    elif _is_descriptor(schema):
        file = FileDescriptorProto.FromString(b64decode(schema.text))
    else:
        # A registry's parser is more lenient than protoc. Each line keeps its number.
        text = _MAP_ENTRY.sub(f"repeated bool {_ENTRY_MARK} = 536870911;", schema.text)
        text, options = _META.subn(r"(.confluent.", text)
        text += '\nimport "confluent/meta.proto";' * (options > 0 and not _META_IMPORT.search(text))
        for imported in _IMPORT.findall(text):  # one in a comment need not exist
            if imported in references or imported in _CONFLUENT or _GOOGLE.fullmatch(imported):
                _add(imported, references.get(imported), files)
        file = _compile(text, files)
    for imported in file.dependency:
        _add(imported, references.get(imported), files)
    file.name = name
    files[name] = file


def _is_descriptor(schema: Schema) -> bool:
    """Some clients register one, in base64."""
    return bool(re.fullmatch(r"[\w+/=]+", schema.text))


def _built_in(name: str) -> Any:
    if found := _GOOGLE.fullmatch(name):
        with suppress(ImportError):
            module = import_module(found[1].replace("/", ".") + "_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    raise ValueError(f"it imports {name}, and has no reference to that")


def _compile(text: str, imports: Files) -> Any:
    """In a process of its own, because protoc reads only files, and writes its errors to our stderr."""
    with TemporaryDirectory() as folder:
        Path(folder, "taskmix-schema.proto").write_text(text, encoding="utf-8")
        Path(folder, "in").write_bytes(FileDescriptorSet(file=imports.values()).SerializeToString())
        program = "import sys, grpc_tools.protoc as protoc; sys.exit(protoc.main(sys.argv))"
        arguments = ["-I.", "--descriptor_set_in=in", "--descriptor_set_out=out", "taskmix-schema.proto"]
        command = [sys.executable, "-c", program, *arguments]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=COMPILE_SECONDS)
        except subprocess.TimeoutExpired:
            raise OSError(f"protoc did not finish in {COMPILE_SECONDS} s") from None
        if done.returncode < 0:
            raise OSError(f"protoc was ended by signal {-done.returncode}")
        if done.returncode:
            raise ValueError(done.stderr.decode(errors="replace").replace("taskmix-schema.proto:", "line "))
        return FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]
