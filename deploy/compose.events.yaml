# The same deployment for events, fed with simulated sales:
#   docker compose -f deploy/compose.yaml -f deploy/compose.events.yaml up --build

x-events: &events
  environment:  # name your own topic and fields here, and the topic again under `source`
    TASKMIX_SOURCE: sales
    TASKMIX_TASK: store
    TASKMIX_TARGET: units
    TASKMIX_TIME: sold_at
  depends_on:
    source: {condition: service_completed_successfully}

services:
  # taskmix never creates its source topic.
  source:
    image: apache/kafka:4.1.2
    entrypoint: [/opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092"]
    command: [--create, --if-not-exists, --topic, sales]
    depends_on:
      kafka: {condition: service_healthy}

  worker: *events
  trainer: *events
  api: *events

  feed:
    command:
      - taskmix simulate --sales --endless --rate 100 | taskmix send - --events --task store
