import json
import math
from datetime import datetime, time, timedelta, timezone
from decimal import Decimal
from enum import Enum
from uuid import UUID

import msgpack
import numpy as np
import pandas as pd
import pytest

from taskmix.stream.records.topics import MAX_RECORD_BYTES
from taskmix.stream.wire.events.decoding import LIST_ITEMS, MAX_DEPTH, MAX_EVENT_BYTES, MAX_FIELDS
from taskmix.stream.wire.events.reader import EventReader, flatten
from taskmix.stream.wire.refusals import MAX_ENVELOPE_BYTES, Refusal
from tests.stream.wire.events.producers import (
    CLOUD,
    CLOUD_EVENTS,
    CONNECT,
    NESTED,
    PYTHON,
    ROW,
    SALE,
    SOURCE,
    WRITTEN,
    as_json,
    change,
    struct,
)

read = EventReader().fields


def nested(depth):
    return b'{"a":' * depth + b"1" + b"}" * depth


@pytest.mark.parametrize("producer", WRITTEN)
def test_every_producer_gives_the_same_record(reader, producer):
    assert json.dumps(reader.fields(WRITTEN[producer]), sort_keys=True) == json.dumps(SALE, sort_keys=True)


@pytest.mark.parametrize("form", CLOUD_EVENTS)
def test_a_cloud_event_gives_its_data_and_its_id(reader, form):
    assert reader.fields(CLOUD_EVENTS[form]) == SALE | {"@id": "e1"}


def test_a_cloud_event_is_the_same_in_binary_mode():
    attributes = CLOUD | {"subject": "17", "time": "2026-03-02T09:30:00Z"}
    headers = [(f"ce_{name}", text.encode()) for name, text in attributes.items()] + [("trace", None)]
    expected = SALE | {"@id": "e1", "@subject": "17", "@time": "2026-03-02T09:30:00Z"}
    assert read(as_json(NESTED), headers) == read(as_json(attributes | {"data": NESTED})) == expected


@pytest.mark.parametrize(
    "event",
    [
        {"payload": {"kg": 3}},
        {"schema": "v2", "payload": {"kg": 3}},
        {"schema": {"type": "sale"}, "payload": {"kg": 3}},
        {"schema": {"type": "struct"}, "payload": {"kg": 3}, "store": 1},
        {"id": 1, "source": "till", "type": "sale", "data": {"kg": 3}},
        {"specversion": "1.0", "data": {"kg": 3}},
        {"before": {"kg": 2}, "after": {"kg": 3}},
        {"op": "u", "before": 2, "after": 3},
        {"op": "d", "source": "till"},
        {"op": "c", "after": {"kg": 3}, "store": 1},
        {"op": {"kg": 3}, "__deleted": "false"},
    ],
)
def test_an_event_that_only_looks_like_an_envelope_stays_whole(event):
    assert read(as_json(event)) == pd.json_normalize(event).iloc[0].to_dict()


@pytest.mark.parametrize(
    "value",
    [
        None,
        as_json({"schema": None, "payload": None}),
        as_json(change(None, "d") | {"before": NESTED}),
        as_json({"op": "d", "before": NESTED, "after": None}),
        as_json({"op": "t", "source": SOURCE}),
        as_json(NESTED | {"__deleted": "true"}),
        as_json(CLOUD | {"iodebeziumop": "d", "data": {"before": NESTED, "after": None}}),
    ],
)
def test_tombstones_and_deletes_are_refused_for_a_reason_of_their_own(value):
    with pytest.raises(Refusal) as raised:
        read(value)
    assert raised.value.reason == "no_event"


@pytest.mark.parametrize(
    ("name", "written", "expected"),
    [
        ("org.apache.kafka.connect.data.Time", 34_200_000, "09:30:00"),
        ("io.debezium.time.Date", -1, "1969-12-31"),
        ("io.debezium.time.MicroTime", 34_200_000_001, "09:30:00.000001"),
        ("io.debezium.time.Timestamp", 86_400_000, "1970-01-02T00:00:00Z"),
        ("io.debezium.time.NanoTimestamp", 1_772_443_800_123_456_789, "2026-03-02T09:30:00.123456Z"),
        ("io.debezium.time.MicroTimestamp", 9_223_372_036_825_200_000, None),
        ("io.debezium.time.ZonedTimestamp", "2026-03-02T11:30:00+02:00", "2026-03-02T09:30:00Z"),
        ("io.debezium.time.MicroDuration", 1_500_000, 1.5),
        ("io.debezium.data.VariableScaleDecimal", {"scale": -1, "value": "AQA="}, 2560.0),
        ("com.example.Unknown", 5, 5),
    ],
)
def test_logical_types_come_out_plain_wherever_they_stand(name, written, expected):
    logical = {"type": "int64", "name": name}
    schema = struct(a=logical, b={"type": "array", "items": logical}, c={"type": "map", "values": logical})
    payload = {"a": written, "b": [written], "c": [[7, written]]}
    found = read(as_json({"schema": schema, "payload": payload}))
    assert found == {"a": expected, "b.length": 1, "b.0": expected, "c.7": expected}


def test_a_list_gives_its_length_and_its_first_items():
    found = read(as_json({"tags": [], "lines": [{"kg": 2}], "wave": list(range(5_000)), "extra": {}}))
    wave = {f"wave.{item}": item for item in range(LIST_ITEMS)} | {"wave.length": 5_000}
    assert found == {"tags.length": 0, "lines.length": 1, "lines.0.kg": 2, "extra": None} | wave


def test_numbers_beyond_json_stay_floats_and_long_ids_stay_exact():
    found = read(b'{"a": NaN, "b": -Infinity, "c": 1e999, "d": "NaN", "e": 123456789012345678901234567890}')
    assert math.isnan(found.pop("a"))
    assert found == {"b": -math.inf, "c": math.inf, "d": "NaN", "e": "123456789012345678901234567890"}
    assert read(b'{"id": 123456789012345678901234567890}') == {"id": "123456789012345678901234567890"}


@pytest.mark.parametrize(
    ("value", "reason", "words"),
    [
        (b"", "empty", "empty"),
        (b'{"a": 1', "undecodable", "not valid json"),
        (b'{"a": "\xe9"}', "undecodable", "UTF-8"),
        (b'{"a": "\\ud800"}', "undecodable", "surrogate"),
        (b"\x82\xa1a\x01", "undecodable", "not valid msgpack"),
        (b"[{}]", "bad_shape", "a list"),
        (b'"sale"', "bad_shape", "a single value"),
        (b'{"a.b": 1, "a": {"b": 2}}', "bad_field", "'a.b'"),
        (as_json({"schema": CONNECT, "payload": ROW | {"price": "2.5"}}), "bad_field", "'price'"),
        (as_json({"schema": {"type": "struct"}, "payload": ROW}), "bad_field", "schema"),
        (as_json(CLOUD | {"data_base64": "a"}), "undecodable", "data_base64"),
        (WRITTEN["Avro"], "schema", "--schema-registry"),
        (as_json({"a": "x" * MAX_EVENT_BYTES}), "too_large", "900,000"),
        (as_json({"a" * 200: {"b" * 200: 1}}), "too_large", "256"),
        (as_json(dict.fromkeys(range(MAX_FIELDS + 1))), "too_large", "1,000 fields"),
        (nested(MAX_DEPTH + 1), "too_large", "nested"),
        (nested(100_000), "too_large", "nested"),
        (b"\x81\xa1a" + b"\x91" * 800_000, "too_large", "nested"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_a_bad_event_is_refused_with_its_cause(value, reason, words):
    with pytest.raises(Refusal, match=words) as raised:
        read(value)
    assert raised.value.reason == reason


def test_an_event_at_the_limits_is_read_and_can_be_forwarded():
    assert read(nested(MAX_DEPTH)) == {".".join("a" * MAX_DEPTH): 1}
    assert len(read(as_json(dict.fromkeys(range(MAX_FIELDS))))) == MAX_FIELDS
    assert MAX_EVENT_BYTES + MAX_ENVELOPE_BYTES + 10_000 < MAX_RECORD_BYTES


def test_a_mapping_is_unwrapped_like_its_bytes():
    assert flatten(PYTHON) == flatten(change(PYTHON)) == flatten({"schema": CONNECT, "payload": ROW}) == SALE


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (np.float32(2.5), 2.5),
        (np.float64(2.5), 2.5),
        (np.int8(3), 3),
        (np.True_, True),
        (np.str_("a"), "a"),
        (np.array(4), 4),
        (np.datetime64("2026-03-02"), "2026-03-02"),
        (np.datetime64("2026-03-02T09:30", "ns"), "2026-03-02T09:30:00Z"),
        (np.datetime64("NaT", "s"), None),
        (np.timedelta64(2, "m"), 120.0),
        (pd.Timestamp("2026-03-02 10:30", tz="Europe/Paris"), "2026-03-02T09:30:00Z"),
        (pd.NaT, None),
        (pd.NA, None),
        (datetime(2026, 3, 2, 4, 30, tzinfo=timezone(timedelta(hours=-5))), "2026-03-02T09:30:00Z"),
        (datetime(2026, 3, 2, 9, 30), "2026-03-02T09:30:00Z"),
        (time(9, 30), "09:30:00"),
        (Decimal("17"), 17.0),
        (Decimal(2**53 + 1), 2**53 + 1),
        (Enum("Size", "SMALL").SMALL, "SMALL"),
        (UUID(int=1), "00000000-0000-0000-0000-000000000001"),
        (b"\xff", "/w=="),
    ],
    ids=repr,
)
def test_python_values_come_out_plain(value, expected):
    (found,) = flatten({"a": value}).values()
    assert (found, type(found)) == (expected, type(expected))


def test_a_mapping_that_holds_itself_or_a_strange_object_is_refused():
    loop = {}
    loop["a"] = loop
    with pytest.raises(Refusal, match="nested"):
        flatten(loop)
    with pytest.raises(Refusal, match=r"'a\.b'.*complex"):
        flatten({"a": {"b": 1j}})


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        (None, None),
        (b"", None),
        (b"17", "17"),
        (b"007", "007"),
        ("Köln\u00a01".encode(), "Köln\u00a01"),
        (b"{north}", "{north}"),
        (b'"17"', "17"),
        (b'{"store": 17.0}', "17"),
        (b'{\n\t"store": 17\n}', "17"),
        (b'{"store": null}', None),
        (b'{"store": 17, "aisle": "b"}', "b/17"),
        (as_json({"schema": {"type": "int32"}, "payload": 17}), "17"),
        (as_json({"schema": struct(id={"type": "int32"}), "payload": {"id": 17}}), "17"),
        (msgpack.packb({"store": "north"}), "north"),
        ((17).to_bytes(4), "17"),
        ((17).to_bytes(8), "17"),
        ((-2).to_bytes(4, signed=True), "-2"),
        ((2**40 + 1).to_bytes(8), str(2**40 + 1)),
        (UUID(int=1).bytes, str(UUID(int=1))),
        (b"\xff\x00\x01", "ff0001"),
    ],
)
def test_a_key_gives_its_id_with_or_without_a_registry(reader, key, expected):
    assert EventReader().key(key) == reader.key(key) == expected
