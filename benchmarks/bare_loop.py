"""The floor for the service: kafka-python with transactions, which only unpacks a task and packs a reply.

python -m benchmarks.bare_loop BOOTSTRAP PREFIX COMMIT_MS REPLY_JSON [SOURCE]

With a source topic, it does the same for events in JSON.
"""

from __future__ import annotations

import json
import sys
import time

import msgpack
from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata

from taskmix.stream.kafka.connection import Connection


def main(bootstrap: str, prefix: str, commit_ms: str, reply_json: str, source: str | None = None) -> None:
    connection, reply, interval = Connection(bootstrap, prefix), json.loads(reply_json), int(commit_ms) / 1000
    # The service's own tuning, so that the floor is not held back by the client's defaults.
    consumer = KafkaConsumer(source or f"{prefix}.tasks", **connection.config("consumer", group_id=prefix))
    producer = KafkaProducer(**connection.config("producer", transactional_id=prefix, retry_backoff_ms=10))
    producer.init_transactions()
    while not consumer.assignment():
        consumer.poll(1000)
    print("ready", flush=True)
    sent, offsets, committed_at = [], {}, time.monotonic()
    while True:
        wait = max(committed_at + interval - time.monotonic(), 0) if sent else interval
        for partition, records in consumer.poll(wait * 1000).items():
            if not sent:
                producer.begin_transaction()
            for record in records:
                if source:
                    reply["task_id"] = str(json.loads(record.value)["store"])
                    value = json.dumps(reply).encode()
                else:
                    reply["task_id"] = msgpack.unpackb(record.value)["task_id"]
                    value = msgpack.packb(reply)
                sent.append(producer.send(f"{prefix}.predictions", value, record.key))
            offsets[partition] = OffsetAndMetadata(records[-1].offset + 1, "", -1)
        if sent and time.monotonic() >= committed_at + interval:
            committed_at = time.monotonic()
            producer.flush()
            if not all(future.succeeded() for future in sent):
                raise RuntimeError("a reply was not delivered")
            producer.send_offsets_to_transaction(offsets, consumer.group_metadata())
            producer.commit_transaction()
            sent, offsets = [], {}


if __name__ == "__main__":
    main(*sys.argv[1:])
