import json
import sys
from base64 import b64encode

import pytest
from google.protobuf.timestamp_pb2 import Timestamp
from google.type import interval_pb2

from taskmix.state.errors import InputError
from taskmix.stream.wire.events.decoding import Schema
from taskmix.stream.wire.events.reader import EventReader
from taskmix.stream.wire.events.registry import (
    LIKELY_IDS,
    UNKNOWN_IDS,
    UNKNOWN_SECONDS,
    RegistryCodec,
    check_libraries,
)
from taskmix.stream.wire.refusals import Refusal
from tests.stream.wire.events.producers import SCHEMAS, WRITTEN, Schemas, as_avro, framed, record


def avro(schema, **references):
    return Schema("AVRO", json.dumps(schema), {name: avro(one) for name, one in references.items()})


def reader_of(*schemas):
    return EventReader(Schemas(enumerate(schemas, 1)))


def test_each_value_is_read_with_its_own_version_of_the_schema():
    old, new = record("Sale", units="int", till="string"), record("Sale", price="double", units="long")
    registry = Schemas({1: avro(old), 2: avro(new)})
    reader = EventReader(registry)
    for _ in range(3):
        assert reader.fields(framed(1, as_avro(old, {"units": 1, "till": "a"}))) == {"units": 1, "till": "a"}
        assert reader.fields(framed(2, as_avro(new, {"price": 2.5, "units": 2}))) == {
            "price": 2.5,
            "units": 2,
        }
    assert registry.asked == 2


def test_avro_references_may_be_shared_and_stand_in_a_union():
    item = avro(record("Item", brand="string"))
    sale = Schema("AVRO", json.dumps(record("Sale", item="Item")), {"Item": item})
    refund = Schema("AVRO", json.dumps(record("Refund", why="string", item="Item")), {"Item": item})
    reader = reader_of(Schema("AVRO", '["Sale", "Refund"]', {"Sale": sale, "Refund": refund}))
    assert reader.fields(framed(1, b"\x00\x02a")) == {"item.brand": "a"}
    assert reader.fields(framed(1, b"\x02\x02b\x02a")) == {"why": "b", "item.brand": "a"}


def test_avro_can_neither_overflow_the_stack_nor_loop_for_ever():
    chain = avro(record("Link", next=["null", "Link"]))
    endless = avro(record("Endless", nothing={"type": "array", "items": "null"}))
    reader = reader_of(chain, endless)
    assert reader.fields(framed(1, b"\x02\x00")) == {"next.next": None}
    with pytest.raises(Refusal, match="recursion"):
        reader.fields(framed(1, b"\x02" * 800_000))
    with pytest.raises(Refusal, match="items hold nothing"):
        reader.fields(framed(2, b"\xfe" * 8 + b"\x01"))


def test_protobuf_gives_defaults_enums_maps_and_wrappers_of_a_nested_message():
    text = """
    syntax = "proto3";
    import "google/protobuf/wrappers.proto"; import "confluent/meta.proto";  // import "gone.proto";
    message Other {}
    message Outer { message Sale {
      enum Size { SMALL = 0; LARGE = 1; }
      double units = 1 [(confluent.field_meta).doc = "sold"]; Size size = 2; optional int32 age = 3;
      google.protobuf.Int32Value stock = 4; map<string, int32> counts = 5; repeated Size sizes = 6;
      oneof paid { string card = 7; bool cash = 8; }
    } }"""
    read = reader_of(Schema("PROTOBUF", text)).fields
    absent = {"units": 0.0, "size": "SMALL", "age": None, "card": None}
    assert read(framed(1, b"\x04\x02\x00")) == absent | {
        "stock": None,
        "counts": None,
        "sizes.length": 0,
        "cash": None,
    }
    assert read(framed(1, bytes.fromhex("040200" "2200" "2a050a01611003" "32020109" "4000"))) == absent | {
        "stock": 0,
        "counts.a": 3,
        "sizes.length": 2,
        "sizes.0": "LARGE",
        "sizes.1": 9,
        "cash": False,
    }  # fmt: skip


def test_proto2_gives_a_declared_default_and_else_no_value():
    text = 'syntax = "proto2"; message Sale { optional int32 a = 1 [default = 7]; optional int32 b = 2; }'
    assert reader_of(Schema("PROTOBUF", text)).fields(framed(1, b"\0")) == {"a": 7, "b": None}


def test_a_protobuf_schema_may_be_a_descriptor_in_base64():
    reader = reader_of(Schema("PROTOBUF", b64encode(interval_pb2.DESCRIPTOR.serialized_pb).decode()))
    data = interval_pb2.Interval(start_time=Timestamp(seconds=60)).SerializeToString()
    assert reader.fields(framed(1, b"\0" + data)) == {"start_time": "1970-01-01T00:01:00Z", "end_time": None}


def test_a_framed_key_gives_its_id():
    reader = reader_of(avro("string"), avro(record("Key", id="long")), Schema("JSON", "{}"))
    keys = [framed(1, b"\x0417"), framed(2, b"\x22"), framed(3, b'{"id": 17}')]
    assert [reader.key(key) for key in keys] == ["17"] * 3
    with pytest.raises(Refusal, match="the key: the registry has no schema 9"):
        reader.key(framed(9, b"\x22"))


@pytest.mark.parametrize(
    ("schema", "words"),
    [
        (Schema("AVRO", '{"type": "Gone"}'), "Gone"),
        (Schema("PROTOBUF", 'syntax = "proto3"; import "../gone.proto";'), "gone.proto"),
        (Schema("JSON", "{"), "schema 1"),
        (Schema("XML", "<a/>"), "XML"),
    ],
)
def test_an_unusable_schema_refuses_its_events_and_is_fetched_once(schema, words):
    registry = Schemas({1: schema})
    reader = EventReader(registry)
    for _ in range(2):
        with pytest.raises(Refusal, match=words) as raised:
            reader.fields(framed(1, b"\0"))
    assert (raised.value.reason, registry.asked) == ("schema", 1)


@pytest.mark.parametrize("value", [WRITTEN["Avro"][:-1], WRITTEN["Avro"] + b"\0", WRITTEN["Protobuf"][:-1]])
def test_bytes_that_do_not_fit_their_schema_are_refused(reader, value):
    with pytest.raises(Refusal, match="do not fit schema"):
        reader.fields(value)


def test_garbage_ids_neither_flood_the_registry_nor_hide_a_new_schema():
    registry, now = Schemas(), 0.0
    codec = RegistryCodec(registry, lambda: now)
    for schema_id in [*range(10, 3_000), *range(10, 3_000)]:
        with pytest.raises(Refusal, match=f"schema {schema_id}"):
            codec.decode(framed(schema_id, b""))
    assert registry.asked <= UNKNOWN_IDS + LIKELY_IDS
    registry |= {1: SCHEMAS[3], 10: SCHEMAS[3], 100_001: SCHEMAS[3]}
    assert codec.decode(framed(1, b"{}")) == {}
    now += UNKNOWN_SECONDS + 1
    assert codec.decode(framed(10, b"{}")) == codec.decode(framed(100_001, b"{}")) == {}


def test_a_missing_library_is_named_by_its_extra(monkeypatch):
    check_libraries()
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(InputError, match=r"taskmix\[registry\]"):
        check_libraries()
