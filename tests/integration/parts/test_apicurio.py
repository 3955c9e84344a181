"""confluent-kafka's serializers write the source topic, with their schemas in a real Apicurio registry."""

import json
import runpy
import signal
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from subprocess import Popen

import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from grpc_tools import protoc

from taskmix.broker.node import free_port
from tests.integration.parts.running import (
    FLAGS,
    assert_read_and_learned,
    await_good_model,
    built,
    java_process,
    source_topic,
    timed_sales,
)
from tests.integration.service.serving import Fleet, until
from tests.stream.wire.events.producers import framed, record

pytestmark = [pytest.mark.parts, pytest.mark.timeout(900)]

BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}
AVRO_FIELDS = {
    "sold_at": {"type": "long", "logicalType": "timestamp-millis"},
    "price": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
    "brand": {"type": "enum", "name": "Brand", "symbols": ["acme", "bolt", "core"]},
    "promo": "boolean",
    "units": ["null", "double"],
}
PROTO = """syntax = "proto3";
import "google/protobuf/timestamp.proto";
message Refund {}
message Sale {
  enum Brand { acme = 0; bolt = 1; core = 2; }
  google.protobuf.Timestamp sold_at = 1; double price = 2; Brand brand = 3; bool promo = 4; double units = 5;
}"""


@dataclass
class Apicurio:
    url: str
    process: Popen


class TextClient(SchemaRegistryClient):
    """This Apicurio takes a Protobuf schema only as text. Python's serializer sends it in base64."""

    def register_schema_full_response(self, subject, schema, *more, **options):
        schema = Schema(PROTO, "PROTOBUF") if schema.schema_type == "PROTOBUF" else schema
        return super().register_schema_full_response(subject, schema, *more, **options)


@pytest.fixture
def apicurio(tmp_path):
    port, log, jar = free_port(), tmp_path / "apicurio.log", built("apicurio") / "apicurio-1-runner.jar"
    with java_process(
        log, "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}", "-jar", jar
    ) as process:
        until(lambda: "Listening on" in log.read_text(), "Apicurio")
        yield Apicurio(f"http://127.0.0.1:{port}/apis/ccompat/v6", process)


def writers(client, topic, folder):
    """Avro, Protobuf, JSON Schema and a later version of the first: each from an event to its bytes."""
    (folder / "sale.proto").write_text(PROTO)
    included = protoc.__file__.replace("protoc.py", "_proto")
    assert protoc.main(["", f"-I{folder}", f"-I{included}", f"--python_out={folder}", "sale.proto"]) == 0
    sale = runpy.run_path(str(folder / "sale_pb2.py"))["Sale"]

    def typed(event):
        return event | {"sold_at": datetime.fromisoformat(event["sold_at"])}

    def avro(fields):
        serializer = AvroSerializer(client, json.dumps(record("Sale", **fields)), conf=BY_TOPIC)
        context = SerializationContext(topic, "value")
        return lambda one: serializer(typed(one) | {"price": Decimal(str(one["price"])), "till": 1}, context)

    protobuf = ProtobufSerializer(sale, client, BY_TOPIC)
    plain = JSONSerializer('{"title": "Sale", "type": "object", "properties": {}}', client, conf=BY_TOPIC)
    return [
        avro(AVRO_FIELDS),
        lambda event: protobuf(sale(**typed(event)), SerializationContext(f"{topic}-protobuf", "value")),
        lambda event: plain(event, SerializationContext(f"{topic}-json", "value")),
        avro({"till": "int"} | AVRO_FIELDS),
    ]


def test_three_formats_and_a_new_version_are_read_through_an_outage(apicurio, connection, tmp_path):
    source, events, client = source_topic(connection), timed_sales(600), TextClient({"url": apicurio.url})
    write, write_key = writers(client, source, tmp_path), AvroSerializer(client, '"long"', conf=BY_TOPIC)
    records = [
        (
            write_key(event["store"], SerializationContext(source, "key")),
            write[number % (3 if number < 400 else 4)]({n: v for n, v in event.items() if n != "store"}),
        )
        for number, event in enumerate(events)
    ]
    producer = Producer({"bootstrap.servers": connection.bootstrap})

    def send(some):
        for key, value in some:
            producer.produce(source, value, key)
        assert producer.flush(60) == 0

    with Fleet(connection.bootstrap, connection.prefix, tmp_path) as fleet:
        flags = ["--source", source, "--task", "@key", "--schema-registry", apicurio.url, *FLAGS]
        serve = fleet.start("all", *flags).await_ready()
        send(records[:400])
        await_good_model(serve, connection, 400)
        apicurio.process.send_signal(signal.SIGSTOP)
        send(records[400:])
        serve.await_log("schema registry at .* does not answer")
        apicurio.process.send_signal(signal.SIGCONT)
        assert_read_and_learned(serve, connection, events)

        send([(records[0][0], framed(4_242, b"\0"))])
        serve.await_metric("taskmix_dead_letters_total", 1, reason="schema")
