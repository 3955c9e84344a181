# A monitored deployment on one machine, fed with simulated tasks:
#   docker compose -f deploy/compose.yaml up --build
# Nothing here has a real password, so every port is bound to loopback.

x-taskmix: &taskmix
  build: ..
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  environment: &settings
    TASKMIX_BOOTSTRAP: kafka:19092
  depends_on:
    kafka: {condition: service_healthy}

services:
  kafka:
    image: apache/kafka:4.1.2
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INTERNAL://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: 24  # the feed never ends
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:19092"]
      interval: 15s
      timeout: 15s
      retries: 10

  worker:
    <<: *taskmix
    command: [serve, --role, worker]
    volumes: [/var/lib/taskmix]  # unnamed, so that each replica has its own
    deploy:
      replicas: 2

  trainer:
    <<: *taskmix
    command: [serve, --role, trainer]
    volumes: ["trainer:/var/lib/taskmix"]

  api:
    <<: *taskmix
    command: [serve, --role, api, --http-host, 0.0.0.0, --http-port, "8080"]
    ports: ["127.0.0.1:8080:8080"]
    volumes: [/var/lib/taskmix]
    environment:
      <<: *settings
      TASKMIX_HTTP_TOKEN: only-for-trying-taskmix

  feed:
    <<: *taskmix
    entrypoint: [sh, -c]
    command:
      - taskmix simulate --endless --rate 100 --rows 8:49,32:1 --corrupted 0.05 --attack shuffle | taskmix send -
    healthcheck: {disable: true}
    stop_grace_period: 1s
    depends_on:
      worker: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/taskmix.json

volumes:
  kafka:
  trainer:
  prometheus:
