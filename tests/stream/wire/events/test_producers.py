"""What Connect, Debezium and the registries write beside the textbook forms."""

from datetime import date

import pytest
from google.protobuf import struct_pb2
from google.protobuf.timestamp_pb2 import Timestamp
from hypothesis import given
from hypothesis import strategies as st

from taskmix.state.features.values import as_time, plain
from taskmix.stream.wire.events.decoding import Schema
from taskmix.stream.wire.events.reader import EventReader
from taskmix.stream.wire.refusals import Refusal
from tests.stream.wire.events.producers import Schemas, as_avro, as_json, base64, framed, record
from tests.stream.wire.events.test_registry import avro, reader_of


def proto(text, target=""):
    return EventReader(Schemas({1: Schema("PROTOBUF", f'syntax = "proto3"; {text}')}), target=target)


@pytest.mark.parametrize("start", ["", 'import "confluent/meta.proto";', "package io.confluent.shop;"])
def test_connect_s_options_need_no_import(start):
    option = '[(confluent.field_meta) = {params: [{key: "connect.type", value: "int16"}]}]'
    assert proto(f"{start} message Value {{ int32 n = 1 {option}; }}").fields(framed(1, b"\0\x08\x07")) == {
        "n": 7
    }


def test_a_map_that_is_spelt_out_is_read_as_a_map():
    text = """message Sale { repeated FieldsEntry fields = 1;
        message FieldsEntry { option map_entry = true; string key = 1; Value value = 2; } }
        message Value { double number = 2; }"""
    written = struct_pb2.Struct(fields={"price": {"number_value": 2.5}}).SerializeToString()
    assert proto(text).fields(framed(1, b"\0" + written)) == {"fields.price.number": 2.5}


@pytest.mark.parametrize(
    ("tags", "position"),
    [
        ("map<string, int32> tags = 1;", 0),
        (
            "repeated TagsEntry tags = 1; "
            "message TagsEntry { option map_entry = true; string key = 1; int32 value = 2; }",
            1,
        ),
    ],
)
def test_a_frame_counts_the_messages_that_the_text_has(tags, position):
    reader = proto(f"message Outer {{ {tags} message Sale {{ int32 units = 1; }} }}")
    assert reader.fields(framed(1, bytes([4, 0, 2 * position, 8, 7]))) == {"units": 7}


@pytest.mark.parametrize(
    ("message", "target", "warns"),
    [
        ("double units = 1;", "Units", True),
        ("optional double units = 1;", "units", False),
        ("Row after = 1; message Row { double units = 1; }", "units", True),
        ("Row sale = 1; message Row { double units = 1; }", "sale.units", True),
        ("double price = 1;", "units", False),
    ],
)
def test_a_target_that_can_not_be_absent_is_warned_of_once(message, target, warns, caplog):
    reader = proto(f"message Value {{ {message} }}", target)
    for _ in range(2):
        reader.fields(framed(1, b"\0"))
    assert caplog.text.count("optional.for.nullables") == warns


def test_an_avro_default_of_the_wrong_type_is_ignored():
    schema = record("Sale", brand="string", default="int")
    schema["fields"][0]["default"], schema["fields"][1]["default"] = None, "none"
    assert reader_of(avro(schema)).fields(framed(1, b"\x02a\x04")) == {"brand": "a", "default": 2}


LOGICAL = {"date": "int", "time-millis": "int", "time-micros": "long", "uuid": "string"} | {
    f"{local}timestamp-{unit}": "long" for local in ("", "local-") for unit in ("millis", "micros", "nanos")
}
VALUES = {
    "int": st.integers(-(2**31), 2**31 - 1),
    "long": st.integers(-(2**63), 2**63 - 1),
    "string": st.text(),
}


@given(st.sampled_from(list(LOGICAL)), st.data())
def test_any_value_of_a_logical_type_costs_at_most_its_field(name, data):
    kind = LOGICAL[name]
    written = as_avro(
        record("Sale", odd=["null", "boolean", kind], units="int"),
        {"odd": data.draw(VALUES[kind]), "units": 3},
    )
    schema = record("Sale", odd=["null", "boolean", {"type": kind, "logicalType": name}], units="int")
    fields = reader_of(avro(schema)).fields(framed(1, written))
    assert fields["units"] == 3 and isinstance(fields["odd"], str | None)


@pytest.mark.parametrize(
    ("name", "value", "read"),
    [
        ("timestamp-millis", 9223372036825200000, None),
        ("time-millis", 86_400_000, None),
        ("time-millis", -1000, None),
        ("timestamp-nanos", 9223372036825200000, None),
        ("uuid", "", None),
        ("timestamp-nanos", 86_400 * 10**9, "1970-01-02T00:00:00Z"),
    ],
)
def test_an_odd_value_is_missing(name, value, read):
    schema, written = (
        record("Sale", at={"type": LOGICAL[name], "logicalType": name}),
        record("Sale", at=LOGICAL[name]),
    )
    assert reader_of(avro(schema)).fields(framed(1, as_avro(written, {"at": value}))) == {"at": read}


def test_an_avro_decimal_is_not_rounded_to_a_precision_that_it_exceeds():
    schema = record("Sale", price={"type": "bytes", "logicalType": "decimal", "precision": 2, "scale": 2})
    assert reader_of(avro(schema)).fields(framed(1, b"\x0409")) == {"price": 123.45}


def test_an_endless_protobuf_timestamp_costs_only_its_field():
    reader = proto(
        'import "google/protobuf/timestamp.proto"; message Sale { google.protobuf.Timestamp at = 1; }'
    )
    written = Timestamp(seconds=9223372036825200).SerializeToString()
    assert reader.fields(framed(1, bytes([0, 10, len(written)]) + written)) == {"at": None}


def test_an_id_in_a_header_is_read():
    reader = reader_of(avro(record("Sale", units="int")))
    assert reader.fields(b"\x06", [("__value_schema_id", framed(1, b""))]) == {"units": 3}


@pytest.mark.parametrize(
    ("value", "headers", "named"),
    [
        (b"\x06", [("__value_schema_id", b"\1" + bytes(16))], "GUID"),
        (b"\0\0\0\0\1\x06", [("apicurio.value.globalId", bytes(8))], "Apicurio"),
        (b"\0" + (7).to_bytes(8) + b"\x06", [], "Apicurio"),
        (b"\3\0" + bytes(16) + b"\x06", [], "Glue"),
        (b"\3\5" + bytes(16) + b"x", [], "Glue"),
    ],
)
def test_frames_that_are_not_read_are_named(value, headers, named):
    for reader in (EventReader(), reader_of(avro("int"))):
        with pytest.raises(Refusal, match=named):
            reader.fields(value, headers)


@given(st.dates(date(1900, 1, 1), date(2200, 1, 1)), st.sampled_from(["", "Z", "+01:00", "-08:00"]))
def test_a_date_with_a_zone_is_that_date(day, zone):
    assert as_time(f"{day}{zone}") == ((day - date(1970, 1, 1)).days, True)


def test_an_unwrapped_row_has_its_decimals_and_no_placeholders():
    blob = "__debezium_unavailable_value"
    row = {
        "price": {"scale": 2, "value": "MDk="},
        "cost": {"scale": 2, "value": "Aaaa"},
        "mood": {"scale": 5, "value": "happy"},
        "a": blob,
        "b": base64(blob.encode()),
    }
    fields = {name: plain(value) for name, value in EventReader().fields(as_json(row)).items()}
    assert fields == {
        "price": 123.45,
        "cost": 1081.86,
        "mood.scale": 5,
        "mood.value": "happy",
        "a": None,
        "b": None,
    }
