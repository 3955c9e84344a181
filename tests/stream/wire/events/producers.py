"""One sale, as each kind of producer writes it."""

import json
from base64 import b64encode
from datetime import UTC, date, datetime
from decimal import Decimal
from io import BytesIO

import fastavro
import msgpack

from taskmix.stream.wire.events.decoding import Schema

SALE = {
    "store": 17,
    "day": "2026-03-02",
    "sold_at": "2026-03-02T09:30:00.250000Z",
    "price": -2.55,
    "promo": False,
    "units": None,
    "item.brand": "açme",
}
NESTED = {name: value for name, value in SALE.items() if name != "item.brand"} | {"item": {"brand": "açme"}}
MOMENT = datetime(2026, 3, 2, 9, 30, 0, 250_000, UTC)
DAYS, MILLISECONDS, CENTS = 20_514, 1_772_443_800_250, b"\xff\x01"
SOURCE = {"version": "3.0.0.Final", "connector": "postgresql", "db": "shop", "table": "sales"}
CLOUD = {"specversion": "1.0", "id": "e1", "source": "/tills", "type": "sale"}


class Schemas(dict):
    def may_be_key(self, schema_id):
        return True

    """A registry in memory, which counts its look-ups."""

    asked = 0

    def schema(self, schema_id):
        self.asked += 1
        return self.get(schema_id)


def as_json(content):
    return json.dumps(content).encode()


def base64(data):
    return b64encode(data).decode()


def framed(schema_id, data):
    return b"\0" + schema_id.to_bytes(4) + data


def as_avro(schema, content, named=None):
    written = BytesIO()
    fastavro.schemaless_writer(written, fastavro.parse_schema(schema, named), content)
    return written.getvalue()


def struct(**fields):
    return {"type": "struct", "fields": [schema | {"field": name} for name, schema in fields.items()]}


def record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


def connect_schema(day, sold_at):
    return struct(
        store={"type": "int32"},
        day={"type": "int32", "name": day},
        sold_at={"type": "int64", "name": sold_at},
        price={
            "type": "bytes",
            "name": "org.apache.kafka.connect.data.Decimal",
            "parameters": {"scale": "2"},
        },
        promo={"type": "boolean"},
        units={"type": "double", "optional": True},
        item=struct(brand={"type": "string"}),
    )


def change(row, op="c"):
    return {"before": None, "after": row, "source": SOURCE, "op": op, "ts_ms": 1, "transaction": None}


def avro_sale(day, sold_at):
    price = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    item = record("Item", brand="string")
    fields = {"price": price, "promo": "boolean", "units": ["null", "double"], "item": item}
    return record("Sale", store="int", day=day, sold_at=sold_at, **fields)


ROW = NESTED | {"day": DAYS, "sold_at": MILLISECONDS, "price": base64(CENTS)}
MICRO_ROW = ROW | {"sold_at": MILLISECONDS * 1000}
CONNECT = connect_schema("org.apache.kafka.connect.data.Date", "org.apache.kafka.connect.data.Timestamp")
DEBEZIUM = connect_schema("io.debezium.time.Date", "io.debezium.time.MicroTimestamp")
AVRO = avro_sale({"type": "int", "logicalType": "date"}, {"type": "long", "logicalType": "timestamp-millis"})
AVRO_ROW = avro_sale(
    {"type": "int", "connect.name": "io.debezium.time.Date"},
    ["null", {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}],
)
AVRO_CHANGE = record(
    "Envelope",
    before=["null", AVRO_ROW],
    after=["null", "Sale"],
    source=record("Source", connector="string"),
    op="string",
)
JSON_SCHEMA = {
    "type": "object",
    "properties": {
        "day": {"type": "integer", "title": "org.apache.kafka.connect.data.Date"},
        "sold_at": {"oneOf": [{"type": "null"}, {"title": "org.apache.kafka.connect.data.Timestamp"}]},
        "price": {"title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": "2"}},
    },
}
PROTO = """
syntax = "proto3";
package shop;
import "google/protobuf/timestamp.proto";
import "google/type/date.proto";
import "confluent/type/decimal.proto";
import "item.proto";
message Sale {
  int32 store = 1; google.type.Date day = 2; google.protobuf.Timestamp sold_at = 3;
  confluent.type.Decimal price = 4; bool promo = 5; optional double units = 6; Item item = 7;
}
"""
ITEM_PROTO = 'syntax = "proto3"; package shop; message Item { string brand = 1; }'
PROTO_SALE = bytes.fromhex(
    "0811" "120708ea0f10031802" "1a0b0898b195cd061080e59a77" "22060a02ff011802" "3a070a0561c3a76d65"
)  # fmt: skip

SCHEMAS = {
    1: Schema("AVRO", json.dumps(AVRO)),
    2: Schema("AVRO", json.dumps(AVRO_CHANGE)),
    3: Schema("JSON", json.dumps(JSON_SCHEMA)),
    4: Schema("PROTOBUF", PROTO, {"item.proto": Schema("PROTOBUF", ITEM_PROTO)}),
}
PYTHON = NESTED | {"day": date(2026, 3, 2), "sold_at": MOMENT, "price": Decimal("-2.55")}

WRITTEN = {
    "flat JSON": as_json(SALE),
    "nested JSON": as_json(NESTED),
    "JSON with a byte order mark": b"\xef\xbb\xbf " + as_json(NESTED) + b"\r\n",
    "JSON written twice": as_json(json.dumps(NESTED)),
    "msgpack": msgpack.packb(NESTED | {"sold_at": MOMENT}, datetime=True),
    "Connect": as_json({"schema": CONNECT, "payload": ROW}),
    "Connect with numeric decimals": as_json({"schema": CONNECT, "payload": ROW | {"price": -2.55}}),
    "Connect without a schema": as_json({"schema": None, "payload": NESTED}),
    "Connect's line of a file": as_json({"schema": {"type": "string"}, "payload": json.dumps(NESTED)}),
    "Connect's bytes": as_json({"schema": {"type": "bytes"}, "payload": base64(as_json(NESTED))}),
    "Debezium": as_json(
        {
            "schema": struct(before=DEBEZIUM, after=DEBEZIUM, op={"type": "string"}),
            "payload": change(MICRO_ROW),
        }
    ),
    "Debezium's update": as_json(change(NESTED, "u") | {"before": NESTED | {"price": 9}}),
    "Debezium without a source": as_json({"before": None, "after": NESTED, "op": "r"}),
    "Debezium's own decimal": as_json(change(NESTED | {"price": {"scale": 2, "value": base64(CENTS)}})),
    "Debezium from MongoDB": as_json(change(json.dumps(NESTED))),
    "Avro": framed(1, as_avro(AVRO, PYTHON)),
    "Debezium in Avro": framed(2, as_avro(AVRO_CHANGE, change(MICRO_ROW | {"price": Decimal("-2.55")}))),
    "JSON Schema": framed(3, as_json(ROW)),
    "Protobuf": framed(4, b"\0" + PROTO_SALE),
}
CLOUD_EVENTS = {
    "data": as_json(CLOUD | {"data": NESTED}),
    "data as text": as_json(CLOUD | {"data": json.dumps(NESTED)}),
    "data_base64": as_json(CLOUD | {"data_base64": base64(as_json(NESTED))}),
    "Avro in data_base64": as_json(CLOUD | {"data_base64": base64(WRITTEN["Avro"])}),
    "Debezium": as_json(
        CLOUD
        | {
            "iodebeziumop": "c",
            "data": {"schema": struct(after=DEBEZIUM), "payload": {"before": None, "after": MICRO_ROW}},
        }
    ),
}
